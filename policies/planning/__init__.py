"""Booking work into the stops of a crew that all machines share."""

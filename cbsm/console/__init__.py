"""What commands share: their flags, checks on their files, and stopping."""

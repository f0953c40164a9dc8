"""A policy and the simple rules in a simulated plant."""

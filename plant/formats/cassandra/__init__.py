"""Cassandra's .pomdp format, which other POMDP solvers read."""

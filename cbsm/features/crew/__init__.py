"""A simulated fleet that shares its stops and its crew."""

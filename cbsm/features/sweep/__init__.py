"""Solving a model again and again: over a parameter, under a cap, and without its monitors."""

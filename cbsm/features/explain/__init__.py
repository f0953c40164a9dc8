"""A policy's advice at one belief, and what lies behind it."""

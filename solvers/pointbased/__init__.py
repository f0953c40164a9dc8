"""Solvers that improve a policy at sampled beliefs, and the bounds that they prove."""

"""Solvers that find the optimum for a finite horizon, by pruning vectors or by the belief tree."""

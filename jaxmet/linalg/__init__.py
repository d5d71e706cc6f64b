"""Solve linear systems, evolve them in time and find their eigenpairs, with derivatives."""

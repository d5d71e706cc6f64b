"""Simulate paths, as a check that shares no discretisation with the solvers."""

"""Sample paths: an independent check that shares no discretisation with the solvers."""

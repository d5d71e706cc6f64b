"""Discretise on a uniform grid, and solve by FFT products, multigrid and GMRES."""

"""The uniform scheme: FFT matvec, multigrid and GMRES."""

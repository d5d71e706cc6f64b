"""Special functions and stencils, twice differentiable in every argument."""

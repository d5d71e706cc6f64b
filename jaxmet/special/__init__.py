"""Provide special functions and stencils, which are twice differentiable in every argument."""

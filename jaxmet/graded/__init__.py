"""Discretise at high order, on grids that crowd geometrically at the walls."""

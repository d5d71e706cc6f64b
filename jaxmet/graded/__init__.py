"""The graded scheme: high order, on grids that crowd geometrically at the walls."""

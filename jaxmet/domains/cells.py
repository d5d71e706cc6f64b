"""Describe the cells of a 2D grid, and pick one point in each to stand for a function's mean."""

from typing import NamedTuple

import numpy as np

from jaxmet.domains.sides import Side
from jaxmet.tracing.values import Numbers, Points, array_module

_TURNS = ((5**0.5 - 1) / 2, 2**0.5 - 1)  # irrational, so that their multiples spread evenly


class Cells(NamedTuple):
    """These intervals lie along the last array axis. Leading axes number several grids."""

    lower: Numbers
    upper: Numbers

    @property
    def middle(self) -> Numbers:
        return (self.lower + self.upper) / 2

    def split(self, parts: int) -> "Cells":
        """Cut each interval into equal parts."""
        edges = self.lower[..., None] + np.linspace(0, 1, parts + 1) * self.width[..., None]
        shape = (*self.lower.shape[:-1], -1)
        return Cells(edges[..., :-1].reshape(shape), edges[..., 1:].reshape(shape))

    @property
    def width(self) -> Numbers:
        return self.upper - self.lower


class Plane(NamedTuple):
    """The exterior φ is wanted in the products of these cells. It may be undefined inside."""

    x: Cells
    y: Cells
    is_outside: Numbers  # for each cell, whether all of it lies outside the domain
    stand_in: Points  # a point outside the domain, for each of the other cells

    def points(self) -> Points:
        """Return one point in each cell, scattered so that a step along a grid line averages out.

        Neighbours lie opposite each other, which keeps second order and mirror symmetry.
        """

        def offsets(cells: Cells, other: Cells, turn: float) -> np.ndarray:
            """Return each point's offset from its cell's middle, in widths, over (cell, line)."""
            lines = other.lower.shape[-1]
            spread = (turn * (abs(np.arange(lines) - (lines - 1) / 2) + 0.5)) % 1 - 0.5
            return (-1) ** np.arange(cells.lower.shape[-1])[:, None] * spread

        x = self.x.middle[..., None] + self.x.width[..., None] * offsets(self.x, self.y, _TURNS[0])
        y = self.y.middle[..., None] + self.y.width[..., None] * offsets(self.y, self.x, _TURNS[1])
        xp = array_module(self)
        scattered = zip((x, y.swapaxes(-1, -2)), self.stand_in)
        return tuple(xp.where(self.is_outside, point, other) for point, other in scattered)


def node_cells(x: Numbers, side: Side) -> Cells:
    """Return each node's cell, which reaches halfway to its neighbours or all the way to a wall."""
    xp, middles = array_module(x, side), (x[1:] + x[:-1]) / 2
    first, last = x[0] if side.infinite.left else side.a, x[-1] if side.infinite.right else side.b
    return Cells(xp.append(first, middles), xp.append(middles, last))

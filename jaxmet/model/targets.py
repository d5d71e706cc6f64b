"""The set that an escape aims at: a union of boxes outside the domain."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import and_, or_

import jax
import jax.numpy as jnp
from jax import Array

from jaxmet.model.cells import Cells, Plane, node_cells
from jaxmet.model.checks import Checks
from jaxmet.model.exterior import Exterior
from jaxmet.model.geometry import Geometry
from jaxmet.model.limits import PROBABILITY, Limits
from jaxmet.model.pytree import pytree
from jaxmet.model.quadrature import Surroundings
from jaxmet.model.sides import TOUCHING, Side
from jaxmet.model.walls import UNREACHED, Beyond, BeyondWalls, Outside, Terms, WallPair, Walls
from jaxmet.special.arrays import (
    Numbers,
    Points,
    along,
    array_module,
    jit_if_traced,
)

_FAR = 1e300  # stands for an infinite end in arithmetic


def _cell_shares(x: Numbers, side: Side, cuts: Array) -> Array:
    """How much of each node's cell lies between successive cuts. A node's shares sum to 1."""
    lower, upper = (edges[:, None] for edges in node_cells(x, side))
    # A cut at a wall lies beyond every cell, even one that rounding has made empty.
    between = (cuts > side.a + side.slack) & (cuts < side.b - side.slack)
    between &= abs(cuts) < _FAR
    width = jnp.maximum(upper - lower, TOUCHING * side.length)
    below_cut = jnp.clip((jnp.where(between, cuts, side.middle) - lower) / width, 0, 1)
    return jnp.diff(jnp.where(between, below_cut, cuts > side.middle), axis=1)


def _beyond(side: Side, sign: int, cuts: Array, rises: Array) -> Beyond:
    """For the right wall (sign 1) or the left one, from the rise of φ at each cut."""
    if not side.exits[sign > 0]:
        return UNREACHED
    wall = side.b if sign > 0 else side.a
    past = sign * (cuts - wall) > side.slack
    stepping = past & (abs(cuts) < _FAR)
    places = jnp.where(stepping, cuts, wall + sign * side.length)
    offsets = sign * (places - wall) / side.length
    at_wall = sign * (rises * along(~past, 0, rises.ndim)).sum(0)
    return Beyond(at_wall, steps=Terms(offsets, sign * rises * along(stepping, 0, rises.ndim)))


@pytree
@dataclass(frozen=True)
class Targets(Exterior, BeyondWalls):
    """φ = 1 on closed boxes, and 0 elsewhere."""

    boxes: tuple[tuple[Side, ...], ...]

    @property
    def limits(self) -> Limits:
        return PROBABILITY

    def at(self, domain: Geometry, points: Points) -> Numbers:
        def holds(box: tuple[Side, ...]) -> Numbers:
            return reduce(and_, ((side.a <= x) & (x <= side.b) for side, x in zip(box, points)))

        return reduce(or_, map(holds, self.boxes)).astype(float)

    def sample(self, around: Surroundings, checks: Checks) -> Sequence[Outside]:
        return [self] * len(around.grids)

    def steps_along(self, axis: int) -> list[Numbers]:
        return [end for box in self.boxes for end in (box[axis].a, box[axis].b)]

    @property
    def constant(self) -> None:
        return None

    def support(self, axis: int) -> Cells:
        ends = array_module(self).array(self.steps_along(axis))
        return Cells(ends.min(), ends.max())

    def _pieces(self) -> tuple[list[Numbers], Numbers]:
        """Cut space at every end of every target, so that targets that overlap count once.

        Returns the cuts on each axis, and φ between them.
        """
        xp, dim = array_module(self), len(self.boxes[0])
        ends = [xp.clip(xp.array(self.steps_along(axis)), -_FAR, _FAR) for axis in range(dim)]
        cuts = [xp.sort(own) for own in ends]

        def spanned(box: int, axis: int) -> Numbers:
            lower, upper = ends[axis][2 * box], ends[axis][2 * box + 1]
            return along((lower <= cuts[axis][:-1]) & (cuts[axis][1:] <= upper), axis, dim)

        boxes = range(len(self.boxes))
        cells = (reduce(and_, (spanned(box, axis) for axis in range(dim))) for box in boxes)
        return cuts, reduce(or_, cells).astype(float)

    def means(self, plane: Plane, checks: Checks) -> Numbers:
        """Exact, and so with derivatives in the targets' ends."""
        return self._covered_shares(plane.x, plane.y)

    @jit_if_traced
    def _covered_shares(self, x: Cells, y: Cells) -> Numbers:
        xp = array_module(self, x, y)

        def shares(cells: Cells, cuts: Numbers) -> Numbers:
            lower, upper = cells.lower[..., None], cells.upper[..., None]
            width = xp.where(upper > lower, upper - lower, 1)
            return xp.diff((xp.clip(cuts, lower, upper) - lower) / width)

        (x_cuts, y_cuts), covered = self._pieces()
        return shares(x, x_cuts) @ covered @ shares(y, y_cuts).swapaxes(-1, -2)

    def walls(self, sides: Sequence[Side], nodes: Sequence[Numbers]) -> Walls:
        dim = len(sides)
        cuts, covered = jax.tree.map(jnp.asarray, self._pieces())
        walls = []
        for axis, side in enumerate(sides):
            values = jnp.moveaxis(covered, axis, 0)
            for other in (other for other in range(dim) if other != axis):
                shares = _cell_shares(nodes[other], sides[other], cuts[other])
                values = jnp.tensordot(values, shares, (1, 1))
            rises = jnp.diff(values, axis=0, prepend=0.0, append=0.0)
            walls.append(WallPair(*(_beyond(side, sign, cuts[axis], rises) for sign in (1, -1))))
        return tuple(walls)

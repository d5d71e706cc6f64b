"""Targets among which is a `Region`. They are known only through points."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import or_

import numpy as np

from jaxmet.model.cells import Cells, Plane, node_cells
from jaxmet.model.checks import Checks
from jaxmet.model.exterior import FunctionExterior
from jaxmet.model.geometry import Geometry
from jaxmet.model.limits import Limits, range_of
from jaxmet.model.pytree import pytree
from jaxmet.model.quadrature import Surroundings
from jaxmet.model.sides import Side
from jaxmet.model.targets import Targets
from jaxmet.model.walls import UNREACHED, Beyond, Outside, SampledWalls, Terms, WallPair, Walls
from jaxmet.special.arrays import Numbers, array_module, peek

_NEAREST, _FARTHEST = 1e-9, 1e30  # offsets from a wall, in lengths of the side
_SPLIT = 4  # each cell has the square of this many points
_MOST_STEPS = 1024


@pytree
@dataclass(frozen=True)
class Union:
    """The function that is 1 on any of these shapes, and 0 elsewhere."""

    shapes: tuple[Geometry, ...]

    def __call__(self, x: Numbers, y: Numbers) -> Numbers:
        return reduce(or_, (shape.contains((x, y)) for shape in self.shapes)).astype(float)


def _range(walls: Walls) -> Limits:
    """Up to 1, unless φ is 0 beyond every wall."""
    sides = [own for pair in walls for own in pair]
    rises = [own.steps.weights for own in sides if own.steps is not None]
    largest = range_of([*(own.at_wall for own in sides), *rises]).upper
    return Limits(np.zeros(()), 1.0 * (largest > 0))


@pytree
@dataclass(frozen=True, kw_only=True)
class Patches(FunctionExterior):
    """Its function is a `Union`."""

    frames: Targets  # the box of each shape

    def support(self, axis: int) -> Cells:
        return self.frames.support(axis)

    def steps_along(self, axis: int) -> list[Numbers]:
        return self.frames.steps_along(axis)

    def require_seen(self, limits: Limits, checks: Checks) -> None:
        checks.require(
            peek(limits.upper) > 0,
            "No jump of this grid lands in the target. Check its inequality, make its box fit it "
            "closely, or raise n. Independent noise jumps along one axis at a time.",
        )

    def sample(self, around: Surroundings, checks: Checks) -> Sequence[Outside]:
        def pair(nodes: Sequence[Numbers], axis: int) -> WallPair:
            across = node_cells(nodes[1 - axis], around.sides[1 - axis])
            side = around.sides[axis]
            return WallPair(*(self._beyond(side, axis, sign, across, checks) for sign in (1, -1)))

        sampled = [(pair(nodes, 0), pair(nodes, 1)) for nodes in around.grids]
        return [SampledWalls(walls, _range(walls)) for walls in sampled]

    def _offsets(self, side: Side, axis: int, sign: int, count: int) -> tuple[Numbers, Numbers]:
        """The edges of cells across the support, closest together around one length.

        Also whether the support reaches the wall and infinity.
        """
        xp, wall = array_module(self.frames, side), side.b if sign > 0 else side.a
        least = _NEAREST + side.slack / side.length
        reach = sign * (xp.array(self.support(axis))[::sign] - wall)
        is_open = xp.array([reach[0] <= least * side.length, reach[1] == np.inf])
        ends = xp.clip(xp.where(abs(reach) < np.inf, reach, 0) / side.length, least, _FARTHEST)
        first, last = xp.arcsinh(xp.log(xp.where(reach == np.inf, _FARTHEST, ends)) / 3)
        return xp.exp(3 * xp.sinh(first + (last - first) * np.linspace(0, 1, count + 1))), is_open

    def _beyond(self, side: Side, axis: int, sign: int, across: Cells, checks: Checks) -> Beyond:
        """φ's mean over each cell along each line, as steps."""
        if not side.exits[sign > 0]:
            return UNREACHED
        lines = len(across.lower)
        offsets, is_open = self._offsets(side, axis, sign, min(2 * lines + 2, _MOST_STEPS))
        edges = (side.b if sign > 0 else side.a) + sign * side.length * offsets
        cells = [Cells(edges[:-1], edges[1:]).split(_SPLIT), across.split(_SPLIT)]
        x, y = cells[::-1] if axis else cells
        values = self.means(Plane(x, y, np.array(True), (edges[0], edges[0])), checks)
        means = (values.T if axis else values).reshape(-1, _SPLIT, lines, _SPLIT).mean((1, 3))
        at_wall, far_out = is_open[0] * means[:1], is_open[1] * means[-1:]
        rises = array_module(means, is_open).diff(means, axis=0, prepend=at_wall, append=far_out)
        return Beyond(at_wall[0], steps=Terms(offsets, rises))

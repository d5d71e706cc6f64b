"""The set that an escape aims at: a union of boxes outside the domain."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import and_, or_
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmet.model.checks import Checks
from jaxmet.model.domains import Box, Interval, checked_sides, refuse_reflecting
from jaxmet.model.exterior import Exterior
from jaxmet.model.geometry import Geometry
from jaxmet.model.limits import PROBABILITY, Limits
from jaxmet.model.pytree import pytree
from jaxmet.model.quadrature import Surroundings
from jaxmet.model.sides import Side
from jaxmet.model.walls import UNREACHED, Beyond, Outside, Terms, WallPair, Walls
from jaxmet.special.arrays import Numbers, Points, along, is_known, peek

MOST_TARGETS = 32
_ROUNDING = 8 * np.finfo(float).eps  # ends this close count as touching, as 0.1 + 0.2 and 0.3 do
_FAR = 1e300  # stands for an infinite end in arithmetic


def _slack(side: Side) -> Numbers:
    return _ROUNDING * side.size


def _cell_shares(x: Numbers, side: Side, cuts: Array) -> Array:
    """How much of each node's cell lies between successive cuts. A node's shares sum to 1."""
    middles = (x[1:] + x[:-1]) / 2
    lower = jnp.append(x[0] if side.infinite.left else side.a, middles)[:, None]
    upper = jnp.append(middles, x[-1] if side.infinite.right else side.b)[:, None]
    # A cut at a wall lies beyond every cell, even one that rounding has made empty.
    between = (cuts > side.a + _slack(side)) & (cuts < side.b - _slack(side))
    between &= abs(cuts) < _FAR
    width = jnp.maximum(upper - lower, _ROUNDING * side.length)
    below_cut = jnp.clip((jnp.where(between, cuts, side.middle) - lower) / width, 0, 1)
    return jnp.diff(jnp.where(between, below_cut, cuts > side.middle), axis=1)


def _beyond(side: Side, sign: int, cuts: Array, rises: Array) -> Beyond:
    """For the right wall (sign 1) or the left one, from the rise of φ at each cut."""
    if not side.exits[sign > 0]:
        return UNREACHED
    wall = side.b if sign > 0 else side.a
    past = sign * (cuts - wall) > _slack(side)
    stepping = past & (abs(cuts) < _FAR)
    places = jnp.where(stepping, cuts, wall + sign * side.length)
    offsets = sign * (places - wall) / side.length
    at_wall = sign * (rises * along(~past, 0, rises.ndim)).sum(0)
    return Beyond(at_wall, steps=Terms(offsets, sign * rises * along(stepping, 0, rises.ndim)))


@pytree
@dataclass(frozen=True)
class Targets(Exterior):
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

    def walls(self, sides: Sequence[Side], nodes: Sequence[Numbers]) -> Walls:
        """Cut space at every end of every target, so that targets that overlap count once."""
        dim = len(sides)
        ends = [jnp.clip(jnp.array(self.steps_along(axis)), -_FAR, _FAR) for axis in range(dim)]
        cuts = [jnp.sort(own) for own in ends]

        def spanned(box: int, axis: int) -> Numbers:
            lower, upper = ends[axis][2 * box], ends[axis][2 * box + 1]
            return along((lower <= cuts[axis][:-1]) & (cuts[axis][1:] <= upper), axis, dim)

        boxes = range(len(self.boxes))
        cells = (reduce(and_, (spanned(box, axis) for axis in range(dim))) for box in boxes)
        covered = reduce(or_, cells).astype(float)
        walls = []
        for axis, side in enumerate(sides):
            values = jnp.moveaxis(covered, axis, 0)
            for other in (other for other in range(dim) if other != axis):
                shares = _cell_shares(nodes[other], sides[other], cuts[other])
                values = jnp.tensordot(values, shares, (1, 1))
            rises = jnp.diff(values, axis=0, prepend=0.0, append=0.0)
            walls.append(WallPair(*(_beyond(side, sign, cuts[axis], rises) for sign in (1, -1))))
        return tuple(walls)


def _are_apart(side: Side, target: Side) -> Numbers:
    slack = peek(_slack(side))
    return (peek(target.b) <= peek(side.a) + slack) | (peek(target.a) >= peek(side.b) - slack)


def checked_targets(target: Any, domain: Geometry, checks: Checks) -> Targets:
    shapes = list(target) if isinstance(target, list | tuple) else [target]
    are_boxes = all(isinstance(shape, Interval | Box) for shape in shapes)
    if not (are_boxes and 1 <= len(shapes) <= MOST_TARGETS):
        raise ValueError(
            f"target must be an Interval or a Box, or a list of 1 to {MOST_TARGETS} of them, "
            f"such as Interval(1, float('inf')); got {target!r}."
        )
    boxes = tuple(checked_sides(shape, checks, "target", is_domain=False) for shape in shapes)
    for shape, box in zip(shapes, boxes):
        refuse_reflecting(box, "A target")
        if len(box) != domain.dim:
            raise ValueError(
                f"target has {len(box)} side(s), but the domain has {domain.dim}; got {shape!r}."
            )
        named = repr(shape) if is_known(shape) else "one"
        apart = reduce(or_, map(_are_apart, domain.sides, box))
        checks.require(apart, f"target must lie outside the domain, but {named} overlaps it.")
    return Targets(boxes)

"""The set that an escape aims at: a union of boxes outside the domain."""

from dataclasses import dataclass
from functools import reduce
from operator import and_, or_
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmet.model.checks import Checks, peek
from jaxmet.model.domains import Bounds, Box, Interval, checked_sides
from jaxmet.model.fields import Points, along
from jaxmet.model.pytree import pytree
from jaxmet.questions.exterior import Beyond, Walls

MOST_TARGETS = 32
_ROUNDING = 8 * np.finfo(float).eps  # ends this close count as touching, as 0.1 + 0.2 and 0.3 do
_FAR = 1e300  # stands for an infinite end in arithmetic


def _slack(a: Any, b: Any) -> Any:
    return _ROUNDING * (abs(a) + abs(b))


def _cell_shares(x: Array, a: Array, b: Array, cuts: Array) -> Array:
    """How much of each node's cell lies between successive cuts. The shares of a node sum to 1."""
    middles = (x[1:] + x[:-1]) / 2
    lower, upper = jnp.append(a, middles)[:, None], jnp.append(middles, b)[:, None]
    # A cut at a wall lies beyond every cell, even one that rounding has made empty.
    between = (cuts > a + _slack(a, b)) & (cuts < b - _slack(a, b))
    share = (jnp.where(between, cuts, a) - lower) / jnp.maximum(upper - lower, _ROUNDING * (b - a))
    return jnp.diff(jnp.where(between, jnp.clip(share, 0, 1), cuts > (a + b) / 2), axis=1)


@pytree
@dataclass(frozen=True)
class Targets:
    boxes: tuple[Bounds, ...]

    def holds(self, points: Points) -> Any:
        return reduce(
            or_, (reduce(and_, ((a <= x) & (x <= b) for x, (a, b) in zip(points, box))) for box in self.boxes)
        )

    def walls(self, bounds: Bounds, nodes: list[Array]) -> Walls:
        """Cut space at every end of every target, so that targets that overlap count once."""
        dim, ends = len(bounds), jnp.clip(jnp.array(self.boxes), -_FAR, _FAR)
        cuts = [jnp.sort(ends[:, axis].ravel()) for axis in range(dim)]
        covered = reduce(
            or_,
            (
                reduce(and_, (along((box[a, 0] <= c[:-1]) & (c[1:] <= box[a, 1]), a, dim) for a, c in enumerate(cuts)))
                for box in ends
            ),
        ).astype(float)
        walls = []
        for axis, (a, b) in enumerate(bounds):
            values = jnp.moveaxis(covered, axis, 0)
            for other in (o for o in range(dim) if o != axis):
                values = jnp.tensordot(values, _cell_shares(nodes[other], *bounds[other], cuts[other]), (1, 1))
            rises = jnp.diff(values, axis=0, prepend=0.0, append=0.0)
            finite = abs(cuts[axis]) < _FAR
            sides = []
            for sign, wall in ((1, b), (-1, a)):
                past = sign * (cuts[axis] - wall) > _slack(a, b)
                offsets = sign * (jnp.where(past & finite, cuts[axis], wall + sign * (b - a)) - wall) / (b - a)
                at_wall = sign * (rises * along(~past, 0, dim)).sum(0)
                sides.append(Beyond(at_wall, steps=(offsets, sign * rises * along(past & finite, 0, dim))))
            walls.append((sides[0], sides[1]))
        return tuple(walls)


def checked_targets(target: Any, domain: Bounds, checks: Checks) -> Targets:
    shapes = list(target) if isinstance(target, list | tuple) else [target]
    if not 1 <= len(shapes) <= MOST_TARGETS or not all(isinstance(shape, Interval | Box) for shape in shapes):
        raise ValueError(
            f"target must be an Interval or a Box, or a list of 1 to {MOST_TARGETS} of them, "
            f"such as Interval(1, float('inf')); got {target!r}."
        )
    boxes = tuple(checked_sides(shape, checks, "target", bounded=False) for shape in shapes)
    for shape, box in zip(shapes, boxes):
        if len(box) != len(domain):
            raise ValueError(f"target has {len(box)} side(s), but the domain has {len(domain)}; got {shape!r}.")
        sides = (map(peek, (*ours, *theirs)) for ours, theirs in zip(domain, box))
        apart = reduce(or_, ((hi <= a + _slack(a, b)) | (lo >= b - _slack(a, b)) for a, b, lo, hi in sides))
        checks.require(apart, f"target must lie outside the domain, but {shape!r} overlaps it.")
    return Targets(boxes)

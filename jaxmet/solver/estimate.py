"""From the values on every grid to a verdict: how large the error is, and whether it has failed."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmet.linalg.convolution import convolution
from jaxmet.linalg.implicit import ACCEPTED_RESIDUAL
from jaxmet.model.limits import Limits
from jaxmet.model.sides import Shares
from jaxmet.results.interpolation import Interpolant, interpolate
from jaxmet.solver.protocol import Estimator, Grid
from jaxmet.solver.question import Values
from jaxmet.special.arrays import Numbers, along, mesh

MARGIN = 0.05  # of the width: `error` ignores what is nearer to a wall
# Further outside its limits than these shares of their span, or of its size, an answer has failed.
MOST_EXCESS = 2e-2
MOST_EXCESS_AT_WALLS = 0.1


@dataclass(frozen=True)
class Level:
    """One grid with its answer."""

    grid: Grid
    inside: Numbers | None
    values: Values

    def interpolant(self) -> Interpolant:
        u, dim = self.values.u, len(self.grid.nodes)
        padded = jnp.pad(u, [(0, 0)] * (u.ndim - dim) + [(1, 1)] * dim)
        if self.values.walls is not None:
            padded += self.values.walls
        return self.grid.interpolant(padded, self.inside)

    def places(self) -> list[Shares]:
        """Of all nodes, in one row."""
        lefts = mesh([axis.left for axis in self.grid.nodes])
        rights = mesh([axis.right for axis in self.grid.nodes])
        return [Shares(left.ravel(), right.ravel()) for left, right in zip(lefts, rights)]

    def off_the_walls(self, values: Array, otherwise: float) -> Array:
        """Values at the nodes, with `otherwise` within the margin of the grid's box."""
        nodes = self.grid.nodes
        for axis, own in enumerate(nodes):
            away = (own.left >= MARGIN - 1e-12) & (own.right >= MARGIN - 1e-12)
            values = jnp.where(along(away, axis, len(nodes)), values, otherwise)
        return values


@dataclass(frozen=True)
class Verdict:
    error: Array  # relative to the largest value
    sound: Array  # the solve has converged, and its values are possible


def _less_margin(inside: Numbers) -> Array:
    """A mask less its margin; all of it, if that leaves nothing."""
    offsets = mesh([np.arange(1 - n, n) / (n + 1) for n in inside.shape])
    disk = jnp.asarray(sum(x**2 for x in offsets) < MARGIN**2, float)
    outside_nearby = convolution(disk, tuple(range(inside.ndim)))(1.0 - jnp.asarray(inside))
    core = outside_nearby < 0.5
    return jnp.where(core.any(), core, inside)


def _difference(finer: Level, coarser: Level) -> Array:
    """The largest, over the coarser nodes. It is ∞ if that grid failed or misses the domain."""
    u = coarser.values.u
    gaps = abs(interpolate(finer.interpolant(), coarser.places()).reshape(u.shape) - u)
    if coarser.inside is not None:
        gaps = jnp.where(_less_margin(coarser.inside), gaps, -jnp.inf)
    largest = abs(coarser.off_the_walls(gaps, -jnp.inf).max())
    return jnp.where(coarser.values.residual <= ACCEPTED_RESIDUAL, largest, jnp.inf)


def verdict(levels: Sequence[Level], limits: Limits, estimator: Estimator) -> Verdict:
    """error = the grid's error + rounding + residual, and no less than a breach of the limits."""
    finest = levels[0]
    size = jnp.maximum(abs(finest.values.u).max(), np.finfo(float).tiny)
    differences = [_difference(*pair) for pair in pairwise(levels)]
    cells = [len(level.grid.nodes[0].left) + 1 for level in levels]
    error = estimator(cells, differences) / size + finest.values.rounding + finest.values.residual

    span = limits.upper - limits.lower
    excess = limits.excess(finest.values.u) / jnp.where((span > 0) & (span < np.inf), span, size)
    excess_inside = finest.off_the_walls(excess, 0).max()
    possible = (excess_inside <= MOST_EXCESS) & (excess.max() <= MOST_EXCESS_AT_WALLS)
    error = jnp.where(jnp.isnan(error), jnp.inf, jnp.maximum(error, excess_inside))
    return Verdict(error, possible & (finest.values.residual <= ACCEPTED_RESIDUAL))

"""From the values on every grid to a verdict: how large the error is, and whether it has failed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmet.linalg.convolution import convolution
from jaxmet.linalg.implicit import ACCEPTED_RESIDUAL
from jaxmet.linalg.transfer import on_coarser
from jaxmet.model.geometry import Frame
from jaxmet.model.interpolation import integrate
from jaxmet.model.limits import Limits
from jaxmet.solver.protocol import Estimator, Grid
from jaxmet.solver.question import Values, padded
from jaxmet.solver.reach import beyond_reach
from jaxmet.solver.status import Outcome
from jaxmet.special.arrays import Numbers, along, mesh

MARGIN = 0.05  # of the width: `error` ignores what is nearer to a wall
FAR_MARGIN = 1e-3  # the same share at an infinite end: it lies 1000 scales out
# Further outside its limits than these shares of their span, or of its size, an answer has failed.
MOST_EXCESS = 2e-2
MOST_EXCESS_AT_WALLS = 0.1
_TINY = np.finfo(float).tiny


@dataclass(frozen=True)
class Level:
    """One grid with its answer."""

    grid: Grid
    inside: Numbers | None
    values: Values
    domain: Frame

    @property
    def padded(self) -> Array:
        bare = padded(self.values.u, len(self.grid.nodes))
        return bare if self.values.walls is None else bare + self.values.walls

    @property
    def cells(self) -> int:
        return len(self.grid.nodes[0].left) + 1

    def improved(
        self, coarser: "Level", estimator: Estimator, limits: Limits, to_the_walls: bool = False
    ) -> "Level":
        """Extrapolated, unless the coarser solve has failed."""
        nodes = (..., *(slice(1, -1),) * len(self.grid.nodes))
        fine, coarse = self.padded[nodes], coarser.padded[nodes]  # with φ off a mask
        better = estimator.improved(
            [fine, coarse], [self.inside, coarser.inside], limits, to_the_walls
        )
        better = better if self.inside is None else jnp.where(self.inside, better, 0)
        is_usable = coarser.values.residual <= ACCEPTED_RESIDUAL

        def extrapolated(own: Array, other: Array) -> Array:
            return own + jnp.where(is_usable, own - other, 0) / (self.cells / coarser.cells - 1)

        u = jnp.where(is_usable, better, self.values.u)
        mass = jax.tree.map(extrapolated, self.values.mass, coarser.values.mass)
        rates = jax.tree.map(extrapolated, self.values.rates, coarser.values.rates)
        return replace(self, values=replace(self.values, u=u, mass=mass, rates=rates))

    def with_its_mass(self) -> "Level":
        """Extrapolation fades at the walls, and so leaves a density a little off its mass."""
        u, mass = self.values.u, self.values.mass
        if mass is None:
            return self
        found = integrate(u, self.grid.rules(self.domain))
        is_near = (found > 1e-140) & (abs(mass - found) < found / 2)
        factor = jnp.where(is_near, mass, 1) / jnp.where(is_near, found, 1)
        u *= factor.reshape(factor.shape + (1,) * len(self.grid.nodes))
        return replace(self, values=replace(self.values, u=u))

    def within(self, values: Array, margin: float, far_margin: float, otherwise: float) -> Array:
        """Values at the nodes, with `otherwise` within a margin of a wall or an infinite end."""
        nodes = self.grid.nodes
        for axis, (own, side) in enumerate(zip(nodes, self.domain.sides)):
            left, right = (far_margin if infinite else margin for infinite in side.infinite)
            if left or right:
                away = (own.left >= left - 1e-12) & (own.right >= right - 1e-12)
                values = jnp.where(along(away, axis, len(nodes)), values, otherwise)
        return values

    def off_the_walls(self, values: Array, otherwise: float) -> Array:
        """Where `error` looks."""
        return self.within(values, MARGIN, FAR_MARGIN, otherwise)

    def size(self) -> Array:
        """The largest |u|, short of where u may grow without bound."""
        sizes = jnp.maximum(abs(self.values.u), _TINY)
        if self.values.is_spiky:  # what lies nearer to a wall counts only if nothing else does
            axes = tuple(range(-len(self.grid.nodes), 0))
            least_peak = self.within(sizes, 1e-3, FAR_MARGIN, 0).max(axes).min()
            return jnp.maximum(self.off_the_walls(sizes, 0).max(), 1e-2 * least_peak)
        largest = self.within(sizes, 0, MARGIN, 0).max()
        if self.values.remote is None:
            return largest
        inner = self.within(sizes, MARGIN, MARGIN, 0).max()
        return jnp.where((self.values.remote != 0).any(), inner, largest)


@dataclass(frozen=True)
class Verdict:
    error: Array  # relative to the largest value
    outcome: Array  # an `Outcome`


def _less_margin(inside: Numbers) -> Array:
    offsets = mesh([np.arange(1 - n, n) / (n + 1) for n in inside.shape])
    disk = jnp.asarray(sum(x**2 for x in offsets) < MARGIN**2, float)
    outside_nearby = convolution(disk, tuple(range(inside.ndim)))(1.0 - jnp.asarray(inside))
    return outside_nearby < 0.5


def _difference(finer: Level, coarser: Level, core: Array | None) -> Array:
    """The largest, over the coarser nodes. It is ∞ if that grid failed or misses the domain.

    `core` is the finest grid's mask less its margin. Far out, where u outgrows its `size`, a gap
    counts in proportion to u.
    """
    u = coarser.values.u
    gaps = jnp.abs(finer.grid.on_coarser(finer.padded, coarser.grid) - u)
    if not coarser.domain.is_bounded:
        gaps /= jnp.maximum(abs(u) / coarser.size(), 1)
    if core is not None and coarser.inside is not None:
        counted = coarser.inside & (on_coarser(1.0 * core, coarser.inside.shape) > 0.5)
        gaps = jnp.where(jnp.where(counted.any(), counted, coarser.inside), gaps, -jnp.inf)
    largest = abs(coarser.off_the_walls(gaps, -jnp.inf).max())
    return jnp.where(coarser.values.residual <= ACCEPTED_RESIDUAL, largest, jnp.inf)


def _rate_difference(finer: Level, coarser: Level) -> Array:
    """The largest, relative to each rate."""
    assert finer.values.rates is not None and coarser.values.rates is not None
    gaps = abs(finer.values.rates - coarser.values.rates)
    return (gaps / jnp.maximum(abs(finer.values.rates), _TINY)).max()


def _of_grids(
    levels: Sequence[Level],
    limits: Limits,
    estimator: Estimator,
    difference: Callable[[Level, Level], Array],
) -> Array:
    """The error that the differences between the grids show."""
    differences = [difference(finer, coarser) for finer, coarser in pairwise(levels)]
    remaining = []
    if estimator.extrapolates:
        first, second = (a.improved(b, estimator, limits, True) for a, b in pairwise(levels))
        remaining = [jnp.where(differences[1] < np.inf, difference(first, second), np.inf)]
    return estimator.error([level.cells for level in levels], differences, remaining)


def verdict(
    levels: Sequence[Level], limits: Limits, estimator: Estimator, tol: Numbers | None
) -> Verdict:
    """error = the grid's + the reach's + rounding + residual, or a breach of the limits."""
    finest = levels[0]
    size = finest.size()
    core = None if finest.inside is None else _less_margin(finest.inside)
    error = _of_grids(levels, limits, estimator, partial(_difference, core=core)) / size
    if finest.values.rates is not None:
        error = jnp.maximum(error, _of_grids(levels, limits, estimator, _rate_difference))
    noise = finest.values.rounding + finest.values.residual
    error += noise + finest.values.truncation
    if finest.values.uncertainty is not None:
        error += finest.off_the_walls(finest.values.uncertainty, 0).max() / size
    diverges = jnp.array(False)
    if finest.values.remote is not None:
        shares = (finest.within(abs(own), MARGIN, MARGIN, 0).max() for own in finest.values.remote)
        beyond = beyond_reach(*(share / size for share in shares))
        error, diverges = error + beyond.error, beyond.diverges
    if finest.values.far_masses is not None:
        beyond = beyond_reach(*finest.values.far_masses)
        error, diverges = error + beyond.error, beyond.diverges

    span = limits.upper - limits.lower
    excess = limits.excess(finest.values.u) / jnp.where((span > 0) & (span < np.inf), span, size)
    possible_far_out = (excess.max() <= MOST_EXCESS_AT_WALLS) | finest.values.is_spiky
    excess = finest.within(excess, 0, FAR_MARGIN, 0)
    excess_inside = finest.off_the_walls(excess, 0).max()
    possible = (excess_inside <= MOST_EXCESS) & (excess.max() <= MOST_EXCESS_AT_WALLS)
    possible |= finest.values.is_spiky  # an unresolved spike rings, which counts in the error
    error = jnp.where(jnp.isnan(error), jnp.inf, jnp.maximum(error, excess_inside))
    failures = {
        Outcome.DIVERGES: diverges & possible_far_out,
        Outcome.UNSOLVED: ~(finest.values.residual <= ACCEPTED_RESIDUAL),
        Outcome.IMPOSSIBLE: diverges | ~possible,
    }
    if tol is not None:  # only then does the outcome need the coarser grids
        failures[Outcome.ROUNDING] = (error > tol) & (error < jnp.maximum(1e-12, 10 * noise))
        failures[Outcome.TOO_COARSE] = error > tol
    outcome = jnp.select(list(failures.values()), [int(own) for own in failures], 0)
    return Verdict(error, outcome)

"""From the values on every grid to a verdict: how large the error is, and whether it has failed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmet.linalg.convolution import convolution
from jaxmet.linalg.implicit import ACCEPTED_RESIDUAL
from jaxmet.linalg.transfer import on_coarser
from jaxmet.model.limits import Limits
from jaxmet.solver.levels import FAR_MARGIN, MARGIN, TINY, Level
from jaxmet.solver.protocol import Estimator
from jaxmet.solver.status import Outcome
from jaxmet.special.arrays import Numbers, mesh
from jaxmet.special.series import beyond_reach

# Further outside its limits than these shares of their span, or of its size, an answer has failed.
MOST_EXCESS = 2e-2
MOST_EXCESS_AT_WALLS = 0.1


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
    return (gaps / jnp.maximum(abs(finer.values.rates), TINY)).max()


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

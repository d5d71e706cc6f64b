"""From the values on every grid to a verdict: how large the error is, and whether it has failed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmet.linalg.convolution import convolution
from jaxmet.linalg.implicit import ACCEPTED_RESIDUAL
from jaxmet.linalg.transfer import on_coarser
from jaxmet.model.limits import Limits
from jaxmet.model.problem import Unresolved
from jaxmet.solver.levels import MARGIN, TINY, Level
from jaxmet.solver.protocol import Estimator
from jaxmet.solver.status import Outcome
from jaxmet.special.arrays import Numbers, along, mesh
from jaxmet.special.series import beyond_reach

# Further outside its limits than these shares of their span, or of its size, an answer has failed.
MOST_EXCESS = 2e-2
MOST_EXCESS_AT_WALLS = 0.1
_SLOPE_CELLS = 8
_HOPELESS = 30  # times `tol`; refinement gains less than that on a front that it cannot resolve


@dataclass(frozen=True)
class Verdict:
    error: Array  # relative to the largest value
    outcome: Array  # an `Outcome`


def _less_margin(inside: Numbers) -> Array:
    offsets = mesh([np.arange(1 - n, n) / (n + 1) for n in inside.shape])
    disk = jnp.asarray(sum(x**2 for x in offsets) < MARGIN**2, float)
    outside_nearby = convolution(disk, tuple(range(inside.ndim)))(1.0 - jnp.asarray(inside))
    return outside_nearby < 0.5


def node_gaps(finer: Level, coarser: Level) -> Array:
    """Return the two grids' |difference| at the coarser nodes."""
    return jnp.abs(finer.grid.on_coarser(finer.padded, coarser.grid) - coarser.values.u)


def _difference(finer: Level, coarser: Level, core: Array | None) -> Array:
    """The largest, over the coarser nodes. It is ∞ if that grid failed or misses the domain.

    `core` is the finest grid's mask less its margin.
    """
    gaps = coarser.against_growth(node_gaps(finer, coarser))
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


def _between_nodes(finest: Level, unresolved: Unresolved, size: Array) -> Array:
    """Return the relative error from what the functions do between the nodes."""
    u = finest.values.u
    local = finest.against_growth(unresolved.absolute + jnp.zeros(u.shape)) / size
    error = finest.off_the_walls(local + unresolved.relative, 0).max()
    if unresolved.barrier is None:
        return error
    # Over several cells, since a trap at the top of u matters as much as one on its slope.
    padded = jnp.pad(u, [(0, 0)] * (u.ndim - 1) + [(_SLOPE_CELLS,) * 2], mode="edge")
    change = abs(padded[..., 2 * _SLOPE_CELLS :] - u) + abs(padded[..., : -2 * _SLOPE_CELLS] - u)
    delays = finest.against_growth(change / (2 * _SLOPE_CELLS) * unresolved.barrier)
    return error + finest.within(delays, 0, 0).sum(-1).max() / size


def gives_up_fronts(coarser: Level, gaps: Array, tol: Numbers) -> Array:
    """Return whether `tol` is out of reach on the ways of thin fronts, however fine the grid."""
    relative = coarser.against_growth(gaps) / coarser.size()
    return jnp.where(coarser.in_thin_front, relative, 0).max() > _HOPELESS * tol


def trusted_ranges(coarser: Level, gaps: Array, allowed: Array) -> Array:
    """Return, over (axis, end), how far out the grids agree to the `allowed` relative error."""
    dim, ranges = len(coarser.grid.nodes), []
    is_off = ~(coarser.against_growth(gaps) <= allowed * coarser.size())
    for axis, (side, x) in enumerate(zip(coarser.domain.sides, coarser.coordinates)):
        on_lines = is_off
        for other in set(range(dim)) - {axis}:
            on_lines &= along(coarser.covers(other, MARGIN), other, dim)
        is_beyond = jnp.moveaxis(on_lines, axis - dim, -1).reshape(-1, len(x)).any(0)
        is_beyond &= ~replace(coarser, skips_fronts=False).covers(axis, 0)
        lower = jnp.where(is_beyond[:-1] & (x[:-1] < side.middle), x[1:], -np.inf).max()
        upper = jnp.where(is_beyond[1:] & (x[1:] > side.middle), x[:-1], np.inf).min()
        ranges.append(jnp.stack([lower, upper]))
    return jnp.stack(ranges)


def verdict(
    levels: Sequence[Level],
    limits: Limits,
    estimator: Estimator,
    tol: Numbers | None,
    unresolved: Unresolved,
) -> Verdict:
    """Add up the errors of the grid, the samples, the reach and the solve; or see a breach."""
    finest = levels[0]
    size = finest.size()
    core = None if finest.inside is None else _less_margin(finest.inside)
    error = _of_grids(levels, limits, estimator, partial(_difference, core=core)) / size
    if finest.values.rates is not None:
        error = jnp.maximum(error, _of_grids(levels, limits, estimator, _rate_difference))
    noise = finest.values.rounding + finest.values.residual
    error += noise + finest.values.truncation + _between_nodes(finest, unresolved, size)
    if finest.values.uncertainty is not None:
        uncertainty = finest.against_growth(finest.values.uncertainty)
        error += finest.off_the_walls(uncertainty, 0).max() / size
    diverges = jnp.array(False)
    if finest.values.remote is not None:
        parts = finest.weighted(abs(finest.values.remote))
        shares = (finest.within(part, MARGIN, 0, bulk=True).max() for part in parts)
        beyond = beyond_reach(*(share / size for share in shares))
        error, diverges = error + beyond.error, beyond.diverges
    if finest.values.far_masses is not None:
        beyond = beyond_reach(*finest.values.far_masses)
        error, diverges = error + beyond.error, beyond.diverges

    span = limits.upper - limits.lower
    excess = limits.excess(finest.u) / jnp.where((span > 0) & (span < np.inf), span, size)
    possible_far_out = (excess.max() <= MOST_EXCESS_AT_WALLS) | finest.values.is_spiky
    excess = finest.within(excess, 0, 0)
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

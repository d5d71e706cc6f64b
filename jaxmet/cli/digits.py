"""Work out how many digits of each printed number the error estimate supports."""

from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np

from jaxmet.cli.fields import ParameterValues
from jaxmet.domains.geometry import Geometry
from jaxmet.results.solution import Solution
from jaxmet.solver.levels import MARGIN, SPIKE_MARGIN, end_margins
from jaxmet.special.arrays import along, magnitude
from jaxmet.tracing.values import Numbers, array_module

_MOST_FAR_LOSS = 1e5
_UNKNOWN = 1e300  # finite, since a sweep warns of every result that is not


def _largest(solution: Solution, on_grid: Numbers) -> Numbers:
    """Return the size that `error` is relative to, without the far field or a spike at a wall."""
    xp, sizes = array_module(solution.error, on_grid), magnitude(on_grid)
    axes = jax.tree.leaves(solution.x)
    is_spiky = solution._evaluator.is_density or solution._labels.is_over_time
    for axis, (side, x) in enumerate(zip(solution._domain.sides, axes)):
        margins = end_margins(side, SPIKE_MARGIN * is_spiky, bulk=True)
        for margin, fraction in zip(margins, side.locate(x)):
            sizes = xp.where(along(fraction >= margin, axis, len(axes)), sizes, 0)
    return xp.nanmax(sizes)


def _loss_at(points: np.ndarray, domain: Geometry) -> Numbers:
    """Return the factor by which the error at each point may exceed the estimate.

    It grows like 1/distance towards a wall, and at a reflecting one to 100 at most.
    """
    xp = array_module(domain.frame)
    losses = []
    for side, x in zip(domain.sides, domain.reduced(tuple(points.T))):
        ends = side.reflects, side.infinite, end_margins(side, MARGIN), side.locate(x)
        for reflects, infinite, margin, fraction in zip(*ends):
            most = _MOST_FAR_LOSS if infinite else 100 if reflects else np.inf
            losses.append(xp.clip(margin / fraction, 1, most))
    return xp.where(domain.frame.contains(tuple(points.T)), reduce(xp.maximum, losses), 0)


def uncertainty(
    solution: Solution,
    name: str,
    on_grid: Numbers,
    at_points: Numbers,
    points: np.ndarray,
    values: ParameterValues,
) -> Numbers:
    """Return the absolute error at each point. A derivative has no estimate, and loses a digit."""
    error, xp = solution.error, array_module(solution.error, at_points)
    factor = 10 if name.startswith("d") else 1
    if "rate" in name.split("_d")[0]:  # `error` is relative to each rate
        sizes = magnitude(at_points) + abs(solution.rates)
        return xp.nan_to_num(error * sizes * factor, nan=_UNKNOWN)
    size = xp.maximum(_largest(solution, on_grid), magnitude(at_points)) * factor
    if name == "du_ddiffusion":  # at d = 0 its error is that of u to the power α − 1
        without_diffusion = jnp.all(values.get("diffusion", 0.0) == 0)
        power = jnp.min(values.get("alpha", 2.0)) - 2
        size *= jnp.where(without_diffusion, jnp.maximum(error, 1e-16) ** power, 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        spread = error * size * _loss_at(points, solution._domain)
        return xp.nan_to_num(spread, nan=_UNKNOWN, posinf=_UNKNOWN)


def rounded_to_error(value: float, error: float) -> str:
    """Return a number as text, rounded so that its last digit is off by about one at most."""
    if not np.isfinite(value) or error == 0:
        return f"{value:.15g}"
    if not error < _UNKNOWN:
        return "?"
    place = int(np.ceil(np.log10(max(error, 1e-15 * abs(value)))))
    rounded = round(value, -place) + 0.0
    if rounded == 0:
        return f"0±1e{place}"
    if place <= 0 and abs(rounded) >= 1e-4:
        return f"{rounded:.{-place}f}"
    digits = int(np.floor(np.log10(abs(rounded)))) - place
    return f"{rounded:.{digits}e}"

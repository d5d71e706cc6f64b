"""The compiled core: from numbers and samples to a solution and its error estimate."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmet.linalg.convolution import convolution
from jaxmet.linalg.implicit import ACCEPTED_RESIDUAL
from jaxmet.model.domains import Ball, Bounds, Box, bounds
from jaxmet.model.fields import mesh
from jaxmet.model.jumps import IsotropicJumps, Jumps
from jaxmet.model.noise import Independent, Isotropic
from jaxmet.questions.exterior import inflow, padded_walls
from jaxmet.questions.protocol import Grid, Interpolant
from jaxmet.questions.sampling import Samples, coordinates
from jaxmet.questions.solution import Solution, interpolate
from jaxmet.questions.survival import survive
from jaxmet.questions.targets import Targets
from jaxmet.special.singular import nan_unless

MARGIN = 0.05  # of the width: `error` ignores what is nearer to a wall


class _Result(NamedTuple):
    u: Array
    interpolant: Interpolant
    residual: Array
    rounding: Array


def _solve_on(
    grid: Grid,
    samples: Samples,
    jumps: Jumps,
    box: Bounds,
    targets: Targets | None,
    times: Array | None,
    moment: int,
) -> _Result:
    fields, shape = samples.fields, samples.fields.drift[0].shape
    if fields.amplitude and not fields.amplitude[0].ndim:  # a constant amplitude is a change of scale
        factors, fields = fields.amplitude, replace(fields, amplitude=())
        is_one = isinstance(jumps, IsotropicJumps)
        jumps = jumps.scaled(factors[0]) if is_one else tuple(j.scaled(f) for j, f in zip(jumps, factors))
    operator = grid.operator(jumps, jnp.array([b - a for a, b in box]), fields, samples.inside)
    source = jnp.broadcast_to(samples.source, shape)
    source = source if samples.inside is None else jnp.where(samples.inside, source, 0)
    walls = samples.walls if targets is None else targets.walls(box, coordinates(grid, box))
    outside = jnp.zeros(()) if walls is None else padded_walls(walls, shape)

    if times is not None:
        u, residual, rounding = survive(operator, source, times.ravel(), grid.time_steps)
        u = u.reshape(times.shape + shape)
        # At t = 0 the value is 1 right up to the wall.
        outside = (times == 0).reshape(times.shape + (1,) * len(shape)) * (1 - jnp.pad(source, 1))
    else:
        system = operator.system(0.0)
        rounding = moment * system.rounding
        if moment == 1:
            u, residual = system.solve(source if walls is None else source + inflow(walls, outside, operator))
        else:  # L u_k = −k u_(k−1)
            u, residuals = lax.scan(lambda u, k: system.solve(k * u), source, np.arange(1.0, moment + 1))
            residual = residuals.max()
    padded = jnp.pad(u, [(0, 0)] * (u.ndim - len(shape)) + [(1, 1)] * len(shape)) + outside
    return _Result(u, grid.interpolant(padded, samples.inside), lax.stop_gradient(residual), rounding)


def _away_from_walls(inside: Array) -> Array:
    """A mask less its margin; all of it, if that leaves nothing."""
    offsets = mesh([np.arange(1 - n, n) / (n + 1) for n in inside.shape])
    nearby = convolution(
        jnp.asarray(sum(x**2 for x in offsets) < MARGIN**2, float), tuple(range(inside.ndim))
    )
    core = nearby(1.0 - inside) < 0.5
    return jnp.where(core.any(), core, inside)


def _difference(finer: _Result, coarser: _Result, grid: Grid, inside: Array | None) -> Array:
    """The largest, over the coarser grid's nodes away from the walls."""
    left, right = (jnp.stack(mesh(shares), -1).reshape(-1, len(shares)) for shares in zip(*grid.nodes))
    counted = (jnp.minimum(left, right) >= MARGIN - 1e-12).all(1)
    if inside is not None:
        counted &= _away_from_walls(inside).ravel()
    values = interpolate(finer.interpolant, left, right)
    largest = jnp.where(counted, abs(values - coarser.u.reshape(values.shape)), 0).max()
    return jnp.where(counted.any() & (coarser.residual <= ACCEPTED_RESIDUAL), largest, jnp.inf)


def _harmless(valid: Array, tree: Any, number: float) -> Any:
    """An invalid point is solved with harmless numbers, so that no NaN reaches a gradient that it shares."""
    return jax.tree.map(lambda v: v if v.dtype == bool else jnp.where(valid, v, number), tree)


@partial(jax.jit, static_argnames=("moment", "estimate"))
def solve_sampled(
    valid: Array | None,
    noise: Independent | Isotropic,
    domain: Box | Ball,
    grids: Sequence[Grid],
    samples: list[Samples],
    targets: Targets | None,
    times: Array | None,
    moment: int,
    estimate: Callable[..., Array],
) -> Solution:
    """`valid` is None where every check has passed already."""
    if valid is not None:
        noise, samples, targets, times = _harmless(valid, (noise, samples, targets, times), 0.5)
        unit = Ball(1.0, domain.dim) if isinstance(domain, Ball) else Box(*[(-1.0, 1.0)] * len(domain.sides))
        domain = jax.tree.map(partial(jnp.where, valid), domain, unit)
    box = bounds(domain)
    shared = noise._jumps(len(box)), box, targets, times
    result = _solve_on(grids[0], samples[0], *shared, moment)
    converged = (result.residual <= ACCEPTED_RESIDUAL) & (True if valid is None else valid)

    results = [lax.stop_gradient(result)]
    results += [
        _solve_on(*lax.stop_gradient((grid, own, *shared)), moment)
        for grid, own in zip(grids[1:], samples[1:])
    ]
    differences = [
        _difference(*pair, lax.stop_gradient(grid), own.inside)
        for *pair, grid, own in zip(results, results[1:], grids[1:], samples[1:])
    ]
    absolute, largest = estimate(grids, differences), abs(results[0].u).max()
    error = jnp.where(absolute == 0, 0, absolute / largest) + result.rounding + result.residual

    x = coordinates(grids[0], box)
    return Solution(
        x=x[0].at[0].set(0) if grids[0].radial else x[0] if len(x) == 1 else tuple(x),
        u=nan_unless(converged, result.u),
        converged=converged,
        residual=result.residual if valid is None else jnp.where(valid, result.residual, jnp.nan),
        error=jnp.where(converged, jnp.where(jnp.isnan(error), jnp.inf, error), jnp.nan),
        _rounding=result.rounding,
        _interpolant=result.interpolant,
        _domain=domain,
        _exterior=None,
        _times=times,
        _radial=grids[0].radial,
        _name="",
    )

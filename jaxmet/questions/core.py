"""From numbers and samples to a solution and its error estimate.

The stages compile separately. So the costly one, the solve, is compiled once for a method and a size, and then
serves every kind of noise and every right-hand side.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmet.linalg.implicit import ACCEPTED_RESIDUAL
from jaxmet.model.checks import Checks, is_traced
from jaxmet.model.domains import Ball, Box, Region, bounds
from jaxmet.model.fields import Coefficients, varies
from jaxmet.model.jumps import IsotropicJumps, Jumps
from jaxmet.model.noise import jumps_of
from jaxmet.model.problem import Problem
from jaxmet.model.witness import witness
from jaxmet.questions.compiling import stage
from jaxmet.questions.estimate import counted, difference
from jaxmet.questions.exterior import inflow, padded_walls
from jaxmet.questions.limits import MOST_EXCESS, MOST_EXCESS_AT_WALLS, Limits, maximum_principle
from jaxmet.questions.protocol import Grid, Method
from jaxmet.questions.sampling import Question, Samples, coordinates, sample
from jaxmet.questions.solution import Solution
from jaxmet.questions.survival import survive
from jaxmet.questions.targets import Targets
from jaxmet.special.singular import bent, nan_unless, slopeless, steep, substitute_unless, tether


class _Equation(NamedTuple):
    """On one grid. The arguments of `Grid.operator` come first."""

    jumps: Jumps
    widths: Array
    fields: Coefficients
    inside: Array | None
    source: Array


@jax.jit
def _made_harmless(valid: Array, domain: Box | Ball, rest: Any) -> tuple[Box | Ball, Any]:
    """An invalid point is solved with harmless numbers, so that no NaN reaches a gradient that it shares."""
    unit = Ball(1.0, domain.dim) if isinstance(domain, Ball) else Box(*[(-1.0, 1.0)] * len(domain.sides))
    rest = jax.tree.map(lambda v: v if v.dtype == bool else substitute_unless(valid, v, 0.5), rest)
    return jax.tree.map(partial(substitute_unless, valid), domain, unit), rest


@stage()
def _equations(jumps: Jumps, domain: Box | Ball, samples: list[Samples]) -> list[_Equation]:
    """With every coefficient at full shape, whether it was a number or a function."""
    factors = samples[0].fields.amplitude
    if factors and not factors[0].ndim:  # a constant amplitude is a change of scale
        samples = [replace(own, fields=replace(own.fields, amplitude=())) for own in samples]
        if isinstance(jumps, IsotropicJumps):
            jumps = jumps.scaled(factors[0])
        else:
            jumps = tuple(axis.scaled(factor) for axis, factor in zip(jumps, factors))
    widths = jnp.array([b - a for a, b in bounds(domain)])

    def on_grid(own: Samples) -> _Equation:
        source = own.source if own.inside is None else jnp.where(own.inside, own.source, 0)
        fields, source = jax.tree.map(lambda v: jnp.broadcast_to(v, own.fields.drift[0].shape), (own.fields, source))
        return _Equation(jumps, widths, fields, own.inside, source)

    return [on_grid(own) for own in samples]


@stage()
def _with_exterior(
    grids: Sequence[Grid], equations: list[_Equation], domain: Box, given: list[Any], targets: Targets | None
) -> list[tuple[Array, Array]]:
    """For each grid, the source with the exterior's share added, and the walls' values."""
    results = []
    for grid, equation, walls in zip(grids, equations, given):
        walls = walls if targets is None else targets.walls(domain.sides, coordinates(grid, domain.sides))
        outside = padded_walls(walls, equation.source.shape)
        results.append((equation.source + inflow(walls, outside, grid.operator(*equation[:4])), outside))
    return results


@stage("moment")
def _solve(
    grids: Sequence[Grid], equations: list[_Equation], times: Array | None, moment: int
) -> list[tuple[Array, ...]]:
    """For each grid: the values, the residual and the rounding bound. Only the first has derivatives."""

    def on_grid(grid: Grid, equation: _Equation, times: Array | None) -> tuple[Array, ...]:
        operator, source = grid.operator(*equation[:4]), equation.source
        if times is not None:
            u, *quality = survive(operator, source, times.ravel(), grid.time_steps)
            return u.reshape(times.shape + source.shape), *quality
        system = operator.system(0.0)
        if moment == 1:
            return *system.solve(source), system.rounding
        # L u_k = −k u_(k−1)
        u, residuals = lax.scan(lambda u, k: system.solve(k * u), source, np.arange(1.0, moment + 1))
        return u, residuals.max(), moment * system.rounding

    coarser = [on_grid(*lax.stop_gradient((*pair, times))) for pair in zip(grids[1:], equations[1:])]
    u, *quality = on_grid(grids[0], equations[0], times)
    return [(u, *lax.stop_gradient(quality)), *coarser]


@stage("estimate")
def _judge(
    valid: Array,
    domain: Box | Ball,
    grids: Sequence[Grid],
    solved: list[tuple[Array, ...]],
    masks: list[Array | None],
    walls: list[Array | None],
    times: Array | None,
    limits: Limits,
    causes: Array,
    estimate: Callable[..., Array],
) -> dict[str, Any]:
    """The numerical fields of a `Solution`."""
    x, interpolants = coordinates(grids[0], bounds(domain)), []
    for grid, (u, *_), inside, outside in zip(grids, solved, masks, walls):
        padded = jnp.pad(u, [(0, 0)] * (u.ndim - len(x)) + [(1, 1)] * len(x)) + (0 if outside is None else outside)
        if times is not None:  # at t = 0 the value is 1 right up to the wall
            padded += lax.stop_gradient(jnp.where(times.reshape(times.shape + (1,) * len(x)) == 0, 1 - padded, 0))
        interpolants.append(grid.interpolant(padded, inside))
    differences = [
        jnp.where(residual <= ACCEPTED_RESIDUAL, difference(*lax.stop_gradient((finer, u, grid)), inside), jnp.inf)
        for finer, (u, residual, _), grid, inside in zip(interpolants, solved[1:], grids[1:], masks[1:])
    ]
    (u, residual, rounding), absolute = solved[0], estimate(grids, differences)
    known = lax.stop_gradient(u)
    size = jnp.maximum(abs(limits.clip(known)).max(), np.finfo(float).tiny)
    excess = limits.excess(known).reshape(1 if times is None else times.size, -1) / size
    excess_inside = jnp.where(counted(grids[0], masks[0]), excess, 0).max()
    error = jnp.maximum(absolute / size + rounding + residual, excess_inside)
    possible = (excess_inside <= MOST_EXCESS) & (excess.max() <= MOST_EXCESS_AT_WALLS)
    converged = valid & (residual <= ACCEPTED_RESIDUAL) & possible
    return {
        "x": x[0].at[0].set(0) if grids[0].radial else x[0] if len(x) == 1 else tuple(x),
        "u": nan_unless(converged, limits.clip(u), causes),
        "converged": converged,
        "residual": jnp.where(valid, residual, jnp.nan),
        "error": jnp.where(converged, jnp.where(jnp.isnan(error), jnp.inf, error), jnp.nan),
        "_rounding": rounding,
        "_limits": limits,
        "_causes": causes,
        "_interpolant": interpolants[0],
    }


@jax.jit
def _limits(source: Array, extremes: list[Array]) -> Limits:
    outside = jnp.concatenate([jnp.ravel(values) for values in extremes])
    return lax.stop_gradient(maximum_principle(source, Limits(outside.min(), outside.max())))


def _extremes(question: Question, samples: Samples) -> list[Any]:
    if question.times is not None or isinstance(question.exterior, Targets):
        return [np.array([0.0, 1.0])]
    if samples.walls is None:
        return [np.zeros(2)]
    return [side.at_wall if side.extremes is None else side.extremes for sides in samples.walls for side in sides]


@jax.jit
def _diffusion_cusp(jumps: Jumps, fields: Coefficients, shortens: bool) -> Array:
    """Zero, with the slope that the relative change of u has in a diffusion that is 0, if that is not finite.

    Diffusion d makes a layer at the walls. For α > 1 its effect is of order d. For α ≤ 1 it is larger, unless a
    drift crosses the wall, and then the layer is thinner than any grid.
    """
    cusp = jnp.zeros(())
    for axis, diffusion in enumerate(fields.diffusion):
        own = jumps if isinstance(jumps, IsotropicJumps) else jumps[axis]
        alpha, jumping = own.alpha, own.rate.sum() > 0
        symmetric = (jnp.ptp(own.rate) == 0) & (jnp.ptp(own.lam) == 0)
        infinite = shortens & jumping & ((alpha == 1) | (symmetric & (fields.drift[axis] == 0).all()))
        absent = jnp.where((diffusion == 0).all(), diffusion.mean(), 0.0)
        finite = jumping & (alpha > 1)
        cusp -= steep(jnp.where(~finite & infinite, absent, 0.0))
        cusp += slopeless(jnp.where(~finite & ~infinite, absent, 0.0))
        cusp -= bent(jnp.where(finite & (alpha <= 1.5), absent, 0.0))
    return cusp


def solve_with(problem: Problem, question: Question, method: Method, checks: Checks) -> Solution:
    grids = method._grids(problem, checks)
    samples, valid = sample(problem, question, grids, checks), checks.valid
    domain: Any = problem.domain.box if isinstance(problem.domain, Region) else problem.domain
    noise, times = problem.noise, question.times
    targets = question.exterior if isinstance(question.exterior, Targets) else None
    causes = (
        tether((noise, domain, samples[0], targets, times, method))
        if is_traced((problem, question.times, samples, targets, method))
        else np.zeros(())
    )
    if isinstance(valid, jax.core.Tracer):
        domain, (noise, samples, targets, times) = _made_harmless(valid, domain, (noise, samples, targets, times))
    jumps = jumps_of(noise, problem.dim)
    equations = _equations(jumps, domain, [replace(own, walls=None) for own in samples])
    walls = [own.walls for own in samples]
    limits = _limits(equations[0].source * (times is None), _extremes(question, samples[0]))
    if targets is not None or walls[0] is not None:
        sources, walls = map(list, zip(*_with_exterior(grids, equations, domain, walls, targets)))
        equations = [equation._replace(source=source) for equation, source in zip(equations, sources)]
    solved = _solve(grids, equations, times, question.moment)
    if is_traced(samples[0].fields.diffusion):
        u, *quality = solved[0]
        cusp = _diffusion_cusp(jumps, equations[0].fields, question.name.startswith(("mean", "exit", "survival")))
        solved[0] = (u + lax.stop_gradient(u) * cusp, *quality)
    masks = [own.inside for own in samples]
    watched = None
    if isinstance(problem.domain, Region):
        watched = witness("inside", problem.domain.inside, problem.bounds, outside=False)
    elif varies(question.exterior):
        watched = witness("exterior", question.exterior, problem.bounds, outside=True)
    return Solution(
        **_judge(valid, domain, grids, solved, masks, walls, times, limits, causes, method._estimate),
        _witness=watched,
        _method=(type(method).__name__, method._size(problem)),
        _domain=replace(problem.domain, box=domain) if isinstance(problem.domain, Region) else domain,
        _exterior=question.exterior,
        _times=times,
        _radial=grids[0].radial,
        _name=question.name,
    )

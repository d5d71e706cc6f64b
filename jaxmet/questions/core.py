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
from jaxmet.model.checks import Checks
from jaxmet.model.domains import Ball, Box, Region, bounds
from jaxmet.model.fields import Coefficients
from jaxmet.model.jumps import IsotropicJumps, Jumps
from jaxmet.model.noise import jumps_of
from jaxmet.model.problem import Problem
from jaxmet.questions.compiling import stage
from jaxmet.questions.estimate import difference
from jaxmet.questions.exterior import inflow, padded_walls
from jaxmet.questions.protocol import Grid, Method
from jaxmet.questions.sampling import Question, Samples, coordinates, sample
from jaxmet.questions.solution import Solution
from jaxmet.questions.survival import survive
from jaxmet.questions.targets import Targets
from jaxmet.special.singular import nan_unless, substitute_unless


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
    error = jnp.where(absolute == 0, 0, absolute / abs(lax.stop_gradient(u)).max()) + rounding + residual
    converged = valid & (residual <= ACCEPTED_RESIDUAL)
    return {
        "x": x[0].at[0].set(0) if grids[0].radial else x[0] if len(x) == 1 else tuple(x),
        "u": nan_unless(converged, u),
        "converged": converged,
        "residual": jnp.where(valid, residual, jnp.nan),
        "error": jnp.where(converged, jnp.where(jnp.isnan(error), jnp.inf, error), jnp.nan),
        "_rounding": rounding,
        "_interpolant": interpolants[0],
    }


def solve_with(problem: Problem, question: Question, method: Method, checks: Checks) -> Solution:
    grids = method._grids(problem, checks)
    samples, valid = sample(problem, question, grids, checks), checks.valid
    domain: Any = problem.domain.box if isinstance(problem.domain, Region) else problem.domain
    noise, times = problem.noise, question.times
    targets = question.exterior if isinstance(question.exterior, Targets) else None
    if isinstance(valid, jax.core.Tracer):
        domain, (noise, samples, targets, times) = _made_harmless(valid, domain, (noise, samples, targets, times))
    equations = _equations(jumps_of(noise, problem.dim), domain, [replace(own, walls=None) for own in samples])
    walls = [own.walls for own in samples]
    if targets is not None or walls[0] is not None:
        sources, walls = map(list, zip(*_with_exterior(grids, equations, domain, walls, targets)))
        equations = [equation._replace(source=source) for equation, source in zip(equations, sources)]
    solved = _solve(grids, equations, times, question.moment)
    return Solution(
        **_judge(valid, domain, grids, solved, [own.inside for own in samples], walls, times, method._estimate),
        _domain=replace(problem.domain, box=domain) if isinstance(problem.domain, Region) else domain,
        _exterior=question.exterior,
        _times=times,
        _radial=grids[0].radial,
        _name=question.name,
    )

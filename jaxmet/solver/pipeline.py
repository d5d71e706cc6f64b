"""One solve with one method: question → samples → operator → values → estimate → `Solution`.

Users' functions are sampled in Python, and only arrays enter the compiled stages. Those compile
separately, so the costly ones serve every kind of noise and every right-hand side.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import or_

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmet.model.checks import Checks
from jaxmet.model.geometry import Frame, Geometry
from jaxmet.model.jumps import Jumps
from jaxmet.model.law import Law
from jaxmet.model.limits import Limits
from jaxmet.model.problem import NOTHING_MOVES, Equation, Problem, Samples
from jaxmet.model.pytree import pytree
from jaxmet.model.quadrature import Surroundings
from jaxmet.model.walls import Outside
from jaxmet.results.evaluation import Evaluator
from jaxmet.results.labels import Provenance
from jaxmet.results.solution import Solution
from jaxmet.solver.compiling import stage
from jaxmet.solver.cusps import diffusion_cusp
from jaxmet.solver.estimate import Level, verdict
from jaxmet.solver.protocol import Estimator, Grid, Method, Operator
from jaxmet.solver.question import Posed, Question, Values, on_each_grid
from jaxmet.special.arrays import Numbers, is_traced, peek
from jaxmet.special.singular import nan_unless, substitute_unless, tether


@pytree
@dataclass(frozen=True)
class _Sampled:
    """Every number of a call. The lists have an entry for each grid."""

    noise: Law
    domain: Frame
    question: Question
    samples: list[Samples]
    outside: list[Outside | None]


@pytree
@dataclass(frozen=True)
class _Standards:
    """What an answer is judged by."""

    valid: Numbers  # whether the input was
    causes: Numbers  # a `tether` to the input
    limits: Limits
    estimator: Estimator


@pytree
@dataclass(frozen=True)
class _Judged:
    """The numerical fields of a `Solution`."""

    x: Array | tuple[Array, ...]
    u: Array
    converged: Array
    residual: Array
    error: Array
    diverges: Array
    evaluator: Evaluator


def solve_with(problem: Problem, question: Question, method: Method, checks: Checks) -> Solution:
    """The answer on the method's own grid. Where `checks` fail in traced code, it is NaN."""
    grids = list(method.grids(problem, checks))
    sampled = _sample(problem, question, grids, checks)
    causes = tether((sampled, method)) if is_traced((sampled, method)) else np.zeros(())
    if is_traced(checks.valid):
        sampled = _made_harmless(checks.valid, sampled)

    jumps = sampled.noise.jumps()
    values = list(sampled.question.solve(_pose(grids, jumps, sampled, problem.may_fade)))
    finest = sampled.samples[0]
    if is_traced(finest.fields.diffusion):
        cusp = diffusion_cusp(jumps, finest.fields, question.grows_with_exit_time)
        values[0] = replace(values[0], u=values[0].u + lax.stop_gradient(values[0].u) * cusp)

    limits = lax.stop_gradient(question.limits(finest, sampled.outside[0]))
    standards = _Standards(checks.valid, causes, limits, method.estimator(problem))
    masks = [own.inside for own in sampled.samples]
    judged = _judge(grids, sampled.domain, masks, values, standards)
    return Solution(
        x=judged.x,
        u=judged.u,
        converged=judged.converged,
        residual=judged.residual,
        error=judged.error,
        _rounding=lax.stop_gradient(values[0].rounding),
        _diverges=judged.diverges,
        _evaluator=judged.evaluator,
        _domain=problem.domain.as_solved(finest.inside),
        _exterior=problem.exterior.as_solved(problem.domain),
        _labels=question.labels,
        _provenance=Provenance(type(method).__name__, method.size(problem)),
    )


def _coordinates(grid: Grid, domain: Geometry) -> list[Numbers]:
    return [side.position(nodes) for side, nodes in zip(domain.sides, grid.nodes)]


def _sample(problem: Problem, question: Question, grids: list[Grid], checks: Checks) -> _Sampled:
    """Evaluate and check the user's functions, on every grid and beyond the walls."""
    samples = [grid.sample(problem, checks) for grid in grids]
    problem.domain.check_mask(samples[0].inside, checks)
    fields = samples[0].fields
    movers = (*fields.drift, *fields.diffusion, fields.killing)
    moves = reduce(or_, ((peek(field) != 0).any() for field in movers), problem.noise.has_jumps)
    checks.require(moves, NOTHING_MOVES)
    if problem.domain.is_closed:
        checks.require((peek(fields.killing) > 0).any(), problem.no_way_out)

    sides = problem.domain.sides
    places = [zip(sides, _coordinates(grid, problem.domain)) for grid in grids]
    around = Surroundings(
        sides=sides,
        grids=[[side.sampled_at(x) for side, x in own] for own in places],
        traits=problem.noise.traits if problem.sde.amplitude is None else None,
    )
    outside = list(problem.exterior.sample(around, checks))
    return _Sampled(problem.noise, problem.domain.frame, question, samples, outside)


@jax.jit
def _made_harmless(valid: Array, sampled: _Sampled) -> _Sampled:
    """An invalid point gets harmless numbers, so that no NaN reaches a gradient that it shares."""

    def harmless(leaf: Array, substitute: Numbers | float = 0.5) -> Array:
        return leaf if leaf.dtype == bool else substitute_unless(valid, leaf, substitute)

    domain = jax.tree.map(harmless, sampled.domain, sampled.domain.harmless())
    return replace(jax.tree.map(harmless, sampled), domain=domain)


def _pose(grids: list[Grid], jumps: Jumps, sampled: _Sampled, fading: bool) -> list[Posed]:
    """Build each grid's operator, once."""
    count = len(grids)
    equations = _equations([jumps] * count, [sampled.domain] * count, sampled.samples)
    operators = _operators(grids, [replace(own, fading=fading) for own in equations])
    return [
        Posed(operator, own.source, sampled.domain, _coordinates(grid, sampled.domain), outside)
        for grid, operator, own, outside in zip(grids, operators, equations, sampled.outside)
    ]


@on_each_grid
def _equations(jumps: Jumps, domain: Frame, samples: Samples) -> Equation:
    """Every field gets the grid's shape, whether it was a number or a function."""
    fields, source = samples.fields, samples.source
    if fields.amplitude and not fields.amplitude[0].ndim:  # a constant one is a change of scale
        jumps = jumps.scaled(fields.amplitude)
        fields = replace(fields, amplitude=())
    diffusion = [
        own + jumps.diffusion(axis, fields.amplitude) for axis, own in enumerate(fields.diffusion)
    ]
    fields = replace(fields, diffusion=tuple(diffusion))
    if samples.inside is not None:
        source = jnp.where(samples.inside, source, 0)
    shape = fields.drift[0].shape
    fields = jax.tree.map(lambda field: jnp.broadcast_to(field, shape), fields)
    return Equation(jumps, domain, fields, samples.inside, jnp.broadcast_to(source, shape))


@stage
def _operators(grids: Sequence[Grid], equations: Sequence[Equation]) -> list[Operator]:
    """All grids read the first one's jumps and domain, so that the compiler merges their work."""
    first = equations[0]
    shared = [replace(own, jumps=first.jumps, domain=first.domain) for own in equations]
    shared[1:] = lax.stop_gradient(shared[1:])
    return [grid.operator(equation) for grid, equation in zip(grids, shared)]


@stage
def _judge(
    grids: list[Grid],
    domain: Frame,
    masks: list[Numbers | None],
    values: list[Values],
    standards: _Standards,
) -> _Judged:
    """Estimate the error, and turn a failed answer into NaN."""
    levels = [Level(*own, domain) for own in zip(grids, masks, lax.stop_gradient(values))]
    found = verdict(levels, standards.limits, standards.estimator)
    converged = found.sound & standards.valid

    finest = Level(grids[0], masks[0], values[0], domain)
    radial = finest.grid.radial
    shown = finest.grid.shown
    x = [jnp.asarray(axis)[own] for axis, own in zip(_coordinates(finest.grid, domain), shown)]
    if radial:  # the first node is the centre, but for rounding
        x[0] = x[0].at[0].set(0)
    u = standards.limits.clip(finest.values.u[(..., *shown)])
    evaluator = Evaluator(finest.interpolant(), domain, standards.limits, standards.causes, radial)
    return _Judged(
        x=x[0] if len(x) == 1 else tuple(x),
        u=nan_unless(converged, u, standards.causes),
        converged=converged,
        residual=jnp.where(standards.valid, levels[0].values.residual, jnp.nan),
        error=jnp.where(converged, lax.stop_gradient(found.error), jnp.nan),
        diverges=found.diverges,
        evaluator=evaluator,
    )

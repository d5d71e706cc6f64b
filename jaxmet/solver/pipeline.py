"""Solve once with one method: question → samples → operator → values → estimate → `Solution`.

Users' functions are sampled in Python, and only arrays enter the compiled stages. Those compile
separately, so the costly ones serve every kind of noise and every right-hand side.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from operator import or_
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmet.domains.exterior import ZERO
from jaxmet.domains.geometry import Frame
from jaxmet.domains.walls import SampledExterior
from jaxmet.inputs.checks import Checks
from jaxmet.mesh.survey import surveyed
from jaxmet.model.problem import NOTHING_MOVES, Equation, Problem, Samples, Unresolved
from jaxmet.model.system import Coefficients
from jaxmet.noise.checked import CheckedNoise
from jaxmet.noise.measure import LevyTriplet
from jaxmet.results.labels import Provenance
from jaxmet.results.solution import Solution
from jaxmet.solver.estimate import Assessed, Criteria, announced, assess, coordinates
from jaxmet.solver.outcomes import SolveInfo
from jaxmet.solver.protocol import Grid, Method, Operator
from jaxmet.solver.question import Discretised, FirstJump, Question
from jaxmet.tracing.derivatives import (
    infinite_curvature,
    infinite_slope,
    substitute_unless,
    undefined_slope,
    zero_depending_on,
)
from jaxmet.tracing.eager import in_pieces
from jaxmet.tracing.pytree import pytree
from jaxmet.tracing.reports import attempt
from jaxmet.tracing.stages import jit_if_traced, stage
from jaxmet.tracing.values import Numbers, array_module, concrete, is_traced, without_derivatives

_MOST_STORED = 10**7  # values that a traced solution expands its table over time into
_zero_depending_on = stage(zero_depending_on)


@pytree
class _Sampled:
    """This holds every number of a call. The lists have an entry for each grid."""

    noise: CheckedNoise
    domain: Frame
    samples: list[Samples]
    exterior: list[SampledExterior | None]


class TracedTol(NamedTuple):
    """In traced code, an answer whose error is above `tol` has failed."""

    tol: float
    can_refine: bool  # whether a sweep has a finer grid to try


def solve_with(
    problem: Problem,
    question: Question,
    method: Method,
    checks: Checks,
    tol: float | None = None,
    traced_tol: TracedTol | None = None,
) -> Solution:
    """Return the answer on the method's own grid. It is NaN where a traced check fails."""
    grids = list(method.grids(problem, checks))
    sampled, unresolved = _sample(problem, method, grids, checks, question)
    provenance = Provenance(type(method).__name__, method.size(problem))
    criteria = Criteria(
        valid=checks.valid,
        passed=checks.passed,
        estimator=method.estimator(problem),
        tol=None if traced_tol is None else np.array(traced_tol.tol),
        unresolved=unresolved or _nothing_unresolved(grids[0]),
        aim=None if tol is None or problem.domain.is_bounded else np.array(tol),
    )
    solve = partial(_solved, question, method, grids, sampled, criteria)
    assessed = in_pieces(solve) if is_traced((sampled, question, method, checks.valid)) else solve()
    if attempt() is not None:
        info = SolveInfo(
            explanations=question.explanations(problem),
            tol=traced_tol and traced_tol.tol,
            grid=str(provenance),
            can_refine=traced_tol is not None and traced_tol.can_refine,
            checks=tuple(checks.messages),
        )
        assessed = announced(assessed, info, problem.noise.alphas_with_pole)
    u, timetable = assessed.u, assessed.evaluator.timetable
    # Only a stored u is right in the tangent of a solution, which `jvp` returns.
    if timetable is not None and is_traced(u) and timetable.count * u[0].size < _MOST_STORED:
        u = assessed.evaluator.from_table(u)
    return Solution(
        x=assessed.x,
        u=u,
        converged=assessed.converged,
        residual=assessed.residual,
        error=assessed.error,
        _rounding=assessed.rounding,
        _outcome=assessed.outcome,
        _evaluator=assessed.evaluator,
        _domain=problem.domain.as_solved(sampled.samples[0].inside),
        _exterior=problem.exterior.as_solved(problem.domain) if question.keeps_exterior else ZERO,
        _labels=question.labels,
        _provenance=provenance,
        _rates=assessed.rates,
    )


def _solved(
    question: Question, method: Method, grids: list[Grid], sampled: _Sampled, criteria: Criteria
) -> Assessed:
    """Go from the samples to the assessed answer. No function of the user's is called here."""
    inputs = [leaf for leaf in jax.tree.leaves((sampled, question, method)) if is_traced(leaf)]
    dependence = _zero_depending_on(inputs) if inputs else np.zeros(())
    valid = criteria.valid
    if is_traced(valid):
        sampled, question = _with_placeholders(valid, sampled), question.with_placeholders(valid)

    jumps = sampled.noise.jumps()
    values = list(
        question.solve(_discretise(method, grids, jumps, sampled, question.follows_an_atom))
    )
    finest = sampled.samples[0]
    if is_traced(finest.fields.diffusion):
        cusp = diffusion_cusp(jumps, finest.fields, question.grows_with_exit_time)
        values[0] = replace(values[0], u=values[0].u + lax.stop_gradient(values[0].u) * cusp)

    if not sampled.noise.is_tempered_stable:
        criteria = _for_other_laws(criteria, jumps, sampled)
    limits = without_derivatives(question.limits(finest, sampled.exterior[0]))
    masks = [samples.inside for samples in sampled.samples]
    return assess(grids, sampled.domain, masks, values, criteria, limits, dependence)


def _for_other_laws(criteria: Criteria, jumps: LevyTriplet, sampled: _Sampled) -> Criteria:
    """Add the error of their tables, and let the estimator see what order they allow."""
    coarser = _equation(jumps, sampled.domain, sampled.samples[1])
    error = criteria.unresolved.relative + _quadrature_error(coarser)
    unresolved = criteria.unresolved._replace(relative=error)
    estimator = criteria.estimator.for_equation(coarser)
    return replace(criteria, unresolved=unresolved, estimator=estimator)


@jit_if_traced
def _quadrature_error(equation: Equation) -> Numbers:
    """Return the relative error in the rate at which the noise crosses a tenth of the domain."""
    equation = without_derivatives(equation)
    xp, fields, errors = array_module(equation), equation.fields, []
    for axis, measure in enumerate(equation.jumps.axes):
        length = equation.domain.lengths[axis] / 10
        jump = length / (xp.median(fields.amplitude[axis]) if fields.amplitude else 1.0)
        rate = measure.crossing_rate(jump) + fields.diffusion[axis].min() / length**2
        errors.append(measure.quadrature_error(jump) / (rate + 1e-300))
    return xp.stack(errors).max()


def _nothing_unresolved(grid: Grid) -> Unresolved:
    """Return zero errors, so that smooth and rough functions share a compiled program."""
    if len(grid.nodes) > 1:
        return Unresolved(np.zeros(()), np.zeros(()), None)
    return Unresolved(*np.zeros((3, len(grid.nodes[0].left))))


def finest_discretised(problem: Problem, method: Method) -> Discretised:
    """Return the problem on the method's finest grid, with its operator, and solve nothing."""
    problem, checks = surveyed(problem), Checks()
    grids = list(method.grids(problem, checks))
    sampled, _ = _sample(problem, method, grids, checks, question=None)
    return _discretise(method, grids, sampled.noise.jumps(), sampled)[0]


def _sample(
    problem: Problem, method: Method, grids: list[Grid], checks: Checks, question: Question | None
) -> tuple[_Sampled, Unresolved | None]:
    """Evaluate and check the user's functions, on every grid and beyond the walls."""
    samples = [grid.sample(problem, checks) for grid in grids]
    problem.domain.check_mask(samples[0].inside, checks)
    fields = samples[0].fields
    movers = (*fields.drift, *fields.diffusion, fields.killing)
    moves = reduce(or_, ((concrete(field) != 0).any() for field in movers), problem.noise.has_jumps)
    checks.require(moves, NOTHING_MOVES)
    if question is not None:
        question.check_samples(problem, samples[0], checks)
    exterior = list(method.exteriors(problem, grids, samples, checks))
    if exterior[0] is not None:
        problem.exterior.require_seen(exterior[0].limits, checks)
    # This bypasses the solve, whose program is then the same for smooth and rough functions.
    unresolved = samples[0].unresolved
    samples = [replace(on_grid, unresolved=None) for on_grid in samples]
    return _Sampled(problem.noise, problem.domain.frame, samples, exterior), unresolved


@stage
def _with_placeholders(valid: Numbers, sampled: _Sampled) -> _Sampled:
    """Replace an invalid point's numbers by valid ones, so that no NaN enters a shared gradient."""

    def substituted(leaf: Array, substitute: Numbers | float = 0.5) -> Array:
        return leaf if leaf.dtype != float else substitute_unless(valid, leaf, substitute)

    domain = jax.tree.map(substituted, sampled.domain, sampled.domain.placeholder())
    noise = jax.tree.map(substituted, sampled.noise, sampled.noise.placeholder())
    return replace(jax.tree.map(substituted, sampled), domain=domain, noise=noise)


def _discretise(
    method: Method, grids: list[Grid], jumps: LevyTriplet, sampled: _Sampled, has_atom: bool = False
) -> list[Discretised]:
    """Build each grid's operator, once. The last grid only serves the error estimate."""
    equations = [_equation(jumps, sampled.domain, samples) for samples in sampled.samples]
    sources = [
        cast(
            Array, equation.source if samples.projected_source is None else samples.projected_source
        )
        for equation, samples in zip(equations, sampled.samples)
    ]
    equations[-1] = without_derivatives(equations[-1])
    operators = method.operators(grids, equations)
    unweighted: Sequence[Operator | None] = [None] * len(grids)
    if sampled.domain.has_weight and sampled.exterior[0] is not None:
        domain = sampled.domain.without_weight()
        plain = [replace(equation, domain=domain) for equation in equations]
        unweighted = method.operators(grids, plain)
    first_jumps: Sequence[FirstJump | None] = [None] * len(grids)
    if has_atom:
        before, rates = zip(*map(_until_first_jump, equations))
        first_jumps = list(map(FirstJump, method.operators(grids, before), rates))
    return [
        Discretised(
            grid=grid,
            operator=operators[number],
            inside=equations[number].inside,
            source=sources[number],
            domain=sampled.domain,
            coordinates=coordinates(grid, sampled.domain),
            exterior=sampled.exterior[number],
            unweighted=unweighted[number],
            first_jump=first_jumps[number],
        )
        for number, grid in enumerate(grids)
    ]


@jit_if_traced
def _equation(jumps: LevyTriplet, domain: Frame, samples: Samples) -> Equation:
    """Join the samples with the noise, and broadcast every coefficient to the grid's shape."""
    xp = array_module(jumps, domain, samples)
    fields, source = samples.fields, samples.source
    if fields.amplitude and not fields.amplitude[0].ndim:  # a constant one is a change of scale
        jumps = jumps.scaled(fields.amplitude)
        fields = replace(fields, amplitude=())
    diffusion = [
        d + jumps.diffusion(axis, fields.amplitude) for axis, d in enumerate(fields.diffusion)
    ]
    fields = replace(fields, diffusion=tuple(diffusion))
    if samples.inside is not None:
        source = xp.where(samples.inside, source, 0)
    shape = fields.drift[0].shape
    fields = jax.tree.map(lambda field: xp.broadcast_to(field, shape), fields)
    source = xp.broadcast_to(source, shape)
    return Equation(jumps, domain, fields, samples.inside, source, samples.cuts)


@jit_if_traced
def _until_first_jump(equation: Equation) -> tuple[Equation, Numbers]:
    """Return the 1D equation in which a jump kills, and the rate for `FirstJump`."""
    xp, fields, (jumps,) = array_module(equation), equation.fields, equation.jumps.axes
    has_atom = (jumps.total_rate < np.inf) & (fields.diffusion[0] == 0).all()
    velocity = xp.where(has_atom, jumps.velocity(1e-20 * equation.domain.lengths[0]), 0)
    drift = fields.drift[0] + velocity * (fields.amplitude[0] if fields.amplitude else 1)
    rate = xp.where(has_atom, jumps.total_rate, 0)
    fields = replace(fields, drift=(drift,), killing=fields.killing + rate)
    none = replace(equation.jumps, axes=(jumps.weighted(0.0),))
    return replace(equation, jumps=none, fields=fields), xp.where(has_atom, rate, np.inf)


@stage
def diffusion_cusp(jumps: LevyTriplet, fields: Coefficients, grows_with_exit_time: bool) -> Array:
    """Return 0, with the derivative of log u in a diffusion d = 0 where that is not finite.

    Diffusion makes a layer of width d^(1/(2−α)) at the walls. For α > 1 its effect is of order d.
    For α ≤ 1 the effect is larger, unless a drift crosses the wall, and then the layer is thinner
    than any grid.
    """
    cusp = jnp.zeros(())
    for axis, diffusion in enumerate(fields.diffusion):
        measure = jumps.on_axis(axis)
        jumping = measure.has_jumps.any()
        driftless = measure.is_symmetric & (fields.drift[axis] == 0).all()
        finite = (jumping & (measure.index > 1)) | (jumps.diffusion(axis, ()) > 0)
        minus_infinity = grows_with_exit_time & jumping & ((measure.index == 1) | driftless)

        absent = jnp.where((diffusion == 0).all(), diffusion.mean(), 0.0)
        cusp -= infinite_slope(jnp.where(~finite & minus_infinity, absent, 0.0))
        cusp += undefined_slope(jnp.where(~finite & ~minus_infinity, absent, 0.0))
        cusp -= infinite_curvature(jnp.where(finite & (measure.index <= 1.5), absent, 0.0))
    return cusp

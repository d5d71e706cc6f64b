"""One solve with one method: question → samples → operator → values → estimate → `Solution`.

Users' functions are sampled in Python, and only arrays enter the compiled stages. Those compile
separately, so the costly ones serve every kind of noise and every right-hand side.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import or_
from typing import NamedTuple, cast

import jax
import numpy as np
from jax import Array, lax

from jaxmet.mesh.survey import surveyed
from jaxmet.model.checks import Checks
from jaxmet.model.exterior import ZERO
from jaxmet.model.geometry import Frame
from jaxmet.model.jumps import Jumps
from jaxmet.model.law import Law
from jaxmet.model.problem import NO_MASS, NOTHING_MOVES, Equation, Problem, Samples, Unresolved
from jaxmet.model.pytree import pytree
from jaxmet.model.walls import Outside
from jaxmet.results.labels import Provenance
from jaxmet.results.solution import Solution
from jaxmet.solver.cusps import diffusion_cusp
from jaxmet.solver.judging import Judged, Standards, announced, coordinates, judge
from jaxmet.solver.protocol import Grid, Method, Operator
from jaxmet.solver.question import Posed, Question
from jaxmet.solver.status import About, effort
from jaxmet.special.arrays import (
    Numbers,
    array_module,
    is_traced,
    jit_if_traced,
    peek,
    without_derivatives,
)
from jaxmet.special.singular import substitute_unless, tether
from jaxmet.tracing.eager import in_pieces
from jaxmet.tracing.stages import stage

_MOST_STORED = 10**7  # values
_tether = stage(tether)


@pytree
@dataclass(frozen=True)
class _Sampled:
    """Every number of a call. The lists have an entry for each grid."""

    noise: Law
    domain: Frame
    samples: list[Samples]
    outside: list[Outside | None]


class Demand(NamedTuple):
    """In traced code, an answer whose error is above `tol` has failed."""

    tol: float
    can_refine: bool  # whether a sweep has a finer grid to try


def solve_with(
    problem: Problem,
    question: Question,
    method: Method,
    checks: Checks,
    tol: float | None = None,
    demand: Demand | None = None,
) -> Solution:
    """The answer on the method's own grid. Where `checks` fail in traced code, it is NaN."""
    grids = list(method.grids(problem, checks))
    sampled, unresolved = _sample(problem, method, grids, checks, question.needs_exit)
    provenance = Provenance(type(method).__name__, method.size(problem))
    standards = Standards(
        valid=checks.valid,
        passed=checks.passed,
        estimator=method.estimator(problem),
        tol=None if demand is None else np.array(demand.tol),
        unresolved=unresolved or _nothing_unresolved(grids[0]),
        aim=None if tol is None or problem.domain.is_bounded else np.array(tol),
    )
    solve = partial(_solved, problem, question, method, grids, sampled, standards)
    judged = in_pieces(solve) if is_traced((sampled, question, method, checks.valid)) else solve()
    if effort() is not None:
        about = About(
            name=question.labels.name,
            tol=demand and demand.tol,
            grid=str(provenance),
            can_refine=demand is not None and demand.can_refine,
            may_be_endless=problem.may_be_endless,
            checks=tuple(checks.messages),
        )
        judged = announced(judged, about, problem.noise.alphas_with_pole)
    u, timetable = judged.u, judged.evaluator.timetable
    # Only a stored u is right in the tangent of a solution, which `jvp` returns.
    if timetable is not None and is_traced(u) and timetable.count * u[0].size < _MOST_STORED:
        u = judged.evaluator.from_table(u)
    return Solution(
        x=judged.x,
        u=u,
        converged=judged.converged,
        residual=judged.residual,
        error=judged.error,
        _rounding=judged.rounding,
        _outcome=judged.outcome,
        _evaluator=judged.evaluator,
        _domain=problem.domain.as_solved(sampled.samples[0].inside),
        _exterior=problem.exterior.as_solved(problem.domain) if question.keeps_exterior else ZERO,
        _labels=question.labels,
        _provenance=provenance,
        _rates=judged.rates,
    )


def _solved(
    problem: Problem,
    question: Question,
    method: Method,
    grids: list[Grid],
    sampled: _Sampled,
    standards: Standards,
) -> Judged:
    """Go from the samples to the judged answer. No function of the user's is called here."""
    inputs = [leaf for leaf in jax.tree.leaves((sampled, question, method)) if is_traced(leaf)]
    causes = _tether(inputs) if inputs else np.zeros(())
    harmless, valid = question, standards.valid
    if is_traced(valid):
        sampled, harmless = _made_harmless(valid, sampled), question.harmless(valid)

    jumps = sampled.noise.jumps()
    values = list(harmless.solve(_pose(method, grids, jumps, sampled, problem)))
    finest = sampled.samples[0]
    if is_traced(finest.fields.diffusion):
        cusp = diffusion_cusp(jumps, finest.fields, question.grows_with_exit_time)
        values[0] = replace(values[0], u=values[0].u + lax.stop_gradient(values[0].u) * cusp)

    limits = without_derivatives(question.limits(finest, sampled.outside[0]))
    masks = [own.inside for own in sampled.samples]
    return judge(grids, sampled.domain, masks, values, standards, limits, causes)


def _nothing_unresolved(grid: Grid) -> Unresolved:
    """Zeros, so that smooth and rough functions share a program."""
    if len(grid.nodes) > 1:
        return Unresolved(np.zeros(()), np.zeros(()), None)
    return Unresolved(*np.zeros((3, len(grid.nodes[0].left))))


def finest_posed(problem: Problem, method: Method) -> Posed:
    """For those who want a method's matrix itself, and no answer."""
    problem, checks = surveyed(problem), Checks()
    grids = list(method.grids(problem, checks))
    sampled, _ = _sample(problem, method, grids, checks, needs_exit=False)
    return _pose(method, grids, sampled.noise.jumps(), sampled, problem)[0]


def _sample(
    problem: Problem, method: Method, grids: list[Grid], checks: Checks, needs_exit: bool
) -> tuple[_Sampled, Unresolved | None]:
    """Evaluate and check the user's functions, on every grid and beyond the walls."""
    samples = [grid.sample(problem, checks) for grid in grids]
    problem.domain.check_mask(samples[0].inside, checks)
    fields = samples[0].fields
    movers = (*fields.drift, *fields.diffusion, fields.killing)
    moves = reduce(or_, ((peek(field) != 0).any() for field in movers), problem.noise.has_jumps)
    checks.require(moves, NOTHING_MOVES)
    if problem.domain.is_closed and needs_exit:
        checks.require((peek(fields.killing) > 0).any(), problem.no_way_out)
    if problem.forward:
        checks.require((peek(samples[0].source) > 0).any(), NO_MASS)
    outside = list(method.outsides(problem, grids, samples, checks))
    if outside[0] is not None:
        problem.exterior.require_seen(outside[0].limits, checks)
    # It goes around the solve, whose program then does not depend on whether there is any.
    unresolved, samples = samples[0].unresolved, [replace(own, unresolved=None) for own in samples]
    return _Sampled(problem.noise, problem.domain.frame, samples, outside), unresolved


@stage
def _made_harmless(valid: Numbers, sampled: _Sampled) -> _Sampled:
    """An invalid point gets harmless numbers, so that no NaN reaches a gradient that it shares."""

    def harmless(leaf: Array, substitute: Numbers | float = 0.5) -> Array:
        return leaf if leaf.dtype == bool else substitute_unless(valid, leaf, substitute)

    domain = jax.tree.map(harmless, sampled.domain, sampled.domain.harmless())
    return replace(jax.tree.map(harmless, sampled), domain=domain)


def _pose(
    method: Method, grids: list[Grid], jumps: Jumps, sampled: _Sampled, problem: Problem
) -> list[Posed]:
    """Build each grid's operator, once. The last grid only serves the error estimate."""
    equations = [_equation(jumps, sampled.domain, own) for own in sampled.samples]
    sources = [
        cast(Array, equation.source if own.projected_source is None else own.projected_source)
        for equation, own in zip(equations, sampled.samples)
    ]
    equations = [
        replace(own, fading=problem.may_fade, forward=problem.forward) for own in equations
    ]
    if problem.forward:  # as for survival, a path that passes the last node waits there
        equations = [replace(own, source=np.ones(own.source.shape)) for own in equations]
    equations[-1] = without_derivatives(equations[-1])
    operators = method.operators(grids, equations)
    unweighted: Sequence[Operator | None] = [None] * len(grids)
    if sampled.domain.has_weight and sampled.outside[0] is not None:
        plain = [replace(own, domain=own.domain.without_weight()) for own in equations]
        unweighted = method.operators(grids, plain)
    return [
        Posed(
            grid=grid,
            operator=operators[number],
            inside=equations[number].inside,
            source=sources[number],
            domain=sampled.domain,
            coordinates=coordinates(grid, sampled.domain),
            outside=sampled.outside[number],
            unweighted=unweighted[number],
        )
        for number, grid in enumerate(grids)
    ]


@jit_if_traced
def _equation(jumps: Jumps, domain: Frame, samples: Samples) -> Equation:
    """Every field gets the grid's shape, whether it was a number or a function."""
    xp = array_module(jumps, domain, samples)
    fields, source = samples.fields, samples.source
    if fields.amplitude and not fields.amplitude[0].ndim:  # a constant one is a change of scale
        jumps = jumps.scaled(fields.amplitude)
        fields = replace(fields, amplitude=())
    diffusion = [
        own + jumps.diffusion(axis, fields.amplitude) for axis, own in enumerate(fields.diffusion)
    ]
    fields = replace(fields, diffusion=tuple(diffusion))
    if samples.inside is not None:
        source = xp.where(samples.inside, source, 0)
    shape = fields.drift[0].shape
    fields = jax.tree.map(lambda field: xp.broadcast_to(field, shape), fields)
    source = xp.broadcast_to(source, shape)
    return Equation(jumps, domain, fields, samples.inside, source, samples.cuts)

"""Solve under forcing: choose the slabs on the coarsest grid, and then march on the others.

That grid is marched through two sets of slabs, and their difference is the error in time.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmet.inputs.checks import Checks
from jaxmet.inputs.terms import term
from jaxmet.linalg.implicit import ACCEPTED_RESIDUAL
from jaxmet.linalg.radau import Slabs
from jaxmet.linalg.squaring import MOST_DIGITS
from jaxmet.mesh.slabs import (
    MOST_STOPS,
    Request,
    Scanned,
    Stepping,
    cut,
    open_request,
    request_for,
    resized,
)
from jaxmet.mesh.timeline import TimeScan
from jaxmet.model.problem import Problem, Unresolved
from jaxmet.results.tails import Remainder
from jaxmet.solver.discretise import Sampled, discretise
from jaxmet.solver.history import History
from jaxmet.solver.horizon import Horizon, horizon_from, survivors
from jaxmet.solver.levels import KnownError, Level, Values
from jaxmet.solver.protocol import Grid, Method
from jaxmet.solver.question import Discretised, Question
from jaxmet.solver.stage_samples import Builder, StageSamples, sample_stages
from jaxmet.special.limits import Limits
from jaxmet.tracing.derivatives import substitute_unless
from jaxmet.tracing.pytree import pytree, static
from jaxmet.tracing.reports import attempt
from jaxmet.tracing.stages import stage
from jaxmet.tracing.values import Numbers, concrete, detached, is_known, is_traced, surely

# The numbers of slabs that are compiled for, by dimension. Traced slabs start from the second.
_COUNTS = {1: (64, 128, 256, 1024, 4096), 2: (16, 32, 64, 128, 256), 3: (16, 32, 64)}
_COARSER = 1.5  # the slabs of the estimate are so much longer
_FEW_PERIODS = 3  # up to here, marching is cheaper than the powers of one period's propagator
_MOST_REFINEMENTS = 4
_TRACED_SAFETY = 0.75  # on the growth where nothing is refined; again for each attempt of a sweep
_TOO_MANY = (
    "The forcing changes too often: this takes more than {} slabs of time. Ask for earlier times. "
    "If it repeats, give its {}, with which Graded on an interval takes any number of periods."
)


def _on_grids(sampled: Sampled, chosen: slice) -> Sampled:
    return replace(sampled, samples=sampled.samples[chosen], exterior=sampled.exterior[chosen])


def _with_histories(
    method: Method,
    grids: list[Grid],
    mean: Sampled,
    stages: StageSamples,
    table: Slabs,
    period: Numbers | None,
    stepping: Stepping,
    has_atom: bool,
) -> list[Discretised]:
    """Return the problem on each of the grids, with its history."""
    jumps, first, changes = mean.noise.jumps(), stages.instants.first, stages.instants.changes
    found = []
    for number, discrete in enumerate(discretise(method, grids, jumps, mean, has_atom, False)):
        build = Builder(type(method)(), grids, jumps, mean, first, number, has_atom)
        settings = stepping.is_dense, stepping.tol
        history = History(stages.slabs, changes, build, table, period, *settings)
        found.append(replace(discrete, history=history))
    return found


@pytree
class Marching:
    """This holds the samples of the finer grids, and what the coarsest one has shown."""

    stages: StageSamples
    period: Numbers | None
    coarsest: Values
    errors: tuple[KnownError, ...]
    stepping: Stepping = static()

    @property
    def limits(self) -> Limits:
        return self.stages.limits

    @property
    def unresolved(self) -> Unresolved | None:
        return self.stages.unresolved

    def values(
        self, question: Question, method: Method, grids: list[Grid], mean: Sampled, valid: Numbers
    ) -> list[Values]:
        """Return the answer on each grid, finest first."""
        stages, period = self.stages, self.period
        if is_traced(valid):
            stages, period = _with_placeholders(valid, stages, period)
        numbers = _on_grids(mean, slice(-1)), stages, stages.slabs, period
        finer = _with_histories(
            method, grids[:-1], *numbers, self.stepping, question.follows_an_atom
        )
        finest, *others = (question.solve([discrete])[0] for discrete in finer)
        return [replace(finest, errors=finest.errors + self.errors), *others, self.coarsest]


@stage
def _with_placeholders(
    valid: Numbers, stages: StageSamples, period: Numbers | None
) -> tuple[StageSamples, Numbers | None]:
    """Replace an invalid point's numbers by ones that put no NaN into a shared gradient."""

    def substituted(leaf: Array) -> Array:
        # The two ends of a side, or of a target, stay apart.
        values = np.arange(1.0, 3) if leaf.shape[-1:] == (2,) else 0.5
        return leaf if leaf.dtype != float else substitute_unless(valid, leaf, values)

    slabs = replace(stages.slabs, is_used=stages.slabs.is_used & valid)
    return jax.tree.map(substituted, (stages._replace(slabs=slabs), period))


@stage
def _time_error(discrete: Discretised, values: Values, other: Values) -> Array:
    """Return the largest relative difference between two marches, where `error` looks."""
    level = Level(discrete.grid, discrete.inside, values, discrete.domain)
    gap = level.off_the_walls(level.against_growth(abs(values.u - other.u)), 0).max() / level.size()
    return jnp.where(other.residual <= ACCEPTED_RESIDUAL, gap, np.inf)


@dataclass(frozen=True)
class _Trials:
    """These marches on the coarsest grid have no derivatives."""

    problem: Problem
    question: Question
    method: Method
    grids: list[Grid]  # only that one
    mean: Sampled
    stepping: Stepping
    checks: Checks

    @property
    def counts(self) -> Sequence[int]:
        return _COUNTS[
            self.problem.domain.reduced_dim if self.stepping.is_dense else self.problem.dim
        ]

    def discretised(self, slabs: Slabs, table: Slabs, period: Numbers | None) -> Discretised:
        given = self.problem, self.question, self.method, self.grids, self.mean.exterior[0]
        stages = sample_stages(*given, detached(slabs), self.checks)
        numbers = detached((self.grids, self.mean, stages, table, period))
        return _with_histories(self.method, *numbers, self.stepping, self.question.follows_an_atom)[
            0
        ]

    def horizon(self, scan: TimeScan) -> Horizon:
        """March until what remains is negligible, with more and more slabs if that is known."""
        counts, scan = self.counts, detached(scan)
        if is_traced((scan, detached(self.mean))):
            counts = [counts[min(attempt() or 0, len(counts) - 2)]]
        request = open_request(scan, scan.end, np.array(False))
        for count in counts[: max(len(counts) - 1, 1)]:
            slabs = cut(scan, request, 1.0, self.stepping.stages, count, must_end=False)
            found = survivors(self.discretised(slabs, slabs, None))
            settings = np.array(self.stepping.goal), np.array(float(self.problem.growth))
            horizon = horizon_from(
                scan, slabs, found, *settings, np.array(self.problem.may_never_exit)
            )
            if not is_known(horizon) or horizon.is_final:
                break
        return detached(horizon)

    def slabs(self, scan: TimeScan, request: Request, growth: float) -> tuple[Slabs, Slabs] | None:
        """Return the slabs, and longer ones for the estimate; None if there are too many."""
        cut_with = partial(cut, stages=self.stepping.stages)
        if is_traced(detached((scan, request))):
            count = self.counts[min(1 + (attempt() or 0), len(self.counts) - 1)]
            fewer = cut_with(*detached((scan, request)), _COARSER * growth, most=2 * count // 3)
            return cut_with(scan, request, growth, most=count), resized(fewer, count)
        slabs = cut_with(scan, request, growth, most=2 * self.counts[-1])
        count = next((count for count in self.counts if count > slabs.is_used[:-1].sum()), None)
        if count is None:
            return None
        fewer = cut_with(*detached((scan, request)), _COARSER * growth, most=2 * count)
        return resized(slabs, count), resized(fewer, count)

    def compared(self, slabs: Slabs, fewer: Slabs, period: Numbers | None) -> tuple[Values, Array]:
        """Return the answer with the slabs, and its relative difference from that with fewer."""
        grids = [self.discretised(steps, slabs, period) for steps in (slabs, fewer)]
        values, other = (detached(self.question).solve([discrete])[0] for discrete in grids)
        return values, _time_error(replace(grids[0], history=None), values, other)


def _period(problem: Problem, stepping: Stepping, checks: Checks) -> Numbers | None:
    """Return the period if the slabs are to cover only one."""
    period, times = cast(Scanned, problem.forcing).period, problem.times
    if period is None or times is None:
        return period
    periods = concrete(times).max() / concrete(period)
    if not stepping.is_dense or surely(periods <= _FEW_PERIODS):
        return None
    checks.require(periods < 2.0**MOST_DIGITS, f"times may span at most 2^{MOST_DIGITS} periods.")
    return period


def planned(
    problem: Problem,
    question: Question,
    method: Method,
    grids: list[Grid],
    mean: Sampled,
    checks: Checks,
    tol: float | None,
) -> Marching:
    """Find slabs whose error suits the method and `tol`, and sample the finer grids on them."""
    stepping = method.stepping(problem)
    stepping = stepping._replace(goal=min(stepping.goal, np.inf if tol is None else tol / 10))
    trials = _Trials(
        problem, question, method, grids[-1:], _on_grids(mean, slice(-1, None)), stepping, checks
    )
    period, times = _period(problem, stepping, checks), problem.times
    scan, errors = cast(Scanned, problem.forcing).scan(period is not None), []
    if times is None and period is None:
        horizon = trials.horizon(scan)
        if surely(horizon.remainder.diverges):
            raise RuntimeError(question.explanations(problem).infinite)
        request = horizon.request(scan)
        errors.append(KnownError(horizon.remainder))
    else:
        request = request_for(scan, times, period)

    between_edges = len(request.times) > MOST_STOPS
    growth, order = stepping.growth(between_edges), stepping.stages + 2 * (not between_edges)
    if is_traced(detached((scan, request, mean))):
        growth *= _TRACED_SAFETY ** (1 + 2 * (attempt() or 0))
    pair = trials.slabs(scan, request, growth)
    if pair is None:
        raise ValueError(_TOO_MANY.format(trials.counts[-1], term("period")))
    coarsest, error = trials.compared(*pair, period)
    for _ in range(_MOST_REFINEMENTS):
        if not surely(concrete(error) > stepping.goal):
            break
        growth *= float(np.clip(0.9 * (stepping.goal / concrete(error)) ** (1 / order), 0.3, 0.7))
        if (finer := trials.slabs(scan, request, growth)) is None:
            break
        pair, before, (coarsest, error) = finer, concrete(error), trials.compared(*finer, period)
        if before / 2 < concrete(error) < 1e-3:  # something else causes the difference
            break
    stages = sample_stages(problem, question, method, grids[:-1], mean.exterior[0], pair[0], checks)
    errors.append(KnownError(Remainder(error)))
    return Marching(stages, period, coarsest, tuple(errors), stepping._replace(goal=0.0))

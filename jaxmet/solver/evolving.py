"""What the questions about time share: their times, the evolution, and a table for very many."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import ceil, log2
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxmet.linalg.evolution import MOST_SQUARED, Pace, by_products, by_solves
from jaxmet.linalg.implicit import LinearSystem
from jaxmet.linalg.stepping import MOST_DOUBLINGS
from jaxmet.model.checks import Checks, is_finite, real_array
from jaxmet.model.pytree import pytree, static
from jaxmet.results.timetable import (
    interpolation_error,
    table_size,
    table_stencil,
    table_times,
    timetable,
)
from jaxmet.solver.protocol import Operator
from jaxmet.solver.question import Posed, Question, Values
from jaxmet.special.arrays import Numbers, array_module, barrier, is_known, peek
from jaxmet.special.singular import substitute_unless
from jaxmet.special.stencils import Stencil
from jaxmet.tracing.stages import stage

MOST_TIMES = 100_000


def checked_times(given: Any, checks: Checks) -> Numbers:
    times = real_array("times", given)
    if times.ndim > 1 or not 1 <= times.size <= MOST_TIMES:
        raise ValueError(
            f"times must be a number or a list of 1 to {MOST_TIMES} numbers; "
            f"got shape {times.shape}."
        )
    seen = peek(times)
    usable = is_finite(seen) & (seen >= 0)
    checks.require(usable, lambda: f"times must be finite and at least 0; got times={seen}.")
    positive = array_module(seen).where(seen > 0, seen, np.inf)
    checks.require(
        positive >= seen.max() * 0.5**MOST_DOUBLINGS,
        f"The positive times may span a factor of at most 2^{MOST_DOUBLINGS}. "
        "Split them over several calls.",
    )
    return times


@pytree
@dataclass(frozen=True)
class Schedule:
    """The times that are solved for."""

    times: Numbers
    doublings: int | None = static()  # that the positive ones span, less one; None if unknown

    def at_start(self, dim: int) -> Numbers:
        return self.times.reshape(self.times.shape + (1,) * dim) == 0


def _schedule(times: Numbers) -> Schedule:
    """Spans are rounded up, so that they share compiled code."""
    if times.size == 1 or not is_known(times):
        return Schedule(times, 0 if times.size == 1 else None)
    positive = peek(times)[peek(times) > 0]
    span = log2(positive.max() / positive.min()) if positive.size else 0
    return Schedule(times, 3 * ceil(max(span - 1, 1) / 3))


def root_weights(operator: Operator) -> Array:
    """Masses over these have the norm in which a system without drift is symmetric."""
    return jnp.sqrt(jnp.where(operator.weights > 0, operator.weights, operator.weights.max()))


def _backward(operator: Operator, shift: Array) -> LinearSystem:
    return operator.system(shift)


def _forward(operator: Operator, shift: Array) -> LinearSystem:
    return operator.system(shift).transpose().in_units(root_weights(operator))


def evolved(
    operator: Operator,
    start: Array,
    schedule: Schedule,
    *,
    source: Array | None = None,
    forward: bool = False,
    rough: bool = False,
) -> Values:
    """∂u/∂t = (L − killing)u + source. Or `forward`: the nodes' masses, by the transpose."""
    times, matrix = jnp.ravel(schedule.times), operator.as_rates()
    pace = Pace(operator.time_steps, schedule.doublings, rough, travels=forward)
    if matrix is not None and len(start) <= MOST_SQUARED:
        found = by_products(matrix, start, source, times, pace, forward)
        values, slope = found.values, -matrix(start, forward)
    else:
        shifted = Partial(_forward if forward else _backward, operator)
        unit = root_weights(operator) if forward else 1.0
        found = by_solves(shifted, start / unit, source, times, pace)
        values, slope = found.values * unit, -shifted(0.0).product(start / unit) * unit
    column = times.reshape(-1, *[1] * start.ndim)
    slope = barrier(slope if source is None else slope + source)  # or XLA forms it for each time
    near_start = start + column * slope
    u = jnp.where(column == 0, near_start, values).reshape(schedule.times.shape + start.shape)
    return Values(u, found.residual, found.rounding, truncation=found.truncation)


@stage
def _tabulated(values: Values, stencil: Stencil) -> Values:
    uncertainty = interpolation_error(values.u)
    return replace(values, uncertainty=uncertainty, timetable=timetable(stencil, values.u))


@pytree
@dataclass(frozen=True)
class Evolving(Question):
    times: Numbers
    # A table has at least so many rows. An answer that oscillates needs more than one that decays.
    least_rows: ClassVar[int] = 256

    def harmless(self, valid: Numbers) -> Self:
        """Times that a batch shares must stay shared, or every block of steps would be run."""
        usable = is_finite(self.times) & (self.times >= 0)
        times = self.times if is_known(usable) else substitute_unless(usable, self.times, 0.5)
        return replace(self, times=times)

    @abstractmethod
    def evolve(self, grids: Sequence[Posed], schedules: Sequence[Schedule]) -> Sequence[Values]: ...

    def solve(self, grids: Sequence[Posed]) -> Sequence[Values]:
        size = max(table_size(self.times, grids[0].operator.time_steps), self.least_rows)
        if self.times.size <= size:
            return self.evolve(grids, [_schedule(self.times)] * len(grids))
        schedule = _schedule(table_times(self.times, size))
        finest, *coarser = self.evolve(grids, [schedule] * len(grids))
        return [_tabulated(finest, table_stencil(self.times, size)), *coarser]

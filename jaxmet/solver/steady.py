"""The equation that most questions are: (L − killing)u = −source inside, and u = φ outside."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from jax import Array, lax

from jaxmet.mesh.growth import require_moments
from jaxmet.model.checks import Checks
from jaxmet.model.limits import ZERO_RANGE, Limits, maximum_principle
from jaxmet.model.problem import Problem, Samples
from jaxmet.model.pytree import pytree, static
from jaxmet.model.walls import Outside
from jaxmet.results.labels import Labels
from jaxmet.solver.protocol import Operator
from jaxmet.solver.question import Posed, Question, Values, on_each_grid
from jaxmet.solver.reach import from_outskirts
from jaxmet.special.arrays import Numbers
from jaxmet.tracing.stages import stage

_with_exterior = on_each_grid(Posed.inflow)


def _on_one_grid(operator: Operator, source: Array, inflow: Numbers, guess: Array | None) -> Values:
    system = operator.system(0.0)
    solved = system.solve(source + inflow, guess)
    remote = from_outskirts(operator, system, source, solved.x)
    return Values(solved.x, solved.residual, system.rounding, remote=remote)


@stage
def _solve(
    operators: Sequence[Operator], sources: Sequence[Array], inflows: Sequence[Numbers]
) -> list[Values]:
    """Each grid may start from the next one's answer, unless that only serves the estimate."""
    *finer, coarsest = zip(operators, sources, inflows)
    values = [_on_one_grid(*lax.stop_gradient(coarsest), None)]
    for operator, source, inflow in finer[::-1]:
        guess = operator.guess(values[0].u) if len(values) > 1 else None
        values.insert(0, _on_one_grid(operator, source, inflow, guess))
    return values


@pytree
@dataclass(frozen=True)
class Steady(Question):
    """The `Problem` as it stands."""

    name: str = static()

    @property
    def labels(self) -> Labels:
        return Labels(self.name)

    def check(self, problem: Problem, checks: Checks) -> None:
        require_moments(problem, checks)

    def limits(self, samples: Samples, outside: Outside | None) -> Limits:
        return maximum_principle(samples.source, ZERO_RANGE if outside is None else outside.limits)

    def solve(self, grids: Sequence[Posed]) -> Sequence[Values]:
        operators = [posed.operator for posed in grids]
        sources = [posed.source for posed in grids]
        if grids[0].outside is None:
            return _solve(operators, sources, [np.zeros(own.shape) for own in sources])
        parts = _with_exterior(grids)
        solved = _solve(operators, sources, [part.rate for part in parts])
        return [replace(values, walls=part.padded) for values, part in zip(solved, parts)]

"""The equation that most questions are: (L − killing)u = −source inside, and u = φ outside."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np
from jax import Array, lax

from jaxmet.model.limits import ZERO_RANGE, Limits, maximum_principle
from jaxmet.model.problem import Samples
from jaxmet.model.pytree import pytree, static
from jaxmet.model.walls import Outside, padded_walls
from jaxmet.results.labels import Labels
from jaxmet.solver.protocol import Operator, WalledOperator
from jaxmet.solver.question import Posed, Question, Values, on_each_grid
from jaxmet.solver.reach import from_outskirts
from jaxmet.special.arrays import Numbers
from jaxmet.special.compiling import stage
from jaxmet.special.tails import density, tail


class _WithExterior(NamedTuple):
    inflow: Array
    walls: Array


@on_each_grid
def _with_exterior(posed: Posed) -> _WithExterior:
    """u = v + φ, with v = 0 outside and φ = 0 inside. So v has the source plus Lφ."""
    assert posed.outside is not None
    operator = cast(WalledOperator, posed.operator)
    walls = posed.outside.walls(posed.domain.sides, posed.coordinates)
    padded = padded_walls(walls, posed.source.shape)
    inflow = operator.from_walls(padded)
    for axis, pair in enumerate(walls):
        for side, beyond in enumerate(pair):
            if beyond.steps is not None:
                inflow += operator.beyond_wall(axis, side, tail, beyond.steps)
            if beyond.remainder is not None:
                inflow += operator.beyond_wall(axis, side, density, beyond.remainder)
    return _WithExterior(inflow, padded)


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

    def limits(self, samples: Samples, outside: Outside | None) -> Limits:
        return maximum_principle(samples.source, ZERO_RANGE if outside is None else outside.limits)

    def solve(self, grids: Sequence[Posed]) -> Sequence[Values]:
        operators = [posed.operator for posed in grids]
        sources = [posed.source for posed in grids]
        if grids[0].outside is None:
            return _solve(operators, sources, [np.zeros(own.shape) for own in sources])
        parts = _with_exterior(grids)
        solved = _solve(operators, sources, [part.inflow for part in parts])
        return [replace(values, walls=part.walls) for values, part in zip(solved, parts)]

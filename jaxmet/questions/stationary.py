"""The long-time limit of the density, given survival: the slowest mode of the transpose."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmet.mesh.growth import require_confinement
from jaxmet.mesh.rates import typical_rate
from jaxmet.model.checks import Checks
from jaxmet.model.domains import Domain
from jaxmet.model.limits import NON_NEGATIVE, Limits
from jaxmet.model.problem import Problem, Samples, checked_problem
from jaxmet.model.pytree import pytree
from jaxmet.model.system import SDE
from jaxmet.model.walls import Outside
from jaxmet.results.labels import Labels
from jaxmet.results.solution import Solution
from jaxmet.solver import spectrum
from jaxmet.solver.answer import answer
from jaxmet.solver.causes import STATIONARY
from jaxmet.solver.choice import AnyMethod
from jaxmet.solver.evolving import root_weights
from jaxmet.solver.masses import as_density, masses_of, per_volume
from jaxmet.solver.question import Posed, Question, Values, on_each_grid
from jaxmet.special.arrays import Numbers

_LONG = 1e-3  # of the typical rate: a start has then spread to where the mass lies


def _without_loss(posed: Posed, rate: Array) -> Values:
    """Taking paths from one node and putting them back there changes nothing, and makes L regular.

    That node must be one that paths visit often.
    """
    operator, frozen = posed.operator, lax.stop_gradient(posed.operator)
    spread = spectrum.envelope(posed, 4) * frozen.weights
    visits = frozen.system(_LONG * rate).transpose().solve(spread).x
    inner = reduce(jnp.multiply.outer, [jnp.minimum(*own) > 0.02 for own in posed.grid.nodes])
    busiest = jnp.where(inner, visits, -np.inf).argmax()
    node = np.arange(visits.size).reshape(visits.shape) == busiest
    system = operator.system(visits.size * rate * node).transpose()
    solved = system.solve(1.0 * node)
    return Values(solved.x, solved.residual, system.rounding)


def _given_survival(posed: Posed, rate: Array) -> Values:
    units = lax.stop_gradient(root_weights(posed.operator))
    system = posed.operator.system(rate).transpose().in_units(units)
    found = spectrum.search(posed, system, rate, units * spectrum.envelope(posed, 4), 1)
    found = spectrum.canonical(found, jnp.stack([units.ravel()] * 2), rate)
    mode = spectrum.differentiable(system, rate, spectrum.first(found, rate, 1), units.shape)
    return Values(mode.vectors[0].real * units, found.residual, system.rounding)


@on_each_grid
def _settle(posed: Posed, rate: Array) -> Values:
    found = (_without_loss if posed.domain.is_closed else _given_survival)(posed, rate)
    masses = masses_of(posed, per_volume(posed, found.u))
    density = replace(as_density(posed, replace(found, u=masses)), mass=jnp.ones(()))
    if posed.operator.outskirts is None:
        return density
    # What is missing beyond the reach changes every value by that share.
    zones = abs((posed.operator.outskirts.zones * masses).reshape(2, -1).sum(1))
    return replace(density, far_masses=lax.stop_gradient(zones))


@pytree
@dataclass(frozen=True)
class Stationary(Question):
    rate: Numbers | float = 1.0
    needs_exit: ClassVar[bool] = False

    @property
    def labels(self) -> Labels:
        return Labels(STATIONARY)

    def check(self, problem: Problem, checks: Checks) -> None:
        require_confinement(problem, checks, "stationary law")

    def fitted(self, problem: Problem) -> Self:
        return replace(self, rate=typical_rate(problem))

    def limits(self, samples: Samples, outside: Outside | None) -> Limits:
        return NON_NEGATIVE

    def solve(self, grids: Sequence[Posed]) -> Sequence[Values]:
        return _settle(grids, [self.rate] * len(grids))


def stationary_density(
    sde: SDE, domain: Domain, *, method: AnyMethod | None = None, tol: float | None = None
) -> Solution:
    """The density of X_t at late times, over the paths still inside, with mass 1.

    Raises:
        ValueError: if no drift brings paths back from an infinite end.
        RuntimeError: if the solve finds that there is no such law.
    """
    checks = Checks()
    problem = replace(checked_problem(sde, domain, checks), forward=True)
    return answer(problem, Stationary(), method, tol, checks)

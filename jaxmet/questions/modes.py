"""The slowest solutions of Lφ = −rate·φ, with φ = 0 outside."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmet.mesh.growth import require_confinement
from jaxmet.mesh.rates import typical_rate
from jaxmet.model.checks import Checks, whole_number
from jaxmet.model.domains import Domain
from jaxmet.model.functions import is_zero, varies
from jaxmet.model.limits import NON_NEGATIVE, UNLIMITED, Limits
from jaxmet.model.problem import Problem, Samples, checked_problem
from jaxmet.model.pytree import pytree, static
from jaxmet.model.system import SDE
from jaxmet.model.walls import Outside
from jaxmet.results.labels import Labels
from jaxmet.results.solution import Solution
from jaxmet.solver import spectrum
from jaxmet.solver.answer import answer
from jaxmet.solver.causes import MODE
from jaxmet.solver.choice import AnyMethod
from jaxmet.solver.evolving import root_weights
from jaxmet.solver.question import Posed, Question, Values, padded
from jaxmet.special.arrays import Numbers, is_known, peek
from jaxmet.tracing.stages import stage

MOST_MODES = 32


def _units(posed: Posed, k: int) -> Array:
    """Far out, the k-th mode may grow like the k-th power of the distance."""
    return lax.stop_gradient(1 / (root_weights(posed.operator) * spectrum.envelope(posed, k + 2)))


def _normalised(posed: Posed, modes: Array, k: int) -> Array:
    """To a mean square of 1, and a positive product with the first probe."""
    weight = spectrum.envelope(posed, 2 * k + 4)
    square = posed.integral(weight * (modes.real**2 + modes.imag**2)) / posed.integral(weight)
    turn = posed.integral(weight * spectrum.probes(posed, 1)[0] * modes)
    real, imaginary = (abs(part).reshape(k, -1).max(1) for part in (modes.real, modes.imag))
    is_complex = imaginary > 1e-12 * real  # a coarser grid's real mode has rounding there
    phase = jnp.where(is_complex, turn, 1)
    factor = abs(phase) / phase / jnp.sqrt(jnp.where(square > 0, square, 1))
    return modes * factor.reshape(-1, *[1] * posed.source.ndim)


def _on_coarser(finer: Posed, modes: Array, posed: Posed) -> Array:
    parts = padded(jnp.stack([modes.real, modes.imag]), posed.source.ndim)
    real, imaginary = finer.grid.on_coarser(lax.stop_gradient(parts), posed.grid)
    return jnp.where(posed.operator.weights > 0, lax.complex(real, imaginary), 0)


@stage
def _solve(grids: Sequence[Posed], question: "Modes") -> list[Values]:
    """Each coarser grid follows the finest one's choice of basis."""
    k, shift, answers = question.k, jnp.asarray(question.shift), list[Values]()
    for posed in (*grids[:-1], lax.stop_gradient(grids[-1])):
        units, shape = _units(posed, k), posed.source.shape
        system = posed.operator.system(shift).in_units(units)
        found = spectrum.search(posed, system, shift, 1 / units, k)
        count = len(found.values)
        tests = lax.stop_gradient(spectrum.probes(posed, count) / units).reshape(count, -1)
        found = spectrum.canonical(found, tests, shift)
        if answers:
            assert answers[0].rates is not None
            finest = _on_coarser(grids[0], answers[0].u, posed) / units
            chosen = spectrum.matching(found, answers[0].rates, finest.reshape(k, -1))
        else:
            chosen = spectrum.first(found, shift, k)
        rates, vectors = spectrum.differentiable(system, shift, chosen, shape)
        if posed.domain.is_closed:
            rates = rates.at[0].set(0)
        modes = _normalised(posed, vectors * units, k)
        grows = (chosen.rates.real < -spectrum.EQUAL * shift).any()
        answers.append(
            Values(modes, jnp.where(grows, np.inf, found.residual), system.rounding, rates=rates)
        )
    return answers


def _is_real(problem: Problem) -> bool:
    """Whether every rate is known to be: the paths are reversible."""
    noise, sde = problem.noise, problem.sde
    if problem.dim == 1 and is_known(noise.has_jumps) and not noise.has_jumps:
        return True
    is_even = not (varies(sde.diffusion) or varies(sde.amplitude)) and is_zero(sde.drift)
    return is_even and is_known(noise.is_symmetric) and bool(noise.is_symmetric)


def _real(values: Values) -> Values:
    assert values.rates is not None
    return replace(values, u=values.u.real, rates=values.rates.real)


def _in_parts(values: Values) -> Values:
    return replace(values, u=jnp.stack([values.u.real, values.u.imag]), is_complex=True)


@pytree
@dataclass(frozen=True)
class Modes(Question):
    k: int = static()
    is_real: bool = static(default=False)
    shift: Numbers | float = 1.0
    needs_exit: ClassVar[bool] = False

    @property
    def labels(self) -> Labels:
        return Labels(MODE, modes=self.k)

    def check(self, problem: Problem, checks: Checks) -> None:
        require_confinement(problem, checks, "separate modes")

    def fitted(self, problem: Problem) -> Self:
        return replace(self, shift=typical_rate(problem), is_real=self.k == 1 or _is_real(problem))

    def limits(self, samples: Samples, outside: Outside | None) -> Limits:
        return NON_NEGATIVE if self.k == 1 else UNLIMITED

    def solve(self, grids: Sequence[Posed]) -> Sequence[Values]:
        answers = _solve(grids, self)
        assert answers[0].rates is not None
        rates = peek(answers[0].rates)
        is_real = self.is_real or (is_known(rates) and not rates.imag.any())
        return list(map(_real if is_real else _in_parts, answers))


def decay_modes(
    sde: SDE,
    domain: Domain,
    k: int = 1,
    *,
    method: AnyMethod | None = None,
    tol: float | None = None,
) -> Solution:
    """The k slowest solutions of Lφ = −rate·φ, along the first axis, with their `.rates`.

    They are in the order of the rates' real parts, and each has a mean square of 1. Both are
    complex only if a rate is. Under `jit` or `vmap` that is not known: for k > 1 they are then
    complex, unless the system is plainly reversible.
    """
    checks = Checks()
    k = whole_number("the count k", k, 1, MOST_MODES)
    problem = checked_problem(sde, domain, checks)
    problem = replace(problem, first_mode_only=k == 1, growth=max(k - 1, 1))
    return answer(problem, Modes(k), method, tol, checks)

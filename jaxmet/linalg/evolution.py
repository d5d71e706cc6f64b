"""dx/dt = source − Ax. A small dense A is squared; any other has a Krylov space and time steps.

A Krylov space gives the values, but holds only the modes that x excites. Differentiating it is
wrong by many orders of magnitude for a change that breaks a symmetry, such as a skew at β = 0. So
the derivatives come from the steps.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxmet.linalg.implicit import Solved
from jaxmet.linalg.krylov import Aim, by_krylov
from jaxmet.linalg.lu import Rates
from jaxmet.linalg.squaring import by_squaring
from jaxmet.linalg.stepping import Evolved, Shifted, Solver, by_steps
from jaxmet.tracing.contexts import broadcasting

MOST_SQUARED = 520  # unknowns


class Pace(NamedTuple):
    """What is known before tracing."""

    steps: int  # for each doubling of time, which sets the accuracy
    doublings: int | None  # see `by_squaring`
    rough: bool  # see `Aim`
    travels: bool  # whether x may be a spike that a drift carries, which takes a larger space


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _evolve(pace: Pace, shifted: Shifted, start: Array, times: Array) -> Evolved:
    # At most the error of that many sixth-order steps.
    tol = min(max(1e-5 * (6 / pace.steps) ** 9, 1e-11), 1e-5)
    return by_krylov(shifted, start, times, Aim(tol, 64 if pace.travels else 40, pace.rough))


@_evolve.defjvp
@broadcasting
def _evolve_jvp(
    pace: Pace, primals: tuple[Shifted, Array, Array], tangents: tuple[Shifted, Array, Array]
) -> tuple[Evolved, Evolved]:
    _, change = jax.jvp(partial(by_steps, steps=pace.steps), primals, tangents)
    return _evolve(pace, *primals), change


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Fed:
    """On flat vectors with one more entry, which is constant in time and multiplies the source."""

    system: Solver
    source: Array
    shift: Array

    @property
    def rounding(self) -> Array:
        return self.system.rounding

    def solve(self, b: Array) -> Solved:
        constant = b[-1] / self.shift
        solved = self.system.solve(b[:-1].reshape(self.source.shape) + constant * self.source)
        return solved._replace(x=jnp.append(solved.x, constant))


def _fed(shifted: Shifted, source: Array, shift: Array) -> _Fed:
    return _Fed(shifted(shift), source, shift)


def by_solves(
    shifted: Shifted, start: Array, source: Array | None, times: Array, pace: Pace
) -> Evolved:
    """At each of the positive `times`. `shifted` must be a pytree, such as a `Partial`."""
    if source is None:
        return _evolve(pace, shifted, start, times)
    # The new entry weighs as much in a norm as all the others will.
    rate = 1 / jnp.where(times.max() > 0, times.max(), 1.0)
    gathered = shifted(lax.stop_gradient(rate)).solve(source).x
    size = lax.stop_gradient(jnp.linalg.norm(abs(start).ravel() + abs(gathered).ravel())) + 1e-280
    evolved = _evolve(pace, Partial(_fed, shifted, source / size), jnp.append(start, size), times)
    return evolved._replace(values=evolved.values[:, :-1].reshape(len(times), *start.shape))


def by_products(
    matrix: Rates, start: Array, source: Array | None, times: Array, pace: Pace, transposed: bool
) -> Evolved:
    """The same for a dense matrix, or its transpose."""
    source = jnp.zeros_like(start) if source is None else source
    values = by_squaring(matrix, start, source, times, pace.doublings, transposed)
    is_finite = jnp.isfinite(values).all()
    zero = jnp.zeros(())
    residual = jnp.where(is_finite, zero, jnp.inf)
    return Evolved(jnp.where(is_finite, values, 0), residual, zero + 1e-13, zero)

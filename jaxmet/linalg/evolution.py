"""Solve dx/dt = source − Ax: by squaring for a small dense A, and else in a Krylov space.

A Krylov space holds only the modes that x excites. Differentiating it is wrong by many orders of
magnitude for a change that breaks a symmetry, such as a skew at β = 0. So the derivatives come from
time steps.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxmet.linalg.implicit import Solved
from jaxmet.linalg.krylov import KrylovSettings, by_krylov
from jaxmet.linalg.lu import Rates
from jaxmet.linalg.squaring import by_squaring
from jaxmet.linalg.stepping import Evolved, Shifted, Solver, by_steps
from jaxmet.tracing.contexts import broadcasting
from jaxmet.tracing.pytree import pytree

MOST_SQUARED = 520  # unknowns


class EvolutionSettings(NamedTuple):
    """These settings are known before tracing."""

    steps: int  # for each doubling of time, which sets the accuracy
    doublings: int | None  # how often the times double, less one; None if that is not known
    rough: bool  # whether the start is so much larger than x that its rounding would show
    travels: bool  # whether x may be a spike that a drift carries, which takes a larger space


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _evolve(settings: EvolutionSettings, shifted: Shifted, start: Array, times: Array) -> Evolved:
    """Return e^(−tA)·start from a Krylov space, with the derivatives of time steps."""
    # At most the error of that many sixth-order steps.
    tol = min(max(1e-5 * (6 / settings.steps) ** 9, 1e-11), 1e-5)
    vectors = 64 if settings.travels else 40
    return by_krylov(shifted, start, times, KrylovSettings(tol, vectors, settings.rough))


@_evolve.defjvp
@broadcasting
def _evolve_jvp(
    settings: EvolutionSettings,
    primals: tuple[Shifted, Array, Array],
    tangents: tuple[Shifted, Array, Array],
) -> tuple[Evolved, Evolved]:
    _, change = jax.jvp(partial(by_steps, steps=settings.steps), primals, tangents)
    return _evolve(settings, *primals), change


@pytree
class _Augmented:
    """This system has one more unknown, which is constant in time and multiplies the source."""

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


def _augmented(shifted: Shifted, source: Array, shift: Array) -> _Augmented:
    """Return shift + A with the source as one more column, so that dx/dt has no source."""
    return _Augmented(shifted(shift), source, shift)


def by_solves(
    shifted: Shifted, start: Array, source: Array | None, times: Array, settings: EvolutionSettings
) -> Evolved:
    """Return x at each of the positive `times`. `shifted` must be a pytree, such as a `Partial`."""
    if source is None:
        return _evolve(settings, shifted, start, times)
    # The new entry weighs as much in a norm as all the others will.
    rate = 1 / jnp.where(times.max() > 0, times.max(), 1.0)
    gathered = shifted(lax.stop_gradient(rate)).solve(source).x
    size = lax.stop_gradient(jnp.linalg.norm(abs(start).ravel() + abs(gathered).ravel())) + 1e-280
    augmented = Partial(_augmented, shifted, source / size)
    evolved = _evolve(settings, augmented, jnp.append(start, size), times)
    return evolved._replace(values=evolved.values[:, :-1].reshape(len(times), *start.shape))


def by_products(
    matrix: Rates,
    start: Array,
    source: Array | None,
    times: Array,
    settings: EvolutionSettings,
    transposed: bool,
) -> Evolved:
    """Return x at each of the positive `times`, for a dense matrix or its transpose."""
    source = jnp.zeros_like(start) if source is None else source
    values = by_squaring(matrix, start, source, times, settings.doublings, transposed)
    is_finite = jnp.isfinite(values).all()
    zero = jnp.zeros(())
    residual = jnp.where(is_finite, zero, jnp.inf)
    return Evolved(jnp.where(is_finite, values, 0), residual, zero + 1e-13, zero)

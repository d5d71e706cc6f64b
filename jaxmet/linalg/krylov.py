"""e^(−tA)x at many times, by Arnoldi's method on (σ + A)⁻¹.

One factorisation or preconditioner, and one space of 15 to 40 solves, serve a window of times. A
window that does not converge, as when a front crosses the domain, is shortened.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmet.linalg import lapack
from jaxmet.linalg.implicit import ACCEPTED_RESIDUAL, LinearSystem
from jaxmet.linalg.stepping import POLES, RESIDUES, Evolved, Shifted
from jaxmet.special.stencils import sliding_stencil

_MOST_VECTORS = 40
_BETWEEN_CHECKS = 4
_WINDOW = 128  # the most that its last time is of its first
_SHIFT = 9.0  # σ times the geometric mean of those two
_SQUARINGS = 12
_STENCIL = 8
_NEGLIGIBLE = 1e-3  # of the largest answer: smaller ones need no relative accuracy
_MOST_FAILURES = 100
_EXACT = 1e-12  # a smaller residual is only a bound on rounding
_UNDERFLOW = 1e-280


class _Space(NamedTuple):
    """(σ + A)⁻¹ maps basis[j] to Σ_i hessenberg[i, j]·basis[i]/σ. What is not yet known is 0."""

    basis: Array
    hessenberg: Array
    size: Array
    residual: Array  # the worst of its solves


class _Window(NamedTuple):
    space: _Space
    coefficients: Array  # over (time, basis vector)
    change: Array  # at each time, since the last check


class _March(NamedTuple):
    x: Array
    time: Array
    longest: Array  # that the next window may be
    failures: Array
    largest: Array  # norm at a requested time
    lost: Array  # the relative error of x
    found: Evolved


def _norms(rows: Array) -> Array:
    """Scaled first, since the squares of a decayed solution underflow."""
    size = abs(rows).max(-1, keepdims=True)
    return size[..., 0] * jnp.linalg.norm(rows / jnp.where(size > 0, size, 1), axis=-1)


def _extended(space: _Space, system: LinearSystem, shift: Array, shape: tuple[int, ...]) -> _Space:
    solved = system.solve(space.basis[space.size].reshape(shape))
    vector, column = shift * solved.x.ravel(), jnp.zeros(len(space.basis))
    for _ in range(2):  # once leaves the rounding of what it has removed
        parts = space.basis @ vector
        vector, column = vector - parts @ space.basis, column + parts
    rest = jnp.linalg.norm(vector)
    is_new = rest > 1e-14 * jnp.linalg.norm(column)
    column = column.at[space.size + 1].set(jnp.where(is_new, rest, 0))
    return _Space(
        basis=space.basis.at[space.size + 1].set(jnp.where(is_new, vector / rest, 0)),
        hessenberg=space.hessenberg.at[:, space.size].set(column),
        size=space.size + 1,
        residual=jnp.maximum(space.residual, solved.residual),
    )


def _coefficients(space: _Space, shifted_times: Array) -> Array:
    """e^(−s(H⁻¹ − 1))e₁ at each s = σt, by powers of one Padé step.

    That step also damps a Ritz value that rounding has put just below 0, whose exponential would
    overflow.
    """
    known = jnp.arange(_MOST_VECTORS)[:, None] < space.size
    small, identity = jnp.where(known, space.hessenberg[:-1], 0), jnp.eye(_MOST_VECTORS)
    ds = shifted_times.max() / 2**_SQUARINGS
    inverses = jax.vmap(lambda pole: lapack.inverse(ds * identity + (pole - ds) * small))(POLES)
    # As 1 less a small change, or the residues' rounding would grow with the number of steps.
    step = (
        identity - ds * (identity - small) @ jnp.tensordot(RESIDUES / POLES, inverses, 1).real
    ).T

    _, first_steps = lax.scan(lambda y, _: (y @ step, y), identity[0], length=_STENCIL)
    stencil = sliding_stencil(shifted_times / ds, 2**_SQUARINGS + 1, _STENCIL)

    def square(state: tuple[Array, Array], bit: Array) -> tuple[tuple[Array, Array], None]:
        rows, power = state
        return (jnp.where(stencil.indices[:, :1] & bit, rows @ power, rows), power @ power), None

    start = jnp.asarray(stencil.weights) @ first_steps, step
    (rows, _), _ = lax.scan(square, start, 2 ** jnp.arange(_SQUARINGS))
    return rows


def _window(
    system: LinearSystem, shift: Array, unit: Array, elapsed: Array, floor: Array, tol: float
) -> _Window:
    """Grow the space until each time's `change` is at most tol, relative to its size or `floor`."""

    def grow(now: _Window) -> _Window:
        space = lax.fori_loop(
            0, _BETWEEN_CHECKS, lambda _, own: _extended(own, system, shift, unit.shape), now.space
        )
        coefficients = _coefficients(space, shift * elapsed)
        change = _norms(coefficients - now.coefficients) / jnp.maximum(_norms(coefficients), floor)
        is_judged = (space.size > _BETWEEN_CHECKS) & ~jnp.isnan(change)
        return _Window(space, coefficients, jnp.where(is_judged, change, np.inf))

    def unfinished(now: _Window) -> Array:
        can_grow = (now.space.size < _MOST_VECTORS) & (now.space.residual <= ACCEPTED_RESIDUAL)
        return can_grow & (now.change.max() > tol)

    basis = jnp.zeros((_MOST_VECTORS + 1, unit.size)).at[0].set(unit.ravel())
    space = _Space(basis, jnp.zeros((len(basis), _MOST_VECTORS)), jnp.asarray(0), jnp.zeros(()))
    nothing = jnp.zeros((len(elapsed), _MOST_VECTORS))
    return lax.while_loop(unfinished, grow, _Window(space, nothing, jnp.full(len(elapsed), np.inf)))


def _advance(shifted: Shifted, now: _March, times: Array, tol: float) -> _March:
    """Try one window. It ends on a requested time, if one is within reach."""
    ahead = jnp.where(times > now.time, times - now.time, np.inf)
    first = jnp.minimum(ahead.min(), now.longest)
    here = ahead <= jnp.minimum(_WINDOW * first, now.longest)
    duration = jnp.where(here, ahead, first).max()
    elapsed = jnp.append(jnp.where(here, ahead, duration), duration)
    shift = jnp.where(now.failures > 0, 3, 1) * _SHIFT / jnp.sqrt(first) / jnp.sqrt(duration)

    size = jnp.maximum(_norms(now.x.ravel()), _UNDERFLOW)
    floor = jnp.maximum(_NEGLIGIBLE * now.largest, _UNDERFLOW) / size
    system = shifted(shift)
    space, coefficients, change = _window(system, shift, now.x / size, elapsed, floor, tol)
    values = (size * coefficients @ space.basis[:-1]).reshape(len(elapsed), *now.x.shape)
    norms = size * _norms(coefficients)
    largest = jnp.maximum(now.largest, jnp.where(here, norms[:-1], 0).max())
    # An iteration's error acts as a change of σ times that in every rate.
    errors = now.lost + change + jnp.maximum(space.residual - _EXACT, 0) * shift * elapsed
    weighted = jnp.where(here, errors[:-1] * norms[:-1], 0).max() / jnp.maximum(largest, _UNDERFLOW)
    found = Evolved(
        values=jnp.where(here.reshape(-1, *[1] * now.x.ndim), values[:-1], now.found.values),
        residual=jnp.maximum(now.found.residual, space.residual),
        rounding=jnp.maximum(now.found.rounding, system.rounding),
        truncation=jnp.maximum(now.found.truncation, weighted),
    )
    end = jnp.where(here.any(), jnp.where(here, times, 0).max(), now.time + duration)
    advanced = _March(values[-1], end, 1.5 * now.longest, now.failures, largest, errors[-1], found)
    shortened = now._replace(longest=duration / 3, failures=now.failures + 1)
    is_settled = (change.max() <= tol) | (space.residual > ACCEPTED_RESIDUAL)
    return jax.tree.map(lambda own, other: jnp.where(is_settled, own, other), advanced, shortened)


def by_krylov(shifted: Shifted, start: Array, times: Array, tol: float) -> Evolved:
    """At each of the positive `times`. It has no derivatives."""

    def unfinished(now: _March) -> Array:
        is_hopeful = (now.failures < _MOST_FAILURES) & (now.found.residual <= ACCEPTED_RESIDUAL)
        return is_hopeful & (now.time < times.max())

    zero = jnp.zeros(())
    nothing = Evolved(jnp.zeros((len(times), *start.shape)), zero, zero, zero)
    first = _March(start, zero, zero + np.inf, jnp.asarray(0), zero, zero, nothing)
    final = lax.while_loop(unfinished, lambda now: _advance(shifted, now, times, tol), first)
    residual = jnp.where(final.time < times.max(), np.inf, final.found.residual)
    return final.found._replace(residual=residual)

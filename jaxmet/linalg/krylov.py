"""Compute e^(−tA)x at many times, by Arnoldi's method on (σ + A)⁻¹.

One factorisation or preconditioner, and one space of 15 to 64 solves, serve a window of times. A
window that does not converge, as when a front crosses the domain, is shortened.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmet.linalg.dense import matrix_inverse, norms, orthonormalised
from jaxmet.linalg.implicit import ACCEPTED_RESIDUAL
from jaxmet.linalg.stepping import POLES, RESIDUES, Evolved, Shifted, Solver
from jaxmet.special.stencils import sliding_stencil

_BETWEEN_CHECKS = 4
_WINDOW = 128  # the largest ratio of a window's last time to its first
_SHIFT = 9.0  # σ times the geometric mean of those two
_MOST_SHIFT = 70.0  # σ times its last time
_SQUARINGS = 12
_STENCIL = 8
_NEGLIGIBLE = 1e-3  # of the largest answer: smaller ones need no relative accuracy
_MOST_FAILURES = 100
_EXACT = 1e-12  # a smaller residual is only a bound on rounding
_UNDERFLOW = 1e-280


class KrylovSettings(NamedTuple):
    tol: float
    vectors: int  # at most
    rough: bool  # whether the start is so much larger than x that its rounding would show


class _Space(NamedTuple):
    """(σ + A)⁻¹ maps basis[j] to Σ_i hessenberg[i, j]·basis[i]/σ. What is not yet known is 0."""

    basis: Array
    hessenberg: Array
    size: Array  # −1 before the solve that smooths a rough start
    residual: Array  # the worst of its solves
    shrinkage: Array  # of the start's norm, in that solve


class _Window(NamedTuple):
    space: _Space
    coefficients: Array  # over (time, basis vector)
    change: Array  # at each time, since the last check


class _March(NamedTuple):
    """This is the state between two windows."""

    x: Array
    time: Array
    longest: Array  # the longest that the next window may be
    failures: Array
    largest: Array  # the largest norm at a requested time so far
    lost: Array  # the relative error of x
    found: Evolved


def _extended(space: _Space, system: Solver, shift: Array, start: Array) -> _Space:
    """Add one vector to the space. The first solve only smooths a rough start."""
    smooths = space.size < 0
    solved = system.solve(jnp.where(smooths, start, space.basis[space.size].reshape(start.shape)))
    unit, column, rest = orthonormalised(shift * solved.x.ravel(), space.basis)
    column = column.at[space.size + 1].set(rest)
    return _Space(
        basis=space.basis.at[space.size + 1].set(unit),
        hessenberg=space.hessenberg.at[:, space.size].set(jnp.where(smooths, 0, column)),
        size=space.size + 1,
        residual=jnp.maximum(space.residual, solved.residual),
        shrinkage=jnp.where(smooths, rest, space.shrinkage),
    )


def _coefficients(space: _Space, shifted_times: Array, rough: bool) -> Array:
    """Return e^(−s(H⁻¹ − 1))e₁ at each s = σt, by powers of one Padé step; if rough, times H⁻¹.

    That step also damps a Ritz value that rounding has put just below 0, whose exponential would
    overflow.
    """
    room = space.hessenberg.shape[1]
    known = jnp.arange(room)[:, None] < space.size
    small, identity = jnp.where(known, space.hessenberg[:-1], 0), jnp.eye(room)
    ds = shifted_times.max() / 2**_SQUARINGS
    inverses = jax.vmap(lambda pole: matrix_inverse(ds * identity + (pole - ds) * small))(POLES)
    # As 1 less a small change, or the residues' rounding would grow with the number of steps.
    rational = jnp.tensordot(RESIDUES / POLES, inverses, 1).real
    step = (identity - ds * (identity - small) @ rational).T

    # H⁻¹ may not exist, but its product with the first step does.
    first = space.shrinkage * (RESIDUES @ inverses[..., 0]).real if rough else identity[0]
    _, first_steps = lax.scan(lambda y, _: (y @ step, y), first, length=_STENCIL)
    stencil = sliding_stencil(shifted_times / ds - rough, 2**_SQUARINGS + 1, _STENCIL)

    def square(state: tuple[Array, Array], bit: Array) -> tuple[tuple[Array, Array], None]:
        rows, power = state
        return (jnp.where(stencil.indices[:, :1] & bit, rows @ power, rows), power @ power), None

    start = jnp.asarray(stencil.weights) @ first_steps, step
    (rows, _), _ = lax.scan(square, start, 2 ** jnp.arange(_SQUARINGS))
    return rows


def _window(
    system: Solver,
    shift: Array,
    unit: Array,
    elapsed: Array,
    floor: Array,
    settings: KrylovSettings,
) -> _Window:
    """Grow the space until each time's `change` is at most tol, relative to its size or `floor`."""

    def grow(now: _Window) -> _Window:
        """Add a few vectors, and measure how much they change the answer at each time."""
        extend = partial(_extended, system=system, shift=shift, start=unit)
        space = lax.fori_loop(0, _BETWEEN_CHECKS, lambda _, grown: extend(grown), now.space)
        coefficients = _coefficients(space, shift * elapsed, settings.rough)
        change = norms(coefficients - now.coefficients) / jnp.maximum(norms(coefficients), floor)
        is_judged = (space.size > _BETWEEN_CHECKS) & ~jnp.isnan(change)
        return _Window(space, coefficients, jnp.where(is_judged, change, np.inf))

    def unfinished(now: _Window) -> Array:
        has_room = now.space.size + _BETWEEN_CHECKS <= settings.vectors
        can_grow = has_room & (now.space.residual <= ACCEPTED_RESIDUAL)
        return can_grow & (now.change.max() > settings.tol)

    basis = jnp.zeros((settings.vectors + 1, unit.size))
    basis = basis.at[0].set(0 if settings.rough else unit.ravel())
    hessenberg = jnp.zeros((len(basis), settings.vectors))
    size = jnp.asarray(-int(settings.rough))
    space = _Space(basis, hessenberg, size, jnp.zeros(()), jnp.ones(()))
    nothing = jnp.zeros((len(elapsed), settings.vectors))
    return lax.while_loop(unfinished, grow, _Window(space, nothing, jnp.full(len(elapsed), np.inf)))


def _advance(shifted: Shifted, now: _March, times: Array, settings: KrylovSettings) -> _March:
    """Try one window. It ends on a requested time, if one is within reach."""
    ahead = jnp.where(times > now.time, times - now.time, np.inf)
    first = jnp.minimum(ahead.min(), now.longest)
    here = ahead <= jnp.minimum(_WINDOW * first, now.longest)
    duration = jnp.where(here, ahead, first).max()
    elapsed = jnp.append(jnp.where(here, ahead, duration), duration)
    # A front needs a larger shift than decay does, but a space reaches no further than size/σ.
    least = jnp.where(now.failures > 0, 3, 1) * _SHIFT
    shift = jnp.clip(_SHIFT * jnp.sqrt(duration / first), least, _MOST_SHIFT) / duration

    size = jnp.maximum(norms(now.x.ravel()), _UNDERFLOW)
    floor = jnp.maximum(_NEGLIGIBLE * now.largest, _UNDERFLOW) / size
    system = shifted(shift)
    space, coefficients, change = _window(system, shift, now.x / size, elapsed, floor, settings)
    values = (size * coefficients @ space.basis[:-1]).reshape(len(elapsed), *now.x.shape)
    sizes = size * norms(coefficients)
    largest = jnp.maximum(now.largest, jnp.where(here, sizes[:-1], 0).max())
    # An iteration's error acts as a change of σ times that in every rate.
    errors = now.lost + change + jnp.maximum(space.residual - _EXACT, 0) * shift * elapsed
    weighted = jnp.where(here, errors[:-1] * sizes[:-1], 0).max() / jnp.maximum(largest, _UNDERFLOW)
    found = Evolved(
        values=jnp.where(here.reshape(-1, *[1] * now.x.ndim), values[:-1], now.found.values),
        residual=jnp.maximum(now.found.residual, space.residual),
        rounding=jnp.maximum(now.found.rounding, system.rounding),
        truncation=jnp.maximum(now.found.truncation, weighted),
    )
    end = jnp.where(here.any(), jnp.where(here, times, 0).max(), now.time + duration)
    advanced = _March(values[-1], end, 1.5 * now.longest, now.failures, largest, errors[-1], found)
    shortened = now._replace(longest=duration / 3, failures=now.failures + 1)
    is_settled = (change.max() <= settings.tol) | (space.residual > ACCEPTED_RESIDUAL)
    return jax.tree.map(partial(jnp.where, is_settled), advanced, shortened)


def by_krylov(shifted: Shifted, start: Array, times: Array, settings: KrylovSettings) -> Evolved:
    """Return e^(−tA)·start at each of the positive `times`. It has no derivatives."""

    def unfinished(now: _March) -> Array:
        may_converge = (now.failures < _MOST_FAILURES) & (now.found.residual <= ACCEPTED_RESIDUAL)
        return may_converge & (now.time < times.max())

    zero = jnp.zeros(())
    nothing = Evolved(jnp.zeros((len(times), *start.shape)), zero, zero, zero)
    first = _March(start, zero, zero + np.inf, jnp.asarray(0), zero, zero, nothing)
    final = lax.while_loop(unfinished, lambda now: _advance(shifted, now, times, settings), first)
    residual = jnp.where(final.time < times.max(), np.inf, final.found.residual)
    return final.found._replace(residual=residual)

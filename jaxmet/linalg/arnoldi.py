"""The eigenvalues of A with the least real parts, by block Arnoldi on σ(σ + A)⁻¹ with restarts.

A block finds as many equal eigenvalues as it has vectors. Nothing here has a derivative.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmet.linalg import lapack
from jaxmet.linalg.implicit import ACCEPTED_RESIDUAL, LinearSystem
from jaxmet.linalg.norms import orthonormalised
from jaxmet.linalg.rounds import while_in_rounds
from jaxmet.linalg.schur import eigenpairs

_MOST_RESTARTS = 30
_STEPS_A_ROUND = 8
_LEAST_TOL = 1e-14
_NEAR = 0.03  # an eigenvalue this close to the last wanted one is wanted too


class Eigenpairs(NamedTuple):
    values: Array  # in order
    vectors: Array  # flat, along the first axis
    residual: Array


class _Space(NamedTuple):
    """The operator maps basis[j] to Σ_i projected[i, j]·basis[i]."""

    basis: Array
    projected: Array
    residual: Array  # the worst of its solves


class _Ritz(NamedTuple):
    values: Array
    coefficients: Array  # of each vector in the basis, as columns
    residual: Array


class _Search(NamedTuple):
    space: _Space
    ritz: _Ritz
    cycles: Array


def _ritz(space: _Space, shift: Array, count: int) -> _Ritz:
    size = space.projected.shape[1]
    images, coefficients = eigenpairs(space.projected[:size])
    values = shift / jnp.where(abs(images) > 1e-30, images, 1e-30) - shift
    # Images next to 0 are the stiff part of the spectrum, whatever their sign.
    order = jnp.argsort(
        abs(values.real) + 1e-4 * abs(values.imag) + 1e-7 * values.imag, stable=True
    )
    values, images, coefficients = values[order], images[order], coefficients[:, order]
    residuals = jnp.linalg.norm(space.projected[size:] @ coefficients, axis=0) / abs(images)
    last = values[count - 1]
    wanted = (np.arange(size) < count) | (abs(values - last) < _NEAR * abs(last))
    return _Ritz(values, coefficients, jnp.where(wanted, residuals, 0).max())


def _restarted(space: _Space, ritz: _Ritz, least: int) -> tuple[_Space, Array]:
    """The real part of the first Ritz vectors' span, and then the last block; its dimension."""
    total, size = space.projected.shape
    span = lapack.orthonormal(ritz.coefficients[:, :least])
    # A vector whose conjugate is left out lies only partly in the real span.
    outside, directions = lapack.eigh(jnp.eye(size) - (span @ span.conj().T).real)
    kept = (outside < 1e-12).sum()
    columns = directions * (np.arange(size) < kept)
    rows = jnp.pad(columns, ((0, total - size),) * 2)
    rows += (np.arange(total)[:, None] >= size) & (
        np.arange(total)[:, None] - size == np.arange(total) - kept
    )
    return _Space(rows.T @ space.basis, rows.T @ space.projected @ columns, space.residual), kept


def slowest(system: LinearSystem, shift: Array, starts: Array, count: int) -> Eigenpairs:
    """`system` is σ + A. The first `count` converge; one more follows for each of the `starts`."""
    block, shape = len(starts), starts.shape[1:]
    least = count + block + 4
    size = least + max(16, 8 * block)

    @jax.jit  # traced once for both platforms
    def extend(growing: tuple[Array, _Space]) -> tuple[Array, _Space]:
        j, space = growing
        solved = system.solve(space.basis[j].reshape(shape))
        unit, column, rest = orthonormalised(shift * solved.x.ravel(), space.basis)
        projected = space.projected.at[:, j].set(column.at[j + block].set(rest))
        residual = jnp.maximum(space.residual, solved.residual)
        return j + 1, _Space(space.basis.at[j + block].set(unit), projected, residual)

    def cycle(now: _Search) -> _Search:
        fresh = now.cycles == 0
        space, kept = lax.cond(
            fresh,
            lambda: (now.space, jnp.asarray(0)),
            lambda: _restarted(now.space, now.ritz, least),
        )
        fill = partial(while_in_rounds, lambda growing: growing[0] < size, extend, (kept, space))
        _, space = lax.platform_dependent(
            cpu=partial(fill, 1), default=partial(fill, _STEPS_A_ROUND)
        )
        return _Search(space, _ritz(space, shift, count), now.cycles + 1)

    def unfinished(now: _Search) -> Array:
        is_hopeful = (now.cycles < _MOST_RESTARTS) & (now.space.residual <= ACCEPTED_RESIDUAL)
        return is_hopeful & (now.ritz.residual > jnp.maximum(now.space.residual, _LEAST_TOL))

    def seed(j: Array, basis: Array) -> Array:
        return basis.at[j].set(orthonormalised(starts[j].ravel(), basis)[0])

    basis = lax.fori_loop(0, block, seed, jnp.zeros((size + block, starts[0].size)))
    empty = _Space(basis, jnp.zeros((len(basis), size)), jnp.zeros(()))
    unknown = _Ritz(
        jnp.zeros(size, complex), jnp.zeros((size, size), complex), jnp.full((), np.inf)
    )
    space, ritz, _ = lax.while_loop(unfinished, cycle, _Search(empty, unknown, jnp.asarray(0)))
    # One more application of the operator is free, and smooths what the norm does not see.
    images = (space.projected @ ritz.coefficients[:, : count + block]).T
    images /= jnp.linalg.norm(images, axis=1, keepdims=True) + 1e-300
    vectors = lax.complex(images.real @ space.basis, images.imag @ space.basis)
    residual = jnp.nan_to_num(jnp.maximum(space.residual, ritz.residual), nan=np.inf)
    return Eigenpairs(ritz.values[: count + block], vectors, residual)

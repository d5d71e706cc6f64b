"""All eigenpairs of a small matrix, by the shifted QR algorithm.

JAX's own `eig` does not export for CUDA: it calls LAPACK on the host, or a recent cuSOLVER.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmet.linalg import lapack
from jaxmet.linalg.rounds import while_in_rounds

_EPS = np.finfo(float).eps
_MOST_STEPS = 40  # for each eigenvalue, on average
_STEPS_A_ROUND = 24


class _Schur(NamedTuple):
    """The matrix is unitary·triangle·unitaryᴴ. The rows after `last` are finished."""

    triangle: Array
    unitary: Array
    last: Array
    steps: Array


def _wilkinson_shift(corner: Array) -> Array:
    """The eigenvalue of a 2×2 matrix that is nearer to its last entry."""
    half_gap = (corner[0, 0] - corner[1, 1]) / 2
    root = jnp.sqrt(half_gap**2 + corner[0, 1] * corner[1, 0])
    return corner[1, 1] + half_gap - jnp.where((half_gap.conj() * root).real > 0, root, -root)


def _schur(matrix: Array) -> _Schur:
    n, size = len(matrix), jnp.linalg.norm(matrix)
    index, identity = np.arange(n), jnp.eye(n, dtype=complex)

    def step(now: _Schur) -> _Schur:
        corner = lax.dynamic_slice(now.triangle, (now.last - 1,) * 2, (2, 2))
        # An occasional odd shift breaks a cycle.
        shift = _wilkinson_shift(corner) + (now.steps % 16 == 15) * (0.6 + 0.8j) * abs(corner[1, 0])
        active = (index[:, None] <= now.last) & (index <= now.last)
        turn = lapack.orthonormal(jnp.where(active, now.triangle - shift * identity, identity))
        triangle = turn.conj().T @ now.triangle @ turn
        is_open = abs(jnp.tril(triangle, -1)).max(1) > 2 * _EPS * size
        last = jnp.where(is_open & (index <= now.last), index, 0).max()
        return _Schur(triangle, now.unitary @ turn, last, now.steps + 1)

    def is_unfinished(now: _Schur) -> Array:
        return (now.last > 0) & (now.steps < _MOST_STEPS * n)

    first = _Schur(matrix.astype(complex), identity, jnp.asarray(n - 1), jnp.asarray(0))
    return while_in_rounds(is_unfinished, step, first, _STEPS_A_ROUND)


def eigenpairs(matrix: Array) -> tuple[Array, Array]:
    """The values, and unit vectors as columns. NaN if the iteration fails."""
    triangle, unitary, last, _ = _schur(matrix)
    n, values = len(matrix), jnp.diag(triangle)
    above, least_gap = jnp.triu(triangle, 1), 10 * _EPS * abs(values).max() + 1e-300

    def substitute(count: Array, vectors: Array) -> Array:
        row = n - 2 - count
        gaps = values - values[row]
        entries = above[row] @ vectors / jnp.where(abs(gaps) < least_gap, least_gap, gaps)
        vectors = vectors.at[row].set(jnp.where(np.arange(n) > row, entries, vectors[row]))
        return vectors / jnp.maximum(abs(vectors).max(0), 1)

    vectors = unitary @ lax.fori_loop(0, n - 1, substitute, jnp.eye(n, dtype=complex))
    return jnp.where(last == 0, values, jnp.nan), vectors / jnp.linalg.norm(vectors, axis=0)

"""Provide small dense operations: inverses, orthogonalisation, norms and Cholesky factors.

On a CPU, jaxlib's batched LAPACK kernels block a thread of XLA's pool while they wait for the
others. Once as many of them run together as there are cores, the program hangs for good. So here
`vmap` turns a LAPACK call into a loop on a CPU.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmet.special.arrays import magnitude
from jaxmet.tracing.looping import looped_on_cpu
from jaxmet.tracing.values import Numbers

_inverse = looped_on_cpu(jnp.linalg.inv)
orthonormal_basis = looped_on_cpu(lambda columns: jnp.linalg.qr(columns)[0])
eigh = looped_on_cpu(lambda matrix: tuple(jnp.linalg.eigh(matrix)))


@jax.custom_jvp
def matrix_inverse(matrix: Array) -> Array:
    return _inverse(matrix)


@matrix_inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    result = matrix_inverse(*primals)
    return result, -result @ tangents[0] @ result


def norms(rows: Array) -> Array:
    """Return the Euclidean norm along the last axis, without overflow or underflow."""
    size = abs(rows).max(-1, keepdims=True)
    return size[..., 0] * jnp.linalg.norm(rows / jnp.where(size > 0, size, 1), axis=-1)


def orthonormalised(vector: Array, basis: Array) -> tuple[Array, Array, Array]:
    """Orthogonalise v against the rows of the basis Q.

    Return the normalised remainder, or 0 if it is only rounding; the coefficients Q̄v; and the
    remainder's norm.
    """
    coefficients = jnp.zeros(len(basis))
    for _ in range(2):  # once leaves the rounding of what it has removed
        more = basis.conj() @ vector
        vector, coefficients = vector - more @ basis, coefficients + more
    rest = jnp.linalg.norm(vector)
    is_new = rest > 1e-14 * jnp.linalg.norm(coefficients)
    return jnp.where(is_new, vector / rest, 0), coefficients, jnp.where(is_new, rest, 0)


def cholesky(matrix: Sequence[Sequence[Numbers]]) -> list[list[Numbers]]:
    """Return the rows of the lower Cholesky factor of a small matrix whose entries are arrays.

    A semi-definite matrix passes; an indefinite one gets NaN on the diagonal.
    """
    jitter = 1e-12 * sum(magnitude(row[i]) for i, row in enumerate(matrix)) + 1e-300
    rows: list[list[Numbers]] = []
    with np.errstate(all="ignore"):
        for i, entries in enumerate(matrix):
            row: list[Numbers] = []
            for j, above in enumerate(rows):
                row.append((entries[j] - sum(a * b for a, b in zip(row, above))) / above[j])
            rows.append([*row, (entries[i] + jitter - sum(a * a for a in row)) ** 0.5])
    return rows

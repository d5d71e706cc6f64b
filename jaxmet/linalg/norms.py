"""Euclidean norms of vectors whose squares may leave the range of floats."""

import jax.numpy as jnp
from jax import Array


def norms(rows: Array) -> Array:
    """Along the last axis."""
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

"""Euclidean norms of vectors whose squares may leave the range of floats."""

import jax.numpy as jnp
from jax import Array


def norms(rows: Array) -> Array:
    """Along the last axis."""
    size = abs(rows).max(-1, keepdims=True)
    return size[..., 0] * jnp.linalg.norm(rows / jnp.where(size > 0, size, 1), axis=-1)

"""Linear interpolation between uniform grids on one box. Arrays hold interior nodes; the walls are zero."""

from math import ceil

import jax.numpy as jnp
from jax import Array


def _resample_axis(values: Array, axis: int, size: int) -> Array:
    """Each new node sums the old nodes under a hat as wide as the coarser of the two cells."""
    old = values.shape[axis]
    ratio = (old + 1) / (size + 1)
    reach = max(ratio, 1.0)
    position = jnp.arange(1, size + 1)[:, None] * ratio
    nodes = jnp.floor(position).astype(jnp.int32) + jnp.arange(
        1 - ceil(reach), ceil(reach) + 1, dtype=jnp.int32
    )
    weights = jnp.maximum(1 - abs(nodes - position) / reach, 0) / reach * ((nodes >= 1) & (nodes <= old))
    patches = jnp.take(values, nodes - 1, axis, mode="clip")
    return (patches * weights.reshape(weights.shape + (1,) * (values.ndim - axis - 1))).sum(axis + 1)


def resample(values: Array, shape: tuple[int, ...]) -> Array:
    """Interpolate to a finer grid, or average to a coarser one. The two are transposes, up to a factor."""
    for axis, size in enumerate(shape):
        values = _resample_axis(values, axis, size)
    return values

"""Linear interpolation between uniform grids on one box.

Arrays hold interior nodes; the walls are zero.
"""

from math import ceil

import jax.numpy as jnp
import numpy as np
from jax import Array


def _resample_axis(values: Array, axis: int, size: int) -> Array:
    """Each new node sums the old nodes under a hat as wide as the coarser of the two cells."""
    old = values.shape[axis]
    ratio = (old + 1) / (size + 1)
    reach = max(ratio, 1.0)
    position = jnp.arange(1, size + 1)[:, None] * ratio
    steps = jnp.arange(1 - ceil(reach), ceil(reach) + 1, dtype=jnp.int32)
    nodes = jnp.floor(position).astype(jnp.int32) + steps
    hat = jnp.maximum(1 - abs(nodes - position) / reach, 0) / reach
    weights = hat * ((nodes >= 1) & (nodes <= old))
    patches = jnp.take(values, nodes - 1, axis, mode="clip")
    weights = weights.reshape(weights.shape + (1,) * (values.ndim - axis - 1))
    return (patches * weights).sum(axis + 1)


def _resample_nested(values: Array, axis: int, size: int) -> Array:
    """The same where one grid's nodes are among the other's, by slices instead of gathers."""
    values = jnp.moveaxis(values, axis, 0)
    old, rest = len(values), values.shape[1:]
    padded = jnp.pad(values, [(1, 1)] + [(0, 0)] * len(rest))
    if size > old:
        ratio = (size + 1) // (old + 1)
        share = (np.arange(ratio) / ratio).reshape(-1, *[1] * len(rest))
        result = (padded[:-1, None] * (1 - share) + padded[1:, None] * share).reshape(-1, *rest)[1:]
    else:
        ratio = (old + 1) // (size + 1)
        cells = padded[:-1].reshape(-1, ratio, *rest)
        rising = [cells[:-1, k] * (k / ratio**2) for k in range(ratio)]
        falling = [cells[1:, k] * ((ratio - k) / ratio**2) for k in range(ratio)]
        result = jnp.asarray(sum(map(jnp.add, rising, falling)))
    return jnp.moveaxis(result, 0, axis)


def resample(values: Array, shape: tuple[int, ...]) -> Array:
    """Interpolate to a finer grid, or average to a coarser one.

    The two are transposes, up to a factor.
    """
    for axis, size in enumerate(shape):
        coarse, fine = sorted((size + 1, values.shape[axis] + 1))
        values = (_resample_axis if fine % coarse else _resample_nested)(values, axis, size)
    return values

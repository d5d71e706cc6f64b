"""Values between graded nodes, at the scheme's own order."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmet.graded.mapping import Mapping
from jaxmet.model.pytree import pytree
from jaxmet.special.stencils import BIASED, HALF_WIDTH, lagrange_weights, tensor_interpolate


def _spoilt(n: int) -> int:
    """The outermost nodes, whose small values the end of the grid lowers by several per cent."""
    return min(HALF_WIDTH, n // 24)


@pytree
@dataclass(frozen=True)
class GradedInterpolant:
    """Sixteen points in the grid's index, narrowing at the ends; a power law from the last sound node to the wall."""

    padded: Array  # the walls' values included
    mappings: tuple[Mapping, ...]
    volumes: tuple[Array, ...]  # each node's weight in an integral, for each axis

    def __call__(self, left: Array, right: Array) -> Array:
        positions = [m.index(jnp.log(a / b) / 2) for m, a, b in zip(self.mappings, left, right)]
        indices, weights, nearest = [], [], []
        for j, volume in zip(positions, self.volumes):
            n = len(volume)
            j = jnp.where(j < _spoilt(n), _spoilt(n), jnp.where(j > n - 1 - _spoilt(n), n - 1 - _spoilt(n), j))
            cell = jnp.clip(jnp.floor(j).astype(int), 0, n - 2)
            indices.append(jnp.clip(cell + np.array(BIASED), 0, n - 1) + 1)
            weights.append(lagrange_weights(j - cell, BIASED, jnp.minimum(cell + 1, n - 1 - cell)))
            nearest.append(cell + 1)
        value = tensor_interpolate(self.padded, indices, weights)
        for axis, j in enumerate(positions):
            value = self._towards_wall(value, axis, j, nearest)
        return value

    def _towards_wall(self, value: Array, axis: int, j: Array, nearest: list[Array]) -> Array:
        """u − wall falls by a fixed factor a node (1 where u jumps), read off nodes clear of the ghosts."""
        n = len(self.volumes[axis])
        depth = max(1, 2 * _spoilt(n))
        wall, outer, inner = (
            self.padded[(..., *nearest[:axis], jnp.where(j < n / 2, k, n + 1 - k), *nearest[axis + 1 :])]
            for k in (0, depth, 2 * depth)
        )
        falls = (abs(outer - wall) < abs(inner - wall)) & (outer != wall)
        factor = abs(jnp.where(falls, outer - wall, 1) / jnp.where(falls, inner - wall, 1))
        beyond = jnp.maximum(jnp.maximum(-j, j - (n - 1)) + _spoilt(n), 0)
        return jnp.where(beyond > 0, wall + (value - wall) * jnp.exp(jnp.log(factor) * beyond / depth), value)

    def mean(self) -> Array:
        values = self.padded
        for volume in self.volumes[::-1]:
            values = jnp.tensordot(values, jnp.pad(volume, 1), 1) / volume.sum()
        return values

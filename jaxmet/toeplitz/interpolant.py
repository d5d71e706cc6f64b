"""Values between the nodes of a uniform grid."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmet.model.pytree import pytree
from jaxmet.model.sides import Shares
from jaxmet.special.stencils import Stencil, sliding_stencil, tensor_interpolate


@pytree
@dataclass(frozen=True)
class UniformInterpolant:
    """Cubic, but linear wherever a cubic would reach a wall, where u may jump."""

    padded: Array  # the walls' values included
    inside: Array  # of the grid's shape in `padded`, false on the walls

    def __call__(self, place: Sequence[Shares]) -> Array:
        def stencils(points: int) -> list[Stencil]:
            axes = zip(place, self.inside.shape)
            return [sliding_stencil(own.left * (n - 1), n, min(points, n)) for own, n in axes]

        cubic, linear = stencils(4), stencils(2)
        smooth = self.inside[jnp.ix_(*(stencil.indices for stencil in cubic))].all()
        by_cubic = tensor_interpolate(self.padded, cubic)
        return jnp.where(smooth, by_cubic, tensor_interpolate(self.padded, linear))

    @property
    def nodal(self) -> Array:
        return jnp.where(self.inside, self.padded, 0)[(..., *(slice(1, -1),) * self.inside.ndim)]

    def with_values(self, change: Callable[[Array], Array]) -> Self:
        return replace(self, padded=change(self.padded))

    def mean(self) -> Array:
        """The nodes next to a wall of the box also stand for the half cell up to it."""
        ends = [1 + np.isin(np.arange(n), (1, n - 2)) / 2 for n in self.inside.shape]
        weights = self.inside * reduce(np.multiply.outer, ends)
        return jnp.tensordot(self.padded, weights, weights.ndim) / weights.sum()

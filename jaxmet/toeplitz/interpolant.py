"""Values between the nodes of a uniform grid."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxmet.model.pytree import pytree
from jaxmet.special.stencils import sliding_stencil, tensor_interpolate


@pytree
@dataclass(frozen=True)
class UniformInterpolant:
    """Cubic, but linear wherever a cubic would reach a wall, where u may jump."""

    padded: Array  # the walls' values included
    inside: Array  # of the grid's shape in `padded`, false on the walls

    def __call__(self, left: Array, right: Array) -> Array:
        sizes = self.inside.shape

        def stencils(points: int) -> list[list[Array]]:
            per_axis = [sliding_stencil(t * (n - 1), n, min(points, n)) for t, n in zip(left, sizes)]
            return [list(part) for part in zip(*per_axis)]

        cubic, linear = stencils(4), stencils(2)
        smooth = self.inside[jnp.ix_(*cubic[0])].all()
        return jnp.where(smooth, tensor_interpolate(self.padded, *cubic), tensor_interpolate(self.padded, *linear))

    def mean(self) -> Array:
        axes = tuple(range(-self.inside.ndim, 0))
        return jnp.where(self.inside, self.padded, 0).sum(axes) / self.inside.sum()

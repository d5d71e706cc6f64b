"""Block LU for a matrix on a 2D grid: dense along axis 0, with neighbours along axis 1."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmet.linalg import lapack


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LineLU:
    """For m lines of n nodes: factoring costs m·n³, each solve m·n².

    Arrays have the line as first axis.
    """

    inverses: Array
    below: Array  # the coupling of line j to line j−1
    above: Array

    def __call__(self, r: Array, transposed: bool = False) -> Array:
        below, above = self.below, self.above
        if transposed:
            below, above = jnp.roll(above, 1, 0), jnp.roll(below, -1, 0)

        def apply(inverse: Array, v: Array) -> Array:
            return (inverse * v[:, None]).sum(0) if transposed else (inverse * v).sum(1)

        def eliminate(previous: Array, line: tuple[Array, ...]) -> tuple[Array, Array]:
            inverse, coupling, rhs = line
            x = apply(inverse, rhs - coupling * previous)
            return x, x

        def substitute(following: Array, line: tuple[Array, ...]) -> tuple[Array, Array]:
            inverse, coupling, partial = line
            x = partial - apply(inverse, coupling * following)
            return x, x

        zero = jnp.zeros_like(r[:, 0])
        _, partial = lax.scan(eliminate, zero, (self.inverses, below, r.T))
        return lax.scan(substitute, zero, (self.inverses, above, partial), reverse=True)[1].T


def line_lu(
    block: Callable[[Array], Array], below: Array, above: Array, row_sizes: Array
) -> LineLU:
    """`block(j)` is line j's own matrix."""

    def factor(previous: Array, line: tuple[Array, ...]) -> tuple[Array, Array]:
        j, down, up, scale = line
        schur = block(j) - down[:, None] * previous * up
        inverse = lapack.inverse(schur * scale[:, None]) * scale
        return inverse, inverse

    lines = jnp.arange(len(below)), below, jnp.roll(above, 1, 0), 1 / row_sizes
    return LineLU(lax.scan(factor, jnp.zeros_like(block(jnp.asarray(0))), lines)[1], below, above)

"""Block LU for a matrix on a 2D grid: dense along axis 0, with neighbours along axis 1.

A CPU goes from line to line. Other platforms use cyclic reduction, which has no such loop.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmet.linalg import lapack
from jaxmet.linalg.implicit import apply_linear
from jaxmet.linalg.lapack import Result
from jaxmet.linalg.reduction import Round, reduction_rounds, solve_reduced


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LineLU:
    """For m lines of n nodes: factoring costs m·n³, each solve m·n².

    Arrays have the line as first axis.
    """

    inverses: Array
    below: Array  # the coupling of line j to line j−1
    above: Array
    rounds: list[Round]  # of the matrix with its rows scaled
    scales: Array

    def __call__(self, r: Array, transposed: bool = False) -> Array:
        by_lines = partial(self.by_lines, transposed=transposed)
        by_rounds = partial(self.by_rounds, transposed=transposed)
        return lax.platform_dependent(r, cpu=by_lines, default=by_rounds)

    @partial(jax.jit, static_argnames="transposed")
    def by_rounds(self, r: Array, transposed: bool) -> Array:
        return apply_linear(
            lambda b: solve_reduced(self.rounds, b.T * self.scales).T, r, transposed
        )

    def by_lines(self, r: Array, transposed: bool) -> Array:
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
            inverse, coupling, eliminated = line
            x = eliminated - apply(inverse, coupling * following)
            return x, x

        zero = jnp.zeros_like(r[:, 0])
        _, eliminated = lax.scan(eliminate, zero, (self.inverses, below, r.T))
        return lax.scan(substitute, zero, (self.inverses, above, eliminated), reverse=True)[1].T


@jax.jit
def scaled_rounds(blocks: Array, below: Array, above: Array, scales: Array) -> list[Round]:
    identity = jnp.eye(below.shape[1], dtype=blocks.dtype)
    couplings = below.at[0].set(0), above.at[-1].set(0)
    lower, upper = ((own * scales)[..., None] * identity for own in couplings)
    return reduction_rounds(lower, blocks * scales[..., None], upper)


def line_lu(
    block: Callable[[Array], Array], below: Array, above: Array, row_sizes: Array
) -> LineLU:
    """`block(j)` is line j's own matrix."""

    def factor(previous: Array, line: tuple[Array, ...]) -> tuple[Array, Array]:
        j, down, up, scale = line
        schur = block(j) - down[:, None] * previous * up
        inverse = lapack.inverse(schur * scale[:, None]) * scale
        return inverse, inverse

    numbers, scales = jnp.arange(len(below)), 1 / row_sizes

    def by_lines() -> Array:
        lines = numbers, below, jnp.roll(above, 1, 0), scales
        return lax.scan(factor, jnp.zeros_like(block(numbers[0])), lines)[1]

    def by_rounds() -> list[Round]:
        return scaled_rounds(jax.vmap(block)(numbers), below, above, scales)

    inverses = lax.platform_dependent(cpu=by_lines, default=partial(_unused, by_lines))
    rounds = lax.platform_dependent(cpu=partial(_unused, by_rounds), default=by_rounds)
    return LineLU(inverses, below, above, rounds, scales)


def _unused(compute: Callable[[], Result]) -> Result:
    """Zeros in place of what another platform computes. The compiler drops them."""
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(compute))

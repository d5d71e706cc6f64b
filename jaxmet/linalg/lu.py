"""Dense LU for matrices whose rows span many orders of magnitude."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Dense:
    entries: Array

    def __call__(self, x: Array) -> Array:
        return self.entries @ x


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ScaledLU:
    """P·diag(scale)·A = LU. Factoring costs n³, each solve n²."""

    factors: Array
    permutation: Array
    scale: Array

    def __call__(self, b: Array, transposed: bool = False) -> Array:
        def substitute(v: Array, lower: bool) -> Array:
            return lax.linalg.triangular_solve(
                self.factors, v, left_side=True, lower=lower, unit_diagonal=lower, transpose_a=transposed
            )

        if transposed:
            x = substitute(substitute(b[:, None], False), True)[:, 0]
            return jnp.zeros_like(x).at[self.permutation].set(x, unique_indices=True) * self.scale
        return substitute(substitute((b * self.scale)[self.permutation, None], True), False)[:, 0]

    def solve(self, matrix: Dense, b: Array, transposed: bool) -> tuple[Array, Array]:
        """The solution and its backward error in the scaled system."""
        x = self(b, transposed)
        if transposed:
            return x, abs(b - x @ matrix.entries).max() / (abs(x / self.scale).max() + abs(b).max())
        return x, abs((b - matrix(x)) * self.scale).max() / (abs(x).max() + abs(b * self.scale).max())


def scaled_lu(entries: Array) -> ScaledLU:
    entries = lax.stop_gradient(entries)
    scale = 1 / abs(entries).max(1)
    factors, _, permutation = lax.linalg.lu(entries * scale[:, None])
    return ScaledLU(factors, permutation, scale)

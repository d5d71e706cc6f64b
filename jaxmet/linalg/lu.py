"""Dense LU for matrices whose rows span many orders of magnitude."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmet.linalg.implicit import LinearSystem, rounding_bound


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Dense:
    entries: Array

    def __call__(self, x: Array, transposed: bool = False) -> Array:
        return x @ self.entries if transposed else self.entries @ x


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
            return x, abs(b - matrix(x, True)).max() / (abs(x / self.scale).max() + abs(b).max())
        return x, abs((b - matrix(x)) * self.scale).max() / (abs(x).max() + abs(b * self.scale).max())


def scaled_lu(entries: Array) -> tuple[ScaledLU, Array]:
    """The factors and their rounding bound. Where rounding leaves no digit, every solve is NaN."""
    entries = lax.stop_gradient(entries)
    sizes = abs(entries).max(1)
    factors, _, permutation = lax.linalg.lu(entries * (1 / sizes)[:, None])
    rounding = rounding_bound(ScaledLU(factors, permutation, 1 / sizes), sizes.astype(entries.dtype))
    return ScaledLU(factors, permutation, jnp.where(rounding < 0.1, 1 / sizes, jnp.nan)), rounding


def dense_system(entries: Array) -> LinearSystem:
    return LinearSystem(Dense(entries), *scaled_lu(entries))

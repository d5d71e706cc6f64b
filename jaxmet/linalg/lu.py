"""Dense LU for matrices whose rows span many orders of magnitude.

The transpose is factored. Its pivots compare entries within one row, so the rows need no scaling, and it is
already in LAPACK's column order.
"""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmet.linalg.implicit import LinearSystem, rounding_bound
from jaxmet.linalg.lapack import looped_on_cpu


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Dense:
    entries: Array

    def __call__(self, x: Array, transposed: bool = False) -> Array:
        return x @ self.entries if transposed else self.entries @ x


@looped_on_cpu
def _factor(entries: Array) -> tuple[Array, Array]:
    factors, _, permutation = lax.linalg.lu(entries.T)
    return factors.T, permutation


def _substitute(factors: Array, b: Array, transposed: bool) -> Array:
    x = b[:, None]
    for lower in (True, False) if transposed else (False, True):
        x = lax.linalg.triangular_solve(
            factors.T, x, left_side=True, lower=lower, unit_diagonal=lower, transpose_a=not transposed
        )
    return x[:, 0]


_SUBSTITUTE = {flag: looped_on_cpu(partial(_substitute, transposed=flag)) for flag in (False, True)}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LU:
    """Factoring costs n³, each solve n²."""

    factors: Array
    permutation: Array
    row_sizes: Array
    regular: Array  # false where rounding leaves no digit: every solve is then NaN

    def __call__(self, b: Array, transposed: bool = False) -> Array:
        x = _SUBSTITUTE[transposed](self.factors, b[self.permutation] if transposed else b)
        return jnp.where(self.regular, x if transposed else x[jnp.argsort(self.permutation)], jnp.nan)

    def solve(self, matrix: Dense, b: Array, transposed: bool) -> tuple[Array, Array]:
        """The solution and its backward error, with every row scaled to size 1."""
        x = self(b, transposed)
        row, column = (1.0, self.row_sizes) if transposed else (self.row_sizes, 1.0)
        return x, abs((b - matrix(x, transposed)) / row).max() / (abs(x * column) + abs(b / row)).max()


def factor(entries: Array) -> tuple[LU, Array]:
    """The factors and their rounding bound."""
    entries = lax.stop_gradient(entries)
    parts = *_factor(entries), abs(entries).max(1)
    rounding = rounding_bound(LU(*parts, jnp.array(True)), parts[-1].astype(entries.dtype))
    return LU(*parts, rounding < 0.1), rounding


def dense_system(entries: Array) -> LinearSystem:
    return LinearSystem(Dense(entries), *factor(entries))

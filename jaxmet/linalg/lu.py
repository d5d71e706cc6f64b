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

_EXACT_ENOUGH = 1e-12
_MOST_REFINEMENTS = 30


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rates:
    """(Ax)_i = loss_i·x_i − Σ_j rates_ij (x_j − x_i).

    A row's sum, `loss`, may be far below the rounding of its diagonal. In this form it keeps all of its digits.
    """

    rates: Array
    loss: Array

    def __call__(self, x: Array, transposed: bool = False) -> Array:
        if transposed:
            flows = x[:, None] * self.rates
            net, sizes = (flows - flows.T).sum(1), lax.stop_gradient(abs(flows).sum(1)) + 1e-300
            net = lax.optimization_barrier(net)  # or XLA sums the flows afresh, with other rounding
            return self.loss * x + (net - net.sum() * (sizes / sizes.sum()))  # net flows sum to 0 but for rounding
        return self.loss * x - (self.rates * (x - x[:, None])).sum(1)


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
    rounding: Array  # a bound on the relative error of a solve

    def __call__(self, b: Array, transposed: bool = False) -> Array:
        """NaN where rounding leaves no digit."""
        x = _SUBSTITUTE[transposed](self.factors, b[self.permutation] if transposed else b)
        return jnp.where(self.rounding < 1, x if transposed else x[jnp.argsort(self.permutation)], jnp.nan)

    def solve(self, matrix: Rates, b: Array, transposed: bool) -> tuple[Array, Array]:
        """Refines while that gains digits. The residual is the last correction, or the bound if none is needed."""

        def refine(state: tuple[Array, ...]) -> tuple[Array, ...]:
            x, change, _, count = state
            step = self(b - matrix(x, transposed), transposed)
            return (x + step, abs(step).max() / abs(x + step).max(), jnp.where(count < 2, jnp.inf, change), count + 1)

        def gaining(state: tuple[Array, ...]) -> Array:
            _, change, previous, count = state
            wanted = (count == 0) | ((change > _EXACT_ENOUGH / 100) & (self.rounding > _EXACT_ENOUGH))
            return wanted & (change <= previous / 2) & (count < _MOST_REFINEMENTS)

        start: tuple[Array, ...] = jnp.zeros_like(b), jnp.ones(()), jnp.full((), jnp.inf), jnp.asarray(0)
        x, change, _, count = lax.while_loop(gaining, refine, start)
        return x, jnp.where(count == 1, self.rounding, change)


def factor(entries: Array) -> LU:
    entries = lax.stop_gradient(entries)
    factors, permutation = _factor(entries)
    unjudged = LU(factors, permutation, jnp.zeros(()))
    return LU(factors, permutation, rounding_bound(unjudged, abs(entries).max(1).astype(entries.dtype)))


def dense_system(rates: Array, loss: Array) -> LinearSystem:
    """For a matrix of `Rates`, whose diagonal is ignored. Refinement leaves no rounding beyond the residual."""
    diagonal = jnp.eye(len(rates), dtype=bool)
    rates = jnp.where(diagonal, 0, rates)
    inverse = factor(jnp.where(diagonal, (loss + rates.sum(1))[:, None], -rates))
    return LinearSystem(Rates(rates, loss), inverse, jnp.zeros(()))

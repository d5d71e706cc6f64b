"""Dense LU for matrices whose rows span many orders of magnitude.

The transpose is factored. Its pivots compare entries within one row, so the rows need no scaling,
and it is already in LAPACK's column order.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmet.linalg.implicit import LinearSystem, Matrix, Solved, rounding_bound
from jaxmet.linalg.lapack import looped_on_cpu

_EXACT_ENOUGH = 1e-12
_MOST_REFINEMENTS = 30


class _Progress(NamedTuple):
    x: Array
    change: Array  # the relative size of the last correction
    previous: Array  # and of the one before
    solves: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rates:
    """(Ax)_i = loss_i·x_i − Σ_j rates_ij (x_j − x_i).

    A row's sum, `loss`, may be far below the rounding of its diagonal. In this form it keeps all of
    its digits.
    """

    rates: Array
    loss: Array

    def __call__(self, x: Array, transposed: bool = False) -> Array:
        if transposed:
            flows = x[:, None] * self.rates
            net, sizes = (flows - flows.T).sum(1), lax.stop_gradient(abs(flows).sum(1)) + 1e-300
            net = lax.optimization_barrier(net)  # or XLA sums the flows afresh, with other rounding
            return self.loss * x + (
                net - net.sum() * (sizes / sizes.sum())
            )  # net flows sum to 0 but for rounding
        return self.loss * x - (self.rates * (x - x[:, None])).sum(1)


@looped_on_cpu
def _factor(entries: Array) -> tuple[Array, Array]:
    factors, _, permutation = lax.linalg.lu(entries.T)
    return factors.T, permutation


def _substitute(factors: Array, b: Array, transposed: bool) -> Array:
    x = b[:, None]
    for lower in (True, False) if transposed else (False, True):
        x = lax.linalg.triangular_solve(
            factors.T,
            x,
            left_side=True,
            lower=lower,
            unit_diagonal=lower,
            transpose_a=not transposed,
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
        return jnp.where(
            self.rounding < 1, x if transposed else x[jnp.argsort(self.permutation)], jnp.nan
        )

    def solve(self, matrix: Matrix, b: Array, transposed: bool) -> Solved:
        """Refines while that gains digits.

        The residual is the last correction, or the bound on rounding if none is needed.
        """

        def refine(now: _Progress) -> _Progress:
            step = self(b - matrix(now.x, transposed), transposed)
            x = now.x + step
            previous = jnp.where(now.solves < 2, jnp.inf, now.change)
            return _Progress(x, abs(step).max() / abs(x).max(), previous, now.solves + 1)

        def gaining(now: _Progress) -> Array:
            inexact = (now.change > _EXACT_ENOUGH / 100) & (self.rounding > _EXACT_ENOUGH)
            wanted = (now.solves == 0) | inexact
            return wanted & (now.change <= now.previous / 2) & (now.solves < _MOST_REFINEMENTS)

        start = _Progress(jnp.zeros_like(b), jnp.ones(()), jnp.full((), jnp.inf), jnp.asarray(0))
        final = lax.while_loop(gaining, refine, start)
        return Solved(final.x, jnp.where(final.solves == 1, self.rounding, final.change))


def factor(entries: Array) -> LU:
    entries = lax.stop_gradient(entries)
    factors, permutation = _factor(entries)
    unjudged = LU(factors, permutation, jnp.zeros(()))
    return LU(
        factors, permutation, rounding_bound(unjudged, abs(entries).max(1).astype(entries.dtype))
    )


def dense_system(rates: Array, loss: Array) -> LinearSystem:
    """For a matrix of `Rates`, whose diagonal is ignored.

    Refinement leaves no rounding beyond the residual.
    """
    diagonal = jnp.eye(len(rates), dtype=bool)
    rates = jnp.where(diagonal, 0, rates)
    inverse = factor(jnp.where(diagonal, (loss + rates.sum(1))[:, None], -rates))
    return LinearSystem(Rates(rates, loss), inverse, jnp.zeros(()))

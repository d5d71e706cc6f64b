"""Solve tridiagonal systems along the first axis, and block tridiagonal ones on a 2D grid.

The blocks are dense along axis 0, and coupled by three points along axis 1. Block LU goes through
the lines in turn.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmet.linalg.dense import matrix_inverse
from jaxmet.tracing.looping import looped_on_cpu
from jaxmet.tracing.pytree import pytree

# From here on a CPU runs the loops below faster than LAPACK, which repays compiling them.
_LARGE = 50_000


def _as_batch(lower: Array, middle: Array, upper: Array, b: Array) -> Array:
    """Solve each line as one of a batch of systems, which a GPU keeps in its fast memory."""
    lower, middle, upper, b = (jnp.moveaxis(part, 0, -1) for part in (lower, middle, upper, b))
    x = lax.linalg.tridiagonal_solve(lower, middle, upper, b[..., None])
    return jnp.moveaxis(x[..., 0], -1, 0)


def _joined(lower: Array, middle: Array, upper: Array, b: Array) -> Array:
    """Solve all lines, joined end to end, as one system."""
    x = _as_batch(*(jnp.moveaxis(part, 0, -1).ravel() for part in (lower, middle, upper, b)))
    return jnp.moveaxis(x.reshape(*b.shape[1:], -1), -1, 0)


class _Reduced(NamedTuple):
    """After elimination, a row reads x[i] + upper·x[i+1] = b."""

    upper: Array
    b: Array


def _by_thomas(lower: Array, middle: Array, upper: Array, b: Array) -> Array:
    """Solve all lines at once, by elimination without pivoting and back substitution."""

    def eliminate(above: _Reduced, row: tuple[Array, ...]) -> tuple[_Reduced, _Reduced]:
        row_lower, row_middle, row_upper, row_b = row
        pivot = row_middle - row_lower * above.upper
        reduced = _Reduced(row_upper / pivot, (row_b - row_lower * above.b) / pivot)
        return reduced, reduced

    def substitute(below: Array, row: _Reduced) -> tuple[Array, Array]:
        x = row.b - row.upper * below
        return x, x

    zero = jnp.zeros_like(b[0])
    _, rows = lax.scan(eliminate, _Reduced(zero, zero), (lower, middle, upper, b))
    _, x = lax.scan(substitute, zero, rows, reverse=True)
    return x


_small, _large = (looped_on_cpu(_as_batch, on_cpu=solve) for solve in (_joined, _by_thomas))


def solve_tridiagonal(lower: Array, middle: Array, upper: Array, b: Array) -> Array:
    """Solve lower[i]·x[i−1] + middle[i]·x[i] + upper[i]·x[i+1] = b[i], for a dominant diagonal.

    lower[0] and upper[−1] must be 0.
    """
    return (_small if b.size < _LARGE else _large)(lower, middle, upper, b)


@pytree
class LineLU:
    """These factors of m lines of n nodes cost m·n³, and each solve with them m·n².

    Arrays have the line as first axis.
    """

    inverses: Array
    below: Array  # the coupling of line j to line j−1
    above: Array

    def __call__(self, r: Array, transposed: bool = False) -> Array:
        """Solve by forward elimination and back substitution through the lines."""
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


def line_lu(
    block: Callable[[Array], Array], below: Array, above: Array, row_sizes: Array
) -> LineLU:
    """Factor the matrix whose line j has its own matrix `block(j)`."""

    def factor(previous: Array, line: tuple[Array, ...]) -> tuple[Array, Array]:
        """Invert one line's Schur complement, with its rows scaled."""
        j, down, up, scale = line
        schur = block(j) - down[:, None] * previous * up
        inverse = matrix_inverse(schur * scale[:, None]) * scale
        return inverse, inverse

    numbers = jnp.arange(len(below))
    lines = numbers, below, jnp.roll(above, 1, 0), 1 / row_sizes
    _, inverses = lax.scan(factor, jnp.zeros_like(block(numbers[0])), lines)
    return LineLU(inverses, below, above)

"""Solve tridiagonal systems along the first axis, and block tridiagonal ones on a 2D grid.

The blocks are dense along axis 0, and coupled by three points along axis 1. A CPU uses block LU,
which goes through the m lines in turn. Other platforms use block cyclic reduction: log m rounds of
batched products, for six times the arithmetic and five times the memory.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmet.linalg.dense import matrix_inverse
from jaxmet.linalg.implicit import apply_linear
from jaxmet.tracing.looping import looped_on_cpu
from jaxmet.tracing.pytree import pytree
from jaxmet.tracing.stages import Result

# From here on a CPU runs the loops below faster than LAPACK, which repays compiling them.
_LARGE = 50_000


def _by_library(lower: Array, middle: Array, upper: Array, b: Array) -> Array:
    """Solve all lines, joined end to end, as one system."""
    parts = lower, middle, upper, b
    lower, middle, upper, flat = (jnp.moveaxis(part, 0, -1).ravel() for part in parts)
    x = lax.linalg.tridiagonal_solve(lower, middle, upper, flat[:, None])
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


_small, _large = looped_on_cpu(_by_library), looped_on_cpu(_by_library, on_cpu=_by_thomas)


def solve_tridiagonal(lower: Array, middle: Array, upper: Array, b: Array) -> Array:
    """Solve lower[i]·x[i−1] + middle[i]·x[i] + upper[i]·x[i+1] = b[i], for a dominant diagonal."""
    row = jnp.arange(len(b)).reshape(-1, *[1] * (b.ndim - 1))
    lower, upper = jnp.where(row == 0, 0, lower), jnp.where(row == len(b) - 1, 0, upper)
    return (_small if b.size < _LARGE else _large)(lower, middle, upper, b)


class Round(NamedTuple):
    """One round eliminates every other one of an odd number of block rows, with both ends."""

    inverses: Array  # of their diagonal blocks
    below: Array  # of all rows
    above: Array


def _odd(blocks: Array, filler: Array) -> Array:
    """Append the filler if the number of blocks is even."""
    return blocks if len(blocks) % 2 else jnp.concatenate([blocks, filler[None]])


def _times(blocks: Array, vectors: Array) -> Array:
    """Multiply each block by its vector."""
    return jnp.einsum("lij,lj->li", blocks, vectors)


def reduction_rounds(below: Array, diagonal: Array, above: Array) -> list[Round]:
    """Factor a block tridiagonal matrix by cyclic reduction. below[0] and above[−1] must be 0."""
    rounds: list[Round] = []
    identity = jnp.eye(diagonal.shape[-1], dtype=diagonal.dtype)
    while len(diagonal):
        below, above = _odd(below, 0 * identity), _odd(above, 0 * identity)
        diagonal = _odd(diagonal, identity)
        inverses = jax.vmap(matrix_inverse)(diagonal[::2])
        rounds.append(Round(inverses, below, above))
        before, after = below[1::2] @ inverses[:-1], above[1::2] @ inverses[1:]
        diagonal = diagonal[1::2] - before @ above[:-1:2] - after @ below[2::2]
        below, above = -before @ below[:-1:2], -after @ above[2::2]
    return rounds


def solve_reduced(rounds: list[Round], b: Array) -> Array:
    """Solve with the factors of cyclic reduction. b is over (block row, entry)."""
    if not rounds:
        return b
    (inverses, below, above), count = rounds[0], len(b)
    b = _odd(b, jnp.zeros_like(b[0]))
    alone = _times(inverses, b[::2])
    reduced = b[1::2] - _times(below[1::2], alone[:-1]) - _times(above[1::2], alone[1:])
    kept = jnp.pad(solve_reduced(rounds[1:], reduced), ((1, 1), (0, 0)))
    coupled = _times(below[::2], kept[:-1]) + _times(above[::2], kept[1:])
    eliminated = alone - _times(inverses, coupled)
    return jnp.stack([eliminated, kept[1:]], 1).reshape(-1, b.shape[1])[:count]


@pytree
class LineLU:
    """These factors of m lines of n nodes cost m·n³, and each solve with them m·n².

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
        """Solve with the factors of cyclic reduction."""
        return apply_linear(
            lambda b: solve_reduced(self.rounds, b.T * self.scales).T, r, transposed
        )

    def by_lines(self, r: Array, transposed: bool) -> Array:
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


@jax.jit
def scaled_rounds(blocks: Array, below: Array, above: Array, scales: Array) -> list[Round]:
    """Scale the rows, and factor by cyclic reduction."""
    identity = jnp.eye(below.shape[1], dtype=blocks.dtype)
    couplings = below.at[0].set(0), above.at[-1].set(0)
    lower, upper = ((coupling * scales)[..., None] * identity for coupling in couplings)
    return reduction_rounds(lower, blocks * scales[..., None], upper)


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
    """Return zeros in place of what another platform computes. The compiler drops them."""
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(compute))

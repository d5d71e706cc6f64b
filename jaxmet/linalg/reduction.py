"""Block cyclic reduction of a block tridiagonal matrix.

It takes log m rounds of batched products, where block LU takes m in sequence, for about six times
the arithmetic and five times the memory.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmet.linalg import lapack


class Round(NamedTuple):
    """It eliminates every other one of an odd number of block rows, the first and last included."""

    inverses: Array  # of their diagonal blocks
    below: Array  # of all rows
    above: Array


def _odd(blocks: Array, filler: Array) -> Array:
    return blocks if len(blocks) % 2 else jnp.concatenate([blocks, filler[None]])


def _times(blocks: Array, vectors: Array) -> Array:
    return jnp.einsum("lij,lj->li", blocks, vectors)


def reduction_rounds(below: Array, diagonal: Array, above: Array) -> list[Round]:
    """below[0] and above[−1] must be zero."""
    rounds: list[Round] = []
    identity = jnp.eye(diagonal.shape[-1], dtype=diagonal.dtype)
    while len(diagonal):
        below, above = _odd(below, 0 * identity), _odd(above, 0 * identity)
        diagonal = _odd(diagonal, identity)
        inverses = jax.vmap(lapack.inverse)(diagonal[::2])
        rounds.append(Round(inverses, below, above))
        before, after = below[1::2] @ inverses[:-1], above[1::2] @ inverses[1:]
        diagonal = diagonal[1::2] - before @ above[:-1:2] - after @ below[2::2]
        below, above = -before @ below[:-1:2], -after @ above[2::2]
    return rounds


def solve_reduced(rounds: list[Round], b: Array) -> Array:
    """b is over (block row, entry)."""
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

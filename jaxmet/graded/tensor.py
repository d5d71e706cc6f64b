"""The matrix of (killing − L) on a graded 2D grid, as products with each axis's matrices, and its
preconditioner.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmet.linalg.implicit import apply_linear
from jaxmet.linalg.lines import LineLU, line_lu
from jaxmet.model.pytree import pytree, static
from jaxmet.model.sides import Reflects
from jaxmet.special.arrays import Numbers


class CrossTerm(NamedTuple):
    rate: Numbers  # d₁₂
    first: Array  # the centred derivative along each axis
    second: Array


@pytree
@dataclass(frozen=True)
class TensorMatrix:
    """Each tuple runs over the two axes. One product costs O(n³)."""

    jumps: tuple[Array, ...]  # one matrix, or with an amplitude one for each line
    # The matrices of u′ for a rightward drift, −u′ for a leftward one, and ½u″.
    stencils: tuple[Array, ...]
    factors: tuple[Array, ...]  # what multiplies each of those at each node
    cross: CrossTerm | None
    killing: Numbers
    widths: tuple[Numbers, ...]
    sheltered: Numbers  # along axis 1, the nodes that crowd at a reflecting wall
    reflects: tuple[Reflects, ...] = static()

    def generator(self, padded: Array) -> Array:
        """L, on values that include the walls."""
        result = jnp.zeros_like(padded[1:-1, 1:-1])
        for axis, u in enumerate((padded[:, 1:-1], padded[1:-1].T)):
            jumps, factors = self.jumps[axis], self.factors[axis].swapaxes(1, 1 + axis)
            part = jumps @ u if jumps.ndim == 2 else jnp.einsum("lij,jl->il", jumps, u)
            result += (part + sum(factors * (self.stencils[axis] @ u))).swapaxes(0, axis)
        if self.cross is not None:
            result += self.cross.rate * (self.cross.first @ padded @ self.cross.second.T)
        return result

    def __call__(self, u: Array, transposed: bool = False) -> Array:
        return apply_linear(
            lambda v: self.killing * v - self.generator(jnp.pad(v, 1)), u, transposed
        )


def _neighbours(matrix: TensorMatrix, axis: int) -> tuple[Array, Array]:
    """The rates up and down an axis of first-order drift and second-order diffusion."""
    forward, backward, diffusion = matrix.factors[axis]
    width = jnp.expand_dims(matrix.widths[axis], 1 - axis)
    spread = diffusion / (2 * width**2)
    return forward / width + spread, backward / width + spread


def _jump_diagonal(matrix: TensorMatrix, axis: int, offset: int) -> Array:
    """The rate of the jump of `offset` nodes along an axis, at every node."""
    diagonal = jnp.diagonal(matrix.jumps[axis], 1 + offset, -2, -1)
    values = jnp.atleast_2d(diagonal)[:, : len(matrix.widths[axis])]
    return values if axis else values.T


def _stopped(up: Array, down: Array, reflects: Reflects) -> Array:
    """Of rates along the first axis, those that would pass a reflecting wall."""
    node = np.arange(len(up))[:, None]
    return (reflects.left & (node == 0)) * down + (reflects.right & (node == len(up) - 1)) * up


def _jumps_across_lines(matrix: TensorMatrix) -> tuple[Array, Array]:
    """The jumps along axis 1, as rates to the neighbours. The rest of them counts as a loss."""
    total = -_jump_diagonal(matrix, 1, 0)
    above, below = _jump_diagonal(matrix, 1, 1), _jump_diagonal(matrix, 1, -1)
    # Jumps far shorter than a cell act as a high-order u″, whose neighbours outweigh its diagonal.
    both = abs(above) + abs(below)
    share = jnp.where(both > total, total / both, 1.0)
    # Nothing is lost next to a reflecting wall.
    above = jnp.where(matrix.sheltered, total / 2, share * above)
    return above, jnp.where(matrix.sheltered, total / 2, share * below)


def line_preconditioner(matrix: TensorMatrix) -> tuple[LineLU, Array]:
    """Block LU of all jumps along axis 0 and the neighbours along axis 1; and each row's size."""
    up, down = _neighbours(matrix, 0)
    above, below = _neighbours(matrix, 1)
    diagonal = matrix.killing + up + down + above + below - _jump_diagonal(matrix, 1, 0)
    jump_above, jump_below = _jumps_across_lines(matrix)
    above, below = (above + jump_above).T, (below + jump_below).T
    diagonal -= (
        _stopped(up, down, matrix.reflects[0]) + _stopped(above, below, matrix.reflects[1]).T
    )
    sizes = abs(diagonal - _jump_diagonal(matrix, 0, 0))
    jumps, n = matrix.jumps[0][..., 1:-1], len(diagonal)

    def block(j: Array) -> Array:
        neighbours = jnp.eye(n, k=1) * up[:, j, None] + jnp.eye(n, k=-1) * down[:, j, None]
        along_line = jumps if jumps.ndim == 2 else jumps[j]
        return jnp.eye(n) * diagonal[:, j, None] - neighbours - along_line

    return line_lu(block, -below, -above, sizes.T), sizes.astype(diagonal.dtype)

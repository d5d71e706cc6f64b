"""killing − L on a graded 2D grid, as products with each axis's matrices; its preconditioner."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmet.graded.ends import Closed
from jaxmet.linalg.implicit import apply_linear
from jaxmet.linalg.lines import LineLU, line_lu
from jaxmet.model.pytree import pytree, static
from jaxmet.model.sides import Ends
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
    reflects: tuple[Ends, ...] = static()
    closures: tuple[Closed | None, ...] = (None, None)

    def on_lines(self, axis: int) -> Array:
        """The generator along each line of an axis, over (line, node, node or wall)."""
        factors = jnp.moveaxis(self.factors[axis], 1 + axis, -1)
        return self.jumps[axis] + sum(factors[..., None] * self.stencils[axis][:, None])

    def _along(self, axis: int, padded: Array) -> Array:
        """One axis's part of L, for values over (node or wall, line)."""
        closed, u = self.closures[axis], padded[1:-1]
        if closed is not None:  # the walls' columns then add only what is taken back below
            walls, padded = padded[np.array([0, -1])], jnp.pad(u, ((1, 1), (0, 0)), mode="edge")
        jumps, factors = self.jumps[axis], self.factors[axis].swapaxes(1, 1 + axis)
        result = jumps @ padded if jumps.ndim == 2 else jnp.einsum("lij,jl->il", jumps, padded)
        result += sum(factors * (self.stencils[axis] @ padded))
        if closed is None:
            return result
        last = u[np.array([0, -1])]
        changes = (closed.to_last - closed.passing) * (last[..., None] - u.T)
        changes += closed.to_wall * (walls[..., None] - u.T) - closed.lost * u.T
        return result + changes.sum(0).T

    def generator(self, padded: Array) -> Array:
        """L, on values that include the walls."""
        result = self._along(0, padded[:, 1:-1]) + self._along(1, padded[1:-1].T).T
        if self.cross is not None:
            result += self.cross.rate * (self.cross.first @ padded @ self.cross.second.T)
        return result

    def __call__(self, u: Array, transposed: bool = False) -> Array:
        def product(v: Array) -> Array:
            return self.killing * v - self.generator(jnp.pad(v, 1))

        return apply_linear(product, u, transposed)


def _neighbours(matrix: TensorMatrix, axis: int) -> tuple[Array, Array]:
    """The rates up and down an axis of first-order drift and second-order diffusion."""
    forward, backward, diffusion = matrix.factors[axis]
    width = jnp.expand_dims(matrix.widths[axis], 1 - axis)
    # What both speeds share only damps the shortest waves.
    spread = diffusion / (2 * width**2) - jnp.minimum(forward, backward) / width
    return forward / width + spread, backward / width + spread


def _jump_diagonal(matrix: TensorMatrix, axis: int, offset: int) -> Array:
    """The rate of the jump of `offset` nodes along an axis, at every node."""
    diagonal = jnp.diagonal(matrix.jumps[axis], 1 + offset, -2, -1)
    values = jnp.atleast_2d(diagonal)[:, : len(matrix.widths[axis])]
    return values if axis else values.T


def _stopped(matrix: TensorMatrix, axis: int, up: Array, down: Array) -> Array:
    """Of the rates along an axis, over (node, line), those that would pass an end that holds."""
    node, closed = np.arange(len(up))[:, None], matrix.closures[axis]
    left, right = map(jnp.asarray, matrix.reflects[axis])
    if closed is not None:
        left |= closed.to_last[0, :, 0] != 0
        right |= closed.to_last[1, :, -1] != 0
    return (left & (node == 0)) * down + (right & (node == len(up) - 1)) * up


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
    diagonal -= _stopped(matrix, 0, up, down) + _stopped(matrix, 1, above, below).T
    sizes = abs(diagonal - _jump_diagonal(matrix, 0, 0))
    jumps, n = matrix.jumps[0][..., 1:-1], len(diagonal)

    def block(j: Array) -> Array:
        neighbours = jnp.eye(n, k=1) * up[:, j, None] + jnp.eye(n, k=-1) * down[:, j, None]
        along_line = jumps if jumps.ndim == 2 else jumps[j]
        return jnp.eye(n) * diagonal[:, j, None] - neighbours - along_line

    return line_lu(block, -below, -above, sizes.T), sizes.astype(diagonal.dtype)

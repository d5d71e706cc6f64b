"""Apply killing − L on one uniform grid, as convolutions plus a stencil. No matrix is formed."""

from dataclasses import replace
from itertools import combinations

import jax
import jax.numpy as jnp
from jax import Array

from jaxmet.linalg.convolution import Convolution
from jaxmet.linalg.implicit import apply_linear
from jaxmet.linalg.tridiagonal import solve_tridiagonal
from jaxmet.tracing.pytree import pytree
from jaxmet.tracing.values import Numbers


def _moved(padded: Array, steps: dict[int, int]) -> Array:
    """Return the interior, moved by `steps[axis]` nodes."""
    moves = [steps.get(axis, 0) for axis in range(padded.ndim)]
    return padded[tuple(slice(1 + move, n - 1 + move) for move, n in zip(moves, padded.shape))]


@pytree
class GridMatrix:
    convolutions: tuple[Convolution, ...]
    gains: tuple[Numbers, ...]  # each convolution's row factor, σ^α
    up: tuple[Numbers, ...]  # the rate to the next node along each axis
    down: tuple[Numbers, ...]
    cross: tuple[Numbers, ...]  # d_ij / (4 h_i h_j)
    loss: Numbers  # the rate of all longer jumps, plus killing
    inside: Numbers | None
    # Next to a mask's edge, the matrix acts on kept·u: part of such a node's cell lies outside.
    kept: Numbers | None = None

    @property
    def diagonal(self) -> Numbers:
        return self.loss + sum(self.up) + sum(self.down)

    def shifted(self, shift: Array | float) -> "GridMatrix":
        """Return the matrix plus a multiple of the identity."""
        return replace(self, loss=self.loss + (shift if self.kept is None else shift / self.kept))

    def masked(self, u: Numbers) -> Array:
        return jnp.asarray(u) if self.inside is None else jnp.where(self.inside, u, 0)

    def stencil(self, padded: Array) -> Array:
        """Apply the neighbours' part of L to values that include the walls.

        Differences come first, to keep digits.
        """
        u = _moved(padded, {})
        result = jnp.zeros_like(u)
        for axis, (up, down) in enumerate(zip(self.up, self.down)):
            result += up * (_moved(padded, {axis: 1}) - u) + down * (_moved(padded, {axis: -1}) - u)
        for (i, j), rate in zip(combinations(range(u.ndim), 2), self.cross):
            corners = (a * b * _moved(padded, {i: a, j: b}) for a in (1, -1) for b in (1, -1))
            result += rate * sum(corners)
        return result

    def from_neighbours(self, padded: Array) -> Array:
        """Return Σ rate·value over each node's neighbours."""
        return self.stencil(padded) + (sum(self.up) + sum(self.down)) * _moved(padded, {})

    def in_cut_cells(self, padded: Array) -> Array:
        """Return φ for the part of each cut cell that lies outside, from its neighbours there."""
        if self.kept is None or self.inside is None:
            return jnp.zeros_like(padded)
        plain = replace(self, cross=())
        weight = plain.from_neighbours(1.0 - jnp.pad(self.inside, 1))
        nearby = plain.from_neighbours(padded) / jnp.where(weight > 0, weight, 1)
        return jnp.pad(self.masked((1 - self.kept) * nearby), 1)

    def local(self, u: Array, transposed: bool = False) -> Array:
        """Return the product without the convolutions, for u = 0 off the mask."""
        return self.loss * u - apply_linear(lambda v: self.stencil(jnp.pad(v, 1)), u, transposed)

    def __call__(self, u: Array, transposed: bool = False) -> Array:
        u = self.masked(u)
        result = self.local(u, transposed)
        for convolve, gain in zip(self.convolutions, self.gains):
            result -= convolve(u * gain, True) if transposed else gain * convolve(u)
        return self.masked(result)

    def solve_lines(self, r: Array, axis: int, transposed: bool) -> Array:
        """Solve with the diagonal and the neighbours along one axis."""
        diagonal = self.diagonal
        if self.inside is not None:
            diagonal = jnp.where(self.inside, diagonal, 1)
        parts = self.masked(-self.down[axis]), diagonal, self.masked(-self.up[axis]), self.masked(r)
        lower, middle, upper, rhs = (jnp.moveaxis(part.astype(r.dtype), axis, 0) for part in parts)
        if transposed:
            lower, upper = jnp.roll(upper, 1, 0), jnp.roll(lower, -1, 0)
        return self.masked(jnp.moveaxis(solve_tridiagonal(lower, middle, upper, rhs), 0, axis))

    def dense(self) -> Array:
        """Form the matrix of a coarsest grid. Nodes off the mask get rows of the identity."""
        shape, size = self.loss.shape, self.loss.size

        def column(unit: Array) -> Array:
            return (self.loss * unit - self.stencil(jnp.pad(unit, 1))).ravel()

        entries = jax.vmap(column, out_axes=1)(jnp.eye(size).reshape(size, *shape))
        for convolve, gain in zip(self.convolutions, self.gains):
            entries -= gain.reshape(-1, 1) * convolve.dense(shape)
        if self.inside is None:
            return entries
        return jnp.where(self.inside.reshape(-1, 1) & self.inside.ravel(), entries, jnp.eye(size))

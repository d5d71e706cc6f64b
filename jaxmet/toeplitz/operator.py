"""The uniform scheme's linear systems, and the right-hand sides that exterior values give."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmet.linalg.gmres import Gmres
from jaxmet.linalg.implicit import Inverse, LinearSystem, Matrix, Solved, rounding_bound
from jaxmet.linalg.lu import factor
from jaxmet.linalg.transfer import resample
from jaxmet.model.jumps import AxisJumps, Jumps
from jaxmet.model.pytree import pytree, static
from jaxmet.model.walls import Inflow, Kernel, Terms
from jaxmet.special.arrays import Numbers, along
from jaxmet.special.stencils import sliding_stencil
from jaxmet.toeplitz.axis import wall_rate
from jaxmet.toeplitz.matrix import GridMatrix
from jaxmet.toeplitz.multigrid import Multigrid

_TABLE = 256  # rates at more distances than this are interpolated from a table in log distance


def _at_every_distance(function: Callable[[Array], Numbers], size: int) -> Array:
    """function(m) for m = 1 … size."""
    distances = jnp.arange(1.0, size + 1)
    if size <= _TABLE:
        return jnp.asarray(function(distances))
    step = np.log(size) / (_TABLE - 1)
    table = function(jnp.exp(step * jnp.arange(_TABLE)))
    stencil = sliding_stencil(jnp.log(distances) / step, _TABLE, 8)
    return jnp.einsum("mk,mk...->m...", stencil.weights, table[stencil.indices])


@pytree
@dataclass(frozen=True)
class _Direct:
    """A cycle with one level is an exact solve."""

    cycle: Multigrid

    def solve(self, matrix: Matrix, b: Array, guess: Array | None, transposed: bool) -> Solved:
        return Solved(self.cycle(b, transposed), jnp.zeros(()))


@pytree
@dataclass(frozen=True)
class UniformOperator:
    levels: tuple[GridMatrix, ...]  # on the grid itself, then on the multigrid cycle's
    jumps: Jumps
    killing: Numbers
    spacing: Numbers  # h on each axis
    longest_rate: Numbers  # the largest total of the jumps in the convolutions
    time_steps: int = static()
    outskirts: ClassVar[None] = None

    @property
    def weights(self) -> Array:
        """Each node inside stands for one cell."""
        matrix = self.levels[0]
        return matrix.masked(jnp.full(matrix.loss.shape, self.spacing.prod()))

    def system(self, shift: Array | float) -> LinearSystem:
        """shift + killing − L, with a multigrid cycle for that same shift."""
        levels = tuple(matrix.shifted(shift) for matrix in self.levels)
        frozen = lax.stop_gradient(levels)
        coarsest = frozen[-1]
        cycle = Multigrid(frozen, factor(coarsest.dense()))
        # Rounding in the FFT acts on every node as a rate of leaving, of eps times the largest
        # rate. The coarsest grid says for how long.
        largest_rate = coarsest.masked(
            jnp.full_like(coarsest.loss, self.longest_rate + jnp.abs(shift))
        )
        rounding = rounding_bound(cycle.bottom, lax.stop_gradient(largest_rate).ravel())
        return LinearSystem(levels[0], self._inverse(cycle), rounding, levels[0].kept)

    def as_rates(self) -> None:
        return None

    def guess(self, coarser: Array) -> Array:
        matrix = self.levels[0]
        return matrix.masked(resample(coarser, matrix.loss.shape))

    def _inverse(self, cycle: Multigrid) -> Inverse:
        """On large grids the scheme's own error is large, and every Krylov vector costs time."""
        if len(self.levels) == 1:
            return _Direct(cycle)
        unknowns, dim = self.levels[0].loss.size, self.levels[0].loss.ndim
        tol = 1e-10 if unknowns < 2**11 else 1e-9 if unknowns < 2**14 else 3e-8
        restart = 20 if dim > 1 or unknowns < 2**11 else 8
        return Gmres(cycle, tol, restart, opening=10 if dim == 1 else 16)

    def leaving(self) -> Inflow:
        matrix = self.levels[0]
        inside = matrix.masked(jnp.ones(matrix.loss.shape))
        unkilled = replace(matrix, loss=matrix.loss - self.killing)
        rate = unkilled(inside if matrix.kept is None else inside * matrix.kept)
        return Inflow(rate, 1 - jnp.pad(inside, 1))

    def from_walls(self, padded: Array) -> Array:
        """Σ over the walls of φ(wall)·(the rate of ending on or beyond it), plus the stencil."""
        matrix = self.levels[0]
        result = matrix.stencil(padded)
        interior = (slice(1, -1),) * padded.ndim
        for axis in range(padded.ndim):
            for side, end in enumerate((slice(-1, None), slice(1))):
                wall = padded[(*interior[:axis], end, *interior[axis + 1 :])]
                result += wall * self._rate_to_wall(axis, side)
        return result

    def beyond_wall(self, axis: int, side: int, kernel: Kernel, terms: Terms) -> Array:
        """Σ_q weights[q]·rate·kernel(α, λ, distance to the wall + offsets[q])."""
        jumps, size = self._in_cells(axis), self.levels[0].loss.shape[axis]
        cells = size + 1

        def at_unit_rate(m: Array) -> Array:
            # In lengths of the side, as the offsets and weights are.
            distances = m[:, None] / cells + terms.offsets
            values = kernel(jumps.alpha, jumps.lam[side] * cells, distances) * cells**-jumps.alpha
            return jnp.tensordot(values, terms.weights, 1)

        return self._on_nodes(_at_every_distance(at_unit_rate, size), axis, side)

    def _rate_to_wall(self, axis: int, side: int) -> Array:
        """Less the jump of one cell, which the stencil holds."""
        jumps, size = self._in_cells(axis), self.levels[0].loss.shape[axis]
        mu = jumps.lam[side]
        rates = _at_every_distance(lambda m: wall_rate(jumps.alpha, mu, m), size)
        return self._on_nodes(rates.at[0].add(-jnp.exp(-mu)), axis, side)

    def _in_cells(self, axis: int) -> AxisJumps:
        """The axis's jumps with h as the unit of length, so that λ is μ = λh."""
        return self.jumps.on_axis(axis).scaled(1 / self.spacing[axis])

    def _on_nodes(self, values: Array, axis: int, side: int) -> Array:
        """σ^α·rate·values, from an array over (cells to that side's wall, the other axes)."""
        matrix = self.levels[0]
        in_order = values if side else values[::-1]
        rates = in_order * self._in_cells(axis).rate[side]
        if rates.ndim == 1:
            return jnp.multiply(matrix.gains[axis], along(rates, axis, matrix.loss.ndim))
        return jnp.moveaxis(rates, 0, axis) * matrix.gains[axis]

"""The uniform scheme's linear systems, and the right-hand sides that exterior values give."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmet.linalg.gmres import Gmres
from jaxmet.linalg.implicit import LinearSystem, rounding_bound
from jaxmet.linalg.lu import factor
from jaxmet.model.fields import along
from jaxmet.model.jumps import Jumps
from jaxmet.special.stencils import sliding_stencil
from jaxmet.toeplitz.axis import wall_rate
from jaxmet.toeplitz.matrix import GridMatrix
from jaxmet.toeplitz.multigrid import Multigrid

_TABLE = 256  # rates at more distances than this are interpolated from a table in log distance


def _at_every_distance(function: Callable[[Array], Array], size: int) -> Array:
    """function(m) for m = 1 … size."""
    if size <= _TABLE:
        return function(jnp.arange(1.0, size + 1))
    step = np.log(size) / (_TABLE - 1)
    indices, weights = sliding_stencil(jnp.log(jnp.arange(1.0, size + 1)) / step, _TABLE, 8)
    return jnp.einsum("mk,mk...->m...", weights, function(jnp.exp(step * jnp.arange(_TABLE)))[indices])


@dataclass(frozen=True)
class UniformOperator:
    levels: tuple[GridMatrix, ...]
    jumps: Jumps
    widths: Array
    direct: bool

    def system(self, shift: Array | float) -> LinearSystem:
        levels = tuple(replace(matrix, loss=matrix.loss + shift) for matrix in self.levels)
        frozen = lax.stop_gradient(levels)
        cycle = Multigrid(frozen, factor(frozen[-1].dense()))
        size, dim = levels[0].loss.size, levels[0].loss.ndim
        # On large grids the scheme's own error is far above these, and every Krylov vector costs time.
        tol = 1e-10 if size < 2**11 else 1e-9 if size < 2**14 else 3e-8
        restart = 20 if dim > 1 or size < 2**11 else 8
        inverse = _Direct(cycle) if self.direct else Gmres(cycle, tol, restart)
        # Rounding in the FFT acts on every node as a rate of leaving; the coarsest grid says for how long.
        noise = frozen[-1].masked(jnp.full_like(frozen[-1].loss, abs(frozen[0].loss).max()))
        return LinearSystem(levels[0], inverse, rounding_bound(cycle.bottom, noise.ravel()))

    def _outward(self, axis: int, side: int, rate: Callable[..., Array], on_wall: bool = False) -> Array:
        """rate(α, μ, cells to the wall) at every node; it may have axes for the other coordinates."""
        assert isinstance(self.jumps, tuple)
        matrix = self.levels[0]
        size = matrix.loss.shape[axis]
        jumps = self.jumps[axis].scaled((size + 1) / self.widths[axis])
        values = _at_every_distance(lambda m: rate(jumps.alpha, jumps.lam[side], m), size)
        if on_wall:  # the stencil already holds the jump of one cell
            values = values.at[0].add(-jnp.exp(-jumps.lam[side]))
        values = jumps.rate[side] * (values if side else values[::-1])
        if values.ndim == 1:
            return matrix.gains[axis] * along(values, axis, matrix.loss.ndim)
        return matrix.gains[axis] * jnp.moveaxis(values, 0, axis)

    def from_walls(self, padded: Array) -> Array:
        result = self.levels[0].stencil(padded)
        for axis in range(padded.ndim):
            for side, end in enumerate((slice(-1, None), slice(1))):
                wall = padded[tuple(end if a == axis else slice(1, -1) for a in range(padded.ndim))]
                result += wall * self._outward(axis, side, wall_rate, on_wall=True)
        return result

    def beyond_wall(self, axis: int, side: int, kernel: Callable[..., Array], offsets: Array, weights: Array) -> Array:
        cells = self.levels[0].loss.shape[axis] + 1

        def rate(alpha: Array, mu: Array, m: Array) -> Array:
            # In widths of the domain, as the offsets and weights are.
            values = kernel(alpha, mu * cells, m[:, None] / cells + offsets) * cells**-alpha
            return jnp.tensordot(values, weights, 1)

        return self._outward(axis, side, rate)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Direct:
    """A cycle with one level is an exact solve."""

    cycle: Multigrid

    def solve(self, matrix: GridMatrix, b: Array, transposed: bool) -> tuple[Array, Array]:
        return self.cycle(b, transposed), jnp.zeros(())

"""The graded operators: dense LU on an interval, and matrix products and GMRES on a 2D box."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
from jax import Array, lax

from jaxmet.graded.tensor import TensorMatrix, line_preconditioner
from jaxmet.linalg.gmres import Gmres
from jaxmet.linalg.implicit import LinearSystem, rounding_bound
from jaxmet.linalg.lapack import mapped
from jaxmet.linalg.lu import Plateau, Rates, dense_system, without_diagonal
from jaxmet.model.jumps import AxisJumps
from jaxmet.model.pytree import pytree, static
from jaxmet.model.walls import Kernel, Outskirts, Terms
from jaxmet.special.arrays import Numbers


@dataclass(frozen=True)
class _Walled:
    """What the operators on an interval and on a box share."""

    to_walls: tuple[Numbers, ...]  # on each axis: right, then left, in lengths of the side
    jumps: tuple[AxisJumps, ...]
    weights: Numbers
    outskirts: Outskirts | None
    time_steps: int = static()

    def guess(self, coarser: Array) -> None:
        return None

    def beyond_wall(self, axis: int, side: int, kernel: Kernel, terms: Terms) -> Array:
        """Σ_q weights[q]·rate·kernel(α, λ, distance to the wall + offsets[q])."""
        jumps = self.jumps[axis].scaled(0.5)  # in lengths of the side
        distances = self.to_walls[axis][:, side, None] + terms.offsets
        lam = jumps.lam[..., side, None]

        def on_line(lam: Numbers, weights: Numbers) -> Array:
            return jnp.matmul(kernel(jumps.alpha, lam, distances), weights)

        if lam.ndim == 3:  # every line has its own tempering
            values = mapped(lambda line: on_line(*line), (lam, terms.weights.T), at_once=64)
        else:
            values = on_line(lam, terms.weights).T
        return jnp.moveaxis(jumps.rate[..., side] * values, -1, axis)


@pytree
@dataclass(frozen=True, kw_only=True)
class IntervalOperator(_Walled):
    matrix: Numbers  # L, with a column for each wall
    killing: Numbers
    plateaus: tuple[Plateau, ...]

    @property
    def _loss(self) -> Numbers:
        return self.matrix[:, 0] + self.matrix[:, -1] + self.killing

    def system(self, shift: Array | float) -> LinearSystem:
        return dense_system(self.matrix[:, 1:-1], self._loss + shift, self.plateaus)

    def as_rates(self) -> Rates | None:
        return None if self.plateaus else without_diagonal(self.matrix[:, 1:-1], self._loss)

    def from_walls(self, padded: Array) -> Array:
        return padded[0] * self.matrix[:, 0] + padded[-1] * self.matrix[:, -1]


@pytree
@dataclass(frozen=True, kw_only=True)
class BoxOperator(_Walled):
    matrix: TensorMatrix
    inner: Numbers | None  # the nodes short of the far zones; None if there are none

    def system(self, shift: Array | float) -> LinearSystem:
        matrix = replace(self.matrix, killing=self.matrix.killing + shift)
        preconditioner, row_sizes = line_preconditioner(lax.stop_gradient(matrix))
        sizes = None
        if self.inner is not None:  # far out, u may be as large as the time to come back
            times = abs(preconditioner(jnp.ones_like(row_sizes)))
            sizes = jnp.maximum(times / jnp.where(self.inner, times, 0).max(), 1)
        gmres = Gmres(preconditioner, tol=1e-10, restart=60, opening=32, sizes=sizes)
        return LinearSystem(matrix, gmres, rounding_bound(preconditioner, row_sizes))

    def as_rates(self) -> None:
        return None

    def from_walls(self, padded: Array) -> Array:
        return self.matrix.generator(padded)

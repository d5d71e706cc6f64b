"""The graded scheme on an interval (dense LU) and on a 2D box (matrix products and GMRES)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmet.graded.axis import Axis, band_matrix, first_derivative, generator, jump_velocity, transport
from jaxmet.graded.interpolant import GradedInterpolant
from jaxmet.graded.tensor import TensorMatrix, line_preconditioner
from jaxmet.linalg.gmres import Gmres
from jaxmet.linalg.implicit import LinearSystem, rounding_bound
from jaxmet.linalg.lu import dense_system
from jaxmet.model.fields import Coefficients
from jaxmet.model.jumps import AxisJumps, Jumps
from jaxmet.model.pytree import pytree


@dataclass(frozen=True)
class _WithWalls:
    axes: tuple[Axis, ...]
    jumps: tuple[AxisJumps, ...]  # on (−1, 1); with an amplitude they lead with (other axis, own axis)

    def beyond_wall(self, axis: int, side: int, kernel: Callable[..., Array], offsets: Array, weights: Array) -> Array:
        jumps, nodes = self.jumps[axis].scaled(0.5), self.axes[axis]
        lam, distances = jumps.lam[..., side, None], (nodes.right, nodes.left)[side][:, None] + offsets

        def line(lam: Array, weights: Array) -> Array:
            return kernel(jumps.alpha, lam, distances) @ weights

        values = lax.map(lambda pair: line(*pair), (lam, weights.T)) if lam.ndim == 3 else line(lam, weights).T
        return jnp.moveaxis(jumps.rate[..., side] * values, -1, axis)


@dataclass(frozen=True)
class IntervalOperator(_WithWalls):
    matrix: Array
    killing: Array

    def system(self, shift: Array | float) -> LinearSystem:
        return dense_system(self.matrix[:, 1:-1], self.matrix[:, 0] + self.matrix[:, -1] + self.killing + shift)

    def from_walls(self, padded: Array) -> Array:
        return self.matrix[:, 0] * padded[0] + self.matrix[:, -1] * padded[-1]


@dataclass(frozen=True)
class BoxOperator(_WithWalls):
    matrix: TensorMatrix

    def system(self, shift: Array | float) -> LinearSystem:
        matrix = replace(self.matrix, killing=self.matrix.killing + shift)
        preconditioner, sizes = line_preconditioner(lax.stop_gradient(matrix))
        return LinearSystem(matrix, Gmres(preconditioner, 1e-10, 60), rounding_bound(preconditioner, sizes))

    def from_walls(self, padded: Array) -> Array:
        return self.matrix.generator(padded)


@pytree
@dataclass(frozen=True)
class BoxGrid:
    axes: tuple[Axis, ...]
    radial: ClassVar[bool] = False

    @property
    def nodes(self) -> list[tuple[Any, Any]]:
        return [(axis.left, axis.right) for axis in self.axes]

    @property
    def time_steps(self) -> int:
        n = len(self.axes[0].width)
        return max(2, int(1.6 * n**0.5) if len(self.axes) == 1 else n // 14)

    def operator(
        self, jumps: Jumps, widths: Array, fields: Coefficients, inside: None
    ) -> IntervalOperator | BoxOperator:
        assert isinstance(jumps, tuple)
        radii, scaled, velocities, diffusions = widths / 2, [], [], []
        for a, axis in enumerate(self.axes):
            amplitude = jnp.moveaxis(fields.amplitude[a], a, -1) if fields.amplitude else 1.0
            scaled.append(jumps[a].scaled(amplitude / radii[a]))
            velocity = jnp.moveaxis(fields.drift[a], a, -1) / radii[a] + jump_velocity(axis, scaled[a])
            velocities.append(jnp.moveaxis(velocity, -1, a))
            diffusions.append(fields.diffusion[a] / radii[a] ** 2)
        if len(self.axes) == 1:
            matrix = generator(self.axes[0], scaled[0], transport(self.axes[0], velocities[0], diffusions[0]))
            return IntervalOperator(self.axes, tuple(scaled), matrix, fields.killing)

        def lines(axis: Axis, jumps: AxisJumps) -> Array:
            if not fields.amplitude:
                return generator(axis, jumps)
            return jax.vmap(lambda rate, lam: generator(axis, replace(jumps, rate=rate, lam=lam)))(
                jumps.rate, jumps.lam
            )

        tensor = TensorMatrix(
            jumps=tuple(map(lines, self.axes, scaled)),
            stencils=tuple(
                jnp.stack([band_matrix(transport(axis, v, d)) for v, d in ((1.0, 0.0), (-1.0, 0.0), (0.0, 1.0))])
                for axis in self.axes
            ),
            factors=tuple(
                jnp.stack([jnp.maximum(v, 0), jnp.maximum(-v, 0), jnp.broadcast_to(d, v.shape)])
                for v, d in zip(velocities, diffusions)
            ),
            cross=tuple(
                (d / radii.prod(), *(band_matrix(first_derivative(axis)) for axis in self.axes)) for d in fields.cross
            ),
            killing=fields.killing,
            widths=tuple(axis.width for axis in self.axes),
        )
        return BoxOperator(self.axes, tuple(scaled), tensor)

    def interpolant(self, padded: Array, inside: None) -> GradedInterpolant:
        return GradedInterpolant(padded, tuple(a.mapping for a in self.axes), tuple(a.width for a in self.axes))

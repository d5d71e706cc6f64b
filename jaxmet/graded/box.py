"""The graded scheme on an interval (dense LU) and on a 2D box (matrix products and GMRES)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmet.graded.axis import (
    Axis,
    band_matrix,
    first_derivative,
    generator,
    jump_velocity,
    transport,
)
from jaxmet.graded.interpolant import GradedInterpolant
from jaxmet.graded.tensor import CrossTerm, TensorMatrix, line_preconditioner
from jaxmet.linalg.gmres import Gmres
from jaxmet.linalg.implicit import LinearSystem, rounding_bound
from jaxmet.linalg.lu import Plateau, dense_system
from jaxmet.model.checks import Checks
from jaxmet.model.jumps import AxisJumps
from jaxmet.model.problem import Equation, Problem, Samples
from jaxmet.model.pytree import pytree, static
from jaxmet.model.sides import Shares
from jaxmet.model.walls import Terms
from jaxmet.special.arrays import Numbers, mesh


class _UnitAxis(NamedTuple):
    """One axis's part of the equation, on (−1, 1)."""

    jumps: AxisJumps  # with an amplitude, they lead with (the other axis, this axis)
    velocity: Array
    diffusion: Numbers


@dataclass(frozen=True)
class _Walled:
    """What the operators on an interval and on a box share."""

    nodes: tuple[Shares, ...]
    jumps: tuple[AxisJumps, ...]
    weights: Array
    time_steps: int = static()

    def beyond_wall(
        self, axis: int, side: int, kernel: Callable[..., Array], terms: Terms
    ) -> Array:
        """Σ_q weights[q]·rate·kernel(α, λ, distance to the wall + offsets[q])."""
        jumps = self.jumps[axis].scaled(0.5)  # in lengths of the side
        to_wall = self.nodes[axis].left if side else self.nodes[axis].right
        distances = to_wall[:, None] + terms.offsets
        lam = jumps.lam[..., side, None]

        def on_line(lam: Array, weights: Numbers) -> Array:
            return kernel(jumps.alpha, lam, distances) @ weights

        if lam.ndim == 3:  # every line has its own tempering
            values = lax.map(lambda line: on_line(*line), (lam, terms.weights.T))
        else:
            values = on_line(lam, terms.weights).T
        return jnp.moveaxis(jumps.rate[..., side] * values, -1, axis)


@pytree
@dataclass(frozen=True, kw_only=True)
class IntervalOperator(_Walled):
    matrix: Array  # L, with a column for each wall
    killing: Numbers
    plateaus: tuple[Plateau, ...]

    def system(self, shift: Array | float) -> LinearSystem:
        leaving = self.matrix[:, 0] + self.matrix[:, -1]
        return dense_system(self.matrix[:, 1:-1], leaving + self.killing + shift, self.plateaus)

    def from_walls(self, padded: Array) -> Array:
        return self.matrix[:, 0] * padded[0] + self.matrix[:, -1] * padded[-1]


@pytree
@dataclass(frozen=True, kw_only=True)
class BoxOperator(_Walled):
    matrix: TensorMatrix

    def system(self, shift: Array | float) -> LinearSystem:
        matrix = replace(self.matrix, killing=self.matrix.killing + shift)
        preconditioner, row_sizes = line_preconditioner(lax.stop_gradient(matrix))
        gmres = Gmres(preconditioner, tol=1e-10, restart=60)
        return LinearSystem(matrix, gmres, rounding_bound(preconditioner, row_sizes))

    def from_walls(self, padded: Array) -> Array:
        return self.matrix.generator(padded)


def _sheltered(axis: Axis) -> Numbers:
    """The nodes that crowd at a reflecting wall."""
    at_left, at_right = axis.nodes.left < 0.05, axis.nodes.right < 0.05
    return (at_left & axis.reflects.left) | (at_right & axis.reflects.right)


def _plateaus(axis: Axis) -> tuple[Plateau, ...]:
    """u is nearly constant next to a reflecting wall, where the rates are largest."""
    n = len(axis.width)
    first_half = np.arange(n) < n // 2
    left = Plateau(np.arange(n) == 0, first_half, 2 * axis.nodes.left)
    right = Plateau(np.arange(n) == n - 1, ~first_half, 2 * axis.nodes.right)
    return (left,) * axis.reflects.left + (right,) * axis.reflects.right


@pytree
@dataclass(frozen=True)
class BoxGrid:
    axes: tuple[Axis, ...]
    radial: ClassVar[bool] = False

    @property
    def nodes(self) -> tuple[Shares, ...]:
        return tuple(axis.nodes for axis in self.axes)

    def sample(self, problem: Problem, checks: Checks) -> Samples:
        sides = problem.domain.sides
        return problem.sample(
            mesh([side.position(own) for side, own in zip(sides, self.nodes)]), checks
        )

    def operator(self, equation: Equation) -> IntervalOperator | BoxOperator:
        parts = [self._on_unit_axis(equation, number) for number in range(len(self.axes))]
        jumps = tuple(part.jumps for part in parts)
        radii = equation.domain.lengths / 2
        weights = reduce(jnp.outer, [radius * axis.width for radius, axis in zip(radii, self.axes)])
        n = len(self.axes[0].width)
        if len(self.axes) == 2:
            matrix = self._tensor(equation, parts)
            return BoxOperator(self.nodes, jumps, weights, max(2, n // 14), matrix=matrix)
        (axis,), (part,) = self.axes, parts
        return IntervalOperator(
            self.nodes,
            jumps,
            weights,
            time_steps=max(2, int(1.6 * n**0.5)),
            matrix=generator(axis, part.jumps, transport(axis, part.velocity, part.diffusion)),
            killing=equation.fields.killing,
            plateaus=_plateaus(axis),
        )

    def _on_unit_axis(self, equation: Equation, number: int) -> _UnitAxis:
        """Measured in half-lengths of the side, with the jumps' own velocity added to the drift."""
        fields, radius = equation.fields, equation.domain.lengths[number] / 2
        amplitude = jnp.moveaxis(fields.amplitude[number], number, -1) if fields.amplitude else 1.0
        jumps = equation.jumps.on_axis(number).scaled(amplitude / radius)
        drift = jnp.moveaxis(fields.drift[number], number, -1) / radius
        velocity = jnp.moveaxis(drift + jump_velocity(self.axes[number], jumps), -1, number)
        return _UnitAxis(jumps, velocity, fields.diffusion[number] / radius**2)

    def _tensor(self, equation: Equation, parts: list[_UnitAxis]) -> TensorMatrix:
        def jump_matrices(axis: Axis, jumps: AxisJumps) -> Array:
            def on_line(rate: Array, lam: Array) -> Array:
                return generator(axis, replace(jumps, rate=rate, lam=lam))

            build = jax.vmap(on_line) if equation.fields.amplitude else on_line
            return build(jumps.rate, jumps.lam)

        def stencils(axis: Axis) -> Array:
            bands = transport(axis, 1.0, 0.0), transport(axis, -1.0, 0.0), transport(axis, 0.0, 1.0)
            return jnp.stack([band_matrix(axis, band) for band in bands])

        def factors(part: _UnitAxis) -> Array:
            forward, backward = jnp.maximum(part.velocity, 0), jnp.maximum(-part.velocity, 0)
            return jnp.stack([forward, backward, part.diffusion])

        cross = None
        if equation.fields.cross:
            rate = equation.fields.cross[0] / (equation.domain.lengths / 2).prod()
            cross = CrossTerm(
                rate, *(band_matrix(axis, first_derivative(axis)) for axis in self.axes)
            )
        return TensorMatrix(
            jumps=tuple(jump_matrices(axis, part.jumps) for axis, part in zip(self.axes, parts)),
            stencils=tuple(map(stencils, self.axes)),
            factors=tuple(map(factors, parts)),
            cross=cross,
            killing=equation.fields.killing,
            widths=tuple(axis.width for axis in self.axes),
            sheltered=_sheltered(self.axes[1]),
            reflects=tuple(axis.reflects for axis in self.axes),
        )

    def interpolant(self, padded: Array, inside: Numbers | None) -> GradedInterpolant:
        mappings = tuple(axis.mapping for axis in self.axes)
        return GradedInterpolant(padded, mappings, tuple(axis.width for axis in self.axes))

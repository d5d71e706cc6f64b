"""The graded grid on an interval or a 2D box, and the assembly of its operator."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmet.graded.axis import (
    Axis,
    Flow,
    band_matrix,
    cell_speed,
    first_derivative,
    generator,
    jumping_out,
    split,
    transport,
)
from jaxmet.graded.ends import Closed, Lines, close_ends, closed_matrix, needs_closing
from jaxmet.graded.interpolant import GradedInterpolant, spoilt
from jaxmet.graded.operators import BoxOperator, IntervalOperator
from jaxmet.graded.tensor import CrossTerm, TensorMatrix
from jaxmet.graded.tilting import Mixture, mixture, tilted_fields
from jaxmet.linalg.lu import Plateau
from jaxmet.mesh.averages import with_averages
from jaxmet.mesh.defects import with_defects
from jaxmet.mesh.lines import at_any_shape
from jaxmet.model.checks import Checks
from jaxmet.model.geometry import Frame
from jaxmet.model.interpolation import AxisRule, at_nodes
from jaxmet.model.jumps import AxisJumps
from jaxmet.model.problem import Equation, Problem, Samples
from jaxmet.model.pytree import pytree, static
from jaxmet.model.sides import Shares
from jaxmet.model.walls import Outskirts
from jaxmet.special.arrays import Numbers, Points, array_module, mesh
from jaxmet.special.stencils import BIASED
from jaxmet.tracing.stages import stage

# Points in each cell at which functions are sampled. Far out they are 1/1000 of the distance apart.
_PARTS, _UNBOUNDED_PARTS = 64, 256


class _UnitAxis(NamedTuple):
    """One axis's part of the equation, on (−1, 1)."""

    jumps: AxisJumps  # with an amplitude, they lead with (the other axis, this axis)
    mixture: Mixture | None  # the tilted jumps that act in their place, if the side has a weight
    flow: Flow
    diffusion: Numbers
    gain: Numbers | float  # the rate at which the jumps make the weight grow

    def of_jumps(self, linear: Callable[[AxisJumps], Numbers]) -> Numbers:
        """Evaluate a linear function of the jumps, with the nodes on its last axis but one."""
        return linear(self.jumps) if self.mixture is None else self.mixture.sum(linear, 1)


class _Line(NamedTuple):
    matrix: Numbers
    killing: Numbers
    outskirts: Outskirts | None


@stage
def _closed_line(axis: Axis, equation: Equation, matrix: Numbers, jumping: Numbers) -> _Line:
    only = matrix, jumping, equation.source, equation.fields.killing
    lines = Lines(*(jnp.expand_dims(array, 0) for array in only))
    closed = close_ends(axis, equation.domain.sides[0], lines, equation.fading)
    return _Line(
        matrix=closed_matrix(jnp.asarray(matrix), closed),
        killing=equation.fields.killing + closed.lost[:, 0].sum(0),
        outskirts=jax.tree.map(lambda array: array[..., 0, :], closed.outskirts),
    )


def _sheltered(axis: Axis) -> Numbers:
    """The nodes that crowd at a reflecting wall."""
    at_left, at_right = axis.nodes.left < 0.05, axis.nodes.right < 0.05
    return (at_left & axis.spacing.reflects.left) | (at_right & axis.spacing.reflects.right)


def _is_inner(axis: Axis) -> Numbers:
    left, right = axis.spacing.infinite
    return ~((axis.s < -1) & left) & ~((axis.s > 1) & right)


def _plateaus(axis: Axis) -> tuple[Plateau, ...]:
    """u is nearly constant next to a reflecting wall, where the rates are largest."""
    n = len(axis.width)
    first_half = np.arange(n) < n // 2
    left = Plateau(np.arange(n) == 0, first_half, 2 * axis.nodes.left)
    right = Plateau(np.arange(n) == n - 1, ~first_half, 2 * axis.nodes.right)
    return (left,) * axis.spacing.reflects.left + (right,) * axis.spacing.reflects.right


@pytree
@dataclass(frozen=True)
class BoxGrid:
    axes: tuple[Axis, ...]
    caution: float = static()  # see `Side.sampled_at`
    radial: ClassVar[bool] = False

    @property
    def nodes(self) -> tuple[Shares, ...]:
        return tuple(axis.nodes for axis in self.axes)

    @property
    def shown(self) -> tuple[slice, ...]:
        spacings = [axis.spacing for axis in self.axes]
        return tuple(slice(own.hidden[0], own.n - own.hidden[1]) for own in spacings)

    @property
    def unspoilt(self) -> list[np.ndarray]:
        sizes = (axis.spacing.n for axis in self.axes)
        return [np.clip(np.arange(n), spoilt(n), n - 1 - spoilt(n)) for n in sizes]

    def rules(self, domain: Frame) -> list[AxisRule]:
        axes = zip(self.axes, domain.sides)
        return [AxisRule(axis.nodes, axis.width * side.length / 2) for axis, side in axes]

    def sample(self, problem: Problem, checks: Checks) -> Samples:
        sides = problem.domain.sides
        nodes = [side.position(own) for side, own in zip(sides, self.nodes)]

        def held(*axes: Numbers) -> Points:
            points = tuple(side.sampled_at(x, self.caution) for side, x in zip(sides, axes))
            return points if len(axes) == 1 else mesh(points)

        def between(*axes: Numbers) -> Samples:
            return at_any_shape(problem, held(*axes))

        samples = problem.sample(held(*nodes), checks)
        if len(nodes) == 1:
            parts = _PARTS if problem.domain.is_bounded else _UNBOUNDED_PARTS
            samples = with_averages(problem, samples, nodes[0], between, parts, high_order=True)
        elif self.caution == 1:  # the finest grid
            samples = with_defects(problem, samples, self.nodes, between, BIASED)
        if problem.domain.is_bounded:
            return samples
        growths = mesh([side.drift_growth(x, self.caution) for side, x in zip(sides, nodes)])
        drift = tuple(own * growth for own, growth in zip(samples.fields.drift, growths))
        return replace(samples, fields=replace(samples.fields, drift=drift))

    def operator(self, equation: Equation) -> IntervalOperator | BoxOperator:
        equation = replace(equation, fields=tilted_fields(equation, self.nodes))
        parts = [self._on_unit_axis(equation, number) for number in range(len(self.axes))]
        killing = equation.fields.killing - sum(part.gain for part in parts)
        equation = replace(equation, fields=replace(equation.fields, killing=killing))
        radii = equation.domain.lengths / 2
        widths = [radius * axis.width for radius, axis in zip(radii, self.axes)]
        weights = reduce(array_module(widths).outer, widths)
        to_walls = tuple(axis.edges / 2 for axis in self.axes)
        shared = to_walls, tuple(part.jumps for part in parts), weights
        n = self.axes[0].spacing.n
        if len(self.axes) == 2:
            tensor, outskirts = self._closed_tensor(equation, parts)
            inner = None if equation.domain.is_bounded else self._inner()
            steps = max(2, n // 14)
            return BoxOperator(*shared, outskirts, time_steps=steps, matrix=tensor, inner=inner)

        (axis,), (part,) = self.axes, parts
        local = transport(axis, part.flow, part.diffusion)
        matrix = part.of_jumps(lambda jumps: generator(axis, jumps, local))
        line = _Line(matrix, equation.fields.killing, None)
        if needs_closing(axis, equation.fading):
            line = _closed_line(axis, equation, matrix, part.of_jumps(partial(jumping_out, axis)))
        return IntervalOperator(
            *shared,
            line.outskirts,
            time_steps=max(2, int(1.6 * n**0.5)),
            matrix=line.matrix,
            killing=line.killing,
            plateaus=_plateaus(axis),
        )

    def _inner(self) -> Numbers:
        """The nodes of a box that lie within a few scales of its middle."""
        first, second = (_is_inner(axis) for axis in self.axes)
        return first[:, None] & second

    @stage
    def _closed_tensor(
        self, equation: Equation, parts: list[_UnitAxis]
    ) -> tuple[TensorMatrix, Outskirts | None]:
        """With its outskirts."""
        tensor = self._tensor(equation, parts)
        closures: list[Closed | None] = [None, None]
        outer: list[Outskirts] = []
        for number, (axis, side) in enumerate(zip(self.axes, equation.domain.sides)):
            if needs_closing(axis, equation.fading):
                source = jnp.moveaxis(equation.source, number, -1)
                jumping = parts[number].of_jumps(partial(jumping_out, axis))
                jumping += jnp.zeros((*source.shape, 2))
                killing = jnp.moveaxis(equation.fields.killing, number, -1)
                lines = Lines(tensor.on_lines(number), jnp.asarray(jumping), source, killing)
                closed = closures[number] = close_ends(axis, side, lines, equation.fading)
                outer.append(Outskirts(*(own.swapaxes(-1, number - 2) for own in closed.outskirts)))
        outskirts = jax.tree.map(lambda *own: jnp.stack(own).max(0), *outer) if outer else None
        return replace(tensor, closures=tuple(closures)), outskirts

    def _on_unit_axis(self, equation: Equation, number: int) -> _UnitAxis:
        """Measured in half-lengths of the side, with the jumps' own velocity added to the drift."""
        xp = array_module(equation)
        fields, radius = equation.fields, equation.domain.lengths[number] / 2
        amplitude = xp.moveaxis(fields.amplitude[number], number, -1) if fields.amplitude else 1.0
        jumps = equation.jumps.on_axis(number).scaled(amplitude / radius)
        drift = xp.moveaxis(fields.drift[number], number, -1) / radius
        axis = self.axes[number]
        tilted = mixture(jumps, equation.domain.sides[number], axis.nodes)
        if tilted is None:
            by_jumps, gain = jumps.velocity(axis.near.width), 0.0
        else:
            by_jumps = tilted.sum(lambda own: own.velocity(axis.near.width), 0)
            gain = xp.moveaxis(tilted.cumulant() + xp.zeros(drift.shape), -1, number)
        velocity = xp.moveaxis(drift + by_jumps, -1, number)
        diffusion, blur = fields.diffusion[number] / radius**2, None
        if equation.forward:
            blur = cell_speed(axis, jumps, xp.moveaxis(diffusion, number, -1))
            blur = 2 * xp.moveaxis(blur, -1, number)
        return _UnitAxis(jumps, tilted, split(velocity, blur), diffusion, gain)

    def _tensor(self, equation: Equation, parts: list[_UnitAxis]) -> TensorMatrix:
        def jump_matrices(axis: Axis, jumps: AxisJumps) -> Array:
            def on_line(rate: Numbers, lam: Numbers) -> Array:
                return jnp.asarray(generator(axis, replace(jumps, rate=rate, lam=lam)))

            build = jax.vmap(on_line) if equation.fields.amplitude else on_line
            return build(jumps.rate, jumps.lam)

        def stencils(axis: Axis) -> Array:
            bands = (
                transport(axis, Flow(right, left), spread) for right, left, spread in np.eye(3)
            )
            return jnp.stack([band_matrix(axis, band) for band in bands])

        def factors(part: _UnitAxis) -> Array:
            return jnp.stack([*part.flow, part.diffusion])

        cross = None
        if equation.fields.cross:
            rate = equation.fields.cross[0] / (equation.domain.lengths / 2).prod()
            derivatives = [
                jnp.asarray(band_matrix(own, first_derivative(own))) for own in self.axes
            ]
            cross = CrossTerm(rate, *derivatives)
        return TensorMatrix(
            jumps=tuple(
                jnp.asarray(part.of_jumps(partial(jump_matrices, axis)))
                for axis, part in zip(self.axes, parts)
            ),
            stencils=tuple(map(stencils, self.axes)),
            factors=tuple(map(factors, parts)),
            cross=cross,
            killing=equation.fields.killing,
            widths=tuple(axis.width for axis in self.axes),
            sheltered=_sheltered(self.axes[1]),
            reflects=tuple(axis.spacing.reflects for axis in self.axes),
        )

    def on_coarser(self, padded: Array, coarser: "BoxGrid") -> Array:
        return at_nodes(self.interpolant(padded, None), coarser.nodes)

    def interpolant(self, padded: Array, inside: Numbers | None) -> GradedInterpolant:
        mappings = tuple(axis.mapping for axis in self.axes)
        return GradedInterpolant(padded, mappings, tuple(axis.width for axis in self.axes))

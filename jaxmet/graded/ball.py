"""The graded scheme on a ball. The unknowns lie on one radius, the right half of a diameter."""

from dataclasses import dataclass, replace
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmet.graded.adjoint import radial_adjoint
from jaxmet.graded.axis import Axis, band_matrix, build_axis, first_derivative, split, transport
from jaxmet.graded.chords import Chords, build_chords, radial_rates
from jaxmet.graded.closure import EndRows, at_fading_wall, outskirts
from jaxmet.graded.interpolant import GradedInterpolant, spoilt
from jaxmet.graded.mapping import UnitFoci, mapping_for
from jaxmet.graded.spacing import diameter_spacing
from jaxmet.linalg.implicit import LinearSystem
from jaxmet.linalg.lu import Rates, dense_system, without_diagonal
from jaxmet.mesh.averages import with_averages
from jaxmet.mesh.lines import at_any_shape
from jaxmet.model.checks import Checks
from jaxmet.model.geometry import Frame
from jaxmet.model.interpolation import AxisRule, at_nodes
from jaxmet.model.jumps import sphere_area
from jaxmet.model.problem import Equation, Problem, Samples
from jaxmet.model.pytree import pytree, static
from jaxmet.model.sides import Shares
from jaxmet.model.walls import Inflow, Outskirts
from jaxmet.special.arrays import Numbers, array_module
from jaxmet.special.stencils import BIASED, basis
from jaxmet.tracing.stages import stage

_PARTS = 128  # points in each cell at which functions are sampled


@pytree
@dataclass(frozen=True)
class BallOperator:
    rates: Array
    loss: Array  # the rate of leaving
    lost: Array  # and of never doing so, killing included
    weights: Array
    outskirts: Outskirts | None
    time_steps: int = static()

    def guess(self, coarser: Array) -> None:
        return None

    def system(self, shift: Array | float) -> LinearSystem:
        return dense_system(self.rates, self.loss + self.lost + shift)

    def as_rates(self) -> Rates:
        return without_diagonal(self.rates, self.loss + self.lost)

    def leaving(self) -> Inflow:
        return Inflow(self.loss, jnp.zeros(len(self.loss) + 2).at[-1].set(1))


@pytree
@dataclass(frozen=True)
class BallGrid:
    diameter: Axis
    chords: Chords
    dim: int = static()
    radial: ClassVar[bool] = True
    shown: ClassVar[tuple[slice, ...]] = (slice(None),)

    @property
    def size(self) -> int:
        return len(self.chords.share)

    @property
    def nodes(self) -> tuple[Shares]:
        whole = self.diameter.nodes
        return (Shares(whole.left[self.size - 1 :], whole.right[self.size - 1 :]),)

    @property
    def unspoilt(self) -> tuple[np.ndarray]:
        return (np.minimum(np.arange(self.size), self.size - 1 - spoilt(2 * self.size - 1)),)

    def rules(self, domain: Frame) -> list[AxisRule]:
        scale = sphere_area(self.dim) * domain.sides[0].b ** self.dim
        return [AxisRule(self.diameter.nodes, scale * self._volumes())]

    def sample(self, problem: Problem, checks: Checks) -> Samples:
        r = problem.domain.sides[0].position(self.nodes[0])
        r = r * (np.arange(self.size) > 0)

        def between(x: Numbers) -> Samples:
            return at_any_shape(problem, (x, *[0 * x] * (self.dim - 1)))

        return with_averages(
            problem, problem.sample_radius(r, checks), r, between, _PARTS, high_order=False
        )

    @stage
    def operator(self, equation: Equation) -> BallOperator:
        n, fields = self.size, equation.fields
        radius = equation.domain.lengths[0] / 2
        width, r = self.diameter.width[n - 1 :], self.nodes[0].left - self.nodes[0].right
        weights = (
            sphere_area(self.dim) * radius**self.dim * width * (r + width / 2) ** (self.dim - 1)
        )
        steps = max(3, n // 4)
        if equation.forward:
            on_densities = radial_adjoint(self.diameter, self.chords, equation)
            rates = (weights[:, None] * on_densities / weights).T
            return BallOperator(rates, -rates.sum(1), jnp.zeros(n), weights, None, steps)
        local = self._local(fields.drift[0] / radius, fields.diffusion[0] / radius**2)
        amplitude = fields.amplitude[0] if fields.amplitude else 1.0
        jumps = radial_rates(self.chords, equation.jumps.on_axis(0).scaled(amplitude / radius))
        operator = BallOperator(
            rates=local[:, :n] + jumps.between,
            loss=local[:, n] + jumps.leaving,
            lost=jnp.zeros(n),
            weights=weights,
            outskirts=None,
            time_steps=steps,
        )
        if equation.fading:
            operator = self._closed(operator, jumps.leaving, equation)
        return replace(operator, lost=operator.lost + fields.killing)

    def _closed(self, operator: BallOperator, jumping: Array, equation: Equation) -> BallOperator:
        """For a wall that may be out of reach. A diameter starts there, as a closure does."""
        parts = operator.rates, operator.loss, jumping, equation.source, equation.fields.killing
        rows = EndRows(*(jnp.flip(part)[None] for part in parts))
        axis, n = self.diameter, self.size
        closure = at_fading_wall(rows, axis.nodes.left[:n], np.array(0.5))
        outer = outskirts(rows, closure, axis.s[:n], axis.spacing.ends[1])
        return replace(
            operator,
            rates=operator.rates.at[:, -1].add(closure.to_last[0, ::-1]),
            loss=closure.to_wall[0, ::-1],
            lost=closure.lost[0, ::-1],
            outskirts=Outskirts(*(part[..., 0, ::-1] for part in outer)),
        )

    def _local(self, velocity: Numbers, diffusion: Numbers) -> Array:
        """velocity·u′ + ½·diffusion·Δu, with a last column for the wall.

        Δu = u″ + (N−1)u′/r, which is N·u″ at the centre.
        """
        n, axis = self.size, self.diameter
        centre = np.arange(1 - n, n) == 0
        velocity = jnp.where(centre, 0, jnp.pad(velocity, (n - 1, 0)))
        diffusion = jnp.pad(diffusion, (n - 1, 0))
        band = transport(axis, split(velocity), diffusion * np.where(centre, self.dim, 1))
        r = jnp.where(centre, 1, axis.nodes.left - axis.nodes.right)
        pull = jnp.where(centre, 0, diffusion / 2 * (self.dim - 1) / r)
        rows = band_matrix(axis, band + pull[:, None] * first_derivative(axis))[n - 1 :]
        return jnp.pad(rows[:, n - 1 :: -1], ((0, 0), (1, 0))) + rows[:, n:]  # u is even

    def _volumes(self) -> Numbers:
        """The weights of the diameter's nodes in ∫₀¹ u·r^(N−1) dr."""
        n, axis = self.size, self.diameter
        # Integrating the interpolant from r = 0 gives a smooth step in place of a sharp one.
        step = np.cumsum(basis(BIASED) @ (1 / np.arange(1, len(BIASED) + 1)))
        weights = np.interp(np.arange(1 - n, n), BIASED, step, left=0) * axis.width
        return weights * (axis.nodes.left - axis.nodes.right) ** (self.dim - 1)

    def on_coarser(self, padded: Array, coarser: "BallGrid") -> Array:
        return at_nodes(self.interpolant(padded, None), coarser.nodes)

    def interpolant(self, padded: Array, inside: Numbers | None) -> GradedInterpolant:
        mirrored = jnp.concatenate([padded[..., :1:-1], padded[..., 1:]], -1)
        return GradedInterpolant(mirrored, (self.diameter.mapping,), (self._volumes(),))


def build_ball(n: int, dim: int, peaked: bool, foci: UnitFoci) -> BallGrid:
    """`peaked` if the answer may have a narrow peak at the centre, as a density does."""
    xp = array_module(foci)
    mirrored = UnitFoci(xp.concatenate([foci.position, -foci.position]), xp.tile(foci.sharpness, 2))
    spacing = diameter_spacing(n)
    chords = build_chords(mapping_for(spacing, mirrored), n, dim, peaked)
    return BallGrid(build_axis(spacing, mirrored), chords, dim)

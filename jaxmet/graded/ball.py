"""The graded scheme on a ball. The unknowns lie on one radius, the right half of a diameter."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmet.graded.axis import Axis, band_matrix, build_axis, first_derivative, transport
from jaxmet.graded.chords import Chords, build_chords, radial_rates
from jaxmet.graded.interpolant import GradedInterpolant
from jaxmet.graded.mapping import Foci, mapping_for
from jaxmet.linalg.implicit import LinearSystem
from jaxmet.linalg.lu import dense_system
from jaxmet.model.checks import Checks
from jaxmet.model.jumps import sphere_area
from jaxmet.model.problem import Equation, Problem, Samples
from jaxmet.model.pytree import pytree, static
from jaxmet.model.sides import Shares
from jaxmet.special.arrays import Numbers, array_module
from jaxmet.special.stencils import BIASED, basis


@pytree
@dataclass(frozen=True)
class BallOperator:
    rates: Array
    loss: Array
    weights: Array
    time_steps: int = static()

    def system(self, shift: Array | float) -> LinearSystem:
        return dense_system(self.rates, self.loss + shift)


@pytree
@dataclass(frozen=True)
class BallGrid:
    diameter: Axis
    chords: Chords
    dim: int = static()
    radial: ClassVar[bool] = True

    @property
    def size(self) -> int:
        return len(self.chords.share)

    @property
    def nodes(self) -> tuple[Shares]:
        whole = self.diameter.nodes
        return (Shares(whole.left[self.size - 1 :], whole.right[self.size - 1 :]),)

    def sample(self, problem: Problem, checks: Checks) -> Samples:
        r = problem.domain.sides[0].position(self.nodes[0])
        return problem.sample_radius(r * (np.arange(self.size) > 0), checks)

    def operator(self, equation: Equation) -> BallOperator:
        n, fields = self.size, equation.fields
        radius = equation.domain.lengths[0] / 2
        local = self._local(fields.drift[0] / radius, fields.diffusion[0] / radius**2)
        amplitude = fields.amplitude[0] if fields.amplitude else 1.0
        jumps = radial_rates(self.chords, equation.jumps.on_axis(0).scaled(amplitude / radius))
        volumes = jnp.asarray(self._volumes())
        folded_volumes = volumes[n - 1 :] + jnp.pad(volumes[n - 2 :: -1], (1, 0))
        return BallOperator(
            rates=local[:, :n] + jumps.between,
            loss=local[:, n] + jumps.leaving + fields.killing,
            weights=sphere_area(self.dim) * radius**self.dim * folded_volumes,
            time_steps=max(3, n // 4),
        )

    def _local(self, velocity: Numbers, diffusion: Numbers) -> Array:
        """velocity·u′ + ½·diffusion·Δu, with a last column for the wall.

        Δu = u″ + (N−1)u′/r, which is N·u″ at the centre.
        """
        n, axis = self.size, self.diameter
        centre = np.arange(1 - n, n) == 0
        velocity = jnp.where(centre, 0, jnp.pad(velocity, (n - 1, 0)))
        diffusion = jnp.pad(diffusion, (n - 1, 0))
        band = transport(axis, velocity, diffusion * np.where(centre, self.dim, 1))
        r = jnp.where(centre, 1, axis.nodes.left - axis.nodes.right)
        pull = jnp.where(centre, 0, diffusion / 2 * (self.dim - 1) / r)
        rows = band_matrix(axis, band + pull[:, None] * first_derivative(axis))[n - 1 :]
        return rows[:, n:] + jnp.pad(rows[:, n - 1 :: -1], ((0, 0), (1, 0)))  # u is even

    def _volumes(self) -> Numbers:
        """The weights of the diameter's nodes in ∫₀¹ u·r^(N−1) dr."""
        n, axis = self.size, self.diameter
        # Integrating the interpolant from r = 0 gives a smooth step in place of a sharp one.
        step = np.cumsum(basis(BIASED) @ (1 / np.arange(1, len(BIASED) + 1)))
        weights = np.interp(np.arange(1 - n, n), BIASED, step, left=0) * axis.width
        return weights * (axis.nodes.left - axis.nodes.right) ** (self.dim - 1)

    def interpolant(self, padded: Array, inside: Numbers | None) -> GradedInterpolant:
        mirrored = jnp.concatenate([padded[..., :1:-1], padded[..., 1:]], -1)
        return GradedInterpolant(mirrored, (self.diameter.mapping,), (self._volumes(),))


def build_ball(n: int, dim: int, foci: Foci) -> BallGrid:
    xp = array_module(foci)
    mirrored = Foci(xp.concatenate([foci.position, -foci.position]), xp.tile(foci.sharpness, 2))
    diameter = build_axis(2 * n - 1, "line", mirrored)
    return BallGrid(diameter, build_chords(mapping_for(2 * n - 1, "line", mirrored), n, dim), dim)

"""The graded scheme on a ball: isotropic noise is the mean of the 1D rule over the chords through a point.

The unknowns lie on one radius, the right half of a symmetric axis. Each chord has a graded grid of its own, and
its points take their values from the radius by interpolation.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmet.graded.axis import (
    BAND,
    Axis,
    P,
    Reach,
    band_matrix,
    build_axis,
    far_rates,
    first_derivative,
    near_rates,
    reach,
    transport,
)
from jaxmet.graded.interpolant import GradedInterpolant
from jaxmet.graded.mapping import Mapping, gap, mapping_for
from jaxmet.linalg.implicit import LinearSystem
from jaxmet.linalg.lu import dense_system
from jaxmet.model.fields import Coefficients, array_module
from jaxmet.model.jumps import IsotropicJumps, Jumps, sphere_area
from jaxmet.model.pytree import pytree, static
from jaxmet.special.stencils import BIASED, basis
from jaxmet.special.tails import tail


@pytree
@dataclass(frozen=True)
class Chords:
    """Arrays over (node, chord, point on the chord)."""

    share: Any  # of the directions
    far: Reach
    near: Reach
    edges: Any
    position: Any  # of each far point, then each near point, as an index along the radius


def _angles(s: Any, dim: int, count: int) -> tuple[Any, Any]:
    """Angles from the tangent, crowded where the chords get short, and their weights."""
    xp = array_module(s)
    nodes, weights = np.polynomial.legendre.leggauss(count)
    layer = 1 / xp.sinh(xp.maximum(s, 1e-3))
    top = xp.arcsinh(np.pi / 2 / layer)
    angle = layer * xp.sinh(top * (nodes[:, None] + 1) / 2)
    return angle, sphere_area(dim - 1) * weights[:, None] / 2 * top * xp.hypot(layer, angle) * xp.cos(angle) ** (
        dim - 2
    )


def _chord_mapping(radius: Mapping, half: Any, miss: Any) -> Mapping:
    """For chords of half-length `half` that pass the centre at distance `miss`."""
    xp = array_module(radius, half)
    # The radius crowds its nodes around the complex points r = focus + i/sharpness; find them on the chord.
    poles = xp.sqrt((abs(radius.foci) + 1j / radius.sharpness) ** 2 - miss[..., None] ** 2) / half[..., None]
    return Mapping(radius.core * half, xp.sign(radius.foci) * poles.real, 1 / abs(poles.imag), 0.0, radius.step)


def _chords(radius: Mapping, n: int, dim: int) -> Chords:
    xp = array_module(radius)
    s = radius.invert(radius.step * np.arange(n))[:, None, None]
    angle, share = _angles(s, dim, 12 + n // 5 + dim // 2)
    own = xp.arcsinh(xp.sinh(s) * xp.sin(angle))
    half = xp.cosh(own) / xp.cosh(s)
    mapping = _chord_mapping(radius, half, xp.tanh(s) * xp.cos(angle))
    middle = xp.floor(-mapping.t(own) / radius.step + 0.5)

    def points(steps: Any) -> Any:
        return mapping.invert(mapping.t(own) + radius.step * steps)

    def jumps(steps: Any, per_step: bool) -> tuple[Reach, Any]:
        ends = points(steps)
        gaps = xp.where(steps == 0, 0.0, half * gap(own, ends))
        # sinh² of the radial coordinate, from 1 − r² = half²/cosh²
        square = (xp.sinh(ends) ** 2 + (xp.tanh(s) * xp.cos(angle)) ** 2) / half**2
        position = radius.t(xp.arcsinh(xp.sqrt(square + 1e-300))) / radius.step
        return reach(gaps, half * mapping.width(ends), steps, per_step), position

    far, far_position = jumps(middle + np.arange(-n - P, n + P + 1), per_step=False)
    near, near_position = jumps(BAND, per_step=True)
    edges = abs(half * gap(own, points(middle + np.array([1, -1]) * (n + P + 0.5))))
    return Chords(share, far, near, edges, xp.concatenate([far_position, near_position], -1))


def _jump_rates(chords: Chords, jumps: IsotropicJumps) -> tuple[Array, Array]:
    """From node to node, and from each node to the outside."""
    n = len(chords.share)

    def row(node: tuple[Chords, Array, Array]) -> tuple[Array, Array]:
        own, strength, lam = node
        parameters = jumps.alpha, strength * own.share * jnp.ones(2), lam * jnp.ones(2)
        rates = jnp.concatenate([far_rates(*parameters, own.far), near_rates(*parameters, own.near)], -1).ravel()
        tails = (strength * own.share * tail(jumps.alpha, lam, own.edges)).sum()
        # Gather the moments of the rates in each cell of the radius; the last cell stands for all beyond.
        cell = jnp.minimum(jnp.floor(own.position.ravel()), n + P - 1)
        offset, powers = jnp.minimum(own.position.ravel() - cell, 1), [rates]
        for _ in BIASED[1:]:
            powers.append(powers[-1] * offset)
        return jax.ops.segment_sum(jnp.stack(powers, 1), cell.astype(jnp.int32), n + P), tails

    per_node = (jnp.broadcast_to(v, (n,)) for v in (jumps.rate, jumps.lam))
    moments, tails = lax.map(row, (chords, *per_node))
    nodes = abs(np.arange(n + P)[:, None] + np.array(BIASED))  # u is even in r
    spread = (moments[:, :-1] @ basis(BIASED).T).reshape(n, -1)
    rates = spread @ jax.nn.one_hot(np.minimum(nodes[:-1], n).ravel(), n + 1)
    return rates[:, :n], rates[:, n] + moments[:, -1, 0] + tails


@dataclass(frozen=True)
class BallOperator:
    rates: Array
    loss: Array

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
    def nodes(self) -> list[tuple[Any, Any]]:
        n = len(self.chords.share)
        return [(self.diameter.left[n - 1 :], self.diameter.right[n - 1 :])]

    @property
    def time_steps(self) -> int:
        return max(3, len(self.chords.share) // 4)

    def operator(self, jumps: Jumps, widths: Array, fields: Coefficients, inside: None) -> BallOperator:
        assert isinstance(jumps, IsotropicJumps)
        n, axis, radius = len(self.chords.share), self.diameter, widths[0] / 2
        centre = np.arange(1 - n, n) == 0
        velocity = jnp.pad(fields.drift[0] / radius, (n - 1, 0))
        diffusion = jnp.pad(jnp.broadcast_to(fields.diffusion[0] / radius**2, (n,)), (n - 1, 0))
        # Δu = u″ + (N−1)u′/r, which is N·u″ at the centre.
        band = transport(axis, jnp.where(centre, 0, velocity), diffusion * np.where(centre, self.dim, 1))
        pull = jnp.where(centre, 0, diffusion / 2 * (self.dim - 1) / jnp.where(centre, 1, axis.left - axis.right))
        local = band_matrix(band + pull[:, None] * first_derivative(axis))[n - 1 :]
        folded = local[:, n:] + jnp.pad(local[:, n - 1 :: -1], ((0, 0), (1, 0)))
        rates, leaving = _jump_rates(
            self.chords, jumps.scaled((fields.amplitude[0] if fields.amplitude else 1.0) / radius)
        )
        return BallOperator(folded[:, :n] + rates, folded[:, n] + leaving + fields.killing)

    def interpolant(self, padded: Array, inside: None) -> GradedInterpolant:
        n, axis = len(self.chords.share), self.diameter
        # Integrating the interpolant from r = 0 weights the nodes by a smooth step instead of a sharp one.
        step = np.cumsum(basis(BIASED) @ (1 / np.arange(1, len(BIASED) + 1)))
        weights = np.interp(np.arange(1 - n, n), BIASED, step, left=0) * axis.width
        mirrored = jnp.concatenate([padded[..., :1:-1], padded[..., 1:]], -1)
        return GradedInterpolant(mirrored, (axis.mapping,), (weights * (axis.left - axis.right) ** (self.dim - 1),))


def build_ball(n: int, dim: int, foci: Any, sharpness: Any) -> BallGrid:
    xp = array_module(foci, sharpness)
    mirrored = xp.concatenate([foci, -foci]), xp.concatenate([sharpness, sharpness])
    axis = build_axis(2 * n - 1, "line", *mirrored)
    return BallGrid(axis, _chords(mapping_for(2 * n - 1, "line", *mirrored), n, dim), dim)

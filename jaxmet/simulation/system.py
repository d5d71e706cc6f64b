"""The user's coefficients and domain, as paths meet them. Positions are arrays over (axis, path)."""

from dataclasses import dataclass
from itertools import combinations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.ndimage import distance_transform_edt

from jaxmet.model.checks import Checks, is_known, peek
from jaxmet.model.domains import Ball, Box, Region, bounds
from jaxmet.model.fields import Sampler, mesh, varies
from jaxmet.model.masks import contains, region_mask
from jaxmet.model.noise import Isotropic
from jaxmet.model.problem import Problem
from jaxmet.model.pytree import pytree, static
from jaxmet.model.system import SDE
from jaxmet.simulation.frozen import Frozen, freeze

_PIXELS = 512  # an axis, in a Region's table of distances


@pytree
@dataclass(frozen=True)
class Local:
    """The coefficients at each path's position."""

    drift: Array
    amplitude: Array
    diffusion: Array  # the matrix's diagonal
    cross: tuple[Array, ...]  # its entries above the diagonal, by rows; empty for a scalar diffusion
    valid: Array  # whether all of them are finite and have the right sign

    def matrix(self) -> list[list[Array]]:
        """Of the diffusion, if it has a `cross`."""
        axes = range(len(self.diffusion))
        upper = dict(zip(combinations(axes, 2), self.cross))
        return [[self.diffusion[i] if i == j else upper[min(i, j), max(i, j)] for j in axes] for i in axes]

    def diffusion_along(self, direction: Array) -> Array:
        """nᵀdn."""
        pairs = combinations(direction, 2)
        return (self.diffusion * direction**2).sum(0) + sum(2 * d * a * b for d, (a, b) in zip(self.cross, pairs))


@dataclass(frozen=True)
class Wall:
    """The nearest one to each path."""

    distance: Array
    inward: Array  # the unit normal
    curvature: Array | float
    rounding: Array  # a distance that float64 can only just tell from 0 there


@pytree
@dataclass(frozen=True)
class System:
    shape: Box | Ball  # for a Region, its box
    table: Array | None  # for a Region, the distance to its edge from each pixel
    membership: Frozen[Array]
    coefficients: Frozen[Local]
    noise_varies: bool = static()

    @property
    def widths(self) -> Array:
        return jnp.array([b - a for a, b in bounds(self.shape)])[:, None]

    def contains(self, x: Array) -> Array:
        return self.membership.evaluate(x)

    def at(self, x: Array, fallback: Array) -> Local:
        """A path outside takes its `fallback`: the user's functions are never asked outside the domain."""
        return self.coefficients.evaluate(jnp.where(self.contains(x), x, fallback))

    def clearance(self, x: Array) -> Array:
        """The distance to the wall: along each axis on a box, and elsewhere the same for all axes."""
        a, b = jnp.array(bounds(self.shape)).T[..., None]
        if self.table is not None:
            pixel = jnp.clip(((x - a) / (b - a) * _PIXELS).astype(int), 0, _PIXELS - 1)
            return jnp.broadcast_to(self.table[tuple(pixel)], x.shape)
        if isinstance(self.shape, Ball):
            return jnp.broadcast_to(self.shape.radius - jnp.linalg.norm(x, axis=0), x.shape)
        return jnp.minimum(x - a, b - x)

    def nearest_wall(self, x: Array) -> Wall:
        """Not for a Region, whose edge is known only to a pixel."""
        clearance = self.clearance(x)
        if isinstance(self.shape, Ball):
            radius = self.shape.radius
            return Wall(clearance[0], -x / (radius - clearance[0]), 1 / radius, 1e-14 * radius)
        a, b = jnp.array(bounds(self.shape)).T[..., None]
        nearest = jnp.arange(len(x))[:, None] == (clearance / self.widths).argmin(0)
        rounding = 1e-14 * abs(x) + 1e-30 * self.widths
        inward = nearest * jnp.where(x - a < b - x, 1.0, -1.0)
        return Wall((nearest * clearance).sum(0), inward, 0.0, (nearest * rounding).sum(0))


def _distance_table(region: Region) -> np.ndarray:
    with jax.ensure_compile_time_eval():
        centres = [a + (b - a) * (np.arange(_PIXELS) + 0.5) / _PIXELS for a, b in bounds(region)]
        mask = region_mask(region, mesh(centres))
    if not is_known((mask, region.box)):
        raise ValueError("simulate needs a Region whose mask and box are concrete. Keep them out of jit and vmap.")
    if not mask.any():
        raise ValueError("The region is empty: inside(x, y) is false throughout its box. Check the inequality.")
    pixel = [float(peek(b) - peek(a)) / _PIXELS for a, b in bounds(region)]
    return distance_transform_edt(np.pad(mask, 1), pixel)[1:-1, 1:-1] - min(pixel) / 2


def frozen_system(problem: Problem, lanes: int) -> System:
    """With the user's functions as they are now, for this many paths at a time."""
    sde, domain, shape = problem.sde, problem.domain, (problem.dim, lanes)
    fields = {"drift": sde.drift, "diffusion": sde.diffusion, "amplitude": sde.amplitude}
    constants = {name: field for name, field in fields.items() if not varies(field)}
    # Constants are checked now, while they are concrete.
    Sampler((np.zeros(1),) * problem.dim, Checks()).coefficients(SDE(problem.noise, **constants))

    def local(x: Array) -> Local:
        def stacked(parts: tuple[Array | float, ...]) -> Array:
            return jnp.stack([jnp.broadcast_to(part, lanes) for part in parts])

        checks = Checks()
        sampler = Sampler(tuple(x), checks)
        drift = sampler.drift(sde.drift)
        amplitude = sampler.amplitude(sde.amplitude, isinstance(problem.noise, Isotropic)) or (1.0,) * problem.dim
        diagonal, cross = sampler.diffusion(sde.diffusion)
        return Local(stacked(drift), stacked(amplitude), stacked(diagonal), cross, jnp.asarray(checks.valid))

    return System(
        shape=domain.box if isinstance(domain, Region) else domain,
        table=jnp.asarray(_distance_table(domain)) if isinstance(domain, Region) else None,
        membership=freeze(lambda x: contains(domain, tuple(x)), shape),
        coefficients=freeze(local, shape),
        noise_varies=varies(sde.diffusion) or varies(sde.amplitude),
    )

"""One step of many paths, each with its own clock. Positions are (axis, path).

A step lasts until the next long jump is proposed, or until drift or diffusion would carry the path a set share
of its way to the wall. So steps are long in the middle and shrink geometrically at the walls.
"""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.ndimage import distance_transform_edt

from jaxmet.linalg.cholesky import cholesky
from jaxmet.model.checks import Checks, is_known, peek
from jaxmet.model.domains import Ball, Box, Region, bounds
from jaxmet.model.fields import Sampler, mesh
from jaxmet.model.masks import contains, region_mask
from jaxmet.model.problem import Problem
from jaxmet.simulation.increments import Channels

_PIXELS = 512  # an axis, in a Region's table of distances
_NEAREST = 0.02  # times resolution·width: closer to a wall than this, steps stop shrinking


def distance_table(domain: Box | Ball | Region) -> np.ndarray | None:
    """For a Region, the distance to its edge from each pixel of its box."""
    if not isinstance(domain, Region):
        return None
    with jax.ensure_compile_time_eval():
        centres = [a + (b - a) * (np.arange(_PIXELS) + 0.5) / _PIXELS for a, b in bounds(domain)]
        mask = region_mask(domain, mesh(centres))
    if not is_known((mask, domain.box)):
        raise ValueError("simulate needs a Region whose mask and box are concrete. Keep them out of jit and vmap.")
    if not mask.any():
        raise ValueError("The region is empty: inside(x, y) is false throughout its box. Check the inequality.")
    pixel = [float(peek(b) - peek(a)) / _PIXELS for a, b in bounds(domain)]
    return distance_transform_edt(np.pad(mask, 1), pixel)[1:-1, 1:-1] - min(pixel) / 2


def _wall_distance(domain: Box | Ball | Region, table: Array | None, x: Array) -> Array:
    """Along each axis on a box; elsewhere the same for all axes."""
    a, b = jnp.array(bounds(domain)).T[..., None]
    if table is not None:
        return table[tuple(jnp.clip(((x - a) / (b - a) * _PIXELS).astype(int), 0, _PIXELS - 1))]
    if isinstance(domain, Ball):
        return domain.radius - jnp.linalg.norm(x, axis=0)
    return jnp.minimum(x - a, b - x)


def _stacked(parts: Any, like: Array) -> Array:
    return jnp.stack([jnp.broadcast_to(part, like.shape[1:]) for part in parts])


def _gaussian(diagonal: tuple, cross: tuple, normals: Array) -> Array:
    """With the diffusion matrix as its covariance."""
    if not cross:
        return jnp.sqrt(_stacked(diagonal, normals)) * normals
    dim = len(diagonal)
    upper = dict(zip(combinations(range(dim), 2), cross))
    matrix = [[diagonal[i] if i == j else upper[min(i, j), max(i, j)] for j in range(dim)] for i in range(dim)]
    return jnp.stack([sum(entry * z for entry, z in zip(row, normals)) for row in cholesky(matrix)])


@dataclass(frozen=True)
class Stepper:
    problem: Problem
    noise: Channels
    table: Array | None
    resolution: Any

    def __call__(self, x: Array, time_left: Array, key: Array) -> tuple[Array, Array, Array]:
        """The new positions, the steps' lengths, and whether the user's functions gave valid values."""
        sde, domain, checks, (dim, paths) = self.problem.sde, self.problem.domain, Checks(), x.shape
        keys = jax.random.split(key)
        uniforms = jax.random.uniform(keys[0], (4, paths))
        normals = jax.random.normal(keys[1], (4, dim, paths), jnp.float32).astype(float)

        def near(points: Array) -> Sampler:  # the user's functions are never asked outside the domain
            return Sampler(tuple(jnp.where(contains(domain, tuple(points)), points, x)), checks)

        def drift(points: Array) -> Array:
            return _stacked(near(points).drift(sde.drift), x)

        def amplitude(points: Array) -> Array:
            return _stacked(near(points).amplitude(sde.amplitude, self.noise.isotropic) or [1.0] * dim, x)

        widths = jnp.array([b - a for a, b in self.problem.bounds])[:, None]
        room = self.resolution * jnp.maximum(_wall_distance(domain, self.table, x), _NEAREST * self.resolution * widths)
        f, sigma, (diagonal, cross) = drift(x), amplitude(x), near(x).diffusion(sde.diffusion)
        split = self.noise.split((room / sigma).min(0, keepdims=True) if self.noise.isotropic else room / sigma)
        velocity = f + sigma * split.velocity
        variance = sigma**2 * split.variance + _stacked(diagonal, x)

        probes = (x + room * jnp.sign(normals[3]) * unit[:, None] for unit in np.eye(dim))
        stiffness = sum((abs(drift(probe) - f) / widths).max(0) * widths[a] / room[a] for a, probe in enumerate(probes))
        pace = jnp.maximum(
            (abs(velocity) / (2 * room) + variance / (4 * room) ** 2).max(0), stiffness / (2 * self.resolution)
        )
        wait = -jnp.log(1 - uniforms[3]) / split.proposals.sum((0, 1))
        dt = jnp.fmin(jnp.minimum(1 / pace, time_left), wait)

        shake = sigma * jnp.sqrt(split.variance) * normals[0] + _gaussian(diagonal, cross, normals[1])
        guess = x + velocity * dt + shake * jnp.sqrt(dt)
        moved = guess + (drift(guess) - f) * dt / 2  # Heun
        jump = self.noise.jump(split, uniforms, normals[2] / jnp.linalg.norm(normals[2], axis=0))
        jumps = (dt == wait) & contains(domain, tuple(moved))
        moved = jnp.where(jumps, moved + amplitude(moved) * jump, moved)
        return jnp.where(dt < jnp.inf, moved, x), dt, jnp.asarray(checks.valid)

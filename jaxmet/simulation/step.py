"""One step of many paths, each with its own clock. Positions are (axis, path).

A step lasts until the next long jump is proposed, or as long as `scales.py` allows. Between jumps a
path takes the weak trapezoidal step of Anderson and Mattingly, which is second order for any drift
and diffusion.
"""

from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxmet.linalg.cholesky import cholesky
from jaxmet.model.geometry import Frame
from jaxmet.simulation.feller import at_vanishing_noise
from jaxmet.simulation.increments import Channels, Split
from jaxmet.simulation.scales import local_scales
from jaxmet.simulation.system import Local, System

_STEP = 0.6  # in the logarithm of the variance; smooth noise changes far less in half a step


@dataclass(frozen=True)
class Step:
    position: Array
    duration: Array
    count: Array  # see `Scales`
    lost: Array  # see `Shortcut`
    valid: Array  # whether the user's functions gave valid values


def _covariance(split: Split, local: Local) -> list[list[Array]]:
    """Of the diffusion and the short jumps together, per unit time."""
    variance = split.total_variance(local)
    return [
        [variance[i] if i == j else d for j, d in enumerate(row)]
        for i, row in enumerate(local.matrix())
    ]


def _gaussian(split: Split, now: Local, before: Local, normals: Array) -> Array:
    """With the covariance 2·C(now) − C(before), or C(now) where that is no covariance."""
    if not now.cross:
        variance = 2 * split.total_variance(now) - split.total_variance(before)
        return jnp.sqrt(jnp.maximum(variance, 0)) * normals

    def draw(covariance: list[list[Array]]) -> Array:
        rows = cholesky(covariance)
        return jnp.stack([sum(entry * z for entry, z in zip(row, normals)) for row in rows])

    if now is before:
        return draw(_covariance(split, now))
    current, earlier = _covariance(split, now), _covariance(split, before)
    extrapolated = draw(jax.tree.map(lambda a, b: 2 * a - b, current, earlier))
    return jnp.where(jnp.isfinite(extrapolated).all(0), extrapolated, draw(current))


def _short_of_a_step(frame: Frame, split: Split, now: Local, before: Local) -> Local:
    """Return the coefficients now, or those before where the noise has stepped in between.

    The step's duration was chosen for the noise before, so the other would move it too far.
    """
    ratio = split.total_variance(now) / split.total_variance(before)
    # Noise that falls next to a roughly known edge may be vanishing, and must not carry a path out.
    change = abs(jnp.log(ratio)) if frame.blur is None else jnp.log(ratio)
    has_stepped = (change > _STEP).any(0)
    earlier, later = ((own.amplitude, own.diffusion, own.cross) for own in (before, now))
    amplitude, diffusion, cross = jax.tree.map(partial(jnp.where, has_stepped), earlier, later)
    return replace(now, amplitude=amplitude, diffusion=diffusion, cross=cross)


def _reflected(frame: Frame, x: Array, move: Array, variance: Array, uniform: Array) -> Array:
    """x + move, pushed back by as much as the path between them passes a reflecting end.

    The least value of a Brownian bridge from 0 to `move` is (move − √(move² − 2·variance·log U))/2.
    """
    if not frame.reflects:
        return x + move
    swing = jnp.sqrt(move**2 - 2 * variance * jnp.log(1 - uniform))
    lowest, highest = x + (move - swing) / 2, x + (move + swing) / 2
    push = jnp.maximum(frame.held(lowest) - lowest, 0)
    push += jnp.minimum(frame.held(highest) - highest, 0)
    return frame.held(x + move + push)


@dataclass(frozen=True)
class Stepper:
    system: System
    noise: Channels
    resolution: Array
    start: Array

    def __call__(self, x: Array, age: Array, time_left: Array, key: Array) -> Step:
        system, (dim, paths) = self.system, x.shape
        uniform_key, normal_key = jax.random.split(key)
        uniforms = jax.random.uniform(uniform_key, (4 + 2 * dim * system.frame.reflects, paths))
        shape = 2 + self.noise.isotropic, dim, paths
        normals = jax.random.normal(normal_key, shape, jnp.float32).astype(float)

        here = system.coefficients.evaluate(x)
        scales = local_scales(system, self.noise, x, here, self.resolution, self.start)
        split = scales.split
        wait = -jnp.log(1 - uniforms[3]) / split.proposals.sum((0, 1))
        dt = jnp.fmin(jnp.minimum(scales.longest_step, time_left), wait)

        half = dt / 2
        shake = _gaussian(split, here, here, normals[0])
        move = split.total_velocity(here) * half + shake * jnp.sqrt(half)
        variance = split.total_variance(here) * half
        halfway = _reflected(system.frame, x, move, variance, uniforms[4 : 4 + dim])
        there = system.at(halfway, x)
        noise_there = _short_of_a_step(system.frame, split, there, here)
        velocity = 2 * split.total_velocity(there) - split.total_velocity(here)
        shake = _gaussian(split, noise_there, here, normals[1])
        move = velocity * half + shake * jnp.sqrt(half)
        variance = split.total_variance(there) * half
        moved = _reflected(system.frame, halfway, move, variance, uniforms[4 + dim :])

        direction = normals[-1] / jnp.linalg.norm(normals[-1], axis=0)
        jump = system.at(moved, x).amplitude * self.noise.jump(split, uniforms, direction)
        jumps = (dt == wait) & system.contains(moved)
        moved = jnp.where(jumps, system.frame.held(moved + jump), moved)
        moved = jnp.where(dt < jnp.inf, moved, x)

        left_early = ~system.contains(halfway) & (dt < jnp.inf)
        moved = jnp.where(left_early, halfway, moved)
        shortcut = at_vanishing_noise(system, x, here, scales, age, self.start, uniforms[0])
        return Step(
            position=jnp.where(shortcut.taken, shortcut.position, moved),
            duration=jnp.where(shortcut.taken, 0, jnp.where(left_early, half, dt)),
            count=scales.count,
            lost=shortcut.lost,
            valid=here.valid & there.valid,
        )

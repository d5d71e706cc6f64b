"""Walls where the noise vanishes. Steps shrink without end there, and may never arrive.

Next to such a wall, the distance y to it has an inward velocity v(y) and a diffusion d(y) ∝
y^(2−m). With p = 1 − 2yv/d, the process y^p has no drift. So a path reaches the wall before it
reaches Ky with the chance 1 − K^(−p) if p > 0, and never otherwise (Feller's test). That takes a
finite time only if m > 0.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxmet.simulation.scales import Scales
from jaxmet.simulation.system import Local, System

_DEEP = 1e-3  # of the start's distance to the wall: from here on, the powers above hold
_INSTANT = 1e-4  # of a path's age: a time that need not be counted
_PUSH = 8.0  # K
_LEAST_POWER = 0.02  # the m that counts as above 0


@dataclass(frozen=True)
class Shortcut:
    """For the paths that take it, in place of a step. It takes no time."""

    taken: Array
    position: Array
    lost: Array  # the path is too near a wall for float64 to follow it, and has not reached it


def at_vanishing_noise(
    system: System, x: Array, here: Local, scales: Scales, age: Array, start: Array, uniform: Array
) -> Shortcut:
    pixel = system.frame.blur
    if pixel is not None:  # the edge is known too roughly to follow a path there
        lost = ((system.frame.clearance(x) <= pixel) & (scales.noise_length < pixel / 20)).any(0)
        return Shortcut(jnp.zeros_like(lost), x, lost)
    if system.frame.is_closed:
        never = jnp.zeros(len(age), bool)
        return Shortcut(never, x, never)
    wall = system.frame.nearest_wall(x)
    on_wall = x - (wall.distance + wall.rounding) * wall.inward
    at_limit = wall.distance < wall.rounding
    instant = scales.longest_step < _INSTANT * age
    if not system.noise_varies:
        return Shortcut(at_limit & instant, on_wall, at_limit & ~instant & (age > 0))

    def exponent_at(distance: Array, local: Local) -> Array:
        across = local.diffusion_along(wall.inward)
        velocity = (scales.split.total_velocity(local) * wall.inward).sum(0)
        velocity -= wall.curvature * (local.diffusion.sum(0) - across) / 2
        return 1 - 2 * distance * velocity / across

    pushed = x + (_PUSH - 1) * wall.distance * wall.inward
    there = system.at(pushed, x)
    diffusion = here.diffusion_along(wall.inward)
    power = 2 - jnp.log(there.diffusion_along(wall.inward) / diffusion) / jnp.log(_PUSH)
    by_jumps = (here.amplitude**2 * scales.split.variance * wall.inward**2).sum(0)
    # Extrapolated to the wall, so that the borderline p = 0 does not leak.
    exponent = exponent_at(wall.distance, here)
    rise = jnp.maximum(exponent_at(_PUSH * wall.distance, there) - exponent, 0)
    exponent -= 2 * rise / (_PUSH - 1)

    deep = wall.distance < _DEEP * (system.frame.clearance(start) * wall.inward**2).sum(0)
    brief = wall.distance**2 / diffusion < _INSTANT * age * power
    vanishes = (power > _LEAST_POWER) & (power < 2 - _LEAST_POWER)
    follows_powers = vanishes & (by_jumps < 1e-2 * diffusion)
    tested = follows_powers & ((deep & brief) | at_limit)
    returns = tested & (uniform < _PUSH ** -jnp.maximum(exponent, 0))
    taken = tested | (at_limit & instant)
    return Shortcut(taken, jnp.where(returns, pushed, on_wall), at_limit & ~taken & (age > 0))

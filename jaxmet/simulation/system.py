"""The user's coefficients and domain, as paths meet them.

Positions are arrays over (axis, path).
"""

from dataclasses import dataclass
from itertools import combinations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmet.mesh.lines import at_any_shape
from jaxmet.model.checks import Checks
from jaxmet.model.fields import Sampler
from jaxmet.model.functions import varies
from jaxmet.model.geometry import Frame
from jaxmet.model.jumps import Jumps
from jaxmet.model.problem import Problem
from jaxmet.model.pytree import pytree, static
from jaxmet.model.system import SDE
from jaxmet.simulation.frozen import Frozen, freeze
from jaxmet.simulation.strides import Strides, strides_for
from jaxmet.special.arrays import Numbers

_RUN_OFF = 1e60  # lengths of a side


@pytree
@dataclass(frozen=True)
class Local:
    """The coefficients at each path's position."""

    drift: Array
    amplitude: Array
    diffusion: Array  # the matrix's diagonal
    cross: tuple[Array, ...]  # its entries above the diagonal, by rows; empty for a scalar
    valid: Array  # whether all of them are finite and have the right sign

    def matrix(self) -> list[list[Array]]:
        """Of the diffusion, if it has a `cross`."""
        axes = range(len(self.diffusion))
        upper = dict(zip(combinations(axes, 2), self.cross))
        return [
            [self.diffusion[i] if i == j else upper[min(i, j), max(i, j)] for j in axes]
            for i in axes
        ]

    def diffusion_along(self, direction: Array) -> Array:
        """nᵀdn."""
        pairs = combinations(direction, 2)
        mixed = sum(2 * d * a * b for d, (a, b) in zip(self.cross, pairs))
        return (self.diffusion * direction**2).sum(0) + mixed


@pytree
@dataclass(frozen=True)
class System:
    frame: Frame
    membership: Frozen[Array]
    coefficients: Frozen[Local]
    strides: Strides | None
    noise_varies: bool = static()

    def contains(self, x: Array) -> Array:
        return self.membership.evaluate(x)

    def has_run_off(self, x: Array) -> Array:
        """So far towards an infinite end that it counts as never leaving."""
        middles = jnp.array([side.middle for side in self.frame.sides])[:, None]
        far = abs(x - middles) > _RUN_OFF * self.frame.lengths[:, None]
        return far.any(0) & self.contains(x)

    def at(self, x: Array, fallback: Array) -> Local:
        """A path outside takes its `fallback`, so the user's functions are only asked inside."""
        return self.coefficients.evaluate(jnp.where(self.contains(x), self.frame.held(x), fallback))


def probed(problem: Problem) -> object:
    """Return values of every function that paths meet. Only under `shard_map` are they needed."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return None
    points = tuple(side.middle[None] for side in problem.domain.sides)
    return at_any_shape(problem, points), problem.domain.contains(points)


def frozen_system(problem: Problem, jumps: Jumps, points: Numbers, resolution: Numbers) -> System:
    """With the user's functions as they are now, for arrays of positions like `points`."""
    sde, domain, lanes = problem.sde, problem.domain, points.shape[1]
    sides = domain.sides
    fields = {"drift": sde.drift, "diffusion": sde.diffusion, "amplitude": sde.amplitude}
    constants = {name: field for name, field in fields.items() if not varies(field)}
    # Constants are checked now, while they are concrete.
    anywhere = Sampler((np.zeros(1),) * problem.dim, Checks())
    anywhere.coefficients(SDE(sde.noise, **constants), problem.noise.isotropic)

    def local(x: Array) -> Local:
        def stacked(parts: tuple[Numbers | float, ...]) -> Array:
            return jnp.stack([jnp.broadcast_to(part, lanes) for part in parts])

        checks = Checks()
        sampler = Sampler(tuple(side.sampled_at(own) for side, own in zip(sides, x)), checks)
        drift = sampler.drift(sde.drift)
        if not domain.is_bounded:
            drift = tuple(f * side.drift_growth(own) for f, side, own in zip(drift, sides, x))
        amplitude = sampler.amplitude(sde.amplitude, problem.noise.isotropic)
        given, cross = sampler.diffusion(sde.diffusion)
        diagonal = tuple(own + jumps.diffusion(axis, amplitude) for axis, own in enumerate(given))
        return Local(
            stacked(drift),
            stacked(amplitude or (1.0,) * problem.dim),
            stacked(diagonal),
            tuple(map(jnp.asarray, cross)),
            jnp.asarray(checks.valid),
        )

    return System(
        frame=domain.for_paths(),
        membership=freeze(lambda x: jnp.asarray(domain.contains(tuple(x))), points),
        coefficients=freeze(local, points),
        strides=strides_for(problem, resolution),
        noise_varies=varies(sde.diffusion) or varies(sde.amplitude),
    )

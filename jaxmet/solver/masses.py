"""Densities on a grid: the masses that stand for a point, and the density that masses stand for."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import genlaguerre

from jaxmet.solver.question import Posed, Values, padded
from jaxmet.special.arrays import Points

_BUMP_CELLS = 6
_BUMP_ORDER = 4
_NEGLIGIBLE_TAIL = 1e-6  # of the mass


def masses_of(posed: Posed, density: Array) -> Array:
    """After scaling it to an integral of 1."""
    density = density / lax.stop_gradient(abs(density).max() + 1e-300)
    total = posed.integral(density)
    return posed.operator.weights * density / jnp.where(total > 0, total, 1)


def _at_centre(posed: Posed) -> Array:
    """A bump of a few cells, whose moments vanish up to the order 2·_BUMP_ORDER + 1."""
    r = posed.coordinates[0]
    square = (r / (_BUMP_CELLS * r[1])) ** 2
    polynomial = genlaguerre(_BUMP_ORDER, posed.domain.dim / 2).coefficients
    return masses_of(posed, jnp.polyval(polynomial, square) * jnp.exp(-square))


def point_masses(posed: Posed, point: Points) -> Array:
    """The weights that interpolate at it. So the total mass is the survival probability there."""
    if posed.grid.radial:
        return _at_centre(posed)
    place = [side.locate(x) for side, x in zip(posed.domain.sides, point)]

    def interpolated(values: Array) -> Array:
        return posed.grid.interpolant(padded(values, values.ndim), posed.inside)(place)

    row = jax.grad(interpolated)(jnp.zeros(posed.source.shape))
    return row if posed.inside is None else jnp.where(posed.inside, row, 0)


def _resolved(masses: Array, axis: int, dim: int, right: bool) -> Array:
    """Short of where a light tail, which falls too steeply for the grid, first turns negative."""
    others = tuple(own - dim for own in range(dim) if own != axis)
    outward = slice(None, None, 1 if right else -1)
    marginal = masses.sum(others)[..., outward]
    beyond = jnp.cumsum(abs(marginal[..., ::-1]), -1)[..., ::-1]
    is_noise = (marginal <= 0) & (beyond < _NEGLIGIBLE_TAIL * beyond[..., :1])
    return jnp.expand_dims((jnp.cumsum(is_noise, -1) == 0)[..., outward], others)


def per_volume(posed: Posed, masses: Array) -> Array:
    weights = posed.operator.weights
    return masses / jnp.where(weights > 0, weights, np.inf)


def as_density(posed: Posed, masses: Values) -> Values:
    u, dim = masses.u, posed.source.ndim
    for axis, side in enumerate(posed.domain.sides[:dim]):
        for right, infinite in enumerate(side.infinite):
            if infinite:
                u = jnp.where(_resolved(lax.stop_gradient(masses.u), axis, dim, bool(right)), u, 0)
    mass = u.sum(tuple(range(-dim, 0)))
    return replace(masses, u=per_volume(posed, u), mass=mass, is_spiky=True)

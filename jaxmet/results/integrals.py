"""∫ f·u over the domain, by the grid's own rule. So mass that sits on a wall counts.

f may have a step that the nodes do not resolve. What its interpolant misses is integrated on a
finer grid, and for a smooth f that is nothing.
"""

from collections.abc import Sequence
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import roots_jacobi

from jaxmet.model.checks import Checks, Lenient
from jaxmet.model.fields import Sampler
from jaxmet.model.functions import Field, varies
from jaxmet.model.geometry import Geometry
from jaxmet.model.interpolation import AxisRule
from jaxmet.model.sides import Side
from jaxmet.results.evaluation import Evaluator
from jaxmet.special.arrays import Numbers, Points, along, array_module, magnitude, mesh
from jaxmet.special.compiling import stage
from jaxmet.special.series import beyond_reach
from jaxmet.special.singular import nan_unless
from jaxmet.special.stencils import BIASED, lagrange_weights

_FINE_POINTS = {1: 2**17, 2: 2**10, 3: 2**7}  # an axis
_MARGIN = 5e-3  # a share of the side: nearer to an end, the nodes crowd or the mass thins out
_SPHERE_POINTS = 24  # an angle


def _refined(values: Numbers, axis: int, parts: int) -> Numbers:
    """At `parts` points in each cell that has a whole stencil."""
    xp, values = array_module(values), array_module(values).moveaxis(values, axis, -1)
    weights = lagrange_weights((np.arange(parts) + 0.5) / parts, BIASED)
    cells = np.arange(values.shape[-1] - len(BIASED) + 1)
    fine = values[..., cells[:, None] + np.arange(len(BIASED))] @ weights.T
    return xp.moveaxis(fine.reshape(*values.shape[:-1], -1), -1, axis)


def _on_fine_grid(values: Numbers, parts: int) -> Numbers:
    return reduce(lambda own, axis: _refined(own, axis, parts), range(values.ndim), values)


def _sphere(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Directions, over (coordinate, direction), and their weights in a mean."""
    angles = np.pi * (np.arange(2 * _SPHERE_POINTS) + 0.5) / _SPHERE_POINTS
    directions, weights = np.stack([np.cos(angles), np.sin(angles)]), np.ones(len(angles))
    for more in range(3, dim + 1):
        heights, own = roots_jacobi(_SPHERE_POINTS, (more - 3) / 2, (more - 3) / 2)
        around = np.kron(directions, np.sqrt(1 - heights**2))
        directions = np.vstack([around, np.tile(heights, len(weights))])
        weights = np.kron(weights, own)
    return directions, weights / weights.sum()


def _sampled(f: Field, points: Points) -> Numbers:
    values = Sampler(points, Lenient()).scalar("f", f)
    return array_module(values).broadcast_to(values, points[0].shape)


def _sample(f: Field, domain: Geometry, radial: bool, axes: Sequence[Numbers]) -> Numbers:
    """On a radial grid, the mean over each sphere."""
    f = domain.scalar_field(f)
    if not radial or not callable(f):
        return _sampled(f, mesh([side.sampled_at(x) for side, x in zip(domain.sides, axes)]))
    if domain.dim > 3:
        raise ValueError("In more than 3 dimensions, f must be a function of r alone.")
    directions, weights = _sphere(domain.dim)
    return _sampled(f, tuple(magnitude(axes[0])[:, None] * own for own in directions)) @ weights


def _fine_volumes(rule: AxisRule, parts: int) -> Array:
    is_inner = jnp.minimum(*(_refined(share, 0, parts) for share in rule.nodes)) > _MARGIN
    return jnp.where(is_inner, _refined(rule.volumes, 0, parts) / parts, 0)


class Integral(NamedTuple):
    value: Array
    is_finite: Array


def _outer_zones(side: Side, rule: AxisRule) -> Array:
    """The last two quarters of the way to the infinite ends, in the logarithm of the distance."""
    way = jnp.log(rule.nodes.left / rule.nodes.right)
    shares = [way / way[end] for end, infinite in zip((0, -1), side.infinite) if infinite]
    share = reduce(jnp.maximum, shares, 0 * way)
    return jnp.stack([(share > 0.5) & (share <= 0.75), share > 0.75])


@stage
def _integrate(evaluator: Evaluator, ok: Array, f: Numbers, fine: Numbers | None) -> Integral:
    u, rules = evaluator.interpolant.nodal, evaluator.rules
    dim, leading = len(rules), tuple(range(u.ndim - len(rules)))
    is_defined = jnp.isfinite(f)
    f = jnp.where(is_defined, f, 0)
    weights = f * reduce(jnp.multiply.outer, [rule.volumes for rule in rules])
    is_finite = (is_defined | (u == 0).all(leading)).all()
    if not evaluator.frame.is_bounded:
        terms = lax.stop_gradient(abs(u * weights)).max(leading)
        for axis, (side, rule) in enumerate(zip(evaluator.frame.sides, rules)):
            zones = [(along(zone, axis, dim) * terms).sum() for zone in _outer_zones(side, rule)]
            inner, outer = jnp.stack(zones) / (terms.sum() + 1e-300)
            is_finite &= jnp.isfinite(outer) & ~beyond_reach(inner, outer).diverges
    if fine is not None:
        parts = len(fine) // (len(f) - len(BIASED) + 1)
        volumes = reduce(jnp.multiply.outer, [_fine_volumes(rule, parts) for rule in rules])
        refine = partial(_on_fine_grid, parts=parts)
        missed = jnp.where(jnp.isfinite(fine), fine - refine(f), 0) * volumes
        weights += jax.linear_transpose(refine, f)(missed)[0]
    value = evaluator.as_asked(jnp.tensordot(u, weights, dim))
    return Integral(nan_unless(ok & is_finite, value, evaluator.causes), is_finite | ~ok)


def integral(evaluator: Evaluator, domain: Geometry, ok: Array, f: Field) -> Array:
    axes = [side.position(rule.nodes) for side, rule in zip(domain.sides, evaluator.rules)]
    sample = partial(_sample, 1.0 if f is None else f, domain, evaluator.radial)
    points = _FINE_POINTS[len(axes)] // (32 if evaluator.radial and callable(f) else 1)
    parts, fine = points // len(axes[0]), None
    if varies(f) and parts > 1 and len(axes[0]) > len(BIASED):
        fine = sample([_refined(x, 0, parts) for x in axes])
    found = _integrate(evaluator, ok, sample(axes), fine)
    Checks().require(
        found.is_finite,
        "This integral is not finite: f is NaN or infinite inside the domain, or f·u does not die "
        "away towards an infinite end.",
    )
    return found.value

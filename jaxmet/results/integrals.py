"""Compute ∫ f·u over the domain by the grid's own rule, so that mass on a wall counts.

f may have steps and waves that the nodes do not resolve. So it is sampled between them as well, and
there multiplied by the interpolant of u. An atom is the mass of the paths from a point that have
not jumped yet, which all lie at one place.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmet.domains.geometry import Geometry
from jaxmet.inputs.checks import Checks, NoChecks
from jaxmet.inputs.fields import Sampler
from jaxmet.inputs.functions import Field, varies
from jaxmet.mesh.subgrid import (
    cardinal_functions,
    has_whole_stencil,
    in_cells,
    in_one_row,
    interpolated,
    kinks,
    points_between,
    stencil_nodes,
    trapezoid,
    weights_at_steps,
)
from jaxmet.results.evaluation import Evaluator, times_weight
from jaxmet.results.tails import diverges, tails
from jaxmet.special.arrays import magnitude, outer_grid
from jaxmet.special.stencils import BIASED
from jaxmet.tracing.derivatives import nan_unless
from jaxmet.tracing.stages import stage
from jaxmet.tracing.values import Numbers, Points, array_module, detached, in_numpy

Sample = Callable[[Sequence[Numbers]], Numbers]  # f on the outer grid of each axis's points

_FINE_POINTS = {1: 2**17, 2: 2**10, 3: 2**7}  # on each axis, by dimension
_LINES = 16  # along each axis of a box, on which steps are located
_MARGIN = 1e-8  # a fraction of the side; nearer to a wall, a density's values feel the grid's end
_ON_A_CIRCLE = {2: 512, 3: 80}  # directions, by dimension
_OBLIQUE = np.array([[2, -3, 6], [6, -2, -3], [3, 6, 2]]) / 7  # an orthogonal matrix
_MOST_ERROR = 1e-4  # of ∫|f·u|, from an infinite end
_LEVEL = 10  # an f that varies by a smaller factor, as an indicator does, magnifies no error
_LARGEST = 1e250  # stands for an f that overflows, so that its product with a volume is a float


class _Subgrid(NamedTuple):
    """This is f between the nodes. Each axis runs over its cells, and then over their points."""

    f: Numbers
    weights: list[Numbers]  # on each axis, over (cell, point), in cells


def _between(values: Numbers, weights: Sequence[Numbers]) -> Numbers:
    """Interpolate from the nodes to a subgrid's points."""
    for on_axis in weights:
        moved = array_module(values).moveaxis(values, 0, -1)
        values = interpolated(moved, on_axis.shape[1] - 1).reshape(*moved.shape[:-1], -1)
    return values


def _outer(factors: Sequence[Numbers]) -> Array:
    return reduce(jnp.multiply.outer, [jnp.ravel(factor) for factor in factors])


def _to_nodes(values: Array, weights: Sequence[Numbers]) -> Array:
    """Apply the transpose of `_between`."""
    nodal = jax.ShapeDtypeStruct(tuple(len(on_axis) + 1 for on_axis in weights), float)
    return jax.linear_transpose(partial(_between, weights=weights), nodal)(values)[0]


def _sphere(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Return directions, over (coordinate, direction), and their weights in a mean on a sphere.

    In 3D they are circles at Gauss's heights. Their axis is oblique, because a step of f that is
    parallel to them would be found only to within their spacing.
    """
    count = _ON_A_CIRCLE[dim]
    angles = 2 * np.pi * (np.arange(count) + 0.5) / count
    circle = np.stack([np.cos(angles), np.sin(angles)])
    if dim == 2:
        return circle, np.full(count, 1 / count)
    heights, weights = np.polynomial.legendre.leggauss(count // 2)
    upright = np.vstack([np.kron(circle, np.sqrt(1 - heights**2)), np.tile(heights, count)])
    return _OBLIQUE @ upright, np.tile(weights, count) / (2 * count)


def _sampled(f: Field, points: Points) -> Numbers:
    values = Sampler(points, NoChecks()).scalar("f", f)
    return array_module(values).broadcast_to(values, points[0].shape)


def _sample(f: Field, domain: Geometry, radial: bool, axes: Sequence[Numbers]) -> Numbers:
    """Return f on the outer grid of the axes, or on a radial grid its mean over each sphere."""
    f = domain.scalar_field(f)
    if not radial or not callable(f):
        return _sampled(f, outer_grid([side.sampled_at(x) for side, x in zip(domain.sides, axes)]))
    if domain.dim > 3:
        raise ValueError("In more than 3 dimensions, f must be a function of r alone.")
    directions, weights = _sphere(domain.dim)
    on_spheres = tuple(magnitude(axes[0])[:, None] * component for component in directions)
    return _sampled(f, on_spheres) @ weights


def _weights_along(sample: Sample, points: list[Numbers], f: Numbers, axis: int) -> Numbers:
    """Return one axis's weights, divided at the steps of f that a few lines show.

    The errors at an oblique step cancel.
    """
    strides = [slice(None, None, x.size // _LINES) for x in points]
    strides[axis] = slice(None)
    lines = [detached(x.ravel()[stride]) for x, stride in zip(points, strides)]

    def as_curves(values: Numbers, shape: tuple[int, ...]) -> Numbers:
        xp = array_module(values)
        return xp.moveaxis(xp.nan_to_num(values, posinf=0, neginf=0), axis, -1).reshape(-1, *shape)

    def curves(x: Numbers) -> Numbers:
        return as_curves(detached(sample([*lines[:axis], x.ravel(), *lines[axis + 1 :]])), x.shape)

    x = points[axis]
    on_lines = as_curves(detached(f[tuple(strides)]), x.shape)
    return weights_at_steps(curves, x, on_lines, has_whole_stencil(len(x) + 1))


def _subgrid(sample: Sample, axes: Sequence[Numbers], parts: int) -> _Subgrid:
    """Sample f at `parts` points in each cell, and in 1D correct the samples at its kinks."""
    points = [points_between(x, parts) for x in axes]
    f = sample([x.ravel() for x in points])
    xp = array_module(f)
    weights = [_weights_along(sample, points, f, axis) for axis in range(f.ndim)]
    if len(axes) == 1:
        finite = xp.where(xp.isfinite(f), f, 0).reshape(points[0].shape)
        f = f + in_cells(kinks(in_one_row(finite), np.zeros(())).correction, parts).ravel()
    return _Subgrid(f, weights)


class _Integral(NamedTuple):
    value: Array
    is_finite: Array
    is_accurate: Array


def _on_bounded(evaluator: Evaluator, f: Numbers, fine: _Subgrid | None) -> _Integral:
    """Integrate by the nodes' rule, and add what the interpolant of f misses between them."""
    u, rules = evaluator.interpolant.nodal, evaluator.rules
    is_defined = jnp.isfinite(f)
    f = jnp.where(is_defined, f, 0)
    weights = f * _outer([rule.volumes for rule in rules])
    if fine is not None:
        volumes = []
        for rule, fine_weights in zip(rules, fine.weights):
            is_inner = jnp.minimum(*rule.nodes)[1:] > _MARGIN
            is_inner &= has_whole_stencil(len(fine_weights) + 1)
            between = interpolated(rule.volumes, fine_weights.shape[1] - 1)
            volumes.append(jnp.where(is_inner[:, None], fine_weights * between, 0))
        missed = jnp.where(jnp.isfinite(fine.f), fine.f - _between(f, fine.weights), 0)
        weights += _to_nodes(missed * _outer(volumes), fine.weights)
    is_finite = (is_defined | (u == 0).all(tuple(range(u.ndim - f.ndim)))).all()
    return _Integral(jnp.tensordot(u, weights, f.ndim), is_finite, jnp.array(True))


def _aliasing(terms: Array, parts: int) -> Array:
    """Return the noise in a 1D sum from waves that are too short for its points.

    They make every quarter of a cell rough, as a step does not.
    """
    quarters = terms.reshape(-1, parts + 1)[:, : parts // 4 * 4].reshape(-1, 4, parts // 4)
    variances = (jnp.diff(quarters, 4) ** 2).mean(-1).min(-1) / 70  # Σ (4 choose k)² = 70
    return jnp.sqrt(parts * variances.sum())


def _end_weights(shape: tuple[int, ...], parts: int) -> Array:
    """Return the part of each node's weight that no cell with a whole stencil takes."""
    in_cell, taken = trapezoid(parts) @ cardinal_functions(parts), []
    for n in shape:
        nodes = stencil_nodes(n)[has_whole_stencil(n)]
        fraction = np.bincount(nodes.ravel(), np.tile(in_cell, len(nodes)), n)
        taken.append(np.where(abs(fraction - 1) < 1e-12, 1, fraction))
    return 1 - _outer(taken)


def _on_unbounded(evaluator: Evaluator, f: Numbers, fine: _Subgrid | None) -> _Integral:
    """Integrate f times the interpolant of u, out to where u is only its own error.

    f is never interpolated, since far out it may grow by many orders of magnitude in one cell.
    """
    rules, sides, far_field = evaluator.rules, evaluator.frame.sides, evaluator.far_field
    assert far_field is not None
    nodes, volumes = [rule.nodes for rule in rules], _outer([rule.volumes for rule in rules])
    is_defined = ~jnp.isnan(f)

    def with_weight(values: Numbers, axes: Sequence[Numbers]) -> Array:
        """Multiply f by the weight W that was divided out of u, and cap the product."""
        weighted = times_weight(jnp.asarray(values), evaluator.frame.log_weight(outer_grid(axes)))
        return jnp.where(abs(weighted) < _LARGEST, weighted, _LARGEST)

    axes = [side.position(fractions) for side, fractions in zip(sides, nodes)]
    f = with_weight(f, axes)
    if fine is not None:
        parts = fine.weights[0].shape[1] - 1
        f_between = with_weight(fine.f, [points_between(x, parts).ravel() for x in axes])

    sizes = jnp.where(is_defined, abs(lax.stop_gradient(f)), 0)
    least = jnp.where(sizes > 0, sizes, np.inf).min()
    is_level = (sizes.max() <= _LEVEL * least) & (sizes.max() < _LARGEST)

    def of_row(row: tuple[Array, Array]) -> _Integral:
        """Integrate one time or mode, and judge the tails from the two grids' `gaps`."""
        u, gaps = row
        falling = jnp.where(is_level, abs(u), abs(f * (u * volumes)))
        kept, errors = tails(*lax.stop_gradient((u, gaps, falling, far_field, sides, nodes)))
        terms = jnp.where(_outer(kept), f, 0) * (u * volumes)
        value, noise = terms.sum(), jnp.zeros(())
        if fine is not None:
            cells = [mask[1:] & mask[:-1] & has_whole_stencil(len(mask)) for mask in kept]
            weights = _outer([w * counts[:, None] for w, counts in zip(fine.weights, cells)])
            between = jnp.where(weights != 0, f_between, 0) * _between(u * volumes, fine.weights)
            value = (weights * between).sum() + (_end_weights(u.shape, parts) * terms).sum()
            if u.ndim == 1 and parts >= 32:
                noise = _aliasing(lax.stop_gradient(between), parts) / parts

        u, terms = lax.stop_gradient((u, abs(terms)))
        magnified = errors * volumes * sizes
        # A coarse grid's error is no reason to refuse, as long as f does not magnify it.
        usual = (errors * volumes).sum() / (abs(u) * volumes).sum()
        is_bounded = is_level | (sizes.max() <= _LEVEL * sizes.ravel()[terms.argmax()])
        allowed = jnp.fmax(_MOST_ERROR, 30 * usual * (usual < 0.1)) * terms.sum()
        is_accurate = (is_bounded | (magnified.sum() <= allowed)) & (noise <= 2 * allowed)
        is_finite = ~diverges(terms, sides, nodes) & (is_defined | (terms == 0)).all()
        return _Integral(value, is_finite, is_accurate)

    u = evaluator.interpolant.nodal
    rows = u.reshape(-1, *f.shape), far_field.gaps.reshape(-1, *far_field.gaps.shape[-f.ndim :])
    found = lax.map(of_row, rows)
    value = found.value.reshape(u.shape[: -f.ndim])
    return _Integral(value, found.is_finite.all(), found.is_accurate.all())


@stage
def _integrate(
    evaluator: Evaluator, ok: Array, f: Numbers, fine: _Subgrid | None, at_atom: Numbers | None
) -> _Integral:
    """Return ∫ f·u with any atom's part, and whether that is finite and accurate."""
    found = (_on_bounded if evaluator.frame.is_bounded else _on_unbounded)(evaluator, f, fine)
    value, atom = found.value, evaluator.atom
    if atom is not None and at_atom is not None:
        value += atom.mass * jnp.where(atom.mass != 0, at_atom.reshape(value.shape), 0)
    value = evaluator.as_asked(value)
    value = nan_unless(ok & found.is_finite & found.is_accurate, value, evaluator.dependence)
    return _Integral(value, found.is_finite | ~ok, found.is_accurate | ~ok)


@np.errstate(all="ignore")
def integral(evaluator: Evaluator, domain: Geometry, ok: Array, f: Field) -> Array:
    """Return ∫ f·u. Where that is infinite or out of reach, raise; or if traced, return NaN."""
    rules, sides = in_numpy((evaluator.rules, domain.sides))
    axes = [side.position(rule.nodes) for side, rule in zip(sides, rules)]
    sample = partial(_sample, 1.0 if f is None else f, domain, evaluator.radial)
    points = _FINE_POINTS[len(axes)] // (32 if evaluator.radial and callable(f) else 1)
    parts, fine = points // len(axes[0]), None
    if varies(f) and parts > 1 and len(axes[0]) > len(BIASED):
        fine = _subgrid(sample, axes, parts)
    at_atom = (
        None if evaluator.atom is None else sample([in_numpy(evaluator.atom.position).ravel()])
    )
    found = _integrate(evaluator, ok, sample(axes), fine, at_atom)
    Checks().require(
        found.is_finite,
        "This integral is not finite: f is NaN or infinite inside the domain, or f·u does not die "
        "away towards an infinite end.",
    )
    Checks().require(
        found.is_accurate,
        "This integral is not finite, or comes from so far out that the solution has no digits "
        "left there: f grows or oscillates too fast. Pass a smaller tol=, or for the mean of f "
        "under a density, give f to expectation as the payoff.",
    )
    return found.value

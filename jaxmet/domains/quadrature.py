"""Sample a user's `exterior` φ beyond each wall, on Gauss panels in the logarithm of the offset."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxmet.domains.sides import Side
from jaxmet.domains.walls import UNREACHED, SampledWalls, Terms, WallData, WallPair
from jaxmet.inputs.checks import Checks
from jaxmet.inputs.fields import Sampler
from jaxmet.inputs.functions import Field, call
from jaxmet.special.arrays import along, magnitude, outer_grid
from jaxmet.special.limits import range_of
from jaxmet.special.roughness import rough_blocks
from jaxmet.tracing.arrays import joined, largest, repeat_while
from jaxmet.tracing.values import (
    Numbers,
    Points,
    array_module,
    concrete,
    detached,
    is_known,
    with_known_values,
)

# Offsets from e^−36 to e^70 lengths of the side, closest together around one length.
_EDGES = 3 * np.sinh(np.linspace(np.arcsinh(-12), np.arcsinh(70 / 3), 41))
_SPLITS = {1: 40, 2: 16, 3: 0}  # by dimension; each cuts one panel into four
# The error estimate's grids use fewer points a panel, so that it sees this rule too. They also
# hold φ constant sooner, so that a divergent integral shows as a large error.
_FINE_POINTS, _COARSE_POINTS = 10, 7
_COARSE_REACH = 1e25
# Logarithms of the offsets at which φ is scanned, beyond the wall of an interval.
_SCAN = np.linspace(-9, 9, 2**15)
_AROUND_BLOCK = np.array([-7, 0, 7])  # in spacings; so a panel's points lie as close as the scan's
_SCANNED_FEATURES = 8


@dataclass(frozen=True)
class SamplingGrids:
    """These decide where φ is sampled."""

    sides: Sequence[Side]
    grids: Sequence[Sequence[Numbers]]  # for each grid, the coordinates on each axis
    # Of each axis's right and left tails; None if an amplitude stretches the jumps.
    decay_rates: Sequence[tuple[Numbers | float, Numbers | float]] | None


@dataclass(frozen=True)
class _Ray:
    """This is the line out through one wall, with its copies through the other axes' nodes."""

    side: Side
    axis: int
    rightward: bool
    decay: float  # λ·length, or 0 if that is not known

    @property
    def is_exit(self) -> bool:
        return self.side.exits[self.rightward]

    def points(self, offsets: Numbers, nodes: Sequence[Numbers]) -> Points:
        """Return the points at these offsets from the wall, over (offset, *other axes)."""
        xp = array_module(self.side, offsets)
        if self.decay > 1e-100:  # φ may overflow where no jump arrives in floating point
            offsets = array_module(offsets).minimum(offsets, 700 / self.decay)
        wall = self.side.b if self.rightward else self.side.a
        least = 2 * np.finfo(float).eps * magnitude(wall)
        distances = xp.maximum(offsets * self.side.length, least)
        outward = wall + distances if self.rightward else wall - distances
        first, *others = outer_grid([outward, *nodes[: self.axis], *nodes[self.axis + 1 :]])
        return *others[: self.axis], first, *others[self.axis :]


def _gauss(edges: Numbers, points: int) -> Terms:
    """Return the Gauss rule for ∫ dy on panels whose edges are given as log y."""
    xp, (nodes, weights) = array_module(edges), np.polynomial.legendre.leggauss(points)
    half = xp.diff(edges)[:, None] / 2
    offsets = xp.exp(edges[:-1, None] + half * (nodes + 1))
    return Terms(offsets.ravel(), (half * weights * offsets).ravel(), edges)


class _Panels(NamedTuple):
    """These intervals of log y are in no order. Those after the first `used` are empty."""

    lower: Numbers
    upper: Numbers
    roughness: Numbers
    used: Numbers


def _roughness(values_at: Callable[[Numbers], Numbers], edges: Numbers, decay: float) -> Numbers:
    """Return φ's last Chebyshev coefficients on each panel, times the rate of landing there."""
    nodes = -np.cos(np.pi * np.arange(9) / 8)  # with the ends, so that no step hides next to one
    highest = np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, 8))[-2:]
    half = (edges[1:] - edges[:-1])[:, None] / 2
    offsets = array_module(edges).exp(edges[:-1, None] + half * (nodes + 1))
    seen, nearest = values_at(offsets.ravel()), offsets[:, 0]
    xp = array_module(seen, edges)
    weight = half[:, 0] * nearest * (0.05 + nearest) ** -1.5 * xp.exp(-decay * nearest)
    values = xp.nan_to_num(seen, posinf=0, neginf=0).reshape(*offsets.shape, -1)
    rough = abs(highest @ values).max((1, 2))
    return weight * xp.where(rough > 1e-14 * abs(values).max((1, 2)), rough, 0)


def _at_narrow_features(values_at: Callable[[Numbers], Numbers]) -> Numbers:
    """Return edges around the highest steps and bumps of φ, which a panel's points may all miss.

    The last of `_EDGES` fills the fixed shape.
    """
    blocks = joined(rough_blocks(_SCAN[None], values_at(np.exp(_SCAN))[None, None]), axis=-1)
    xp = array_module(blocks)
    heights = xp.where(blocks.is_peak, blocks.roughness, 0).ravel()
    highest = largest(heights / (heights.max() + 1e-300), _SCANNED_FEATURES)[:, None]
    position, spacing = (
        xp.asarray(part).ravel()[highest] for part in (blocks.position, blocks.spacing)
    )
    return xp.where(heights[highest] > 0, position + spacing * _AROUND_BLOCK, _EDGES[-1]).ravel()


def _split_panels(values_at: Callable[[Numbers], Numbers], dim: int, decay: float) -> Numbers:
    """Cut the roughest panel into four, again and again. Return the edges, in a fixed shape."""
    size = len(_EDGES) - 1 + 3 * _SPLITS[dim]
    edges = joined([_EDGES, _at_narrow_features(values_at)]) if dim == 1 else _EDGES
    edges = array_module(edges).sort(edges)
    roughness = _roughness(values_at, edges, decay)
    xp, spare = array_module(edges, roughness), size - len(roughness)
    edges = xp.pad(edges, (0, spare), mode="edge")
    used = (edges < _EDGES[-1]).sum()
    first = _Panels(edges[:-1], edges[1:], xp.pad(roughness, (0, spare)), used)

    def split(now: _Panels) -> _Panels:
        """Cut the roughest panel into four, of which three take empty slots."""
        worst = now.roughness.argmax()
        cuts = now.lower[worst] + (now.upper[worst] - now.lower[worst]) * np.linspace(0, 1, 5)
        is_slot = np.arange(size)[:, None] == xp.append(worst, now.used + np.arange(3))
        pieces = cuts[:-1], cuts[1:], _roughness(values_at, cuts, decay)
        lower, upper, roughness = (
            xp.where(is_slot.any(1), xp.where(is_slot, new, 0).sum(1), old)
            for new, old in zip(pieces, now)
        )
        return _Panels(lower, upper, roughness, now.used + 3)

    def is_unfinished(now: _Panels) -> Numbers:
        return (now.roughness.max() > 0) & (now.used + 3 <= size)

    last = repeat_while(is_unfinished, split, first, _SPLITS[dim])
    return xp.sort(xp.append(last.lower, _EDGES[-1]))


def _adapted_edges(field: Field, ray: _Ray, nodes: Sequence[Numbers]) -> Numbers:
    """Return the edges of panels that resolve φ along a ray. They have no derivative."""
    dim, lines = len(nodes), detached([x[:: max(1, len(x) // 8)] for x in nodes])
    ray = replace(ray, side=detached(ray.side))

    def sample(offsets: Numbers) -> Numbers:
        points = ray.points(offsets, lines)
        return call("exterior", field, points) + np.zeros(points[0].shape)

    def values_at(offsets: Numbers) -> Numbers:
        return detached(with_known_values(sample, offsets))

    if _SPLITS[dim]:
        # A function in NumPy that closes over a traced number cannot be given traced points.
        with suppress(ValueError):
            return _split_panels(values_at, dim, ray.decay)
    return np.pad(_EDGES, (0, 3 * _SPLITS[dim]), mode="edge")


def _beyond(values: Numbers, rule: Terms, reach: float) -> WallData:
    """Split φ into its value at the wall, a remainder at the rule's offsets and a last step.

    Past `reach`, φ is held constant.
    """
    xp, numbers = array_module(rule), np.arange(len(rule.offsets))
    last_asked = xp.where((rule.weights > 0) & (rule.offsets < reach), numbers, 0).max()
    change = values[1 + xp.minimum(numbers, last_asked)] - values[0]
    remainder = rule._replace(weights=along(rule.weights, 0, values.ndim) * change)
    return WallData(values[0], steps=Terms(np.exp(_EDGES[-1:]), change[-1:]), remainder=remainder)


def _ray(sampling: SamplingGrids, axis: int, rightward: bool) -> _Ray:
    """Return the ray through one wall, with the tempering of the jumps that go that way."""
    side, decay = sampling.sides[axis], 0.0
    if sampling.decay_rates is not None:
        per_length = sampling.decay_rates[axis][not rightward] * concrete(side.length)
        decay = float(per_length) if is_known(per_length) else 0.0
    return _Ray(side, axis, rightward, decay)


def sampled_walls(field: Field, sampling: SamplingGrids, checks: Checks) -> list[SampledWalls]:
    """Sample φ beyond every wall, for each grid."""
    axes = range(len(sampling.sides))
    rays = [_ray(sampling, axis, rightward) for axis in axes for rightward in (True, False)]
    lines = sampling.grids[0]
    panels = [_adapted_edges(field, ray, lines) if ray.is_exit else None for ray in rays]
    results: list[SampledWalls] = []
    for nodes in sampling.grids:
        finest = not results
        sampled: list[WallData] = []
        all_values: list[Numbers] = [np.zeros(1)]  # what a killed path gets
        for ray, edges in zip(rays, panels):
            if edges is None:
                sampled.append(UNREACHED)
                continue
            rule = _gauss(edges, _FINE_POINTS if finest else _COARSE_POINTS)
            points = ray.points(joined([np.exp(_EDGES[:1]), rule.offsets]), nodes)
            values = Sampler(points, checks).scalar("exterior", field) + np.zeros(points[0].shape)
            reach = np.inf if finest else _COARSE_REACH
            sampled.append(_beyond(values, rule, reach))
            all_values.append(values)
        walls = tuple(map(WallPair, sampled[::2], sampled[1::2]))
        results.append(SampledWalls(walls, range_of(all_values)))
    return results

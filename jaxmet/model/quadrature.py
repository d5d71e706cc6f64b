"""Sampling a user's `exterior` beyond each wall, on Gauss panels in the logarithm of the offset."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import numpy as np

from jaxmet.model.checks import Checks
from jaxmet.model.fields import Sampler
from jaxmet.model.functions import Field, call
from jaxmet.model.limits import range_of
from jaxmet.model.noise import Traits
from jaxmet.model.sides import Side
from jaxmet.model.walls import UNREACHED, Beyond, SampledWalls, Terms, WallPair
from jaxmet.special.arrays import (
    Numbers,
    Points,
    along,
    array_module,
    is_known,
    joined,
    magnitude,
    mesh,
    peek,
)
from jaxmet.special.roughness import rough_blocks

# Offsets from e^−36 to e^70 lengths of the side, closest together around one length.
_EDGES = 3 * np.sinh(np.linspace(np.arcsinh(-12), np.arcsinh(70 / 3), 41))
_SPLITS = {1: 40, 2: 16, 3: 0}  # by dimension; each cuts one panel into four
# The error estimate's grids use fewer points a panel, so that it sees this rule too. They also
# hold φ constant sooner, so that a divergent integral shows as a large error.
_FINE_POINTS, _COARSE_POINTS = 10, 7
_COARSE_REACH = 1e25
_SCAN = np.linspace(-9, 9, 2**15)  # logarithms of offsets, beyond the wall of an interval
_AROUND_BLOCK = np.array([-7, 0, 7])  # in spacings; so a panel's points lie as close as the scan's
_SCANNED_FEATURES = 8


@dataclass(frozen=True)
class Surroundings:
    """What decides where φ is sampled."""

    sides: Sequence[Side]
    grids: Sequence[Sequence[Numbers]]  # for each grid, the coordinates on each axis
    traits: Sequence[Traits] | None  # of each axis's jumps; None if an amplitude stretches them


@dataclass(frozen=True)
class _Ray:
    """The line out through one wall, and the copies of it through the other axes' nodes."""

    side: Side
    axis: int
    rightward: bool
    decay: float  # λ·length, or 0 if that is not known

    @property
    def is_exit(self) -> bool:
        return self.side.exits[self.rightward]

    def points(self, offsets: np.ndarray, nodes: Sequence[Numbers]) -> Points:
        if self.decay > 1e-100:  # φ may overflow where no jump arrives in floating point
            offsets = np.minimum(offsets, 700 / self.decay)
        wall = self.side.b if self.rightward else self.side.a
        least = 2 * np.finfo(float).eps * magnitude(wall)
        distances = array_module(self.side).maximum(offsets * self.side.length, least)
        outward = wall + distances if self.rightward else wall - distances
        first, *others = mesh([outward, *nodes[: self.axis], *nodes[self.axis + 1 :]])
        return *others[: self.axis], first, *others[self.axis :]


def _gauss(edges: np.ndarray, points: int) -> Terms:
    """The rule for ∫ dy on panels whose edges are given as log y."""
    nodes, weights = np.polynomial.legendre.leggauss(points)
    half = np.diff(edges)[:, None] / 2
    offsets = np.exp(edges[:-1, None] + half * (nodes + 1))
    return Terms(offsets.ravel(), (half * weights * offsets).ravel())


def _roughness(
    values_at: Callable[[np.ndarray], Numbers], edges: np.ndarray, decay: float
) -> np.ndarray | None:
    """φ's last Chebyshev terms on each panel, times the jumps that land there; None if traced."""
    nodes = -np.cos(np.pi * np.arange(9) / 8)  # with the ends, so that no step hides next to one
    highest = np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, 8))[-2:]
    half = np.diff(edges)[:, None] / 2
    offsets = np.exp(edges[:-1, None] + half * (nodes + 1))
    with jax.ensure_compile_time_eval():
        seen = peek(values_at(offsets.ravel()))
    if not is_known(seen):
        return None
    nearest = offsets[:, 0]
    weight = half[:, 0] * nearest * (0.05 + nearest) ** -1.5 * np.exp(-decay * nearest)
    values = np.nan_to_num(seen, posinf=0, neginf=0).reshape(*offsets.shape, -1)
    rough = abs(highest @ values).max((1, 2))
    return weight * np.where(rough > 1e-14 * abs(values).max((1, 2)), rough, 0)


def _at_narrow_features(values_at: Callable[[np.ndarray], Numbers]) -> np.ndarray:
    """Return edges around the highest steps and bumps of φ, which a panel's points may all miss."""
    with jax.ensure_compile_time_eval():
        seen = peek(values_at(np.exp(_SCAN)))
    if not is_known(seen):
        return np.zeros(0)
    blocks = joined(rough_blocks(_SCAN[None], seen[None, None]), axis=-1)
    heights = np.where(blocks.is_peak, blocks.roughness, 0).ravel()
    highest = np.argsort(-heights)[: min(np.count_nonzero(heights), _SCANNED_FEATURES)]
    position, spacing = (part.ravel()[highest, None] for part in (blocks.position, blocks.spacing))
    return np.ravel(position + spacing * _AROUND_BLOCK)


def _adapted_edges(field: Field, ray: _Ray, nodes: Sequence[Numbers]) -> np.ndarray:
    """Split the roughest panel again and again. Traced values leave the panels as they are."""

    def values_at(offsets: np.ndarray) -> Numbers:
        points = ray.points(offsets, [x[:: max(1, len(x) // 8)] for x in nodes])
        return call("exterior", field, points) + np.zeros(points[0].shape)

    splits = _SPLITS[len(nodes)]
    most_edges = len(_EDGES) + 3 * splits
    edges = np.union1d(_EDGES, _at_narrow_features(values_at)) if len(nodes) == 1 else _EDGES
    rough = _roughness(values_at, edges, ray.decay) if splits else None
    while rough is not None and rough.max() > 0 and len(edges) + 3 <= most_edges:
        worst = rough.argmax()
        pieces = np.linspace(edges[worst], edges[worst + 1], 5)
        edges = np.r_[edges[:worst], pieces, edges[worst + 2 :]]
        rough = np.r_[rough[:worst], _roughness(values_at, pieces, ray.decay), rough[worst + 1 :]]
    return np.pad(edges, (0, most_edges - len(edges)), mode="edge")


def _beyond(values: Numbers, rule: Terms, end: np.ndarray, reach: float) -> Beyond:
    """From φ at the wall and at the rule's offsets. Past `reach` and `end`, φ is held constant."""
    last_asked = np.flatnonzero((rule.weights > 0) & (rule.offsets < reach))[-1]
    change = values[1:][np.minimum(np.arange(len(rule.offsets)), last_asked)] - values[0]
    remainder = Terms(rule.offsets, along(rule.weights, 0, values.ndim) * change)
    return Beyond(values[0], steps=Terms(end, change[-1:]), remainder=remainder)


def _ray(around: Surroundings, axis: int, rightward: bool) -> _Ray:
    side, decay = around.sides[axis], 0.0
    if around.traits is not None:
        traits = around.traits[axis]
        lam = (traits.lam_right if rightward else traits.lam_left) * peek(side.length)
        decay = float(lam) if is_known(lam) else 0.0
    return _Ray(side, axis, rightward, decay)


def sampled_walls(field: Field, around: Surroundings, checks: Checks) -> list[SampledWalls]:
    """φ beyond every wall, for each grid."""
    axes = range(len(around.sides))
    rays = [_ray(around, axis, rightward) for axis in axes for rightward in (True, False)]
    panels = [_adapted_edges(field, ray, around.grids[0]) if ray.is_exit else None for ray in rays]
    results: list[SampledWalls] = []
    for nodes in around.grids:
        finest = not results
        sampled: list[Beyond] = []
        all_values: list[Numbers] = [np.zeros(1)]  # what a killed path gets
        for ray, edges in zip(rays, panels):
            if edges is None:
                sampled.append(UNREACHED)
                continue
            rule = _gauss(edges, _FINE_POINTS if finest else _COARSE_POINTS)
            points = ray.points(np.r_[np.exp(edges[0]), rule.offsets], nodes)
            values = Sampler(points, checks).scalar("exterior", field) + np.zeros(points[0].shape)
            reach = np.inf if finest else _COARSE_REACH
            sampled.append(_beyond(values, rule, np.exp(edges[-1:]), reach))
            all_values.append(values)
        walls = tuple(map(WallPair, sampled[::2], sampled[1::2]))
        results.append(SampledWalls(walls, range_of(all_values)))
    return results

"""The points at which a `Solution` is drawn."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxmet.model.sides import DEFAULT_COVERAGE, Shares, Side, Unbounded

if TYPE_CHECKING:
    from jaxmet.results.solution import Solution

PIXELS = 200
_HALF_LINE_LENGTHS, _LINE_LENGTHS = 1.5, 2.0  # beyond the middle; a length is two scales
_BEYOND_FEATURES = 1.3  # times their distance
_BULK_MARGIN = 1.5  # beyond the quartiles, in their distance
_NEAREST = np.logspace(-8, -6, 3)  # shares of a side, so that a curve runs down to the wall


def _window(side: Side) -> tuple[float, float]:
    """The part of a side that is drawn. Of an unbounded one, a few scales and the features."""
    reach = _HALF_LINE_LENGTHS if not all(side.infinite) else _LINE_LENGTHS
    lower = side.middle - reach * side.length if side.infinite.left else side.a
    upper = side.middle + reach * side.length if side.infinite.right else side.b
    if isinstance(side, Unbounded):
        left, right = np.asarray(side.coverage.bulk)
        usual = DEFAULT_COVERAGE.bulk[0] / _BEYOND_FEATURES
        if side.infinite.left and left < usual:
            lower = side.position(Shares(left / _BEYOND_FEATURES, 1 - left))
        if side.infinite.right and right < usual:
            upper = side.position(Shares(1 - right, right / _BEYOND_FEATURES))
    return float(lower), float(upper)


def _bulk(solution: Solution, axis: int) -> tuple[float, float]:
    """Where a density is not negligible, at any of its times."""
    nodes = jax.tree.leaves(solution.x)
    rows = np.asarray(solution.u).reshape(-1, *map(len, nodes))
    rows = np.moveaxis(rows, 1 + axis, 1).reshape(len(rows), len(nodes[axis]), -1)
    masses = np.cumsum(rows.max(2) * np.gradient(nodes[axis]), 1)
    quartiles = [nodes[axis][(masses < q * masses[:, -1:]).sum(1)] for q in (0.25, 0.75)]
    margin = _BULK_MARGIN * (quartiles[1] - quartiles[0])
    return float((quartiles[0] - margin).min()), float((quartiles[1] + margin).max())


def spread(solution: Solution, axis: int, shares: np.ndarray) -> np.ndarray:
    """At these shares of what is drawn of an axis."""
    side = solution._domain.sides[axis]
    lower, upper = _window(side)
    if solution._evaluator.is_density and any(side.infinite):
        ends = zip(side.infinite, _bulk(solution, axis), (lower, upper))
        lower, upper = (own if infinite else wall for infinite, own, wall in ends)
    return lower + (upper - lower) * shares


def on_line(solution: Solution, shares: np.ndarray) -> np.ndarray:
    """At these shares of an interval, or of a ball's radius."""
    if solution._evaluator.radial:
        return float(solution._domain.sides[0].b) * shares
    return spread(solution, 0, shares)


def along_curve(solution: Solution) -> np.ndarray:
    """Crowded at the walls, where u is steep. A density, which may be unbounded, stops sooner."""
    shares = np.sin(np.linspace(0, np.pi / 2, 2 * PIXELS + 1)[1:-1]) ** 2
    if not (solution._evaluator.is_density or solution._labels.is_over_time):
        shares = np.r_[_NEAREST, shares, 1 - _NEAREST[::-1]]
    return on_line(solution, shares)

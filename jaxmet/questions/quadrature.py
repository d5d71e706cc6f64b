"""Sampling a user's `exterior` function beyond each wall, on Gauss panels in the logarithm of the offset."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxmet.model.checks import Checks, is_known, peek
from jaxmet.model.fields import Sampler, along, array_module, call, mesh
from jaxmet.model.noise import Independent
from jaxmet.model.problem import Problem
from jaxmet.questions.exterior import Beyond, Walls

# Offsets from e^−36 to e^70 widths, closest together around one width.
_EDGES = 3 * np.sinh(np.linspace(np.arcsinh(-12), np.arcsinh(70 / 3), 41))
_SPLITS = {1: 40, 2: 16, 3: 0}  # by dimension; each cuts one panel into four
_FINE, _COARSE = 10, 7  # points a panel; the error estimate's grids use fewer, so that it sees this rule too
_COARSE_REACH = 1e25


def _gauss(lower: np.ndarray, upper: np.ndarray, points: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(points)
    half = (upper - lower)[:, None] / 2
    offsets = np.exp(lower[:, None] + half * (nodes + 1))
    return offsets, half * weights * offsets


def _adapted_edges(values_at: Callable[[np.ndarray], Any], decay: float, splits: int) -> np.ndarray:
    """Split the panel where φ is least like a polynomial, again and again. Traced values leave them as they are."""
    nodes = -np.cos(np.pi * np.arange(9) / 8)  # the ends included, so that no step hides next to one
    highest = np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, 8))[-2:]

    def roughness(edges: np.ndarray) -> np.ndarray | None:
        half = np.diff(edges)[:, None] / 2
        offsets = np.exp(edges[:-1, None] + half * (nodes + 1))
        with jax.ensure_compile_time_eval():
            values = peek(values_at(offsets.ravel()))
        if not is_known(values):
            return None
        weight = half[:, 0] * offsets[:, 0] * (0.05 + offsets[:, 0]) ** -1.5 * np.exp(-decay * offsets[:, 0])
        values = np.nan_to_num(values, posinf=0, neginf=0).reshape(*offsets.shape, -1)
        rough = abs(highest @ values).max((1, 2))
        return weight * np.where(rough > 1e-14 * abs(values).max((1, 2)), rough, 0)

    edges, rough = _EDGES, roughness(_EDGES) if splits else None
    while rough is not None and rough.max() > 0 and len(edges) < len(_EDGES) + 3 * splits:
        worst = rough.argmax()
        pieces = np.linspace(edges[worst], edges[worst + 1], 5)
        edges, rough = (
            np.r_[edges[:worst], pieces, edges[worst + 2 :]],
            np.r_[rough[:worst], roughness(pieces), rough[worst + 1 :]],
        )
    return np.pad(edges, (0, len(_EDGES) + 3 * splits - len(edges)), mode="edge")


def _beyond(field: Any, problem: Problem, axis: int, side: int, grids: list[list[Any]], checks: Checks) -> list[Beyond]:
    assert isinstance(problem.noise, Independent)
    a, b = problem.bounds[axis]
    lam = problem.noise._traits()[axis][2 + side] * (peek(b) - peek(a))
    decay = float(lam) if is_known(lam) and problem.sde.amplitude is None else 0.0

    def points(offsets: np.ndarray, nodes: list[Any]) -> tuple[Any, ...]:
        # Where no jump arrives in floating point, φ is not asked: it may overflow there.
        offsets = np.minimum(offsets, 700 / decay) if decay > 1e-100 else offsets
        wall = a if side else b
        length = array_module(a, b).maximum(offsets * (b - a), 2 * np.finfo(float).eps * abs(wall))
        first, *others = mesh([wall - length if side else wall + length, *nodes[:axis], *nodes[axis + 1 :]])
        return *others[:axis], first, *others[axis:]

    def probe(offsets: np.ndarray) -> Any:
        where = points(offsets, [x[:: max(1, len(x) // 8)] for x in grids[0]])
        return call("exterior", field, where) + np.zeros(where[0].shape)

    sampled: list[Beyond] = []
    edges = _adapted_edges(probe, decay, _SPLITS[problem.dim])
    for nodes in grids:
        offsets, weights = (part.ravel() for part in _gauss(edges[:-1], edges[1:], _COARSE if sampled else _FINE))
        where = points(np.r_[np.exp(edges[0]), offsets], nodes)
        values = Sampler(where, checks).scalar("exterior", field) + np.zeros(where[0].shape)
        # The coarser rule also holds φ constant sooner, so that a divergent integral shows as a large error.
        asked = (weights > 0) & (offsets < (_COARSE_REACH if sampled else np.inf))
        change = values[1:][np.minimum(np.arange(len(offsets)), np.flatnonzero(asked)[-1])] - values[0]
        last = np.exp(edges[-1:]), change[-1:]
        extremes = array_module(values).stack([values.min(), values.max()])
        sampled.append(Beyond(values[0], last, (offsets, along(weights, 0, problem.dim) * change), extremes))
    return sampled


def sampled_walls(field: Any, problem: Problem, grids: list[list[Any]], checks: Checks) -> list[Walls]:
    """φ beyond every wall, for each grid's coordinates."""
    per_axis = [zip(*(_beyond(field, problem, a, side, grids, checks) for side in (0, 1))) for a in range(problem.dim)]
    return list(zip(*per_axis))

"""Everything that a user's functions contribute to a solve, as arrays for the compiled core."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import or_
from typing import Any

import jax
import numpy as np

from jaxmet.model.checks import Checks, peek
from jaxmet.model.domains import Ball, Bounds, Region
from jaxmet.model.fields import Coefficients, Sampler, along, mesh, varies
from jaxmet.model.masks import forbid_shape_derivatives, region_mask
from jaxmet.model.noise import has_jumps
from jaxmet.model.problem import NOTHING_MOVES, Problem, is_zero
from jaxmet.model.pytree import pytree
from jaxmet.questions.exterior import Beyond, Walls
from jaxmet.questions.protocol import Grid
from jaxmet.questions.quadrature import sampled_walls
from jaxmet.questions.targets import Targets


@dataclass(frozen=True)
class Question:
    """(L − killing)u = −source with u = exterior outside, repeated for moments; or survival until `times`."""

    name: str
    source: Any = 1.0
    exterior: Any = 0.0
    killing: Any = 0.0
    moment: int = 1
    times: Any = None


@pytree
@dataclass(frozen=True)
class Samples:
    """On one grid."""

    fields: Coefficients
    source: Any
    inside: Any
    walls: Walls | None = None


def coordinates(grid: Grid, bounds: Bounds) -> list[Any]:
    return [a * right + b * left for (left, right), (a, b) in zip(grid.nodes, bounds)]


def sample_points(problem: Problem, question: Question, sampler: Sampler) -> Samples:
    fields = sampler.coefficients(problem.sde, problem.scalar_field(question.killing))
    return Samples(fields, sampler.scalar("source", problem.scalar_field(question.source)), sampler.inside)


def sample_radius(problem: Problem, question: Question, r: Any, checks: Checks) -> Samples:
    """Along the first axis, after checking that other directions see the same."""

    def along_direction(direction: np.ndarray) -> Samples:
        return sample_points(problem, question, Sampler(tuple(r * c for c in direction), checks))

    def scalars(samples: Samples) -> list[Any]:
        fields = samples.fields
        return [peek(v) for v in (samples.source, fields.killing, *fields.amplitude[:1], *fields.diffusion)]

    samples = along_direction(np.eye(problem.dim)[0])
    pairs = [(peek(d), peek(samples.fields.diffusion[0])) for d in samples.fields.diffusion[1:] if samples.fields.cross]
    pairs += [(peek(d), 0.0) for d in samples.fields.cross]
    if any(map(callable, (question.source, question.killing, problem.sde.diffusion, problem.sde.amplitude))):
        for direction in np.random.default_rng(0).normal(size=(8, problem.dim)):
            for unit in np.array([direction, -direction]) / np.linalg.norm(direction):
                pairs += zip(scalars(along_direction(unit)), scalars(samples))
    for ours, theirs in pairs:
        checks.require(
            abs(ours - theirs) <= 1e-10 * abs(ours).max(),
            "On a Ball, Graded needs a scalar diffusion, and diffusion, amplitude, source and killing that depend on "
            "r alone. In 2D, Toeplitz takes any.",
        )
    return samples


def _sample_grid(problem: Problem, question: Question, grid: Grid, checks: Checks) -> Samples:
    nodes, domain = coordinates(grid, problem.bounds), problem.domain
    if grid.radial:
        return sample_radius(problem, question, nodes[0] * (np.arange(len(nodes[0])) > 0), checks)
    points, inside = mesh(nodes), None
    if isinstance(domain, Ball):
        inside = sum(along(left - right, a, problem.dim) ** 2 for a, (left, right) in enumerate(grid.nodes)) < 1 - 1e-12
    elif isinstance(domain, Region):
        inside = region_mask(domain, points)
    return sample_points(problem, question, Sampler(points, checks, inside))


def sample(problem: Problem, question: Question, grids: Sequence[Grid], checks: Checks) -> list[Samples]:
    samples = [_sample_grid(problem, question, grid, checks) for grid in grids]
    if isinstance(problem.domain, Region):
        forbid_shape_derivatives(problem.domain)
        checks.require(
            peek(samples[0].inside).any(),
            "The region is empty: inside(x, y) is false at every node. Check the inequality, make the box fit the "
            "region closely, or raise n.",
        )
    fields = samples[0].fields
    motion = ((peek(v) != 0).any() for v in jax.tree.leaves((fields.drift, fields.diffusion, fields.killing)))
    checks.require(reduce(or_, motion, has_jumps(problem.noise)), NOTHING_MOVES)
    exterior = question.exterior
    if isinstance(exterior, Targets) or is_zero(exterior):
        return samples
    if varies(exterior):
        walls = sampled_walls(exterior, problem, [coordinates(grid, problem.bounds) for grid in grids], checks)
    else:
        walls = [((Beyond(exterior),) * 2,) * problem.dim] * len(grids)
    return [replace(own, walls=beyond) for own, beyond in zip(samples, walls)]

"""A uniform grid on a domain's box."""

from dataclasses import dataclass, replace
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmet.linalg.transfer import on_coarser
from jaxmet.mesh.averages import with_averages
from jaxmet.mesh.defects import with_defects
from jaxmet.mesh.lines import at_any_shape
from jaxmet.model.checks import Checks
from jaxmet.model.geometry import Frame
from jaxmet.model.interpolation import AxisRule
from jaxmet.model.problem import Problem, Samples
from jaxmet.model.pytree import pytree, static
from jaxmet.model.sides import Shares
from jaxmet.special.arrays import Numbers, mesh
from jaxmet.toeplitz.interpolant import UniformInterpolant

_POINTS = 2**14  # at least, at which an interval's functions are sampled
_STENCIL = range(-2, 4)  # its error is far below the scheme's own


@dataclass(frozen=True)
class Plan:
    """What the grids of one call share."""

    finest: int  # cells an axis
    as_printed: bool
    extrapolates: bool  # from the first two grids, which takes cut cells
    square: bool  # the cells are known to be


@pytree
@dataclass(frozen=True)
class UniformGrid:
    levels: tuple[int, ...] = static()  # its cells an axis, then those of its multigrid cycle
    dim: int = static()
    plan: Plan = static()
    radial: ClassVar[bool] = False

    @property
    def cells(self) -> int:
        return self.levels[0]

    @property
    def nodes(self) -> tuple[Shares, ...]:
        left = np.arange(1, self.cells) / self.cells
        return (Shares(left, left[::-1]),) * self.dim

    @property
    def shown(self) -> tuple[slice, ...]:
        return (slice(None),) * self.dim

    @property
    def unspoilt(self) -> tuple[np.ndarray, ...]:
        return (np.arange(self.cells - 1),) * self.dim

    def rules(self, domain: Frame) -> list[AxisRule]:
        """Extrapolated values are right up to the walls, so the half cells there count."""
        cells = np.ones(self.cells - 1)
        cells[[0, -1]] += self.plan.extrapolates / 2
        axes = zip(self.nodes, domain.sides)
        return [AxisRule(nodes, cells * side.length / self.cells) for nodes, side in axes]

    def sample(self, problem: Problem, checks: Checks) -> Samples:
        domain, nodes = problem.domain, self.nodes
        axes = [side.position(own) for side, own in zip(domain.sides, nodes)]
        points = mesh(axes)
        samples = problem.sample(points, checks, domain.node_mask(nodes, points))

        def between(*own: Numbers) -> Samples:
            return at_any_shape(problem, own if self.dim == 1 else mesh(own))

        if self.dim == 1 and self.cells <= _POINTS:
            parts = max(_POINTS // self.cells, 8)
            samples = with_averages(problem, samples, axes[0], between, parts, high_order=False)
        elif self.dim > 1 and self.cells == self.plan.finest:
            samples = with_defects(problem, samples, nodes, between, _STENCIL)
        if samples.inside is None or not self.plan.extrapolates:
            return samples
        return replace(samples, cuts=domain.cuts(samples.inside))

    def on_coarser(self, padded: Array, coarser: "UniformGrid") -> Numbers:
        interior = padded[(..., *(slice(1, -1),) * self.dim)]
        return on_coarser(interior, (coarser.cells - 1,) * self.dim)

    def interpolant(self, padded: Array, inside: Numbers | None) -> UniformInterpolant:
        inside = jnp.ones((self.cells - 1,) * self.dim, bool) if inside is None else inside
        return UniformInterpolant(padded, jnp.pad(inside, 1))

"""A uniform grid on a domain's box."""

from dataclasses import dataclass
from math import log2
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmet.model.checks import Checks
from jaxmet.model.problem import Equation, Problem, Samples
from jaxmet.model.pytree import pytree, static
from jaxmet.model.sides import Shares
from jaxmet.special.arrays import Numbers, mesh
from jaxmet.toeplitz.assembly import Plan, build_levels
from jaxmet.toeplitz.interpolant import UniformInterpolant
from jaxmet.toeplitz.operator import UniformOperator


@pytree
@dataclass(frozen=True)
class UniformGrid:
    levels: tuple[int, ...] = static()  # its cells an axis, then those of its multigrid cycle
    dim: int = static()
    direct: bool = static()  # solved by LU alone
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

    def sample(self, problem: Problem, checks: Checks) -> Samples:
        domain, nodes = problem.domain, self.nodes
        points = mesh([side.position(own) for side, own in zip(domain.sides, nodes)])
        return problem.sample(points, checks, domain.node_mask(nodes, points))

    def operator(self, equation: Equation) -> UniformOperator:
        return UniformOperator(
            levels=build_levels(self.plan, self.levels, equation),
            jumps=equation.jumps,
            spacing=equation.domain.lengths / self.cells,
            direct=self.direct,
            time_steps=max(2, round(log2(self.cells)) - 2),
        )

    def interpolant(self, padded: Array, inside: Numbers | None) -> UniformInterpolant:
        inside = jnp.ones((self.cells - 1,) * self.dim, bool) if inside is None else inside
        return UniformInterpolant(padded, jnp.pad(inside, 1))

"""The `Toeplitz` method and its grid."""

from dataclasses import KW_ONLY, dataclass, replace
from itertools import chain
from math import ceil, log2
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmet.model.checks import Checks, peek, whole_number
from jaxmet.model.domains import Ball
from jaxmet.model.fields import Coefficients, varies
from jaxmet.model.jumps import Jumps
from jaxmet.model.noise import Isotropic, is_symmetric, is_untempered
from jaxmet.model.problem import Problem
from jaxmet.model.pytree import pytree, static
from jaxmet.toeplitz.assembly import Plan, build_levels
from jaxmet.toeplitz.interpolant import UniformInterpolant
from jaxmet.toeplitz.lattice import MOST_ASPECT
from jaxmet.toeplitz.multigrid import level_sizes
from jaxmet.toeplitz.operator import UniformOperator

DEFAULT_CELLS = {1: 2048, 2: 256, 3: 64}
MOST_CELLS = {1: 2**22, 2: 2048, 3: 192}
_MOST_REFINED = {1: 2**20, 2: 1024, 3: 128}
_MOST_DIRECT = 512  # unknowns, in a solve that only serves the error estimate


@pytree
@dataclass(frozen=True)
class UniformGrid:
    cells: int = static()
    dim: int = static()
    levels: tuple[int, ...] = static()  # the cells of each grid in the multigrid cycle
    direct: bool = static()  # solved by LU alone
    plan: Plan = static()
    radial: ClassVar[bool] = False

    @property
    def nodes(self) -> list[tuple[Any, Any]]:
        j = np.arange(1, self.cells)
        return [(j / self.cells, j[::-1] / self.cells)] * self.dim

    @property
    def time_steps(self) -> int:
        return max(2, round(log2(self.cells)) - 2)

    def operator(self, jumps: Jumps, widths: Array, fields: Coefficients, inside: Array | None) -> UniformOperator:
        levels = build_levels(self.plan, self.levels, jumps, widths, fields, inside)
        return UniformOperator(levels, jumps, widths, self.direct)

    def interpolant(self, padded: Array, inside: Array | None) -> UniformInterpolant:
        inside = jnp.ones((self.cells - 1,) * self.dim, bool) if inside is None else inside
        return UniformInterpolant(padded, jnp.pad(inside, 1))


@pytree
@dataclass(frozen=True)
class Toeplitz:
    """The paper's scheme on n equal cells an axis: FFT matvec, multigrid and GMRES. First order; O(N log N).

    `as_printed=True` drops the first-moment, tempering and upwind corrections, which leaves the paper's scheme
    with only its signs mended.
    """

    n: int | None = static(default=None)
    _: KW_ONLY
    as_printed: bool = static(default=False)

    def _refusal(self, problem: Problem) -> str | None:
        if problem.dim > (3 if problem.has_axes else 2):
            return (
                f"Toeplitz cannot do this in {problem.dim} dimensions: it takes Independent noise on a Box up to 3D, "
                "and anything else in 2D. Graded takes Isotropic noise on a Ball in any dimension."
            )
        if self.as_printed and isinstance(problem.noise, Isotropic):
            return "The paper has no lattice scheme for Isotropic noise. Use Toeplitz() or Graded()."
        return None

    def _check(self, problem: Problem, checks: Checks) -> None:
        if varies(problem.sde.amplitude):
            checks.require(
                is_untempered(problem.noise),
                "With an amplitude that varies, the matrix is Toeplitz only at lam=0. Use method=Graded().",
            )
        if self.as_printed:
            checks.require(
                is_symmetric(problem.noise),
                "as_printed=True needs symmetric noise (beta=0, lam_left=lam), as the paper does. Use Toeplitz().",
            )
        if isinstance(problem.noise, Isotropic):
            x, y = (peek(b) - peek(a) for a, b in problem.bounds)
            checks.require(
                (x <= MOST_ASPECT * y) & (y <= MOST_ASPECT * x),
                f"With Isotropic noise, one side of the box may be at most {MOST_ASPECT} times the other.",
            )

    def _size(self, problem: Problem) -> int:
        n = DEFAULT_CELLS[problem.dim] if self.n is None else self.n
        return whole_number(f"Toeplitz's n in {problem.dim}D", n, 4, MOST_CELLS[problem.dim])

    def _grids(self, problem: Problem, checks: Checks) -> list[UniformGrid]:
        n, dim = self._size(problem), problem.dim
        self._check(problem, checks)
        coarser = [n // 4, n // 16] if n >= 64 else [n // 2, n // 4] if n >= 16 else [n // 2]
        direct = [m for m in coarser if (m - 1) ** dim <= _MOST_DIRECT]
        cycles = {m: (m,) if m in direct else tuple(level_sizes(m, dim)) for m in (n, *coarser)}
        plan = Plan(tuple(sorted({*chain(*cycles.values())})), bool(self.as_printed), isinstance(problem.domain, Ball))
        return [UniformGrid(m, dim, levels, m in direct, plan) for m, levels in cycles.items()]

    @staticmethod
    def _estimate(grids: list[UniformGrid], differences: list[Array]) -> Array:
        """Richardson's estimate, at the order that three grids show."""
        ratio = grids[0].cells / grids[1].cells
        if len(differences) == 1:
            return differences[0] / (ratio - 1)
        fine, coarse = differences
        gain = jnp.clip(coarse / jnp.where(fine > 0, fine, 1.0), ratio**0.5, ratio**1.5)
        return fine / (jnp.where(jnp.isfinite(coarse), gain, ratio**0.5) - 1)

    def _first(self, problem: Problem, features: Any) -> "Toeplitz":
        return replace(self, n=self._size(problem))

    def _finer(self, problem: Problem, excess: float) -> "Toeplitz | None":
        n, most = self._size(problem), _MOST_REFINED[problem.dim]
        # Stop where even second order would fall short, or a solve has failed on more than the default size.
        if n >= most or (n * excess**0.5 > most if excess < np.inf else n > DEFAULT_CELLS[problem.dim]):
            return None
        return replace(self, n=min(n * 2 ** ceil(log2(np.clip(1.3 * excess, 2, 16))), most))

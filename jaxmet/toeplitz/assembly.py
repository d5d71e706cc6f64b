"""From jumps and coefficients to the matrices. The grids of a call share their multigrid levels."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations, pairwise
from math import log2
from typing import NamedTuple

import jax
import numpy as np

from jaxmet.linalg.transfer import on_coarser, resample
from jaxmet.model.cuts import Cut, nearest_cuts
from jaxmet.model.problem import Equation
from jaxmet.special.arrays import (
    Numbers,
    array_module,
    jit_if_traced,
    without_derivatives,
)
from jaxmet.toeplitz.grid import UniformGrid
from jaxmet.toeplitz.matrix import GridMatrix
from jaxmet.toeplitz.operator import UniformOperator
from jaxmet.toeplitz.rates import JumpRates, jump_rates


class _Central(NamedTuple):
    """The rates to the two neighbours along an axis, with central differences."""

    up: Numbers
    down: Numbers

    @property
    def shortfall(self) -> Numbers:
        """The least extra diffusion that keeps both non-negative."""
        xp = array_module(self)
        return xp.maximum(0, -xp.minimum(self.up, self.down))


def _central(rates: JumpRates, equation: Equation, n: int) -> list[_Central]:
    fields, h, axes = equation.fields, equation.domain.lengths / n, []
    for axis, own in enumerate(rates.axes):
        half_speed = (fields.drift[axis] / h[axis] + own.velocity) / 2
        spread = fields.diffusion[axis] / (2 * h[axis] ** 2)
        axes.append(_Central(own.right + spread + half_speed, own.left + spread - half_speed))
    return axes


def _in_proportion(fine: Numbers, coarse: Numbers) -> tuple[Numbers, Numbers]:
    """Extra rates for two grids that stand for a diffusion proportional to h.

    Extrapolation then removes just that. Each grid's least would take the true diffusion with it.
    """
    xp, ratio = array_module(fine, coarse), (len(fine) + 1) / (len(coarse) + 1)
    for_fine = ratio * resample(coarse, fine.shape, walls="edge")
    for_coarse = on_coarser(fine, coarse.shape) / ratio
    return xp.maximum(fine, for_fine), xp.maximum(coarse, for_coarse)


def _matrix(
    rates: JumpRates, equation: Equation, n: int, central: list[_Central], extras: Sequence[Numbers]
) -> GridMatrix:
    up = [own.up + extra for own, extra in zip(central, extras)]
    down = [own.down + extra for own, extra in zip(central, extras)]
    for axis, cut in enumerate(equation.cuts):  # Shortley and Weller's rates
        up[axis], down[axis] = up[axis] / cut.right, down[axis] / cut.left
    fields, h = equation.fields, equation.domain.lengths / n
    pairs = combinations(range(len(h)), 2)
    cross = tuple(d / (4 * h[i] * h[j]) for (i, j), d in zip(pairs, fields.cross))
    loss = rates.total + fields.killing
    matrix = GridMatrix(
        rates.convolutions, rates.gains, tuple(up), tuple(down), cross, loss, equation.inside
    )
    return _with_rim(matrix, rates, equation.cuts) if equation.cuts else matrix


def _with_rim(matrix: GridMatrix, rates: JumpRates, cuts: tuple[Cut, ...]) -> GridMatrix:
    """Move the wall for the longer jumps too: once a node, or an oblique edge would lose twice."""
    xp, rim = array_module(matrix), np.zeros(())
    for own, cut, share in zip(rates.axes, cuts, nearest_cuts(cuts)):
        rim = rim + own.at_wall * (
            share.right * (1 / cut.right - 1) + share.left * (1 / cut.left - 1)
        )
    leaving = matrix.diagonal + rim
    kept = 1 - rim / xp.where(leaving > 0, leaving, 1)
    return replace(matrix, loss=matrix.loss + rim, kept=kept)


def _averaged(equation: Equation, n: int) -> Equation:
    """On a coarser grid of n cells an axis, which only serves the preconditioner."""
    shape, equation = (n - 1,) * equation.domain.dim, without_derivatives(equation)
    fields = jax.tree.map(lambda field: resample(field, shape), equation.fields)
    inside = equation.inside
    if inside is not None:
        inside = resample(1.0 * inside, shape) > 0.5
    return replace(equation, fields=fields, inside=inside, cuts=())


def _on_all_levels(
    grids: Sequence[UniformGrid], equations: Sequence[Equation]
) -> dict[int, Equation]:
    levels = {grid.cells: equation for grid, equation in zip(grids, equations)}
    for grid in grids:
        for finer, n in pairwise(grid.levels):
            if n not in levels:
                levels[n] = _averaged(levels[finer], n)
    return levels


@jit_if_traced
def build_operators(
    grids: Sequence[UniformGrid], sampled: Sequence[Equation]
) -> list[UniformOperator]:
    plan, equations = grids[0].plan, _on_all_levels(grids, sampled)
    rates = jump_rates(equations, plan.as_printed, plan.square)
    central = {n: _central(rates[n], equation, n) for n, equation in equations.items()}
    extras: dict[int, Sequence[Numbers]] = {n: [own.shortfall for own in central[n]] for n in rates}
    if plan.extrapolates:
        fine, coarse = grids[0].cells, grids[1].cells
        extras[fine], extras[coarse] = zip(*map(_in_proportion, extras[fine], extras[coarse]))
    monotone = {n: _matrix(rates[n], equations[n], n, central[n], extras[n]) for n in rates}

    def operator(grid: UniformGrid) -> UniformOperator:
        n, equation = grid.cells, equations[grid.cells]
        own = monotone[n]
        if plan.as_printed:
            own = _matrix(rates[n], equation, n, central[n], [np.zeros(())] * grid.dim)
        return UniformOperator(
            levels=(own, *(monotone[cells] for cells in grid.levels[1:])),
            jumps=sampled[0].jumps,
            killing=equation.fields.killing,
            spacing=equation.domain.lengths / n,
            longest_rate=rates[n].total.max(),
            time_steps=max(2, round(log2(n)) - 2),
        )

    return list(map(operator, grids))

"""Assemble the matrices of the uniform scheme. The grids of a call share their multigrid levels.

Along an axis the jumps follow the paper's corrected trapezoid rule. With lengths in cells, a node
jumps to the node k cells on at the rate ν(k). The wall has half that weight, and the exact tail
lies beyond it. The neighbours get the variance that the rule misses.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, pairwise
from math import log2
from typing import NamedTuple

import jax
import numpy as np

from jaxmet.domains.cuts import Cut, nearest_cuts
from jaxmet.linalg.convolution import Convolution, convolution
from jaxmet.linalg.transfer import on_coarser, resample
from jaxmet.model.problem import Equation
from jaxmet.noise.measure import JumpMeasure, TrapezoidSums
from jaxmet.special.arrays import along
from jaxmet.toeplitz.grid import UniformGrid
from jaxmet.toeplitz.lattice import lattice_rules
from jaxmet.toeplitz.matrix import GridMatrix
from jaxmet.toeplitz.operator import UniformOperator
from jaxmet.tracing.derivatives import infinite_slope
from jaxmet.tracing.stages import jit_if_traced
from jaxmet.tracing.values import Numbers, array_module, without_derivatives

_FREQUENCIES = np.pi * (np.arange(128) + 0.5) / 128


@dataclass(frozen=True)
class TrapezoidRule:
    """These are the rates on the interior nodes of one axis."""

    weights: Numbers  # of the jumps k = 2−n … n−2, less the nearest neighbours
    neighbours: Numbers  # the rate to the right and to the left neighbour
    total: Numbers  # of all other jumps from each node, those that leave included
    velocity: Numbers  # the exact first moment less the rule's own, compensated on one cell


def _axis_rules(jumps: JumpMeasure, sizes: Sequence[int], as_printed: bool) -> list[TrapezoidRule]:
    """Return the rule on each number of cells. `jumps` has a row for each, with h as its unit."""
    xp = array_module(jumps)

    def rule(sums: TrapezoidSums, n: int) -> TrapezoidRule:
        far = (sums.density * (xp.arange(1, n) > 1))[:, :-1]
        total, excess = sums.total - sums.density[:, :1], sums.first_moment_excess
        return TrapezoidRule(
            weights=xp.concatenate([far[1, ::-1], xp.zeros(1), far[0]]),
            neighbours=sums.density[:, 0] + sums.missing_variance / 2,
            total=total[0, ::-1] + total[1],
            velocity=xp.zeros(n - 1) if as_printed else excess[1] - excess[0, ::-1],
        )

    return list(map(rule, jumps.trapezoid_sums(sizes, as_printed), sizes))


class AxisRates(NamedTuple):
    """These are the local rates along one axis, with lengths in cells."""

    right: Numbers  # to the neighbours
    left: Numbers
    velocity: Numbers
    at_wall: Numbers  # what the longer jumps add to a neighbour's rate, in moving a wall


@dataclass(frozen=True)
class JumpRates:
    convolutions: tuple[Convolution, ...]
    gains: tuple[Numbers, ...]
    axes: list[AxisRates]
    total: Numbers  # of the jumps that pass the neighbours


def _gain(equation: Equation, axis: int, is_finest: bool) -> Numbers:
    """Return σ^α. A varying σ is Toeplitz only at λ = 0, so the slope in λ is made infinite."""
    if not equation.fields.amplitude:
        return np.ones(())
    jumps = equation.jumps.on_axis(axis)
    gain = equation.fields.amplitude[axis] ** jumps.index
    return gain + infinite_slope(jumps.decay_rates.sum()) if is_finest else gain


def _at_wall(equation: Equation, weights: Numbers, total: Numbers, neighbour: Numbers) -> Numbers:
    """Return what the longer jumps add to g, the rate that moves a flat wall.

    A loss of g·(1 − θ)/θ at the last node moves the wall in by 1 − θ cells. 1/g is that node's
    Green function, so g is the geometric mean of the symbol (Szegő).
    """
    if not equation.cuts:
        return np.zeros(())
    xp, steps = array_module(equation), np.arange(len(weights)) - len(weights) // 2
    symbol = total - weights @ np.cos(np.outer(steps, _FREQUENCIES))
    symbol += 2 * neighbour * (1 - np.cos(_FREQUENCIES))
    return xp.exp(xp.log(xp.maximum(symbol, 0) + 1e-100).mean()) - neighbour


def _independent(equations: Mapping[int, Equation], as_printed: bool) -> list[JumpRates]:
    """Return each grid's rates, with one convolution along each axis."""
    first, sizes = next(iter(equations.values())), list(equations)
    dim, lengths = first.domain.dim, first.domain.lengths
    in_cells = [nu.scaled(np.array(sizes) / size) for nu, size in zip(first.jumps.axes, lengths)]
    rules = [_axis_rules(nu.with_one_infinite_slope(), sizes, as_printed) for nu in in_cells]
    levels = []
    for level, (n, equation) in enumerate(equations.items()):
        convolutions, gains, axes, total = [], [], [], np.zeros(())
        for axis, jumps in enumerate(first.jumps.axes):
            rule, gain = rules[axis][level], _gain(equation, axis, level == 0)
            drift = in_cells[axis].grid_drift[level]
            if equation.fields.amplitude:
                drift = jumps.scaled(equation.fields.amplitude[axis] * n / lengths[axis]).grid_drift
            velocity = drift + gain * along(rule.velocity, axis, dim)
            right, left = gain * rule.neighbours[0], gain * rule.neighbours[1]
            middle = rule.total[n // 2 - 1]
            at_wall = _at_wall(equation, rule.weights, middle, rule.neighbours.mean())
            axes.append(AxisRates(right, left, velocity, gain * at_wall))
            convolutions.append(convolution(rule.weights, (axis,)))
            gains.append(gain)
            total = total + gain * along(rule.total, axis, dim)
        levels.append(JumpRates(tuple(convolutions), tuple(gains), axes, total))
    return levels


def _isotropic(equations: Mapping[int, Equation], square: bool) -> list[JumpRates]:
    """Return each grid's rates, with one convolution in the plane."""
    first, sizes = next(iter(equations.values())), list(equations)
    lengths = first.domain.lengths
    in_cells = first.jumps.on_axis(0).scaled(np.array(sizes) / lengths.max())
    shape = lengths / lengths.max()
    rules = lattice_rules(in_cells.with_one_infinite_slope(), shape, sizes, square)
    levels = []
    for rule, equation in zip(rules, equations.values()):
        gain, axes = _gain(equation, 0, equation is first), []
        for axis in range(2):
            rate = rule.neighbours[axis]
            at_wall = _at_wall(equation, rule.weights.sum(1 - axis), rule.total, rate)
            axes.append(AxisRates(gain * rate, gain * rate, np.zeros(()), gain * at_wall))
        convolutions = (convolution(rule.weights, (0, 1)),)
        levels.append(JumpRates(convolutions, (gain,), axes, gain * rule.total))
    return levels


def _jump_rates(
    equations: Mapping[int, Equation], as_printed: bool, square: bool
) -> dict[int, JumpRates]:
    """Return the rates for each number of cells. `square` says that the cells are square."""
    if next(iter(equations.values())).jumps.isotropic:
        return dict(zip(equations, _isotropic(equations, square)))
    return dict(zip(equations, _independent(equations, as_printed)))


class _Central(NamedTuple):
    """These are the rates to the two neighbours along an axis, with central differences."""

    up: Numbers
    down: Numbers

    @property
    def shortfall(self) -> Numbers:
        """Return the least extra rate that keeps both non-negative."""
        xp = array_module(self)
        return xp.maximum(0, -xp.minimum(self.up, self.down))


def _central(rates: JumpRates, equation: Equation, n: int) -> list[_Central]:
    """Return the neighbours' rates on each axis, from the jumps, the diffusion and the drift."""
    fields, h, axes = equation.fields, equation.domain.lengths / n, []
    for axis, on_axis in enumerate(rates.axes):
        half_speed = (fields.drift[axis] / h[axis] + on_axis.velocity) / 2
        spread = fields.diffusion[axis] / (2 * h[axis] ** 2)
        # Hat functions overstate the variance, by O(h²). That stays if no rate can take it back.
        xp = array_module(spread, on_axis)
        spread = xp.maximum(spread, -xp.minimum(on_axis.right, on_axis.left))
        up, down = on_axis.right + spread + half_speed, on_axis.left + spread - half_speed
        axes.append(_Central(up, down))
    return axes


def _in_proportion(fine: Numbers, coarse: Numbers) -> tuple[Numbers, Numbers]:
    """Return extra rates for two grids that stand for one diffusion proportional to h.

    Extrapolation then removes just that. With the least rate on each grid, it would remove some of
    the true diffusion too.
    """
    xp, ratio = array_module(fine, coarse), (len(fine) + 1) / (len(coarse) + 1)
    for_fine = ratio * resample(coarse, fine.shape, walls="edge")
    for_coarse = on_coarser(fine, coarse.shape) / ratio
    return xp.maximum(fine, for_fine), xp.maximum(coarse, for_coarse)


def _matrix(
    rates: JumpRates, equation: Equation, n: int, central: list[_Central], extras: Sequence[Numbers]
) -> GridMatrix:
    """Return the matrix on n cells, with `extras` added to both neighbours' rates on each axis."""
    up = [pair.up + extra for pair, extra in zip(central, extras)]
    down = [pair.down + extra for pair, extra in zip(central, extras)]
    for axis, cut in enumerate(equation.cuts):  # Shortley and Weller's rates
        up[axis], down[axis] = up[axis] / cut.right, down[axis] / cut.left
    fields, h = equation.fields, equation.domain.lengths / n
    pairs = combinations(range(len(h)), 2)
    cross = tuple(d / (4 * h[i] * h[j]) for (i, j), d in zip(pairs, fields.cross))
    loss = rates.total + fields.killing
    stencil = tuple(up), tuple(down), cross
    matrix = GridMatrix(rates.convolutions, rates.gains, *stencil, loss, equation.inside)
    return _with_cut_cells(matrix, rates, equation.cuts) if equation.cuts else matrix


def _with_cut_cells(matrix: GridMatrix, rates: JumpRates, cuts: tuple[Cut, ...]) -> GridMatrix:
    """Move the wall to the true edge for the longer jumps too, by a loss at the cut cells.

    Each node does so in one direction only, or an oblique edge would lose twice.
    """
    xp, extra_loss = array_module(matrix), np.zeros(())
    for on_axis, cut, fraction in zip(rates.axes, cuts, nearest_cuts(cuts)):
        shift = fraction.right * (1 / cut.right - 1) + fraction.left * (1 / cut.left - 1)
        extra_loss = extra_loss + on_axis.at_wall * shift
    leaving = matrix.diagonal + extra_loss
    kept = 1 - extra_loss / xp.where(leaving > 0, leaving, 1)
    return replace(matrix, loss=matrix.loss + extra_loss, kept=kept)


def _averaged(equation: Equation, n: int) -> Equation:
    """Average the equation onto n cells on each axis, for the preconditioner alone."""
    shape, equation = (n - 1,) * equation.domain.dim, without_derivatives(equation)
    fields = jax.tree.map(lambda field: resample(field, shape), equation.fields)
    inside = equation.inside
    if inside is not None:
        inside = resample(1.0 * inside, shape) > 0.5
    return replace(equation, fields=fields, inside=inside, cuts=())


def _on_all_levels(
    grids: Sequence[UniformGrid], equations: Sequence[Equation]
) -> dict[int, Equation]:
    """Return the equation for each number of cells that any grid's cycle has."""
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
    """Return each grid's operator, with upwind diffusion wherever a rate would be negative."""
    settings, equations = grids[0].settings, _on_all_levels(grids, sampled)
    rates = _jump_rates(equations, settings.as_printed, settings.square)
    central = {n: _central(rates[n], equation, n) for n, equation in equations.items()}
    extras: dict[int, Sequence[Numbers]] = {n: [c.shortfall for c in central[n]] for n in rates}
    if settings.extrapolates and len(grids) > 1:
        fine, coarse = grids[0].cells, grids[1].cells
        extras[fine], extras[coarse] = zip(*map(_in_proportion, extras[fine], extras[coarse]))
    monotone = {n: _matrix(rates[n], equations[n], n, central[n], extras[n]) for n in rates}

    def operator(grid: UniformGrid) -> UniformOperator:
        n, equation = grid.cells, equations[grid.cells]
        finest = monotone[n]
        if settings.as_printed:
            finest = _matrix(rates[n], equation, n, central[n], [np.zeros(())] * grid.dim)
        return UniformOperator(
            levels=(finest, *(monotone[cells] for cells in grid.levels[1:])),
            jumps=sampled[0].jumps,
            killing=equation.fields.killing,
            spacing=equation.domain.lengths / n,
            longest_rate=rates[n].total.max(),
            time_steps=max(2, round(log2(n)) - 2),
        )

    return list(map(operator, grids))

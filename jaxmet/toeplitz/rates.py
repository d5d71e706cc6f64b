"""What the jumps add to the matrix, on every grid of a call."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxmet.linalg.convolution import Convolution, convolution
from jaxmet.model.problem import Equation
from jaxmet.special.arrays import Numbers, along, array_module
from jaxmet.special.singular import steep
from jaxmet.toeplitz.axis import axis_rules
from jaxmet.toeplitz.lattice import lattice_rules

_FREQUENCIES = np.pi * (np.arange(128) + 0.5) / 128


class AxisRates(NamedTuple):
    """Along one axis, with lengths in cells."""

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
    """σ^α. A varying σ is Toeplitz only at λ = 0, so it allows no finite derivative in λ."""
    if not equation.fields.amplitude:
        return np.ones(())
    jumps = equation.jumps.on_axis(axis)
    gain = equation.fields.amplitude[axis] ** jumps.alpha
    return gain + steep(jumps.lam.sum()) if is_finest else gain


def _at_wall(equation: Equation, weights: Numbers, total: Numbers, neighbour: Numbers) -> Numbers:
    """A loss of g·(1 − θ)/θ at the last node moves a flat wall in by 1 − θ cells.

    1/g is that node's Green function, so g is the geometric mean of the symbol (Szegő).
    """
    if not equation.cuts:
        return np.zeros(())
    xp, steps = array_module(equation), np.arange(len(weights)) - len(weights) // 2
    symbol = total - weights @ np.cos(np.outer(steps, _FREQUENCIES))
    symbol += 2 * neighbour * (1 - np.cos(_FREQUENCIES))
    return xp.exp(xp.log(xp.maximum(symbol, 0) + 1e-100).mean()) - neighbour


def _independent(equations: Mapping[int, Equation], as_printed: bool) -> list[JumpRates]:
    """One convolution along each axis."""
    first, sizes = next(iter(equations.values())), list(equations)
    dim, lengths = first.domain.dim, first.domain.lengths
    in_cells = [own.scaled(np.array(sizes) / size) for own, size in zip(first.jumps.axes, lengths)]
    rules = [axis_rules(own.steep_only_in_first(), sizes, as_printed) for own in in_cells]
    levels = []
    for level, (n, equation) in enumerate(equations.items()):
        convolutions, gains, axes, total = [], [], [], np.zeros(())
        for axis, jumps in enumerate(first.jumps.axes):
            rule, gain = rules[axis][level], _gain(equation, axis, level == 0)
            drift = in_cells[axis].drift[level]
            if equation.fields.amplitude:
                drift = jumps.scaled(equation.fields.amplitude[axis] * n / lengths[axis]).drift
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
    """One convolution in the plane."""
    first, sizes = next(iter(equations.values())), list(equations)
    lengths = first.domain.lengths
    in_cells = first.jumps.on_axis(0).scaled(np.array(sizes) / lengths.max())
    rules = lattice_rules(in_cells.steep_only_in_first(), lengths / lengths.max(), sizes, square)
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


def jump_rates(
    equations: Mapping[int, Equation], as_printed: bool, square: bool
) -> dict[int, JumpRates]:
    """For the equation on each number of cells. `square` says that the cells are known to be."""
    if next(iter(equations.values())).jumps.isotropic:
        return dict(zip(equations, _isotropic(equations, square)))
    return dict(zip(equations, _independent(equations, as_printed)))

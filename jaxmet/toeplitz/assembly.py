"""From jumps and coefficients to the matrix on each grid of a multigrid cycle."""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmet.linalg.convolution import Convolution, convolution
from jaxmet.linalg.transfer import resample
from jaxmet.model.problem import Equation
from jaxmet.special.arrays import along
from jaxmet.special.singular import steep
from jaxmet.toeplitz.axis import axis_rule
from jaxmet.toeplitz.lattice import lattice_rule
from jaxmet.toeplitz.matrix import GridMatrix


@dataclass(frozen=True)
class Plan:
    """What the grids of one call share."""

    # Every number of cells in the call. Each grid evaluates the special functions for all of them,
    # in identical operations that the compiler merges: they are cheap to run and slow to compile.
    family: tuple[int, ...]
    as_printed: bool
    square: bool  # the cells are known to be


class _Neighbours(NamedTuple):
    right: Array
    left: Array


@dataclass(frozen=True)
class _JumpRates:
    """What the jumps add to a `GridMatrix`. Velocities are in cells."""

    convolutions: tuple[Convolution, ...]
    gains: tuple[Array, ...]
    neighbours: list[_Neighbours]
    velocities: list[Array]
    total: Array


def _gain(equation: Equation, axis: int) -> Array:
    """σ^α. A varying σ is Toeplitz only at λ = 0, so it allows no finite derivative in λ."""
    if not equation.fields.amplitude:
        return jnp.ones(())
    jumps = equation.jumps.on_axis(axis)
    return equation.fields.amplitude[axis] ** jumps.alpha + steep(jumps.lam.sum())


def _axis_rates(plan: Plan, n: int, equation: Equation) -> _JumpRates:
    """For independent noise: one convolution along each axis."""
    level, dim, amplitude = plan.family.index(n), equation.domain.dim, equation.fields.amplitude
    convolutions, gains, neighbours, velocities, total = [], [], [], [], jnp.zeros(())
    for axis, (jumps, length) in enumerate(zip(equation.jumps.axes, equation.domain.lengths)):
        in_cells = jumps.scaled(np.array(plan.family) / length)
        rule = axis_rule(in_cells, n, level, plan.as_printed)
        gain = _gain(equation, axis)
        drift = in_cells.drift[level]
        if amplitude:
            drift = jumps.scaled(amplitude[axis] * n / length).drift
        convolutions.append(convolution(rule.weights, (axis,)))
        gains.append(gain)
        neighbours.append(_Neighbours(gain * rule.neighbours[0], gain * rule.neighbours[1]))
        velocities.append(drift + gain * along(rule.velocity, axis, dim))
        total += gain * along(rule.total, axis, dim)
    return _JumpRates(tuple(convolutions), tuple(gains), neighbours, velocities, total)


def _lattice_rates(plan: Plan, n: int, equation: Equation) -> _JumpRates:
    """For isotropic noise: one convolution in the plane."""
    lengths = equation.domain.lengths
    in_cells = equation.jumps.on_axis(0).scaled(np.array(plan.family) / lengths.max())
    rule = lattice_rule(in_cells, lengths / lengths.max(), n, plan.family.index(n), plan.square)
    gain = _gain(equation, 0)
    return _JumpRates(
        convolutions=(convolution(rule.weights, (0, 1)),),
        gains=(gain,),
        neighbours=[_Neighbours(gain * rate, gain * rate) for rate in rule.neighbours],
        velocities=[jnp.zeros(())] * 2,
        total=gain * rule.total,
    )


def _matrix(rates: _JumpRates, equation: Equation, n: int, monotone: bool) -> GridMatrix:
    """Add central differences for the drift and the diffusion to the jumps."""
    fields, h = equation.fields, equation.domain.lengths / n
    up, down = [], []
    for axis, neighbours in enumerate(rates.neighbours):
        half_speed = (fields.drift[axis] / h[axis] + rates.velocities[axis]) / 2
        spread = fields.diffusion[axis] / (2 * h[axis] ** 2)
        right = neighbours.right + spread + half_speed
        left = neighbours.left + spread - half_speed
        # The least extra diffusion that keeps both rates non-negative.
        extra = jnp.maximum(0, -jnp.minimum(right, left)) if monotone else 0
        up.append(right + extra)
        down.append(left + extra)
    pairs = combinations(range(len(h)), 2)
    cross = tuple(d / (4 * h[i] * h[j]) for (i, j), d in zip(pairs, fields.cross))
    loss = rates.total + fields.killing
    return GridMatrix(
        rates.convolutions, rates.gains, tuple(up), tuple(down), cross, loss, equation.inside
    )


def _averaged(equation: Equation, n: int) -> Equation:
    """On a coarser grid of n cells an axis."""
    shape = (n - 1,) * equation.domain.dim
    fields = jax.tree.map(lambda field: resample(field, shape), equation.fields)
    inside = equation.inside
    if inside is not None:
        inside = resample(jnp.asarray(inside, float), shape) > 0.5
    return replace(equation, fields=fields, inside=inside)


def build_levels(plan: Plan, cells: tuple[int, ...], equation: Equation) -> tuple[GridMatrix, ...]:
    """The matrix on each number of cells, of which the first is the equation's own."""
    jump_rates = _lattice_rates if equation.jumps.isotropic else _axis_rates
    levels: list[GridMatrix] = []
    for n in cells:
        if levels:
            equation = _averaged(equation, n)
        monotone = bool(levels) or not plan.as_printed
        levels.append(_matrix(jump_rates(plan, n, equation), equation, n, monotone))
    return tuple(levels)

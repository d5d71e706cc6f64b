"""From jumps and coefficients to the matrix on each grid of a multigrid cycle."""

from dataclasses import dataclass
from itertools import combinations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmet.linalg.convolution import Convolution, convolution
from jaxmet.linalg.transfer import resample
from jaxmet.model.fields import Coefficients, along
from jaxmet.model.jumps import AxisJumps, IsotropicJumps, Jumps
from jaxmet.special.singular import steep
from jaxmet.toeplitz.axis import axis_rule
from jaxmet.toeplitz.lattice import lattice_rule
from jaxmet.toeplitz.matrix import GridMatrix


@dataclass(frozen=True)
class Plan:
    """What the grids of one call share."""

    # Every number of cells in the call. Each grid evaluates the special functions for all of them, in identical
    # operations that the compiler merges: they are cheap to run and slow to compile.
    family: tuple[int, ...]
    as_printed: bool
    square: bool  # the cells are known to be


@dataclass(frozen=True)
class _JumpRates:
    """What the jumps add to a `GridMatrix`. Velocities are in cells."""

    convolutions: tuple[Convolution, ...]
    gains: tuple[Array, ...]
    neighbours: list[tuple[Array, Array]]
    velocities: list[Array]
    total: Array


def _gain(jumps: AxisJumps | IsotropicJumps, amplitude: tuple[Array, ...], axis: int) -> Array:
    """σ^α. A varying σ is Toeplitz only at λ = 0, so it allows no finite derivative in λ."""
    if not amplitude:
        return jnp.ones(())
    return amplitude[axis] ** jumps.alpha + steep(jumps.lam.sum())


def _axis_rates(plan: Plan, level: int, jumps: tuple[AxisJumps, ...], widths: Array, amplitude: tuple) -> _JumpRates:
    dim, n = len(jumps), plan.family[level]
    in_cells = [own.scaled(np.array(plan.family) / width) for own, width in zip(jumps, widths)]
    rules = [axis_rule(own, n, level, plan.as_printed) for own in in_cells]
    gains = tuple(_gain(jumps[a], amplitude, a) for a in range(dim))
    drifts = [
        jumps[a].scaled(amplitude[a] * n / widths[a]).drift if amplitude else in_cells[a].drift[level]
        for a in range(dim)
    ]
    return _JumpRates(
        tuple(convolution(rule.weights, (a,)) for a, rule in enumerate(rules)),
        gains,
        [(gain * rule.neighbours[0], gain * rule.neighbours[1]) for gain, rule in zip(gains, rules)],
        [drifts[a] + gains[a] * along(rule.velocity, a, dim) for a, rule in enumerate(rules)],
        sum((gains[a] * along(rule.total, a, dim) for a, rule in enumerate(rules)), jnp.zeros(())),
    )


def _lattice_rates(plan: Plan, level: int, jumps: IsotropicJumps, widths: Array, amplitude: tuple) -> _JumpRates:
    in_cells = jumps.scaled(np.array(plan.family) / widths.max())
    rule = lattice_rule(in_cells, widths / widths.max(), plan.family[level], level, plan.square)
    gain = _gain(jumps, amplitude, 0)
    neighbours = [(gain * rate, gain * rate) for rate in rule.neighbours]
    return _JumpRates((convolution(rule.weights, (0, 1)),), (gain,), neighbours, [jnp.zeros(())] * 2, gain * rule.total)


def _matrix(rates: _JumpRates, fields: Coefficients, h: Array, inside: Array | None, monotone: bool) -> GridMatrix:
    shape, up, down = fields.drift[0].shape, [], []
    for axis, (right, left) in enumerate(rates.neighbours):
        half = (fields.drift[axis] / h[axis] + rates.velocities[axis]) / 2
        spread = fields.diffusion[axis] / (2 * h[axis] ** 2)
        right, left = right + spread + half, left + spread - half
        # The least extra diffusion that keeps both rates non-negative.
        extra = jnp.maximum(0, -jnp.minimum(right, left)) if monotone else 0
        up.append(right + extra)
        down.append(left + extra)
    cross = tuple(d / (4 * h[i] * h[j]) for (i, j), d in zip(combinations(range(len(shape)), 2), fields.cross))
    loss = jnp.broadcast_to(rates.total + fields.killing, shape)
    return GridMatrix(rates.convolutions, rates.gains, tuple(up), tuple(down), cross, loss, inside)


def build_levels(
    plan: Plan, cells: tuple[int, ...], jumps: Jumps, widths: Array, fields: Coefficients, inside: Array | None
) -> tuple[GridMatrix, ...]:
    """The matrix on each number of cells. Coarser grids average the coefficients of the first."""
    levels: list[GridMatrix] = []
    for n in cells:
        if levels:
            shape = (n - 1,) * len(widths)
            fields = jax.tree.map(lambda v, s=shape: resample(v, s) if v.ndim else v, fields)
            inside = None if inside is None else resample(inside.astype(float), shape) > 0.5
        if isinstance(jumps, IsotropicJumps):
            rates = _lattice_rates(plan, plan.family.index(n), jumps, widths, fields.amplitude)
        else:
            rates = _axis_rates(plan, plan.family.index(n), jumps, widths, fields.amplitude)
        levels.append(_matrix(rates, fields, widths / n, inside, monotone=bool(levels) or not plan.as_printed))
    return tuple(levels)

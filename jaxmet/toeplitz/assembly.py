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
from jaxmet.toeplitz.axis import AxisRule, axis_rules
from jaxmet.toeplitz.lattice import LatticeRule, lattice_rules
from jaxmet.toeplitz.matrix import GridMatrix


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


def _axis_rates(
    jumps: tuple[AxisJumps, ...], rules: list[AxisRule], h: Array, amplitude: tuple
) -> _JumpRates:
    dim = len(jumps)
    gains = tuple(_gain(jumps[a], amplitude, a) for a in range(dim))
    drifts = [jumps[a].scaled((amplitude[a] if amplitude else 1) / h[a]).drift for a in range(dim)]
    return _JumpRates(
        tuple(convolution(rule.weights, (a,)) for a, rule in enumerate(rules)),
        gains,
        [(gain * rule.neighbours[0], gain * rule.neighbours[1]) for gain, rule in zip(gains, rules)],
        [drifts[a] + gains[a] * along(rule.velocity, a, dim) for a, rule in enumerate(rules)],
        sum((gains[a] * along(rule.total, a, dim) for a, rule in enumerate(rules)), jnp.zeros(())),
    )


def _lattice_rates(jumps: IsotropicJumps, rule: LatticeRule, amplitude: tuple) -> _JumpRates:
    gain = _gain(jumps, amplitude, 0)
    neighbours = [(gain * rate, gain * rate) for rate in rule.neighbours]
    return _JumpRates(
        (convolution(rule.weights, (0, 1)),), (gain,), neighbours, [jnp.zeros(())] * 2, gain * rule.total
    )


def _matrix(
    rates: _JumpRates, fields: Coefficients, h: Array, inside: Array | None, monotone: bool
) -> GridMatrix:
    shape, up, down = fields.drift[0].shape, [], []
    for axis, (right, left) in enumerate(rates.neighbours):
        half = (fields.drift[axis] / h[axis] + rates.velocities[axis]) / 2
        spread = fields.diffusion[axis] / (2 * h[axis] ** 2)
        right, left = right + spread + half, left + spread - half
        # The least extra diffusion that keeps both rates non-negative.
        extra = jnp.maximum(0, -jnp.minimum(right, left)) if monotone else 0
        up.append(right + extra)
        down.append(left + extra)
    cross = tuple(
        d / (4 * h[i] * h[j]) for (i, j), d in zip(combinations(range(len(shape)), 2), fields.cross)
    )
    loss = jnp.broadcast_to(rates.total + fields.killing, shape)
    return GridMatrix(rates.convolutions, rates.gains, tuple(up), tuple(down), cross, loss, inside)


def build_levels(
    jumps: Jumps,
    widths: Array,
    fields: Coefficients,
    inside: Array | None,
    cells: list[int],
    as_printed: bool,
    square: bool,
) -> tuple[GridMatrix, ...]:
    """The matrix on each number of cells. Coarser grids average the coefficients of the first."""
    if isinstance(jumps, IsotropicJumps):
        lattice = lattice_rules(jumps, widths, cells, square)
    else:
        axes = [axis_rules(j.scaled(np.array(cells) / w), cells, as_printed) for j, w in zip(jumps, widths)]
    levels = []
    for level, n in enumerate(cells):
        if level:
            shape = (n - 1,) * len(widths)
            fields = jax.tree.map(lambda v, s=shape: resample(v, s) if v.ndim else v, fields)
            inside = None if inside is None else resample(inside.astype(float), shape) > 0.5
        if isinstance(jumps, IsotropicJumps):
            rates = _lattice_rates(jumps, lattice[level], fields.amplitude)
        else:
            rates = _axis_rates(jumps, [rules[level] for rules in axes], widths / n, fields.amplitude)
        levels.append(_matrix(rates, fields, widths / n, inside, monotone=level > 0 or not as_printed))
    return tuple(levels)

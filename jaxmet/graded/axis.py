"""One graded axis on (−1, 1): its geometry, and the generator along it.

Matrices have n rows and n + 2 columns: the left wall, the nodes, the right wall. Eight ghost nodes
a side continue the grid towards each wall and take the wall's value. A band has 17 columns, for
the nodes −8 … 8 steps from the row's own.
"""

from dataclasses import dataclass
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmet.graded.mapping import Foci, Mapping, gap, mapping_for, padded_foci
from jaxmet.model.jumps import SIDES, AxisJumps
from jaxmet.model.pytree import pytree
from jaxmet.model.sides import Shares
from jaxmet.special.arrays import Numbers, array_module, magnitude
from jaxmet.special.stencils import CENTRED, HALF_WIDTH, basis
from jaxmet.special.tails import power_integral, tail
from jaxmet.special.zeta import zeta_stencil, zeta_values

GHOSTS = HALF_WIDTH
BAND = np.array(CENTRED)


@pytree
@dataclass(frozen=True)
class Reach:
    """The jumps from each node to a set of others."""

    gap: Numbers  # signed
    log_gap: Numbers
    width: Numbers  # of the cell where the jump ends


@pytree
@dataclass(frozen=True)
class Axis:
    mapping: Mapping
    nodes: Shares
    width: Numbers  # dz/dj
    bend: Numbers  # (d²z/dj²) / (dz/dj)
    far: Reach  # to every node and ghost
    near: Reach  # to the band, with log(|gap| / |k|) for the node k steps away
    edges: Numbers  # the distance to where the rule ends, on the right and on the left


def reach(gaps: Numbers, widths: Numbers, steps: Numbers, per_step: bool) -> Reach:
    """For jumps of these numbers of steps. A node's jump to itself gets the width 0."""
    xp = array_module(gaps)
    lengths = abs(gaps) / xp.maximum(abs(steps), 1) if per_step else abs(gaps)
    return Reach(gaps, xp.log(xp.where(steps == 0, 1.0, lengths)), widths * (steps != 0))


def build_axis(n: int, kind: str, foci: Foci) -> Axis:
    """Everything about n nodes that the equation does not enter."""
    mapping = mapping_for(n, kind, foci)
    xp = array_module(mapping)
    indices = np.arange(-GHOSTS, n + GHOSTS)
    s = mapping.at_index(indices)
    widths = mapping.width(s)
    own = s[GHOSTS:-GHOSTS]
    rows = np.arange(n)[:, None]

    far = reach(gap(own[:, None], s), widths, indices - rows, per_step=False)
    neighbours = rows + GHOSTS + BAND
    near = reach(gap(own[:, None], s[neighbours]), widths[neighbours], BAND, per_step=True)
    rule_ends = mapping.at_index(np.array([n + GHOSTS - 0.5, -GHOSTS - 0.5]))
    return Axis(
        mapping=padded_foci(mapping),
        nodes=Shares(1 / (1 + xp.exp(-2 * own)), 1 / (1 + xp.exp(2 * own))),
        width=widths[GHOSTS:-GHOSTS],
        bend=mapping.bend(own),
        far=Reach(far.gap, far.log_gap, widths),
        near=near,
        edges=magnitude(gap(own[:, None], rule_ends)),
    )


def far_rates(jumps: AxisJumps, far: Reach) -> Array:
    """The trapezoid rule: rate·e^(−λ|y|)·|y|^(−1−α)·width, with each side's rate and λ."""
    rightward = far.gap > 0
    decay = jnp.where(rightward, jumps.lam[..., :1], -jumps.lam[..., 1:]) * far.gap
    leftward_rate = jnp.where(far.gap < 0, jumps.rate[..., 1:], 0)
    rate = jnp.where(rightward, jumps.rate[..., :1], leftward_rate)
    return rate * far.width * jnp.exp(-decay - (1 + jumps.alpha) * far.log_gap)


def near_rates(jumps: AxisJumps, near: Reach) -> Array:
    """The ζ correction: rate·z_k·e^(−λy)·|y/k|^(−1−α)·width, for each side.

    A side's stencil reaches behind the node, where its tempering is continued.
    """
    stencil = zeta_stencil(jumps.alpha)
    log_power = -(1 + jumps.alpha) * near.log_gap
    right = jumps.rate[..., :1] * stencil * jnp.exp(log_power - jumps.lam[..., :1] * near.gap)
    left = jumps.rate[..., 1:] * stencil[::-1] * jnp.exp(log_power + jumps.lam[..., 1:] * near.gap)
    return (right + left) * near.width


@cache
def _upwind(n: int) -> np.ndarray:
    """d/dj for a rightward drift: 16 points, but only 2 at the wall behind, where u may jump."""
    band = np.zeros((n, len(BAND)))
    for row in range(min(n, HALF_WIDTH)):
        band[row:, HALF_WIDTH - row : HALF_WIDTH + row + 2] = basis(range(-row, row + 2))[:, 1]
    return band


def first_derivative(axis: Axis) -> Numbers:
    """The centred band of u′."""
    return basis(CENTRED)[:, 1] / axis.width[:, None]


def transport(axis: Axis, velocity: Numbers | float, diffusion: Numbers | float) -> Array:
    """The band of velocity·u′ + ½·diffusion·u″, with u″ = (u_jj − bend·u_j) / width²."""
    forward = _upwind(len(axis.width))
    backward = forward[::-1, ::-1]
    speed = (velocity / axis.width)[:, None]
    advection = jnp.maximum(speed, 0) * forward + jnp.maximum(-speed, 0) * backward
    second = 2 * basis(CENTRED)[:, 2] - axis.bend[:, None] * basis(CENTRED)[:, 1]
    return advection + (diffusion / 2 / axis.width**2)[:, None] * second


def band_matrix(band: Numbers, far: Array | float = 0.0, beyond: Array | None = None) -> Array:
    """A band, plus rates `far` to every node and ghost and `beyond` them. Rows sum to 0."""
    n = len(band)
    beyond = jnp.zeros((n, 2)) if beyond is None else beyond
    rows, columns = jnp.arange(n)[:, None], jnp.arange(n + 2 * GHOSTS)
    # Reading rows that are one entry too long moves row i by i to the right.
    spread = jnp.pad(band, ((0, 0), (0, n))).ravel()[:-n].reshape(n, n + 2 * GHOSTS)
    rates = jnp.where(columns == rows + GHOSTS, 0, far + spread)
    to_right = rates[:, -GHOSTS:].sum(1) + beyond[:, 0]
    to_left = rates[:, :GHOSTS].sum(1) + beyond[:, 1]
    total = rates.sum(1) + beyond.sum(1)
    inner = jnp.where(rows == rows.T, -total[:, None], rates[:, GHOSTS:-GHOSTS])
    return jnp.concatenate([to_left[:, None], inner, to_right[:, None]], 1)


def jump_velocity(axis: Axis, jumps: AxisJumps) -> Array:
    """The compensator, with the stencil's missing first moment; their poles at α = 1 cancel."""
    log_width = jnp.log(axis.width)
    moment = zeta_values(jumps.alpha).without_pole * jnp.exp((1 - jumps.alpha) * log_width)
    imbalance = jumps.rate @ SIDES
    return jumps.drift - imbalance * (moment - power_integral(jumps.alpha, log_width))


def generator(axis: Axis, jumps: AxisJumps, band: Array | float = 0.0) -> Array:
    """The jumps, without `jump_velocity`, plus a band. `jumps` may differ from row to row."""
    beyond = jumps.rate * tail(jumps.alpha, jumps.lam, axis.edges)
    return band_matrix(band + near_rates(jumps, axis.near), far_rates(jumps, axis.far), beyond)

"""One graded axis, in half-lengths of its side: its geometry, and the generator along it.

Matrices have n rows and n + 2 columns: the left wall, the nodes, the right wall. Sixteen ghost
nodes a side continue the grid towards each wall and take the wall's value.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from jaxmet.graded.mapping import Mapping, UnitFoci, mapping_for, padded_foci
from jaxmet.graded.spacing import Spacing
from jaxmet.graded.weights import (
    BAND,
    NEAR,
    SURROUNDING,
    Near,
    Rule,
    centred,
    far_geometry,
    far_rates,
    near_geometry,
    near_rates,
    widened,
)
from jaxmet.model.jumps import SIDES, AxisJumps
from jaxmet.model.pytree import pytree, static
from jaxmet.model.sides import Shares
from jaxmet.special.arrays import Numbers, array_module, barrier, magnitude, without_derivatives
from jaxmet.special.stencils import HALF_WIDTH, basis
from jaxmet.special.tails import tail, unit_moments

GHOSTS = NEAR
_MOST_WEIGHTING = 0.7  # of log u a node; more would cost the stencil its accuracy


@pytree
@dataclass(frozen=True)
class Axis:
    mapping: Mapping
    s: Numbers
    nodes: Shares
    width: Numbers  # d(position)/dj
    near: Near
    far: Rule  # to every node and ghost
    edges: Numbers  # the distance to the wall, or to where the rule ends: right, then left
    spacing: Spacing = static()


def _to_edges(mapping: Mapping, s: Numbers, rule_ends: Numbers) -> Numbers:
    """A wall lies at s = ±∞, which ±60 stands for to within rounding."""
    xp = array_module(mapping, s)
    edges = xp.where(np.array(mapping.infinite[::-1]), rule_ends, 60 * SIDES)
    return magnitude(mapping.gap(s[:, None], edges))


def build_axis(spacing: Spacing, foci: UnitFoci) -> Axis:
    """Everything about the nodes that the equation does not enter."""
    mapping = mapping_for(spacing, foci)
    xp, n, extra = array_module(mapping), spacing.n, SURROUNDING[-1]
    indices = np.r_[n + GHOSTS - 0.5, -GHOSTS - 0.5, np.arange(-extra, n + extra)]
    rule_ends, s = xp.split(mapping.at_index(indices), [2])
    own, with_ghosts = s[extra:-extra], s[extra - GHOSTS : GHOSTS - extra]
    rows = np.arange(n)[:, None]
    steps = np.arange(-GHOSTS, n + GHOSTS) - rows
    near_gaps = mapping.gap(own[:, None], s[rows + extra + SURROUNDING])
    far_gaps = mapping.far_gap(own[:, None], with_ghosts)
    return Axis(
        mapping=padded_foci(mapping),
        s=own,
        nodes=Shares(1 / (1 + xp.exp(-2 * own)), 1 / (1 + xp.exp(2 * own))),
        width=mapping.width(own),
        near=near_geometry(near_gaps),
        far=far_geometry(far_gaps, mapping.width(with_ghosts), steps),
        edges=_to_edges(mapping, own, rule_ends),
        spacing=spacing,
    )


@cache
def _upwind(n: int, rest_ahead: bool, damped: int) -> np.ndarray:
    """d/dj for a rightward drift: 8 nodes ahead and some behind, but 2 points at the wall behind.

    There u may jump. With `rest_ahead` it also narrows towards the end ahead, so that the drift
    leaves a path at rest there. The first `damped` rows look 6 nodes behind, and the others 7.
    """
    widest = HALF_WIDTH - 1
    band = np.zeros((n, len(BAND)))
    for row in range(n):
        room = min(row, widest, max(n - 2 - row, 0) if rest_ahead else widest)
        behind = min(room, widest - (row < damped))
        band[row, NEAR - behind : NEAR + room + 2] = basis(range(-behind, room + 2))[:, 1]
    return band


def _along_drift(axis: Axis, rightward: bool) -> Numbers:
    """The band of d/dj in the drift's direction.

    The stencil has a spurious mode, which the end behind excites. It runs with the drift and decays
    by 0.85 a node, or by 0.71 if the stencil is damped. From an infinite end, where u may grow by
    more than that, it would swamp the answer: there the stencil differentiates u/|x| in place of u.
    """
    spacing, sign = axis.spacing, 1 if rightward else -1
    rest_ahead = spacing.reflects[rightward] or spacing.infinite[rightward]
    from_afar = spacing.infinite[not rightward]
    damped = spacing.n if from_afar or spacing.forward else spacing.n // 4
    band = _upwind(spacing.n, rest_ahead, damped)[::sign, ::sign]
    if not from_afar:
        return band
    xp = array_module(axis)
    outer = axis.nodes.right if rightward else axis.nodes.left
    decay = 2 * outer * axis.mapping.step / axis.mapping.slope(axis.s)
    weighted = band * xp.exp(sign * xp.minimum(decay, _MOST_WEIGHTING)[:, None] * BAND)
    return weighted / (sign * weighted @ BAND)[:, None]  # exact for log|x| again


def first_derivative(axis: Axis) -> Numbers:
    """The centred band of u′."""
    return widened(centred(1)) / axis.near.width[:, None]


class Flow(NamedTuple):
    """A velocity as the difference of two speeds, each with its own upwind stencil."""

    rightward: Numbers | float
    leftward: Numbers | float


def split(velocity: Numbers, blur: Numbers | None = None) -> Flow:
    """A kink where the velocity changes sign would spoil the transpose. `blur` rounds it off."""
    xp = array_module(velocity, blur)
    if blur is None:
        return Flow(xp.maximum(velocity, 0), xp.maximum(-velocity, 0))
    speed = xp.hypot(velocity, blur + 1e-140)
    return Flow((speed + velocity) / 2, (speed - velocity) / 2)


def cell_speed(axis: Axis, jumps: AxisJumps, diffusion: Numbers) -> Numbers:
    """At which the noise crosses a cell: the variance of the shorter jumps, over its width."""
    axis, jumps, diffusion = without_derivatives((axis, jumps, diffusion))
    width = axis.near.width
    moments = unit_moments(2 - jumps.alpha, jumps.lam * width[:, None])[..., 0]
    return diffusion / width + (jumps.rate * moments).sum(-1) * width ** (1 - jumps.alpha)


def transport(axis: Axis, flow: Flow, diffusion: Numbers | float) -> Numbers:
    """The band of velocity·u′ + ½·diffusion·u″, with u″ = (u_jj − bend·u_j) / width²."""
    near = axis.near
    forward, backward = _along_drift(axis, rightward=True), _along_drift(axis, rightward=False)
    rightward, leftward = ((speed / near.width)[:, None] for speed in flow)
    advection = rightward * forward + leftward * backward
    second = widened(centred(2)) - near.bend[:, None] * widened(centred(1))
    return advection + (diffusion / 2 / near.width**2)[:, None] * second


def band_matrix(
    axis: Axis, band: Numbers, far: Numbers | float = 0.0, beyond: Numbers | None = None
) -> Numbers:
    """A band, plus rates `far` to every node and ghost and `beyond` them. Rows sum to 0.

    What would pass the last node before a reflecting wall lands on that node.
    """
    xp = array_module(axis, band, far)
    n = len(band)
    beyond = xp.zeros((n, 2)) if beyond is None else beyond
    # Reading rows that are one entry too long moves row i by i to the right.
    zeros = barrier(xp.zeros((n, n)))  # or XLA pads, one entry at a time
    spread = xp.concatenate([band, zeros], 1).ravel()[:-n].reshape(n, n + 2 * GHOSTS)
    rates = far + spread
    to_right = rates[:, -GHOSTS:].sum(1) + beyond[:, 0]
    to_left = rates[:, :GHOSTS].sum(1) + beyond[:, 1]
    between = rates[:, GHOSTS:-GHOSTS]
    if axis.spacing.reflects.left:
        between, to_left = between + xp.outer(to_left, np.arange(n) == 0), xp.zeros(n)
    if axis.spacing.reflects.right:
        between, to_right = between + xp.outer(to_right, np.arange(n) == n - 1), xp.zeros(n)
    diagonal = xp.eye(n, dtype=bool)
    total = xp.where(diagonal, 0, between).sum(1) + to_left + to_right
    inner = xp.where(diagonal, -total[:, None], between)
    return xp.concatenate([to_left[:, None], inner, to_right[:, None]], 1)


def jumping_out(axis: Axis, jumps: AxisJumps) -> Numbers:
    """The rates of passing the right edge and the left one."""
    return jumps.rate * tail(jumps.alpha, jumps.lam, axis.edges)


def generator(axis: Axis, jumps: AxisJumps, band: Numbers | float = 0.0) -> Numbers:
    """The jumps, less their `velocity` at the cell widths, plus a band. They may differ by row."""
    near = band + near_rates(jumps, axis.near)
    return band_matrix(axis, near, far_rates(jumps, axis.far), jumping_out(axis, jumps))

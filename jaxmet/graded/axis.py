"""One graded axis, in half-lengths of its side: its geometry, and the generator along it.

Matrices have n rows and n + 2 columns: the left wall, the nodes, the right wall. Sixteen ghost
nodes a side continue the grid towards each wall and take the wall's value.
"""

from dataclasses import dataclass
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmet.graded.mapping import Foci, Mapping, gap, mapping_for, padded_foci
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
from jaxmet.model.sides import Reflects, Shares
from jaxmet.special.arrays import Numbers, array_module, magnitude
from jaxmet.special.stencils import HALF_WIDTH, basis
from jaxmet.special.tails import power_integral, tail, tempering_loss

GHOSTS = NEAR
_NO_JUMPS = 50.0  # tempering lengths, beyond which the first moment no longer grows


@pytree
@dataclass(frozen=True)
class Axis:
    mapping: Mapping
    nodes: Shares
    width: Numbers  # dz/dj
    near: Near
    far: Rule  # to every node and ghost
    edges: Numbers  # the distance to where the rule ends, on the right and on the left
    reflects: Reflects = static(default=Reflects())


def build_axis(n: int, kind: str, foci: Foci) -> Axis:
    """Everything about n nodes that the equation does not enter."""
    mapping = mapping_for(n, kind, foci)
    xp, extra = array_module(mapping), SURROUNDING[-1]
    s = mapping.at_index(np.arange(-extra, n + extra))
    own, with_ghosts = s[extra:-extra], s[extra - GHOSTS : GHOSTS - extra]
    rows = np.arange(n)[:, None]
    steps = np.arange(-GHOSTS, n + GHOSTS) - rows
    rule_ends = mapping.at_index(np.array([n + GHOSTS - 0.5, -GHOSTS - 0.5]))
    return Axis(
        mapping=padded_foci(mapping),
        nodes=Shares(1 / (1 + xp.exp(-2 * own)), 1 / (1 + xp.exp(2 * own))),
        width=mapping.width(own),
        near=near_geometry(gap(own[:, None], s[rows + extra + SURROUNDING])),
        far=far_geometry(gap(own[:, None], with_ghosts), mapping.width(with_ghosts), steps),
        edges=magnitude(gap(own[:, None], rule_ends)),
    )


@cache
def _upwind(n: int, mirror_ahead: bool) -> np.ndarray:
    """d/dj for a rightward drift: 16 points, but only 2 at the wall behind, where u may jump.

    It also narrows towards a reflecting wall ahead, so that the drift leaves a path at rest there.
    """
    widest = HALF_WIDTH - 1
    stencils = [basis(range(-behind, behind + 2))[:, 1] for behind in range(widest + 1)]
    band = np.zeros((n, len(BAND)))
    for row in range(n):
        behind = min(row, widest, max(n - 2 - row, 0) if mirror_ahead else widest)
        band[row, NEAR - behind : NEAR + behind + 2] = stencils[behind]
    return band


def first_derivative(axis: Axis) -> Array:
    """The centred band of u′."""
    return widened(centred(1)) / axis.near.width[:, None]


def transport(axis: Axis, velocity: Numbers | float, diffusion: Numbers | float) -> Array:
    """The band of velocity·u′ + ½·diffusion·u″, with u″ = (u_jj − bend·u_j) / width²."""
    near = axis.near
    forward = _upwind(len(near.width), axis.reflects.right)
    backward = _upwind(len(near.width), axis.reflects.left)[::-1, ::-1]
    speed = (velocity / near.width)[:, None]
    advection = jnp.maximum(speed, 0) * forward + jnp.maximum(-speed, 0) * backward
    second = widened(centred(2)) - near.bend[:, None] * widened(centred(1))
    return advection + (diffusion / 2 / near.width**2)[:, None] * second


def band_matrix(
    axis: Axis, band: Numbers, far: Array | float = 0.0, beyond: Array | None = None
) -> Array:
    """A band, plus rates `far` to every node and ghost and `beyond` them. Rows sum to 0.

    What would pass the last node before a reflecting wall lands on that node.
    """
    n = len(band)
    beyond = jnp.zeros((n, 2)) if beyond is None else beyond
    # Reading rows that are one entry too long moves row i by i to the right.
    spread = jnp.pad(band, ((0, 0), (0, n))).ravel()[:-n].reshape(n, n + 2 * GHOSTS)
    rates = far + spread
    to_right = rates[:, -GHOSTS:].sum(1) + beyond[:, 0]
    to_left = rates[:, :GHOSTS].sum(1) + beyond[:, 1]
    between = rates[:, GHOSTS:-GHOSTS]
    if axis.reflects.left:
        between, to_left = between.at[:, 0].add(to_left), jnp.zeros(n)
    if axis.reflects.right:
        between, to_right = between.at[:, -1].add(to_right), jnp.zeros(n)
    diagonal = jnp.eye(n, dtype=bool)
    total = jnp.where(diagonal, 0, between).sum(1) + to_left + to_right
    inner = jnp.where(diagonal, -total[:, None], between)
    return jnp.concatenate([to_left[:, None], inner, to_right[:, None]], 1)


def jump_velocity(axis: Axis, jumps: AxisJumps) -> Array:
    """The drift that goes with a compensator that is tempered, and cut at one cell width."""
    width = axis.near.width[:, None]
    tempered = jumps.lam * width > _NO_JUMPS
    cut = jnp.where(tempered, _NO_JUMPS / jnp.where(tempered, jumps.lam, 1.0), width)
    log_cut = jnp.log(cut)
    loss = jnp.exp((1 - jumps.alpha) * log_cut) * tempering_loss(jumps.alpha, jumps.lam * cut)
    moment = loss + power_integral(jumps.alpha, log_cut)
    return jumps.drift + (SIDES * jumps.rate * moment).sum(-1)


def generator(axis: Axis, jumps: AxisJumps, band: Array | float = 0.0) -> Array:
    """The jumps, without `jump_velocity`, plus a band. `jumps` may differ from row to row."""
    beyond = jumps.rate * tail(jumps.alpha, jumps.lam, axis.edges)
    return band_matrix(
        axis, band + near_rates(jumps, axis.near), far_rates(jumps, axis.far), beyond
    )

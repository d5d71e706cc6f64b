"""One graded axis on (−1, 1): its geometry, and the generator along it.

Matrices have n rows and n + 2 columns: the left wall, the nodes, the right wall. Eight ghost nodes a side
continue the grid towards each wall and take the wall's value.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmet.graded.mapping import Mapping, gap, mapping_for, padded_foci
from jaxmet.model.fields import array_module
from jaxmet.model.jumps import SIDES, AxisJumps
from jaxmet.model.pytree import pytree
from jaxmet.special.stencils import CENTRED, HALF_WIDTH, basis
from jaxmet.special.tails import power_integral, tail
from jaxmet.special.zeta import zeta_stencil, zeta_values

P = HALF_WIDTH
BAND = np.array(CENTRED)


@pytree
@dataclass(frozen=True)
class Reach:
    """The jumps from each node to a set of others."""

    gap: Any  # signed
    log_gap: Any
    width: Any  # of the cell where the jump ends; 0 for a node's jump to itself


@pytree
@dataclass(frozen=True)
class Axis:
    mapping: Mapping
    left: Any  # each node's distance from the left wall, as a share of the width
    right: Any
    width: Any  # dz/dj
    bend: Any
    far: Reach  # to every node and ghost
    near: Reach  # to the 17 nearest, with log(|gap| / |k|) for the node k steps away
    edges: Any  # the distance to where the rule ends on either side


def reach(gaps: Any, widths: Any, steps: Any, per_step: bool) -> Reach:
    xp = array_module(gaps)
    lengths = xp.where(steps == 0, 1.0, abs(gaps) / (xp.maximum(abs(steps), 1) if per_step else 1))
    return Reach(gaps, xp.log(lengths), widths * (steps != 0))


def build_axis(n: int, kind: str, foci: Any, sharpness: Any) -> Axis:
    mapping = mapping_for(n, kind, foci, sharpness)
    xp = array_module(mapping)
    everywhere = mapping.invert(mapping.start + mapping.step * np.r_[-P - 0.5, np.arange(-P, n + P), n + P - 0.5])
    s, own = everywhere[1:-1], everywhere[P + 1 : -P - 1]
    widths, rows = mapping.width(s), np.arange(n)[:, None]
    far = reach(gap(own[:, None], s), widths, np.arange(-P, n + P) - rows, per_step=False)
    near = reach(gap(own[:, None], s[rows + P + BAND]), widths[rows + P + BAND], BAND, per_step=True)
    edges = abs(gap(own[:, None], everywhere[np.array([-1, 0])]))
    left, right = (1 / (1 + xp.exp(sign * 2 * own)) for sign in (-1, 1))
    return Axis(
        padded_foci(mapping),
        left,
        right,
        widths[P:-P],
        mapping.bend(own),
        Reach(far.gap, far.log_gap, widths),
        near,
        edges,
    )


def near_rates(alpha: Array, rate: Array, lam: Array, near: Reach) -> Array:
    """The ζ correction. Each side's stencil reaches behind the node, where its tempering is continued."""
    stencil = zeta_stencil(alpha)
    right = rate[..., :1] * stencil * jnp.exp(-lam[..., :1] * near.gap - (1 + alpha) * near.log_gap)
    left = rate[..., 1:] * stencil[::-1] * jnp.exp(lam[..., 1:] * near.gap - (1 + alpha) * near.log_gap)
    return (right + left) * near.width


def far_rates(alpha: Array, rate: Array, lam: Array, far: Reach) -> Array:
    """The plain trapezoid rule."""
    rightward = far.gap > 0
    decay = jnp.where(rightward, lam[..., :1], -lam[..., 1:]) * far.gap
    strength = jnp.where(rightward, rate[..., :1], jnp.where(far.gap < 0, rate[..., 1:], 0))
    return strength * far.width * jnp.exp(-decay - (1 + alpha) * far.log_gap)


@cache
def _upwind(n: int) -> np.ndarray:
    """d/dj for a rightward drift: 16 points, narrowing to 2 at the wall behind it, where u may jump."""
    band = np.zeros((n, len(BAND)))
    for i in range(min(n, P)):
        band[i:, P - i : P + i + 2] = basis(range(-i, i + 2))[:, 1]
    return band


def first_derivative(axis: Axis) -> Array:
    return basis(CENTRED)[:, 1] / axis.width[:, None]


def transport(axis: Axis, velocity: Any, diffusion: Any) -> Array:
    """The band of velocity·u′ + ½·diffusion·u″."""
    forward, velocity = _upwind(len(axis.width)), (velocity / axis.width)[:, None]
    second = 2 * basis(CENTRED)[:, 2] - axis.bend[:, None] * basis(CENTRED)[:, 1]
    advection = jnp.maximum(velocity, 0) * forward + jnp.maximum(-velocity, 0) * forward[::-1, ::-1]
    return advection + (diffusion / 2 / axis.width**2)[:, None] * second


def band_matrix(band: Array, far: Array | float = 0.0, beyond: Array | None = None) -> Array:
    """Add a band to the rates `far` to every node and ghost and `beyond` them. The diagonal makes rows sum to 0."""
    n = len(band)
    beyond = jnp.zeros((n, 2)) if beyond is None else beyond
    rows, columns = jnp.arange(n)[:, None], jnp.arange(n + 2 * P)
    skewed = jnp.pad(band, ((0, 0), (0, n))).ravel()[:-n].reshape(n, n + 2 * P)  # row i moves i to the right
    rates = jnp.where(columns == rows + P, 0, far + skewed)
    right, left = rates[:, -P:].sum(1) + beyond[:, 0], rates[:, :P].sum(1) + beyond[:, 1]
    inner = jnp.where(rows == rows.T, -(rates.sum(1) + beyond.sum(1))[:, None], rates[:, P:-P])
    return jnp.concatenate([left[:, None], inner, right[:, None]], 1)


def jump_velocity(axis: Axis, jumps: AxisJumps) -> Array:
    """The compensator, with the stencil's missing first moment; their poles at α = 1 cancel."""
    log_width = jnp.log(axis.width)
    moment = zeta_values(jumps.alpha)[0] * jnp.exp((1 - jumps.alpha) * log_width)
    return jumps.drift - (jumps.rate @ SIDES) * (moment - power_integral(jumps.alpha, log_width))


def generator(axis: Axis, jumps: AxisJumps, band: Array | float = 0.0) -> Array:
    """The jumps, without `jump_velocity`, plus a band. `jumps` may differ from row to row."""
    parameters = jumps.alpha, jumps.rate, jumps.lam
    beyond = jumps.rate * tail(jumps.alpha, jumps.lam, axis.edges)
    return band_matrix(band + near_rates(*parameters, axis.near), far_rates(*parameters, axis.far), beyond)

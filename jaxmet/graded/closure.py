"""What becomes of a path that passes the last node, where that is not the same as leaving.

An ordinary wall absorbs it. Towards an infinite end, and at a wall where the noise fades, that
would cut off something that counts. See "Ends that are not reached" in docs/numerics.md.

Arrays are over (line, node), and every end is seen as a left one: node 0 is the last.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmet.graded.weights import NEAR
from jaxmet.model.walls import Outskirts
from jaxmet.special.arrays import Numbers, array_module
from jaxmet.special.stencils import HALF_WIDTH

_ORDINARY_POWER = 0.9  # from this p on, absorbing is as good
_LEAST_POWER = 0.02  # that counts as above 0
_NO_POWER = 1e-7  # the rounding of p
_PROBE_GAP = 3  # nodes
_LEAST_RATE = 1e-150  # its square, in a derivative, is still a float


class Closure(NamedTuple):
    """Rates that replace the wall's column."""

    to_wall: Array
    to_last: Array  # to the last node
    lost: Array  # of paths that never come back and never leave, whose value is 0
    acts: Array  # for each line: whether this differs from absorbing


class EndRows(NamedTuple):
    """The generator next to one end."""

    rates: Array  # (line, node, node), for the nearer half of the nodes
    passing: Array  # the rate of passing the last node
    jumping: Array  # the part of that which jumps out of the domain
    source: Array
    killing: Array


def _lasts(field: Array) -> Array:
    """Whether it keeps its size at the end, and so acts on a path that stays there."""
    depth = min(NEAR, field.shape[-1] // 4)
    sizes = abs(lax.stop_gradient(field))
    last, before = sizes[:, :depth].max(1), sizes[:, depth : 2 * depth].max(1)
    return (last > before / 2) & (last > 1e-100)


def _lasting_loss(end: EndRows) -> Array:
    """The rate of killing and of jumping out, as far as they do not die away at this end."""
    rates = end.killing, end.jumping
    return jnp.stack([jnp.where(_lasts(rate)[:, None], rate, 0) for rate in rates]).sum(0)


def _is_fed(source: Array) -> Array:
    return _lasts(source) & (abs(source[:, :NEAR]).max(1) > 1e-12 * abs(source).max(1))


def at_infinity(end: EndRows) -> Closure:
    """A path that gathers a source waits at the last node. Any other has run off for good."""
    fed = _is_fed(end.source)[:, None]
    nothing = jnp.zeros_like(end.passing)
    waiting, gone = jnp.where(fed, end.passing, 0), jnp.where(fed, 0, end.passing)
    return Closure(nothing, waiting, gone, jnp.ones(len(fed), bool))


class _Motion(NamedTuple):
    """Of log y, per unit time, at one node of each line."""

    drift: Array
    variance: Array
    jumping: Array

    @property
    def power(self) -> Array:
        return -2 * self.drift / self.variance

    @property
    def pace(self) -> Array:
        return self.variance + abs(self.drift)


def _motion(end: EndRows, log_y: Array, node: Array) -> _Motion:
    steps, rates = log_y - log_y[node], end.rates[:, node]
    drift = rates @ steps
    variance = jnp.maximum(rates @ steps**2, 1e-6 * abs(drift) + _LEAST_RATE)
    return _Motion(drift, variance, end.jumping[:, node])


def at_fading_wall(end: EndRows, distances: Numbers, offset: Numbers) -> Closure:
    """Feller's test, read from the generator's rows, and the closure that it calls for.

    Next to the wall, y^p has no drift for p = −2·drift/variance of log y. If p ≤ 0 the wall repels,
    and the last node reflects. Else the last rows lose just so much that y^p solves them. A wall
    that attracts is reached only if the pace grows towards it.

    `distances` are the nodes' from the wall, and `offset` is the wall's from 0.
    """
    rows = end.rates.shape[1]
    depth = min(NEAR, max(HALF_WIDTH, len(distances) // 12), rows - 1 - _PROBE_GAP)
    log_y = jnp.log(distances)
    # Probe as deep as the stencils are whole and the rounding of x leaves y its digits.
    too_deep = (distances < offset * distances[0] ** 0.65).sum()
    node = jnp.clip(too_deep, depth, rows - 1 - _PROBE_GAP)
    here, inward = _motion(end, log_y, node), _motion(end, log_y, node + _PROBE_GAP)
    least_growth = jnp.exp(_LEAST_POWER * (log_y[node + _PROBE_GAP] - log_y[node]))

    # p is taken to the wall, so that the borderline p = 0 does not leak.
    nearness = 1 / jnp.expm1(log_y[node + _PROBE_GAP] - log_y[node])
    power = here.power + nearness * jnp.clip(here.power - inward.power, -1e-3, 1e-3)
    endless = here.pace < least_growth * inward.pace
    reflects = (power < _NO_POWER) | (endless & _is_fed(end.source))
    diffusive = here.jumping < 0.01 * here.variance
    closes = (diffusive | endless) & (reflects | (power < _ORDINARY_POWER))
    power = jnp.where(closes & ~reflects, power, 0)

    short_of_wall = end.passing - end.jumping
    creeping = short_of_wall[:, :depth]
    rises = jnp.expm1(power[:, None, None] * (log_y - log_y[:depth, None]))
    balancing = (end.rates[:, :depth] * rises).sum(-1) + creeping * rises[..., 0]
    arriving = jnp.where(closes[:, None], balancing, creeping)
    lost = jnp.where((endless & ~_lasts(end.jumping))[:, None], arriving, 0)

    def on_all_nodes(rates: Array) -> Array:
        return jnp.pad(rates, ((0, 0), (0, end.passing.shape[1] - depth)))

    acts = closes | endless
    next_to_wall = np.arange(end.passing.shape[1]) < depth
    held = closes[:, None] & (next_to_wall | reflects[:, None])
    replaced = held | (acts[:, None] & next_to_wall)
    to_wall = jnp.where(replaced, end.jumping + on_all_nodes(arriving - lost), end.passing)
    to_last = jnp.where(held, short_of_wall, 0)
    return Closure(to_wall, to_last, on_all_nodes(lost), acts)


def outskirts(end: EndRows, closure: Closure, s: Numbers, reach: float) -> Outskirts:
    """The zones are the last two quarters of the way from s = 0 to the end at s = −reach."""
    cells = array_module(s).gradient(s)
    beyond = [jnp.clip((-share * reach - s) / cells + 0.5, 0, 1) for share in (0.5, 0.75)]
    zones = jnp.stack([beyond[0] - beyond[1], beyond[1]])[:, None] * closure.acts[:, None]
    return Outskirts(zones, jnp.where(s < 0, _lasting_loss(end), 0))

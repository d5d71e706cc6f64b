"""Decide what becomes of a path that passes the last node, where that is not the same as leaving.

An ordinary wall absorbs it. Towards an infinite end, and at a degenerate wall, where the noise
vanishes, that would cut off something that counts. See "Ends that are not reached" in
docs/numerics.md.

Arrays are over (line, node), and every end is seen as a left one: node 0 is the last. The
coordinate s is 0 in the middle of the side, and −reach at that node.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmet.domains.sides import Side
from jaxmet.domains.walls import EndLayers
from jaxmet.graded.axis import Axis
from jaxmet.graded.weights import NEAR
from jaxmet.special.arrays import magnitude
from jaxmet.special.stencils import HALF_WIDTH
from jaxmet.tracing.values import Numbers, array_module

_ORDINARY_POWER = 0.9  # from this p on, absorbing is as good
_LEAST_POWER = 0.02  # the least power of the distance that counts as above 0
_NO_POWER = 1e-7  # the rounding of p
_PROBE_GAP = 3  # nodes
_LEAST_RATE = 1e-150  # its square, in a derivative, is still a float


class Closure(NamedTuple):
    """These rates replace the wall's column."""

    to_wall: Array
    to_last: Array  # to the last node
    lost: Array  # of paths that never come back and never leave, whose value is 0
    acts: Array  # for each line: whether this differs from absorbing


class EndRows(NamedTuple):
    """These are the generator's rows next to one end."""

    rates: Array  # (line, node, node), for the nearer half of the nodes
    passing: Array  # the rate of passing the last node
    jumping: Array  # the part of that which jumps out of the domain
    source: Array
    killing: Array


def _lasts(field: Array) -> Array:
    """Return whether a field keeps its size at the end, and so acts on a path that stays there."""
    depth = min(NEAR, field.shape[-1] // 4)
    sizes = abs(lax.stop_gradient(field))
    last, before = sizes[:, :depth].max(1), sizes[:, depth : 2 * depth].max(1)
    return (last > before / 2) & (last > 1e-100)


def _lasting_loss(end: EndRows) -> Array:
    """Return the rate of killing and of jumping out, as far as they last at this end."""
    rates = end.killing, end.jumping
    return jnp.stack([jnp.where(_lasts(rate)[:, None], rate, 0) for rate in rates]).sum(0)


def _gathers_source(source: Array) -> Array:
    """Return whether a path that stays at the end goes on gathering the source."""
    return _lasts(source) & (abs(source[:, :NEAR]).max(1) > 1e-12 * abs(source).max(1))


def at_infinity(end: EndRows) -> Closure:
    """Close an infinite end: a path that gathers a source waits there, and any other is lost."""
    gathers = _gathers_source(end.source)[:, None]
    nothing = jnp.zeros_like(end.passing)
    waiting, gone = jnp.where(gathers, end.passing, 0), jnp.where(gathers, 0, end.passing)
    return Closure(nothing, waiting, gone, jnp.ones(len(gathers), bool))


class _Motion(NamedTuple):
    """This is how log y moves per unit time at one node of each line, for the distance y."""

    drift: Array
    variance: Array
    jumping: Array

    @property
    def power(self) -> Array:
        """Return the p for which y^p has no drift."""
        return -2 * self.drift / self.variance

    @property
    def pace(self) -> Array:
        """Return the rate at which log y changes by about 1."""
        return self.variance + abs(self.drift)


def _motion(end: EndRows, log_y: Array, node: Array) -> _Motion:
    """Read the motion of log y from one row of the generator."""
    steps, rates = log_y - log_y[node], end.rates[:, node]
    drift = rates @ steps
    variance = jnp.maximum(rates @ steps**2, 1e-6 * abs(drift) + _LEAST_RATE)
    return _Motion(drift, variance, end.jumping[:, node])


def at_degenerate_wall(end: EndRows, distances: Numbers, offset: Numbers) -> Closure:
    """Close a degenerate wall as Feller's test demands, which is read from the generator's rows.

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
    reflects = (power < _NO_POWER) | (endless & _gathers_source(end.source))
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
    is_closed_here = closes[:, None] & (next_to_wall | reflects[:, None])
    replaced = is_closed_here | (acts[:, None] & next_to_wall)
    to_wall = jnp.where(replaced, end.jumping + on_all_nodes(arriving - lost), end.passing)
    to_last = jnp.where(is_closed_here, short_of_wall, 0)
    return Closure(to_wall, to_last, on_all_nodes(lost), acts)


def end_layers(end: EndRows, closure: Closure, s: Numbers, reach: float) -> EndLayers:
    """Return the end layers: the last two quarters of the way from s = 0 to s = −reach."""
    cells = array_module(s).gradient(s)
    beyond = [jnp.clip((-fraction * reach - s) / cells + 0.5, 0, 1) for fraction in (0.5, 0.75)]
    layers = jnp.stack([beyond[0] - beyond[1], beyond[1]])[:, None] * closure.acts[:, None]
    return EndLayers(layers, jnp.where(s < 0, _lasting_loss(end), 0))


class Lines(NamedTuple):
    """These are the generator's rows along one axis, over (line, node, …)."""

    matrix: Array  # with a column for each wall
    jumping: Array  # the rates of jumping out, to the right and to the left
    source: Array
    killing: Array


class Closed(NamedTuple):
    """These are the closures of the left end and the right one, over (end, line, node)."""

    passing: Array  # the wall's column, which the next three replace
    to_wall: Array
    to_last: Array
    lost: Array
    end_layers: EndLayers


def needs_closing(axis: Axis, degenerate: bool) -> bool:
    return any(axis.spacing.infinite) or (degenerate and not all(axis.spacing.reflects))


def _one_end(axis: Axis, side: Side, lines: Lines, right: bool, degenerate: bool) -> Closed:
    """Close one end, which is turned into a left one for that."""
    order = slice(None, None, -1 if right else 1)
    matrix = lines.matrix[:, order, order]
    half = (matrix.shape[1] + 1) // 2
    jumping = lines.jumping[:, order, 0 if right else 1]
    fields = lines.source[:, order], lines.killing[:, order]
    rows = EndRows(matrix[:, :half, 1:-1], matrix[..., 0], jumping, *fields)
    if side.infinite[right]:
        closure = at_infinity(rows)
    elif degenerate and side.exits[right] and half > 4:
        offset = magnitude(side.b if right else side.a) / side.length
        closure = at_degenerate_wall(rows, axis.edges[order, 0 if right else 1] / 2, offset)
    else:
        nothing = jnp.zeros_like(rows.passing)
        closure = Closure(rows.passing, nothing, nothing, jnp.zeros(len(matrix), bool))
    s = (-axis.s if right else axis.s)[order]
    outer = end_layers(rows, closure, s, abs(axis.spacing.ends[right]))
    closed = Closed(rows.passing, closure.to_wall, closure.to_last, closure.lost, outer)
    return jax.tree.map(lambda part: part[..., order], closed)


def close_ends(axis: Axis, side: Side, lines: Lines, degenerate: bool) -> Closed:
    """Return the closures at both ends of an axis."""
    left, right = (_one_end(axis, side, lines, end, degenerate) for end in (False, True))
    return Closed(
        passing=jnp.stack([left.passing, right.passing]),
        to_wall=jnp.stack([left.to_wall, right.to_wall]),
        to_last=jnp.stack([left.to_last, right.to_last]),
        lost=jnp.stack([left.lost, right.lost]),
        end_layers=jax.tree.map(jnp.add, left.end_layers, right.end_layers),
    )


def closed_matrix(matrix: Array, closed: Closed) -> Array:
    """Return the matrix of a single line with its ends closed. Its diagonal is not updated."""
    to_wall, to_last = closed.to_wall[:, 0], closed.to_last[:, 0]
    between = matrix[:, 1:-1].at[:, 0].add(to_last[0]).at[:, -1].add(to_last[1])
    return jnp.concatenate([to_wall[0, :, None], between, to_wall[1, :, None]], 1)

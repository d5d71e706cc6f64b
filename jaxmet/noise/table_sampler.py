"""Draw jumps from a tabulated density, by rejection from a staircase above it.

Each panel of the table is divided into bins that are even in t = log y. A cut always lies at the
edge of a bin, so that a step of a path needs only look-ups.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmet.noise.measure import SIDES, JumpMeasure, JumpSampler, Truncated
from jaxmet.noise.table import Panels
from jaxmet.tracing.values import Numbers

_BINS = 16  # in a panel
_PROBES = np.linspace(1e-6, 1 - 1e-6, 5)  # in a bin, of the density's height
_HEADROOM = 1.02  # of the staircase, for a maximum between the probes
_MOST_CUT = 1 / 3  # of the typical length; a Gaussian in place of longer jumps loses their skew
_TINY = 1e-300


@dataclass(frozen=True)
class _TableSampler(JumpSampler):
    """Arrays are over (side, edge of a bin), or are columns over the sides."""

    jumps: JumpMeasure
    panels: Panels
    t: Array  # the edges
    height: Array  # of the staircase in the table, on the bin above each edge
    proposals: Array  # the staircase's rate beyond each edge
    moment: Array  # an antiderivative of y·ν
    variance: Array  # of the shorter jumps
    drift: Array  # that goes with that antiderivative
    typical_length: Array  # the fourth moment over the third; ∞ for a heavy tail

    def cut_at(self, frequency: Array) -> Array:
        """Return the length beyond which jumps are proposed this often; ∞ if there are none."""
        rates = self.proposals.sum(0)
        edge = jnp.maximum(jnp.searchsorted(-rates, -frequency) - 1, 0)
        return jnp.where(rates[0] > 0, jnp.exp(self.t[edge]), jnp.inf)

    def spread(self, time: Array) -> Array:
        """Return the distance that the jumps cross about once in this time."""
        rates = self.jumps.crossing_rate(jnp.exp(self.t[::_BINS]))
        return jnp.exp(jnp.interp(jnp.log(time), -jnp.log(rates + _TINY), self.t[::_BINS]))

    def _edge_below(self, length: Array) -> Array:
        """Return the last edge at or below each length, whatever its rounding."""
        edge = jnp.searchsorted(self.t, jnp.log(length) + 1e-13, side="right") - 1
        return jnp.maximum(edge, 0)

    def truncated(self, cut: Array, negligible: Array) -> Truncated:
        """Look up the short jumps' mean and variance at the table's edge below the cut."""
        edge = self._edge_below(jnp.minimum(cut, _MOST_CUT * self.typical_length))
        is_gaussian = negligible > self.typical_length
        last = jnp.where(is_gaussian, len(self.t) - 1, edge)
        tables = self.moment, self.variance, self.proposals
        moment, variance, proposals = (jnp.take_along_axis(table, last, 1) for table in tables)
        velocity = self.drift + (SIDES[:, None] * moment).sum(0)
        return Truncated(velocity, variance.sum(0), proposals, jnp.exp(self.t[edge]))

    def draw(self, side: Array, cut: Array, uniforms: Array) -> Array:
        """Propose a length from a step function above the density, and accept or reject it."""
        number, count = side.argmax(0), len(self.t)
        first = self._edge_below(jnp.where(side, cut, 0).sum(0))
        rate = self.proposals[number, first] * (1 - uniforms[0])
        right, left = (jnp.searchsorted(-rates, -rate, side="right") for rates in self.proposals)
        edge = jnp.maximum(jnp.where(number == 0, right, left) - 1, 0)
        following = jnp.minimum(edge + 1, count - 1)
        here, there = self.proposals[number, edge], self.proposals[number, following]
        t = self.t[edge] + (here - rate) / (here - there) * (self.t[following] - self.t[edge])
        g = self.panels.at(number * self.panels.count + 1 + edge // _BINS, t)
        length = jnp.where(uniforms[1] * self.height[number, edge] < g, jnp.exp(t), 0)
        # Beyond the table the density is a power.
        far = self.t[-1] + jnp.log(here / rate) / jnp.asarray(self.jumps.tail_index)[number]
        length = jnp.where(edge == count - 1, jnp.minimum(jnp.exp(far), 1e150), length)
        return jnp.where(rate > 0, length, 0)


def table_sampler(jumps: JumpMeasure, panels: Panels, weight: Numbers) -> JumpSampler:
    """Return the sampler of a measure that is its table, times a weight on each side."""
    lower, upper = (jnp.asarray(edges)[0, 1:-1, None] for edges in (panels.lower, panels.upper))
    t = jnp.append(lower + (upper - lower) * np.arange(_BINS) / _BINS, upper[-1])
    cells = np.array([[0], [panels.count]]) + 1 + np.arange(len(t) - 1) // _BINS
    probes = t[:-1, None] + jnp.diff(t)[:, None] * _PROBES
    height = _HEADROOM * jnp.maximum(jnp.asarray(panels.at(cells[..., None], probes)).max(-1), 0)
    y, sides = jnp.exp(t), jumps.sides(trailing=1)
    beyond = sides.tail(y[-1:])
    in_bins = jnp.concatenate([weight[:, None] * height * jnp.diff(t), beyond], 1)
    moments = jumps.sides().scaled_moments(y[-1])
    typical_length = jnp.where(beyond[:, 0] > 0, np.inf, y[-1] * moments[:, 2] / moments[:, 1])
    moment = jnp.asarray(sides.first_moment(y))
    return _TableSampler(
        jumps=jumps,
        panels=panels,
        t=t,
        height=height,
        proposals=jnp.cumsum(in_bins[:, ::-1], 1)[:, ::-1],
        moment=moment,
        variance=jnp.asarray(sides.second_moment(y)),
        drift=jumps.velocity(np.ones(())) - SIDES @ jumps.sides().first_moment(np.ones(2)),
        typical_length=jnp.where(typical_length > 0, typical_length, np.inf)[:, None],
    )

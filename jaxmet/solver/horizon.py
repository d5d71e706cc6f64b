"""Find how far in time a steady question must march, if its forcing has no period.

A slab is one time step of Radau collocation, and its stages are its collocation times.
"""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmet.linalg.implicit import ACCEPTED_RESIDUAL
from jaxmet.linalg.radau import Slabs
from jaxmet.mesh.slabs import Request, open_request
from jaxmet.mesh.timeline import TimeScan
from jaxmet.results.tails import Remainder, beyond_reach
from jaxmet.solver.question import Discretised
from jaxmet.tracing.stages import stage
from jaxmet.tracing.values import Numbers, array_module

_NEGLIGIBLE = 1e-3  # of the goal; the start that lasts longest may have so little of the mass
_LEAST_MASS = 1e-30  # from here on, later slabs are not marched


class Survivors(NamedTuple):
    """These arrays are over the slabs, for paths that start all over the domain."""

    mass: Array  # at the slab's end
    gathered: Array  # the mean of |source| over those paths, during the slab


def gathered_rate(discrete: Discretised) -> Array:
    """Return what a path adds to a steady answer in unit time: the source plus the inflow."""
    return discrete.source + (0 if discrete.exterior is None else discrete.inflow().rate)


@stage
def survivors(discrete: Discretised) -> Survivors:
    """March masses that are spread over the middle of the domain."""
    march = discrete.march()
    masses = reduce(jnp.multiply.outer, [(at.left * at.right) ** 3 for at in discrete.grid.nodes])
    masses = masses if discrete.inside is None else masses * discrete.inside

    def read(stages: Array, rate: Array) -> Survivors:
        by_stage = (stages[0] * rate).reshape(len(rate), -1).sum(1)
        return Survivors(abs(stages[0, -1]).sum(), abs(by_stage) @ march.slabs.rule.weights)

    rates = discrete.over_time(gathered_rate)
    return march.forward((masses / masses.sum())[None], read, rates, _LEAST_MASS).read


class Horizon(NamedTuple):
    """A march may end here."""

    end: Numbers
    is_whole: Numbers  # whether that is the scan's own end, where walls meet or all has settled
    remainder: Remainder  # what is left out
    is_final: Numbers  # whether more slabs would change nothing

    def request(self, scan: TimeScan) -> Request:
        end = array_module(self, scan.end).where(self.is_whole, scan.end, self.end)
        return open_request(scan, end, self.is_whole & scan.is_settled)


@stage
def horizon_from(
    scan: TimeScan,
    slabs: Slabs,
    found: Survivors,
    goal: Numbers,
    order: Numbers,
    may_never_exit: Numbers,
) -> Horizon:
    """Return the first edge at which the paths still inside add little to the moment of an order.

    If there is none, what the last two doublings of time have gathered shows what is left.
    """
    ends, lengths = slabs.edges[1:], slabs.lengths
    lifetime = jnp.cumsum(found.mass * lengths) + lengths[0]  # ∫₀ᵗ mass, or the mean of min(τ, t)
    # A path that lasts until t counts (t/lifetime)^order times as much as a typical one.
    weights = jnp.minimum(jnp.maximum(ends / lifetime, 1) ** order, 1e200)
    gathered = found.gathered * lengths * weights * lifetime / jnp.maximum(ends, lifetime)
    left = jnp.maximum(found.mass * weights, 0.01 * gathered / (jnp.cumsum(gathered) + 1e-300))
    is_negligible = slabs.is_used & (left < _NEGLIGIBLE * goal)
    first, has_faded = is_negligible.argmax(), is_negligible.any()
    has_arrived = ends[-1] >= scan.end
    is_whole = ~has_faded & has_arrived & (scan.is_closed | scan.is_settled)

    so_far = jnp.interp(ends[-1] / np.array([4, 2, 1]), ends, jnp.cumsum(gathered))
    unfinished = beyond_reach(*(jnp.diff(so_far) / (so_far[-1] + 1e-300)))
    last_mass = found.mass[slabs.is_used.sum() - 1]
    error = jnp.where(has_faded, left[first], unfinished.error + ~may_never_exit * last_mass)
    diverges = ~has_faded & ~is_whole & (unfinished.diverges | ~(error < 1 / ACCEPTED_RESIDUAL))
    remainder = Remainder(jnp.where(is_whole, 0, error), diverges)
    is_final = has_faded | has_arrived | (error < goal)
    return Horizon(jnp.where(has_faded, ends[first], ends[-1]), is_whole, remainder, is_final)

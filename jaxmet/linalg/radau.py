"""Define Radau IIA collocation on slabs of time, and its polynomial between the stages.

With s stages it is L-stable, has the order 2s − 1 at the end of a slab, and the order s inside. A
slab is one time step, and its stages are its collocation times.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from jaxmet.special.arrays import powers
from jaxmet.special.stencils import Stencil
from jaxmet.tracing.pytree import pytree, static
from jaxmet.tracing.values import Numbers, array_module, without_derivatives

# A slab's last stage lies on its edge, where a coefficient may switch. So it is sampled earlier by
# this fraction of t, which is twice what a switch is located to.
BEFORE_SWITCH = 2e-11


class Radau(NamedTuple):
    """This is the rule on the slab (0, 1]."""

    nodes: np.ndarray
    weights: np.ndarray  # of its quadrature
    derivative: np.ndarray  # D, with p′(nodes) = D·(p(nodes) − p(0)) for p of degree s
    triangular: np.ndarray  # the lower triangular T for which T⁻¹D − I is nilpotent
    cardinal: np.ndarray  # over (power of 2θ − 1, node): the polynomials of degree s − 1

    def values_at(self, theta: Numbers) -> Numbers:
        """Return the weights that interpolate from the nodes to θ, on a new last axis."""
        return powers(2 * theta - 1, len(self.nodes)) @ self.cardinal

    def integrals_to(self, theta: Numbers) -> Numbers:
        """Return the weights that integrate that interpolant from 0 to θ."""
        orders = np.arange(1, len(self.nodes) + 1)
        rises = powers(2 * theta - 1, len(orders) + 1)[..., 1:] - (-1.0) ** orders
        return rises / (2 * orders) @ self.cardinal


@cache
def radau(stages: int) -> Radau:
    """Return the rule with so many stages."""
    z = np.append(np.sort(legendre.legroots([0] * (stages - 1) + [-1, 1]).real)[:-1], 1)
    orders = np.arange(1, stages + 1)
    cardinal = np.linalg.inv(np.vander(z, increasing=True))
    butcher = (z[:, None] ** orders - (-1.0) ** orders) / (2 * orders) @ cardinal
    # Gaussian elimination gives butcherᵀ = LU, and T is the inverse of Uᵀ.
    upper = butcher.T.copy()
    for row in range(stages - 1):
        upper[row + 1 :] -= np.outer(upper[row + 1 :, row] / upper[row, row], upper[row])
    triangular = np.tril(np.linalg.inv(np.triu(upper).T))
    return Radau((z + 1) / 2, butcher[-1], np.linalg.inv(butcher), triangular, cardinal)


@pytree
class Slabs:
    """These intervals of time follow each other from t = 0. Unused ones fill a fixed shape."""

    edges: Numbers
    is_used: Numbers
    stages: int = static()

    @property
    def rule(self) -> Radau:
        return radau(self.stages)

    @property
    def lengths(self) -> Numbers:
        return self.edges[1:] - self.edges[:-1]

    @property
    def rates(self) -> Numbers:
        """Return 1/length. A used slab without a length stands for all time after it, and has 0."""
        xp, has_length = array_module(self), self.lengths > 0
        unused = 1 / without_derivatives(self.edges[-1] + 1e-100)
        return xp.where(
            has_length, 1 / xp.where(has_length, self.lengths, 1), ~self.is_used * unused
        )

    @property
    def times(self) -> Numbers:
        """Return the times of the stages, over (slab, stage)."""
        return self.edges[1:, None] - self.lengths[:, None] * (1 - self.rule.nodes)

    def are_over(self, times: Numbers) -> Numbers:
        """Return which times lie after the last edge, by more than the rounding of a phase."""
        return times > self.edges[-1] * (1 + 1e-9)

    def locate(self, times: Numbers) -> tuple[Numbers, Numbers]:
        """Return each time's slab and its fraction of that. An edge belongs to the slab before."""
        xp = array_module(self, times)
        times = xp.where(self.are_over(times), self.edges[-1], times)
        edges, known = without_derivatives((self.edges, times))
        slab = xp.maximum(xp.searchsorted(edges, xp.minimum(known, edges[-1])) - 1, 0)
        return slab, (times - xp.asarray(self.edges)[slab]) * xp.asarray(self.rates)[slab]

    def stencil(self, times: Numbers) -> Stencil:
        """Return the stencil from the flattened stages to the times. It is 0 after the end."""
        slab, theta = self.locate(times)
        weights = self.rule.values_at(theta) * ~self.are_over(times)[:, None]
        return Stencil(self.stages * slab[:, None] + np.arange(self.stages), weights)

    def slopes(self, at_edges: Numbers, at_stages: Numbers) -> Numbers:
        """Return the derivative of a continuous function at the stages, from its values."""
        return (at_stages - at_edges[:-1, None]) @ self.rule.derivative.T * self.rates[:, None]

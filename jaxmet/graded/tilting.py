"""The equation of w = u/W, for an answer that grows like the weight W = Σ e^(θx) of its side.

No polynomial follows e^(θx) across a long cell, but w is bounded. Each term of W obeys
L(e^(θx)·w) = e^(θx)·(L_θ + κ(θ))·w, where L_θ has the tempering λ ∓ θ and the drift f + θ·d, and κ
is the cumulant. So w's operator is a mean of those, with each term's share of W at the node.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax

from jaxmet.model.fields import Coefficients
from jaxmet.model.jumps import AxisJumps
from jaxmet.model.problem import Equation
from jaxmet.model.sides import Shares, Side, Unbounded
from jaxmet.special.arrays import Numbers, along, array_module, is_traced


class _Terms(NamedTuple):
    thetas: Numbers
    shares: Numbers  # over (term, node)


def _terms(side: Side, nodes: Shares) -> _Terms | None:
    if not isinstance(side, Unbounded) or side.growth is None:
        return None
    xp, exponents = array_module(side, nodes), side.growth.exponents(side.position(nodes))
    thetas = xp.stack([0.0, -side.growth.rates[0], side.growth.rates[1]])
    sizes = xp.exp(exponents - exponents.max(0))
    used = xp.asarray([0, *(1 + end for end in (0, 1) if side.infinite[end])])
    return _Terms(thetas[used], (sizes / sizes.sum(0))[used])


class Mixture(NamedTuple):
    """The jumps along one axis, under each term of its weight."""

    jumps: AxisJumps
    thetas: Numbers  # in the jumps' units
    shares: Numbers  # over (term, node)

    def _mean(self, function: Callable[[Numbers], Numbers], trailing: int) -> Numbers:
        def term(theta: Numbers, share: Numbers) -> Numbers:
            return function(theta) * share.reshape(-1, *[1] * trailing)

        if is_traced(self):
            return jax.lax.map(lambda pair: term(*pair), (self.thetas, self.shares)).sum(0)
        return array_module(self).sum(list(map(term, self.thetas, self.shares)), 0)

    def sum(self, linear: Callable[[AxisJumps], Numbers], trailing: int) -> Numbers:
        """Evaluate a linear function of the jumps, with `trailing` axes after the nodes."""
        return self._mean(lambda theta: linear(self.jumps.tilted(theta)), trailing)

    def cumulant(self) -> Numbers:
        return self._mean(self.jumps.cumulant, 0)


def mixture(jumps: AxisJumps, side: Side, nodes: Shares) -> Mixture | None:
    """For jumps in half-lengths of the side; None if it has no weight."""
    terms = _terms(side, nodes)
    return None if terms is None else Mixture(jumps, terms.thetas * side.length / 2, terms.shares)


def tilted_fields(equation: Equation, nodes: Sequence[Shares]) -> Coefficients:
    """Add what the drift and the diffusion make of the weight: d·∇W/W, and −LW/W as killing."""
    fields, dim = equation.fields, len(nodes)
    terms = list(map(_terms, equation.domain.sides, nodes))
    if not any(terms):
        return fields
    slopes, bends = (
        [0.0 if own is None else along(own.thetas**power @ own.shares, axis, dim)
         for axis, own in enumerate(terms)]
        for power in (1, 2)
    )  # fmt: skip
    drift = [f + d * slope for f, d, slope in zip(fields.drift, fields.diffusion, slopes)]
    killing = fields.killing
    for f, d, slope, bend in zip(fields.drift, fields.diffusion, slopes, bends):
        killing = killing - f * slope - d / 2 * bend
    for cross in fields.cross:
        drift = [drift[0] + cross * slopes[1], drift[1] + cross * slopes[0]]
        killing = killing - cross * slopes[0] * slopes[1]
    return replace(fields, drift=tuple(drift), killing=killing)

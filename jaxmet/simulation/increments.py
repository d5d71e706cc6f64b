"""The noise split at a cut: longer jumps are drawn, shorter ones become a drift and a Gaussian.

Arrays lead with the axis (one, for isotropic noise) and end with the path.
"""

from dataclasses import dataclass
from math import factorial

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jaxmet.model.jumps import SIDES, Jumps, sphere_area
from jaxmet.simulation.system import Local
from jaxmet.special.tails import horner, power_integral

_MOST_TEMPERING, _TERMS = 1.0, 11  # λ·cut, and the terms of e^(−λy) that then give seven digits
_LEAST_CUT = 1e-140  # its square is still a float


@dataclass(frozen=True)
class Split:
    velocity: Array
    variance: Array  # per unit time
    proposals: Array  # the rate of untempered jumps beyond the cut, by (axis, side, path)
    cut: Array

    def total_velocity(self, local: Local) -> Array:
        return local.drift + local.amplitude * self.velocity

    def total_variance(self, local: Local) -> Array:
        return local.diffusion + local.amplitude**2 * self.variance


@dataclass(frozen=True)
class Channels:
    """The density of a jump's length, by (axis, side, 1).

    Isotropic noise has one axis, in a random direction.
    """

    alpha: Array
    rate: Array
    lam: Array
    drift: Array
    whole_moment: Array  # what all tempered jumps add to the velocity
    whole_variance: Array
    isotropic: bool
    dim: int

    def cut_for(self, room: Array, amplitude: Array) -> Array:
        """The length of the jumps that move a path by `room`."""
        return (room / amplitude).min(0, keepdims=True) if self.isotropic else room / amplitude

    def cut_at(self, frequency: Array) -> Array:
        """The length beyond which jumps are proposed this often; ∞ where there are none."""
        alpha, rate = self.alpha[:, 0], self.rate.sum(1)
        return jnp.where(rate > 0, jnp.exp(jnp.log(rate / (alpha * frequency)) / alpha), jnp.inf)

    def spread(self, time: Array) -> Array:
        """Roughly how far the jumps carry a path in this time."""
        variance = (self.rate * self.lam ** (self.alpha - 2)).sum(1)
        distance = jnp.fmin(self.cut_at(1 / time), jnp.sqrt(variance * time))
        return jnp.where(self.rate.sum(1) > 0, distance, 0)

    def split(self, cut: Array, short: Array) -> Split:
        """Split at the cut. On a side whose tempering length is `short`, no jump is drawn."""
        cut = jnp.clip(cut[:, None], _LEAST_CUT, _MOST_TEMPERING / self.lam)
        log_cut, x = jnp.log(cut), self.lam * cut
        mass = self.rate * jnp.exp(-self.alpha * log_cut)
        series = [1 / (factorial(k) * (k + 1 - self.alpha)) for k in range(1, _TERMS)]
        first = -x * horner(series, -x)
        second = horner([1 / (factorial(k) * (k + 2 - self.alpha)) for k in range(_TERMS)], -x)
        moment = mass * cut * first + self.rate * power_integral(self.alpha, log_cut)
        is_gaussian = self.lam * short[:, None] > 1
        moment = jnp.where(is_gaussian, self.whole_moment, moment)
        variance = jnp.where(is_gaussian, self.whole_variance, mass * cut**2 * second).sum(1)
        velocity = self.drift + (SIDES[:, None] * moment).sum(1)
        proposals = jnp.where(is_gaussian, 0, mass / self.alpha)
        return Split(velocity, variance / (self.dim if self.isotropic else 1), proposals, cut)

    def jump(self, split: Split, uniforms: Array, direction: Array) -> Array:
        """One proposal for each path, from three uniforms.

        Rejecting with chance 1 − e^(−λy) tempers it.
        """
        shares = split.proposals.reshape(-1, uniforms.shape[-1])
        chosen = (jnp.cumsum(shares, 0)[:-1] <= uniforms[0] * shares.sum(0)).sum(0)
        picked = (jnp.arange(len(shares))[:, None] == chosen).reshape(split.proposals.shape)
        options = self.alpha, self.lam, split.cut
        alpha, lam, cut = (jnp.where(picked, own, 0).sum((0, 1)) for own in options)
        length = jnp.minimum(cut * jnp.exp(-jnp.log(1 - uniforms[1]) / alpha), 1e150)
        length = jnp.where(uniforms[2] < jnp.exp(-lam * length), length, 0)
        return length * (direction if self.isotropic else (picked * SIDES[:, None]).sum(1))


def channels(jumps: Jumps, dim: int) -> Channels:
    stacked = jax.tree.map(lambda *parts: jnp.stack(parts)[..., None], *jumps.axes)
    # Each side of an isotropic jump stands for half of the directions.
    rate = stacked.rate * (sphere_area(dim) / 2 if jumps.isotropic else 1)
    alpha, lam = stacked.alpha[:, None], jnp.where(stacked.lam > 0, stacked.lam, 1.0)
    moments = jnp.stack([own.first_moments(jnp.array(jnp.inf)) for own in jumps.axes])[..., None]
    return Channels(
        alpha=alpha,
        rate=rate,
        lam=stacked.lam,
        drift=stacked.drift,
        whole_moment=rate * moments,
        whole_variance=rate * jnp.exp(gammaln(2 - alpha)) * lam ** (alpha - 2),
        isotropic=jumps.isotropic,
        dim=dim,
    )

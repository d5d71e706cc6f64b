"""Jump measures in the one form that the methods and the simulator read."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import gamma, pi

import numpy as np

from jaxmet.model.pytree import pytree, static
from jaxmet.special.arrays import Numbers, array_module, special_module, without_derivatives
from jaxmet.special.tails import power_integral, tail, tempering_loss

SIDES = np.array([1.0, -1.0])  # every per-side array is ordered right, left
_NO_JUMPS = 50.0  # tempering lengths, beyond which the first moment no longer grows
NORMALIZATIONS = ("tempered", "stable", "unit")


def sphere_area(dim: int) -> float:
    """Of the unit sphere in `dim` dimensions."""
    return 2 * pi ** (dim / 2) / gamma(dim / 2)


def normalizing_constant(normalization: str, alpha: Numbers, dim: int) -> Numbers:
    xp, gammaln = array_module(alpha), special_module(alpha).gammaln
    if normalization == "tempered":  # 1/|Γ(−α)| = α |1−α| / Γ(2−α)
        return alpha * xp.abs(1 - alpha) * xp.exp(-gammaln(2 - alpha)) / sphere_area(dim)
    if normalization == "stable":  # 1/|Γ(−α/2)| = (α/2) / Γ(1−α/2)
        ratio = xp.exp(gammaln((dim + alpha) / 2) - gammaln(1 - alpha / 2))
        return alpha * 2 ** (alpha - 1) * ratio / pi ** (dim / 2)
    return xp.ones_like(alpha)


def _stretched(alpha: Numbers, lam: Numbers, factor: Numbers | float) -> Numbers:
    """λ/factor. Where du/dλ is infinite, λ = 0 stays 0, or the factor's slope would be ∞·0."""
    xp = array_module(alpha, lam, factor)
    return xp.where((lam == 0) & (alpha <= 1), lam, lam / factor)


@pytree
@dataclass(frozen=True)
class AxisJumps:
    """Density rate·e^(−lam·|y|)·|y|^(−1−α). `rate` and `lam` have the side as last axis.

    `drift` goes with a compensator that is cut at |y| = 1 and *not* tempered. A change of scale
    then moves the drift by a power integral alone.
    """

    alpha: Numbers
    rate: Numbers
    lam: Numbers
    drift: Numbers

    def scaled(self, factor: Numbers | float) -> "AxisJumps":
        """The jumps of factor·L. An array of factors gives leading axes."""
        xp = array_module(self, factor)
        factor = xp.asarray(factor)
        log_factor = xp.log(factor)
        rate = self.rate * xp.exp(self.alpha * log_factor)[..., None]
        recut = (rate[..., 1] - rate[..., 0]) * power_integral(self.alpha, log_factor)
        lam = _stretched(self.alpha, self.lam, factor[..., None])
        return AxisJumps(self.alpha, rate, lam, factor * self.drift + recut)

    def velocity(self, cut: Numbers) -> Numbers:
        """Return the drift that goes with a tempered compensator that is cut at these lengths."""
        return self.drift + (SIDES * self.rate * self.first_moments(cut)).sum(-1)

    def first_moments(self, cut: Numbers) -> Numbers:
        """Return what each side adds to that drift, for a unit rate."""
        xp, cut = array_module(self, cut), cut[..., None]
        tempered = self.lam * cut > _NO_JUMPS
        cut = xp.where(tempered, _NO_JUMPS / xp.where(tempered, self.lam, 1.0), cut)
        log_cut = xp.log(cut)
        loss = xp.exp((1 - self.alpha) * log_cut) * tempering_loss(self.alpha, self.lam * cut)
        return loss + power_integral(self.alpha, log_cut)

    def tilted(self, theta: Numbers) -> "AxisJumps":
        """Return the jumps with the density e^(θy)·ν(y), for a θ at which `cumulant` is finite.

        L(e^(θx)·w) = e^(θx)·(the tilted L + the cumulant)·w.
        """
        lam = self.lam - SIDES * theta
        return replace(self, lam=array_module(lam).where(lam >= 0, lam, 0.0))

    def cumulant(self, theta: Numbers) -> Numbers:
        """Return log E e^(θL₁), where that is finite."""

        def integral(lam: Numbers) -> Numbers:
            """∫₀^∞ (e^(−λy) − 1 + λy·1{y < 1}) y^(−1−α) dy, integrated by parts below 1."""
            near = array_module(lam).exp(-lam) + lam * (1 + tempering_loss(self.alpha, lam))
            return tail(self.alpha, lam, np.ones(())) - near / self.alpha

        is_tilted = theta != 0  # else an infinite slope in λ would meet its opposite
        xp = array_module(self, theta)
        tilted, plain = (xp.where(is_tilted, own.lam, 1.0) for own in (self.tilted(theta), self))
        return self.drift * theta + (self.rate * (integral(tilted) - integral(plain))).sum(-1)

    def steep_only_in_first(self) -> "AxisJumps":
        """Of several copies, only the first keeps an infinite slope in λ: two may give ∞ − ∞."""
        is_later = np.arange(len(self.lam))[:, None] > 0
        is_cut = is_later & (self.lam == 0) & (self.alpha <= 1)
        lam = array_module(self).where(is_cut, without_derivatives(self.lam), self.lam)
        return replace(self, lam=lam)


@pytree
@dataclass(frozen=True)
class Jumps:
    """Independent jumps on each axis, or isotropic ones.

    Isotropic jumps have one entry, with equal sides and the density rate·e^(−lam·|y|)·|y|^(−N−α).
    """

    axes: tuple[AxisJumps, ...]
    gaussian: tuple[Numbers, ...]  # the diffusion that stands for the jumps at α = 2
    isotropic: bool = static()

    def on_axis(self, axis: int) -> AxisJumps:
        return self.axes[0 if self.isotropic else axis]

    def diffusion(self, axis: int, amplitude: Sequence[Numbers]) -> Numbers:
        """What the Gaussian part adds to an axis. `amplitude` has one entry an axis, or none."""
        gaussian = self.gaussian[0 if self.isotropic else axis]
        return gaussian * amplitude[axis] ** 2 if amplitude else gaussian

    def scaled(self, factors: Sequence[Numbers]) -> "Jumps":
        """With one factor an axis."""
        axes = tuple(own.scaled(factor) for own, factor in zip(self.axes, factors))
        gaussian = tuple(self.diffusion(axis, factors) for axis in range(len(axes)))
        return Jumps(axes, gaussian, self.isotropic)

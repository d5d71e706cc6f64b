"""The kinds of Lévy noise.

Each one checks its numbers and translates itself into `jumps.py`'s form.
"""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from jaxmet.model.checks import Checks
from jaxmet.model.jumps import NORMALIZATIONS, SIDES, AxisJumps, normalizing_constant
from jaxmet.model.pytree import pytree, static
from jaxmet.special.arrays import Numbers, array_module, magnitude, peek
from jaxmet.special.singular import bent, steep
from jaxmet.special.tails import tail, tempering_loss

Number = Any  # as a user gives it: a Python or NumPy number, or a JAX scalar
_BELOW_TWO = 2.0**-22  # ε


class Traits(NamedTuple):
    """What can be told of one axis's jumps without computing anything."""

    strength: Numbers  # above 0 if there are jumps
    skew: Numbers | float
    lam_right: Numbers | float
    lam_left: Numbers | float


class AxisLaw(NamedTuple):
    jumps: AxisJumps
    diffusion: Numbers  # its Gaussian part


def _up_to_brownian(
    noise: "TemperedStable | Stable | Isotropic", dim: int, limit: Number
) -> AxisLaw:
    """The jumps; or at α = 2, where they vanish as their variance diverges, the diffusion `limit`.

    There the generator is blended linearly with the one at 2 − ε. The blend has the weight 0, so
    the value is the Brownian one, and its slope in α is the slope from below.
    """
    xp = array_module(noise)
    brownian = noise.alpha == 2
    alpha = xp.where(brownian, 2 - _BELOW_TWO, noise.alpha)
    weight = xp.where(brownian, (2 - noise.alpha) / _BELOW_TWO, 1.0)
    weight += bent(xp.where(brownian, 2 - noise.alpha, 0.0))  # the blend knows no curvature
    jumps = replace(noise, alpha=alpha)._jumps(dim)
    weighted = replace(jumps, rate=weight * jumps.rate, drift=weight * jumps.drift)
    return AxisLaw(weighted, (1 - weight) * limit)


def _index(checks: Checks, name: str, value: Number, normalization: str) -> Number:
    if not isinstance(normalization, str) or normalization not in NORMALIZATIONS:
        raise ValueError(f"normalization must be one of {NORMALIZATIONS}; got {normalization!r}.")
    need = "strictly between 0 and 2"
    if normalization == "unit":
        need += ' (2, the Brownian limit, needs the "stable" or "tempered" normalization)'
        return checks.number(name, value, need, lambda a: (a > 0) & (a < 2))
    need += ", or 2 for the Brownian limit"
    alpha = checks.number(name, value, need, lambda a: (a > 0) & (a <= 2))
    if normalization == "tempered":
        # np.arange and np.linspace can miss 1 by a few roundings.
        checks.require(
            magnitude(peek(alpha) - 1) > 1e-12,
            'alpha=1 has no jumps under normalization="tempered", whose constant 1/|Γ(−α)| is '
            'zero there. Use normalization="stable".',
        )
    return alpha


def _skew(checks: Checks, value: Number) -> Number:
    return checks.number("beta", value, "from -1 to 1", lambda beta: magnitude(beta) <= 1)


def _axis_jumps(alpha: Number, rate: Numbers, lam: Numbers, drift: Number = 0.0) -> AxisJumps:
    """From the drift that goes with the usual, tempered compensator on |y| < 1."""
    return AxisJumps(alpha, rate, lam, drift - (SIDES * rate * tempering_loss(alpha, lam)).sum())


@pytree
@dataclass(frozen=True)
class TemperedStable:
    """Tempered stable noise on one axis.

    The jump density is κC(1+β) e^(−λy) y^(−1−α) for y > 0, and κC(1−β) e^(−λ_left|y|) |y|^(−1−α)
    for y < 0. At α = 2 it is Brownian motion with the diffusion 2κ.

    `lam_left` defaults to `lam`. `normalization` sets C: 1/(2|Γ(−α)|) for "tempered"; for "stable",
    the C that makes the generator −κ(−Δ)^(α/2) at λ = 0; 1 for "unit". Jumps shorter than 1 are
    compensated.
    """

    alpha: Number
    lam: Number = 0
    kappa: Number = 1
    _: KW_ONLY
    beta: Number = 0
    lam_left: Number = None
    normalization: str = static(default="tempered")

    def _checked(self, checks: Checks) -> Self:
        lam = checks.non_negative("lam", self.lam)
        lam_left = lam if self.lam_left is None else self.lam_left
        return replace(
            self,
            alpha=_index(checks, "alpha", self.alpha, self.normalization),
            lam=lam,
            kappa=checks.non_negative("kappa", self.kappa),
            beta=_skew(checks, self.beta),
            lam_left=checks.non_negative("lam_left", lam_left),
        )

    def _traits(self) -> Traits:
        return Traits(self.kappa, self.beta, self.lam, self.lam_left)

    def _jumps(self, dim: int) -> AxisJumps:
        xp = array_module(self)
        strength = self.kappa * normalizing_constant(self.normalization, self.alpha, 1)
        rate = strength * (1 + SIDES * self.beta)
        return _axis_jumps(self.alpha, rate, xp.where(SIDES > 0, self.lam, self.lam_left))

    def _with_limit(self, dim: int) -> AxisLaw:
        return _up_to_brownian(self, dim, 2 * self.kappa)


@pytree
@dataclass(frozen=True)
class Stable:
    """One axis, where L₁ is `scipy.stats.levy_stable(alpha, beta, scale=scale)` in its S1 form."""

    alpha: Number
    beta: Number = 0
    scale: Number = 1

    def _checked(self, checks: Checks) -> "Stable":
        alpha = _index(checks, "alpha", self.alpha, "stable")
        return Stable(alpha, _skew(checks, self.beta), checks.positive("scale", self.scale))

    def _traits(self) -> Traits:
        return Traits(self.scale, self.beta, 0.0, 0.0)

    def _jumps(self, dim: int) -> AxisJumps:
        xp = array_module(self)
        c = self.scale**self.alpha * normalizing_constant("stable", self.alpha, 1)
        # With skew, the S1 drift has a pole at α = 1 and its own value there, so no slope in α.
        cauchy = self.alpha == 1
        cusp = steep(xp.where(cauchy & (self.beta != 0), self.alpha - 1, 0.0))
        at_one = np.euler_gamma - 1 + cusp
        elsewhere = 1 / xp.where(cauchy, 1.0, 1 - self.alpha)
        drift = 2 * c * self.beta * xp.where(cauchy, at_one, elsewhere)
        return AxisJumps(self.alpha, c * (1 + SIDES * self.beta), xp.zeros(2), drift)

    def _with_limit(self, dim: int) -> AxisLaw:
        return _up_to_brownian(self, dim, 2 * self.scale**2)


@pytree
@dataclass(frozen=True)
class CGMY:
    """One axis, with mean 0 and jump density C e^(−My) y^(−1−Y), or G for M where y < 0."""

    C: Number
    G: Number
    M: Number
    Y: Number

    def _checked(self, checks: Checks) -> "CGMY":
        c, g, m = (checks.non_negative(name, getattr(self, name)) for name in "CGM")
        y = _index(checks, "Y", self.Y, "unit")
        checks.require(
            (peek(y) > 1) | ((peek(g) > 0) & (peek(m) > 0)),
            "CGMY with Y <= 1 needs G > 0 and M > 0, or its jumps have no mean to remove. "
            'Use TemperedStable(..., normalization="unit") for uncentred jumps.',
        )
        return CGMY(c, g, m, y)

    def _traits(self) -> Traits:
        return Traits(self.C, 0.0, self.M, self.G)

    def _jumps(self, dim: int) -> AxisJumps:
        xp = array_module(self)
        lam = xp.where(SIDES > 0, self.M, self.G)
        mean_of_long_jumps = self.C * (SIDES * tail(self.Y - 1, lam, np.ones(()))).sum()
        return _axis_jumps(self.Y, self.C * xp.ones(2), lam, -mean_of_long_jumps)

    def _with_limit(self, dim: int) -> AxisLaw:
        return AxisLaw(self._jumps(dim), np.zeros(()))


AxisNoise = TemperedStable | Stable | CGMY
_NO_JUMPS = TemperedStable(1.5, kappa=0)


@pytree
@dataclass(frozen=True, init=False)
class Independent:
    """One noise on each axis, independent of the others: the paper's horizontal-vertical case."""

    axes: tuple[AxisNoise | None, ...]

    def __init__(self, *axes: AxisNoise | None) -> None:
        object.__setattr__(self, "axes", axes)

    def _checked_axes(self, checks: Checks) -> tuple[AxisNoise, ...]:
        for axis in self.axes:
            if not isinstance(axis, AxisNoise | None):
                raise ValueError(
                    "Independent takes one TemperedStable, Stable, CGMY or None an axis, as in "
                    f"Independent(noise_x, noise_y); got {axis!r}."
                )
        return tuple((axis or _NO_JUMPS)._checked(checks) for axis in self.axes)


@pytree
@dataclass(frozen=True)
class Isotropic:
    """Jump density κC e^(−λ|y|) |y|^(−N−α) in N dimensions, with C as in `TemperedStable`."""

    alpha: Number
    lam: Number = 0
    kappa: Number = 1
    _: KW_ONLY
    normalization: str = static(default="tempered")

    def _checked(self, checks: Checks) -> Self:
        return replace(
            self,
            alpha=_index(checks, "alpha", self.alpha, self.normalization),
            lam=checks.non_negative("lam", self.lam),
            kappa=checks.non_negative("kappa", self.kappa),
        )

    def _traits(self) -> Traits:
        return Traits(self.kappa, 0.0, self.lam, self.lam)

    def _jumps(self, dim: int) -> AxisJumps:
        xp = array_module(self)
        rate = self.kappa * normalizing_constant(self.normalization, self.alpha, dim)
        return AxisJumps(self.alpha, xp.full(2, rate), xp.full(2, self.lam), xp.zeros(()))

    def _with_limit(self, dim: int) -> AxisLaw:
        axes = dim if self.normalization == "tempered" else 1  # that share the variance
        return _up_to_brownian(self, dim, 2 * self.kappa / axes)


Noise = AxisNoise | Independent | Isotropic | None

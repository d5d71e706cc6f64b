"""Define the kinds of Lévy noise that users write.

Each checks its own numbers, and turns itself into a `LevyTriplet`.
"""

from dataclasses import KW_ONLY, replace
from typing import Any, NamedTuple, Self

import numpy as np

from jaxmet.inputs.checks import Checks
from jaxmet.inputs.terms import term
from jaxmet.noise.measure import SIDES, LevyTriplet
from jaxmet.noise.tempered import NORMALIZATIONS, TemperedMeasure, normalizing_constant
from jaxmet.special.arrays import magnitude
from jaxmet.special.tails import tail, tempering_loss
from jaxmet.tracing.derivatives import infinite_curvature, infinite_slope
from jaxmet.tracing.pytree import pytree, static
from jaxmet.tracing.values import Numbers, array_module, concrete

Number = Any  # as a user gives it: a Python or NumPy number, or a JAX scalar
_BELOW_TWO = 2.0**-22  # ε


class JumpSummary(NamedTuple):
    """This much can be told of one axis's jumps without computing anything."""

    strength: Numbers  # above 0 if there are jumps
    skew: Numbers | float
    lam_right: Numbers | float
    lam_left: Numbers | float


def _up_to_brownian(
    noise: "TemperedStable | Stable | Isotropic", dim: int, limit: Number
) -> LevyTriplet:
    """Return the jumps; or at α = 2, where they become Brownian, the diffusion `limit`.

    There the generator is blended linearly with the one at 2 − ε. The blend has the weight 0, so
    the value is the Brownian one, and its slope in α is the slope from below.
    """
    xp = array_module(noise)
    brownian = noise.alpha == 2
    alpha = xp.where(brownian, 2 - _BELOW_TWO, noise.alpha)
    weight = xp.where(brownian, (2 - noise.alpha) / _BELOW_TWO, 1.0)
    weight += infinite_curvature(xp.where(brownian, 2 - noise.alpha, 0.0))  # a blend has none
    jumps = replace(noise, alpha=alpha)._measure(dim)
    return LevyTriplet((jumps.weighted(weight),), ((1 - weight) * limit,))


def _index(checks: Checks, name: str, value: Number, normalization: str) -> Number:
    """Return the stability index α, after checking it against the normalization."""
    if not isinstance(normalization, str) or normalization not in NORMALIZATIONS:
        raise ValueError(f"normalization must be one of {NORMALIZATIONS}; got {normalization!r}.")
    need = "strictly between 0 and 2"
    if normalization == "unit":
        others = term('the "stable" or "tempered" normalization')
        need += f" (2, the Brownian limit, needs {others})"
        return checks.number(name, value, need, lambda a: (a > 0) & (a < 2))
    need += ", or 2 for the Brownian limit"
    alpha = checks.number(name, value, need, lambda a: (a > 0) & (a <= 2))
    if normalization == "tempered":
        tempered, stable = (term('normalization="{}"', name) for name in ("tempered", "stable"))
        # np.arange and np.linspace can miss 1 by a few roundings.
        checks.require(
            magnitude(concrete(alpha) - 1) > 1e-12,
            f"alpha=1 has no jumps under {tempered}, whose constant 1/|Γ(−α)| is zero there. "
            f"Use {stable}.",
        )
    return alpha


def _skew(checks: Checks, value: Number) -> Number:
    return checks.number("beta", value, "from -1 to 1", lambda beta: magnitude(beta) <= 1)


def _compensated(
    alpha: Number, rate: Numbers, lam: Numbers, drift: Number = 0.0
) -> TemperedMeasure:
    """Return the measure whose `drift` goes with the usual, tempered compensator on |y| < 1."""
    by_tempering = (SIDES * rate * tempering_loss(alpha, lam)).sum()
    return TemperedMeasure(alpha, rate, lam, drift - by_tempering)


@pytree
class TemperedStable:
    """This is tempered stable noise on one axis, with jumps shorter than 1 compensated.

    The jump density is κC(1+β) e^(−λy) y^(−1−α) for y > 0, and κC(1−β) e^(−λ_left|y|) |y|^(−1−α)
    for y < 0.

    Args:
        alpha: the index, 0 < α ≤ 2. At 2 the noise is Brownian, with the diffusion 2κ.
        lam, lam_left: the tempering rates, at least 0. `lam_left` defaults to `lam`.
        kappa: the strength, at least 0.
        beta: the skew, from −1 to 1.
        normalization: sets C. It is 1/(2|Γ(−α)|) for "tempered" and 1 for "unit". For "stable" it
            makes the generator −κ(−Δ)^(α/2) at λ = 0.

    Example:
        >>> noise = jm.TemperedStable(1.5, lam=0.1, normalization="stable")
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

    def _summary(self) -> JumpSummary:
        return JumpSummary(self.kappa, self.beta, self.lam, self.lam_left)

    def _measure(self, dim: int) -> TemperedMeasure:
        xp = array_module(self)
        strength = self.kappa * normalizing_constant(self.normalization, self.alpha, 1)
        rate = strength * (1 + SIDES * self.beta)
        return _compensated(self.alpha, rate, xp.where(SIDES > 0, self.lam, self.lam_left))

    def _triplet(self, dim: int) -> LevyTriplet:
        return _up_to_brownian(self, dim, 2 * self.kappa)


@pytree
class Stable:
    """This noise on one axis has L₁ = `scipy.stats.levy_stable(alpha, beta, scale=scale)`, in S1.

    Args:
        alpha: the index, 0 < α ≤ 2.
        beta: the skew, from −1 to 1.
        scale: above 0.

    Example:
        >>> cauchy = jm.Stable(1.0, scale=0.5)
    """

    alpha: Number
    beta: Number = 0
    scale: Number = 1

    def _checked(self, checks: Checks) -> "Stable":
        alpha = _index(checks, "alpha", self.alpha, "stable")
        return Stable(alpha, _skew(checks, self.beta), checks.positive("scale", self.scale))

    def _summary(self) -> JumpSummary:
        return JumpSummary(self.scale, self.beta, 0.0, 0.0)

    def _measure(self, dim: int) -> TemperedMeasure:
        """Return ν(±y) = c·(1 ± β)·y^(−1−α), with the drift of the S1 form."""
        xp = array_module(self)
        c = self.scale**self.alpha * normalizing_constant("stable", self.alpha, 1)
        # With skew, the S1 drift has a pole at α = 1 and its own value there, so no slope in α.
        cauchy = self.alpha == 1
        cusp = infinite_slope(xp.where(cauchy & (self.beta != 0), self.alpha - 1, 0.0))
        at_one = np.euler_gamma - 1 + cusp
        elsewhere = 1 / xp.where(cauchy, 1.0, 1 - self.alpha)
        drift = 2 * c * self.beta * xp.where(cauchy, at_one, elsewhere)
        return TemperedMeasure(self.alpha, c * (1 + SIDES * self.beta), xp.zeros(2), drift)

    def _triplet(self, dim: int) -> LevyTriplet:
        return _up_to_brownian(self, dim, 2 * self.scale**2)


@pytree
class CGMY:
    """This noise on one axis has mean 0 and the jump density C e^(−My) y^(−1−Y), with G if y < 0.

    Args:
        C: the strength, at least 0.
        G, M: the tempering rates of the jumps down and up. For Y ≤ 1 they must be above 0.
        Y: the index, 0 < Y < 2.

    Example:
        >>> noise = jm.CGMY(C=1, G=5, M=10, Y=0.5)
    """

    C: Number
    G: Number
    M: Number
    Y: Number

    def _checked(self, checks: Checks) -> "CGMY":
        c, g, m = (checks.non_negative(name, getattr(self, name)) for name in "CGM")
        y = _index(checks, "Y", self.Y, "unit")
        uncentred = term('TemperedStable(..., normalization="unit")')
        checks.require(
            (concrete(y) > 1) | ((concrete(g) > 0) & (concrete(m) > 0)),
            "CGMY with Y <= 1 needs G > 0 and M > 0, or its jumps have no mean to remove. "
            f"Use {uncentred} for uncentred jumps.",
        )
        return CGMY(c, g, m, y)

    def _summary(self) -> JumpSummary:
        return JumpSummary(self.C, 0.0, self.M, self.G)

    def _measure(self, dim: int) -> TemperedMeasure:
        xp = array_module(self)
        lam = xp.where(SIDES > 0, self.M, self.G)
        mean_of_long_jumps = self.C * (SIDES * tail(self.Y - 1, lam, np.ones(()))).sum()
        return _compensated(self.Y, self.C * xp.ones(2), lam, -mean_of_long_jumps)

    def _triplet(self, dim: int) -> LevyTriplet:
        return LevyTriplet((self._measure(dim),), (np.zeros(()),))


AxisNoise = TemperedStable | Stable | CGMY
_NO_JUMPS = TemperedStable(1.5, kappa=0)


@pytree(init=False)
class Independent:
    """This is one noise on each axis, independent of the others: the horizontal-vertical case.

    Args:
        axes: a `TemperedStable`, `Stable`, `CGMY` or None for each axis.

    Example:
        >>> noise = jm.Independent(jm.Stable(1.5), None)
    """

    axes: tuple[AxisNoise | None, ...]

    def __init__(self, *axes: AxisNoise | None) -> None:
        object.__setattr__(self, "axes", axes)

    def _checked_axes(self, checks: Checks) -> tuple[AxisNoise, ...]:
        for axis in self.axes:
            if not isinstance(axis, AxisNoise | None):
                raise ValueError(
                    "Independent takes one TemperedStable, Stable, CGMY or None per axis, as in "
                    f"Independent(noise_x, noise_y); got {axis!r}."
                )
        return tuple((axis or _NO_JUMPS)._checked(checks) for axis in self.axes)


@pytree
class Isotropic:
    """This noise has the jump density κC e^(−λ|y|) |y|^(−N−α) in N dimensions.

    Args:
        alpha, lam, kappa, normalization: as in `TemperedStable`.

    Example:
        >>> noise = jm.Isotropic(1.5, lam=0.1)
    """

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

    def _summary(self) -> JumpSummary:
        return JumpSummary(self.kappa, 0.0, self.lam, self.lam)

    def _measure(self, dim: int) -> TemperedMeasure:
        xp = array_module(self)
        rate = self.kappa * normalizing_constant(self.normalization, self.alpha, dim)
        return TemperedMeasure(self.alpha, xp.full(2, rate), xp.full(2, self.lam), xp.zeros(()))

    def _triplet(self, dim: int) -> LevyTriplet:
        axes = dim if self.normalization == "tempered" else 1  # that share the variance
        return _up_to_brownian(self, dim, 2 * self.kappa / axes)


Noise = AxisNoise | Independent | Isotropic | None

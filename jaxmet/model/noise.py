"""The kinds of Lévy noise.

Each one checks its numbers and translates itself into `jumps.py`'s form.
"""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmet.model.checks import Checks
from jaxmet.model.jumps import NORMALIZATIONS, SIDES, AxisJumps, normalizing_constant
from jaxmet.model.pytree import pytree, static
from jaxmet.special.arrays import Numbers, magnitude, peek
from jaxmet.special.singular import steep
from jaxmet.special.tails import tail, tempering_loss

Number = Any  # as a user gives it: a Python or NumPy number, or a JAX scalar


class Traits(NamedTuple):
    """What can be told of one axis's jumps without computing anything."""

    strength: Numbers  # above 0 if there are jumps
    skew: Numbers | float
    lam_right: Numbers | float
    lam_left: Numbers | float


def _index(checks: Checks, name: str, value: Number, normalization: str = "unit") -> Number:
    if not isinstance(normalization, str) or normalization not in NORMALIZATIONS:
        raise ValueError(f"normalization must be one of {NORMALIZATIONS}; got {normalization!r}.")
    alpha = checks.number(name, value, "strictly between 0 and 2", lambda a: (a > 0) & (a < 2))
    if normalization == "tempered":
        checks.require(
            magnitude(peek(alpha) - 1)
            > 1e-12,  # np.arange and np.linspace can miss 1 by a few roundings
            'alpha=1 has no jumps under normalization="tempered", whose constant 1/|Γ(−α)| is '
            'zero there. Use normalization="stable".',
        )
    return alpha


def _skew(checks: Checks, value: Number) -> Number:
    return checks.number("beta", value, "from -1 to 1", lambda beta: magnitude(beta) <= 1)


def _axis_jumps(alpha: Number, rate: Array, lam: Array, drift: Number = 0.0) -> AxisJumps:
    """From the drift that goes with the usual, tempered compensator on |y| < 1."""
    return AxisJumps(alpha, rate, lam, drift - (SIDES * rate * tempering_loss(alpha, lam)).sum())


@pytree
@dataclass(frozen=True)
class TemperedStable:
    """One axis, with jump density κC(1+β) e^(−λy) y^(−1−α) for y > 0 and κC(1−β) e^(−λ_left|y|)
    |y|^(−1−α) for y < 0.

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
        return replace(
            self,
            alpha=_index(checks, "alpha", self.alpha, self.normalization),
            lam=lam,
            kappa=checks.non_negative("kappa", self.kappa),
            beta=_skew(checks, self.beta),
            lam_left=lam
            if self.lam_left is None
            else checks.non_negative("lam_left", self.lam_left),
        )

    def _traits(self) -> Traits:
        return Traits(self.kappa, self.beta, self.lam, self.lam_left)

    def _jumps(self, dim: int) -> AxisJumps:
        rate = (
            self.kappa
            * normalizing_constant(self.normalization, self.alpha, 1)
            * (1 + SIDES * self.beta)
        )
        return _axis_jumps(self.alpha, rate, jnp.where(SIDES > 0, self.lam, self.lam_left))


@pytree
@dataclass(frozen=True)
class Stable:
    """One axis, where L₁ has the law of `scipy.stats.levy_stable(alpha, beta, scale=scale)` in its
    S1 form.
    """

    alpha: Number
    beta: Number = 0
    scale: Number = 1

    def _checked(self, checks: Checks) -> "Stable":
        alpha = _index(checks, "alpha", self.alpha)
        return Stable(alpha, _skew(checks, self.beta), checks.positive("scale", self.scale))

    def _traits(self) -> Traits:
        return Traits(self.scale, self.beta, 0.0, 0.0)

    def _jumps(self, dim: int) -> AxisJumps:
        c = self.scale**self.alpha * normalizing_constant("stable", self.alpha, 1)
        # With skew, the S1 drift has a pole at α = 1 and its own value there, so no slope in α.
        cauchy = self.alpha == 1
        at_one = (
            np.euler_gamma - 1 + steep(jnp.where(cauchy & (self.beta != 0), self.alpha - 1, 0.0))
        )
        drift = (
            2
            * c
            * self.beta
            * jnp.where(cauchy, at_one, 1 / jnp.where(cauchy, 1.0, 1 - self.alpha))
        )
        return AxisJumps(self.alpha, c * (1 + SIDES * self.beta), jnp.zeros(2), drift)


@pytree
@dataclass(frozen=True)
class CGMY:
    """One axis, with jump density C e^(−My) y^(−1−Y) for y > 0 and C e^(−G|y|) |y|^(−1−Y) for y <
    0, and mean 0.
    """

    C: Number
    G: Number
    M: Number
    Y: Number

    def _checked(self, checks: Checks) -> "CGMY":
        c, g, m = (checks.non_negative(name, getattr(self, name)) for name in "CGM")
        y = _index(checks, "Y", self.Y)
        checks.require(
            (peek(y) > 1) | ((peek(g) > 0) & (peek(m) > 0)),
            "CGMY with Y <= 1 needs G > 0 and M > 0, or its jumps have no mean to remove. "
            'Use TemperedStable(..., normalization="unit") for uncentred jumps.',
        )
        return CGMY(c, g, m, y)

    def _traits(self) -> Traits:
        return Traits(self.C, 0.0, self.M, self.G)

    def _jumps(self, dim: int) -> AxisJumps:
        lam = jnp.where(SIDES > 0, self.M, self.G)
        mean_of_long_jumps = self.C * (SIDES * tail(self.Y - 1, lam, 1.0)).sum()
        return _axis_jumps(self.Y, self.C * jnp.ones(2), lam, -mean_of_long_jumps)


AxisNoise = TemperedStable | Stable | CGMY


@pytree
@dataclass(frozen=True, init=False)
class Independent:
    """One noise on each axis, independent of the others: the paper's horizontal-vertical case."""

    axes: tuple[AxisNoise, ...]

    def __init__(self, *axes: AxisNoise) -> None:
        object.__setattr__(self, "axes", axes)

    def _checked(self, checks: Checks) -> "Independent":
        for axis in self.axes:
            if not isinstance(axis, AxisNoise):
                raise ValueError(
                    f"Independent takes one TemperedStable, Stable or CGMY an axis, as in "
                    f"Independent(noise_x, noise_y); got {axis!r}."
                )
        return Independent(*(axis._checked(checks) for axis in self.axes))


@pytree
@dataclass(frozen=True)
class Isotropic:
    """Jump density κC e^(−λ|y|) |y|^(−N−α) in the domain's dimension N, with C as in
    `TemperedStable`.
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

    def _traits(self) -> Traits:
        return Traits(self.kappa, 0.0, self.lam, self.lam)

    def _jumps(self, dim: int) -> AxisJumps:
        rate = self.kappa * normalizing_constant(self.normalization, self.alpha, dim)
        return AxisJumps(self.alpha, jnp.full(2, rate), jnp.full(2, self.lam), jnp.zeros(()))


Noise = AxisNoise | Independent | Isotropic

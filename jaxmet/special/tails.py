"""Integrals of e^(−λy) times a power of y: smooth through α = 1 and defined at λ = 0."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from math import factorial

import numpy as np

from jaxmet.special.arrays import Numbers, array_module, barrier, jit_if_traced, special_module
from jaxmet.special.elementwise import elementwise
from jaxmet.special.singular import bent, steep

_SPLIT = 3.0  # power series below this argument, quadrature above
_TERMS = 28  # 3^28 / 28! < 1e-16
_MOMENT_SPLIT, _MOMENT_TERMS = 14.0, 42
# The trapezoid rule in s, for t = exp(s − e^(−s)), integrates a power of t times e^(−t).
_STEPS = np.linspace(-3.4, 3.9, 40)
_LOG_NODES = _STEPS - np.exp(-_STEPS)
_WEIGHTS = (1 + np.exp(-_STEPS)) * np.exp(_LOG_NODES - np.exp(_LOG_NODES))


def horner(coefficients: Sequence[Numbers | float], x: Numbers) -> Numbers:
    """Σ coefficients[k] x^k, as one fused loop."""
    xp = array_module(coefficients, x)
    total = xp.asarray(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


@jit_if_traced
def exprel(x: Numbers) -> Numbers:
    """(e^x − 1)/x."""
    xp = array_module(x)
    small = xp.abs(x) < 0.03
    large = xp.where(small, 1.0, x)
    series = horner([1 / factorial(k + 1) for k in range(9)], x)
    return xp.where(small, series, xp.expm1(large) / large)


def power_integral(alpha: Numbers, log_z: Numbers | float) -> Numbers:
    """∫₁^z y^(−α) dy."""
    return log_z * exprel((1 - alpha) * log_z)


def _series(first: int, offset: Numbers, x: Numbers) -> Numbers:
    """Σ (−x)^k / (k! (k + offset)) over k ≥ first."""
    k = np.arange(first, _TERMS)
    coefficients = np.array([(-1.0) ** j / factorial(j) for j in k]) / (k + offset)
    return x**first * horner([coefficients[j] for j in range(len(k))], x)


def _far_integral(alpha: Numbers, x: Numbers) -> Numbers:
    """∫₁^∞ e^(−xt) t^(−1−α) dt for x ≥ 3 and α > −2.

    Two terms of its asymptotic series leave the mean of 1/(x + t) over the gamma law of
    shape 3 + α.
    """
    xp = array_module(alpha, x)
    weights = _WEIGHTS * xp.exp((2 + alpha) * _LOG_NODES)
    mean = (1 / (x[..., None] + np.exp(_LOG_NODES))) @ (weights / weights.sum())
    return xp.exp(-x) / x * (1 - (1 + alpha) / x * (1 - (2 + alpha) * mean))


@elementwise
def _exponential_integral(alpha: Numbers, x: Numbers) -> Numbers:
    """The same for any x > 0, with a series up to t = 3/x."""
    xp = array_module(alpha, x)
    small = x < _SPLIT
    near, far = xp.where(small, x, _SPLIT), xp.where(small, _SPLIT, x)
    beyond = _far_integral(alpha, far)
    span = np.log(_SPLIT) - xp.log(near)
    shrink = xp.exp(-alpha * span)
    before = shrink * _series(3, -alpha, xp.asarray(_SPLIT)) - _series(3, -alpha, near)
    # These terms have removable poles at α = k; each branch keeps exprel's argument ≤ 0.
    for k in range(3):
        lead = xp.where(alpha < k, shrink * _SPLIT**k, near**k)
        integral = span * exprel(xp.where(alpha < k, 1, -1) * (alpha - k) * span)
        before += (-1) ** k / factorial(k) * lead * integral
    return xp.where(small, shrink * beyond + before, beyond)


@jit_if_traced
def tail(alpha: Numbers, lam: Numbers, z: Numbers) -> Numbers:
    """∫_z^∞ e^(−λy) y^(−1−α) dy, for a scalar α in (−1, 2). λ = 0 needs α > 0."""
    xp = array_module(alpha, lam, z)
    untempered = lam == 0
    x = lam * z
    tempered = _exponential_integral(alpha, xp.where(untempered, 1.0, x))
    # Near λ = 0 the tail is z^(−α) (1/α + λz/(1−α)) + Γ(−α) λ^α; the last term decides the
    # derivatives.
    smooth = alpha > 1
    plain = 1 / xp.where(alpha > 0, alpha, 1.0) + x / xp.where(smooth, 1 - alpha, 1.0)
    cusp = bent(xp.where(untempered & smooth, lam, 0.0))
    cusp -= steep(xp.where(untempered & ~smooth, lam, 0.0))
    return xp.exp(-alpha * xp.log(z)) * xp.where(untempered, plain, tempered) + cusp


def density(alpha: Numbers | float, lam: Numbers | float, y: Numbers | float) -> Numbers:
    """e^(−λy) y^(−1−α)."""
    xp = array_module(alpha, lam, y)
    return xp.exp(-lam * y - (1 + alpha) * xp.log(y))


@jit_if_traced
@elementwise
def tempering_loss(alpha: Numbers, lam: Numbers) -> Numbers:
    """∫₀¹ (e^(−λy) − 1) y^(−α) dy, for a scalar α in (−1, 2): a series to y = 3/λ, then tails."""
    xp = array_module(alpha, lam)
    small = lam < _SPLIT
    near, far = xp.where(small, lam, _SPLIT), xp.where(small, _SPLIT, lam)
    start = xp.log(_SPLIT / far)
    tails = _far_integral(alpha - 1, xp.append(far, _SPLIT))
    shrink = xp.exp((1 - alpha) * start)
    rest = xp.where(small, 0, shrink * tails[-1] - tails[:-1].reshape(far.shape))
    return shrink * _series(1, 1 - alpha, near) + rest + power_integral(alpha, start)


def second_moment(alpha: Numbers, lam: Numbers, z: Numbers) -> Numbers:
    """∫₀^z e^(−λy) y^(1−α) dy."""
    return z ** (2 - alpha) * (tempering_loss(alpha - 1, lam * z) + 1 / (2 - alpha))


def _last_moment(count: int, s: Numbers, z: Numbers) -> Numbers:
    """From its series for a small z, and else from Γ(s)/z^s less the rest's asymptotic series."""
    xp = array_module(s, z)
    small = z < _MOMENT_SPLIT
    near, far = xp.where(small, z, 0.0), xp.where(small, _MOMENT_SPLIT, z)
    decay = xp.exp(-z)
    by_series = decay * horner(list(xp.cumprod(1 / (s + np.arange(_MOMENT_TERMS)))), near)
    rest = decay / far * horner([1.0, *xp.cumprod(s - np.arange(1, count + 4))], 1 / far)
    log_gamma = special_module(s).gammaln(s)
    return xp.where(small, by_series, xp.exp(log_gamma - s * xp.log(far)) - rest)


@cache
def _last_moment_of(count: int) -> Callable[..., Numbers]:
    return elementwise(partial(_last_moment, count))


def unit_moments(least: Numbers, count: int, z: Numbers) -> Numbers:
    """m(s) = ∫₀¹ e^(−zy) y^(s−1) dy for s = least … least + count − 1, on a new last axis.

    They obey s·m(s) = z·m(s+1) + e^(−z), which is stable downwards.
    """
    xp, shape = array_module(least, z), z.shape
    z = barrier(z.ravel())  # one long axis, which XLA vectorises
    last = _last_moment_of(count)(least + count - 1, z)
    last, decay = barrier((last, xp.exp(-z)))  # or XLA repeats them for each s
    moments = [last]
    for k in range(count - 2, -1, -1):
        moments.append((z * moments[-1] + decay) / (least + k))
    return xp.stack(moments[::-1], -1).reshape(*shape, count)

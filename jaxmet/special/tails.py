"""Integrate e^(−λy) times a power of y, smoothly through α = 1 and down to λ = 0."""

from math import factorial

import numpy as np

from jaxmet.special.arrays import horner, powers
from jaxmet.tracing.arrays import row_product
from jaxmet.tracing.derivatives import elementwise, infinite_curvature, infinite_slope
from jaxmet.tracing.stages import jit_if_traced
from jaxmet.tracing.values import Numbers, array_module, is_traced

_SPLIT = 3.0  # power series below this argument, quadrature above
_TERMS = 28  # 3^28 / 28! < 1e-16
_ORDERS = np.arange(_TERMS)
_EXPONENTIAL = np.array([(-1.0) ** k / factorial(k) for k in _ORDERS])  # the series of e^(−x)
_LEADING = 3  # terms of that series, whose integrals have removable poles at α = k
MOMENTS = 10
_LARGEST_ARGUMENT = 1e30  # its powers are floats; beyond it the last moment is 0
_DECAYS = 64.0  # of e^(−zy), after which the integrand of a moment has fallen below 1e-14
_MOMENT_RULE = np.polynomial.legendre.leggauss(32)
# The trapezoid rule in s, for t = exp(s − e^(−s)), integrates a power of t times e^(−t).
_STEPS = np.linspace(-3.4, 3.9, 40)
_LOG_NODES = _STEPS - np.exp(-_STEPS)
_WEIGHTS = (1 + np.exp(-_STEPS)) * np.exp(_LOG_NODES - np.exp(_LOG_NODES))


@jit_if_traced
@elementwise
def exprel(x: Numbers) -> Numbers:
    """Return (e^x − 1)/x."""
    xp = array_module(x)
    small = xp.abs(x) < 0.03
    large = xp.where(small, 1.0, x)
    series = horner([1 / factorial(k + 1) for k in range(9)], x)
    return xp.where(small, series, xp.expm1(large) / large)


def power_integral(alpha: Numbers, log_z: Numbers | float) -> Numbers:
    """Return ∫₁^z y^(−α) dy."""
    return log_z * exprel((1 - alpha) * log_z)


def _series(first: int, offset: Numbers, x: Numbers) -> Numbers:
    """Return Σ (−x)^k / (k! (k + offset)) over k ≥ first."""
    coefficients = _EXPONENTIAL[first:] / (_ORDERS[first:] + offset)
    if is_traced((offset, x)):  # Horner's rule would take seconds to compile
        return x**first * (powers(x, len(coefficients)) @ coefficients)
    return x**first * horner(coefficients.tolist(), x)


def _far_integral(alpha: Numbers, x: Numbers) -> Numbers:
    """Return ∫₁^∞ e^(−xt) t^(−1−α) dt for x ≥ 3 and α > −2.

    Two terms of its asymptotic series leave the mean of 1/(x + t) over the gamma law of
    shape 3 + α.
    """
    xp = array_module(alpha, x)
    weights = _WEIGHTS * xp.exp((2 + alpha) * _LOG_NODES)
    mean = (1 / (x[..., None] + np.exp(_LOG_NODES))) @ weights / weights.sum()
    return xp.exp(-x) / x * (1 - (1 + alpha) / x * (1 - (2 + alpha) * mean))


@elementwise
def _exponential_integral(alpha: Numbers, x: Numbers) -> Numbers:
    """Return ∫₁^∞ e^(−xt) t^(−1−α) dt for any x > 0, with a series up to t = 3/x."""
    xp = array_module(alpha, x)
    small = x < _SPLIT
    near, far = xp.where(small, x, _SPLIT), xp.where(small, _SPLIT, x)
    beyond = _far_integral(alpha, far)
    span = np.log(_SPLIT) - xp.log(near)
    shrink = xp.exp(-alpha * span)
    before = shrink * _series(_LEADING, -alpha, np.array(_SPLIT)) - _series(_LEADING, -alpha, near)
    # Each branch keeps exprel's argument at most 0.
    k = _ORDERS[:_LEADING].reshape(-1, *[1] * x.ndim)
    lead = xp.where(alpha < k, shrink * _SPLIT**k, xp.moveaxis(powers(near, _LEADING), -1, 0))
    integrals = span * exprel(xp.where(alpha < k, 1, -1) * (alpha - k) * span)
    before += (_EXPONENTIAL[k] * lead * integrals).sum(0)
    return xp.where(small, shrink * beyond + before, beyond)


@jit_if_traced
def tail(alpha: Numbers, lam: Numbers, z: Numbers) -> Numbers:
    """Return ∫_z^∞ e^(−λy) y^(−1−α) dy, for a scalar α in (−1, 2). λ = 0 needs α > 0."""
    xp = array_module(alpha, lam, z)
    untempered = lam == 0
    x = lam * z
    tempered = _exponential_integral(alpha, xp.where(untempered, 1.0, x))
    # Near λ = 0 the tail is z^(−α) (1/α + λz/(1−α)) + Γ(−α) λ^α; the last term decides the
    # derivatives.
    smooth = alpha > 1
    plain = 1 / xp.where(alpha > 0, alpha, 1.0) + x / xp.where(smooth, 1 - alpha, 1.0)
    cusp = infinite_curvature(xp.where(untempered & smooth, lam, 0.0))
    cusp -= infinite_slope(xp.where(untempered & ~smooth, lam, 0.0))
    return xp.exp(-alpha * xp.log(z)) * xp.where(untempered, plain, tempered) + cusp


def density(alpha: Numbers | float, lam: Numbers | float, y: Numbers | float) -> Numbers:
    """Return e^(−λy) y^(−1−α)."""
    xp = array_module(alpha, lam, y)
    return xp.exp(-lam * y - (1 + alpha) * xp.log(y))


@jit_if_traced
@elementwise
def tempering_loss(alpha: Numbers, lam: Numbers) -> Numbers:
    """Return ∫₀¹ (e^(−λy) − 1) y^(−α) dy for a scalar α in (−1, 2), by a series up to y = 3/λ."""
    xp = array_module(alpha, lam)
    small = lam < _SPLIT
    near, far = xp.where(small, lam, _SPLIT), xp.where(small, _SPLIT, lam)
    start = xp.log(_SPLIT / far)
    tails = _far_integral(alpha - 1, xp.append(far, _SPLIT))
    shrink = xp.exp((1 - alpha) * start)
    rest = xp.where(small, 0, shrink * tails[-1] - tails[:-1].reshape(far.shape))
    return shrink * _series(1, 1 - alpha, near) + rest + power_integral(alpha, start)


def second_moment(alpha: Numbers, lam: Numbers, z: Numbers) -> Numbers:
    """Return ∫₀^z e^(−λy) y^(1−α) dy."""
    return z ** (2 - alpha) * (tempering_loss(alpha - 1, lam * z) + 1 / (2 - alpha))


@elementwise
def _high_moment(s: Numbers, z: Numbers) -> Numbers:
    """Return ∫₀¹ e^(−zy) y^(s−1) dy for a scalar s from 9 to 11, by a Gauss rule."""
    xp = array_module(s, z)
    root = (_MOMENT_RULE[0] + 1) / 2  # of y, which makes the power at 0 twice as smooth
    weights = _MOMENT_RULE[1] * xp.exp((2 * s - 1) * np.log(root))
    is_cut = z > _DECAYS  # then the rule covers only y < _DECAYS/z
    log_end = np.log(_DECAYS) - xp.log(xp.where(is_cut, z, _DECAYS))
    decays = xp.exp(xp.where(is_cut, _DECAYS, z)[..., None] * -(root**2))
    return xp.exp(s * log_end) * (decays @ weights)


def unit_moments(least: Numbers, z: Numbers) -> Numbers:
    """Return m(s) = ∫₀¹ e^(−zy) y^(s−1) dy for s = least … least + 9, on a new last axis.

    They obey m(s) = (z·m(s+1) + e^(−z))/s. So each is a sum of positive terms: powers of z times
    e^(−z), and one power of z times the last moment.
    """
    xp, k = array_module(least, z), np.arange(MOMENTS)
    power, to_last = k[:, None], MOMENTS - 1 - k
    # Over (power, moment): the product of 1/s from that moment on, with one factor a step.
    ends = np.minimum(k + power + 1, MOMENTS - 1)
    is_factor = (k[:, None] <= k) & (k < ends[..., None])
    coefficients = xp.exp(-(is_factor @ xp.log(least + k)))
    z_powers = powers(xp.minimum(z, _LARGEST_ARGUMENT), MOMENTS)
    of_decay = row_product(z_powers, xp.where(power < to_last, coefficients, 0))
    of_last = z_powers[..., ::-1] * coefficients[-1]
    last = _high_moment(least + MOMENTS - 1, z)
    return of_decay * xp.exp(-z)[..., None] + of_last * last[..., None]


def gaussian_tail_moment(alpha: Numbers, z: Numbers) -> Numbers:
    """Return ∫₀^∞ u^α·e^(−(u + z)²/2) du, for a scalar α > 0 and z ≥ 0.

    Without its factors e^(−z²/2) and (2 + z)^(−1−α), it is nearly a polynomial in (z − 4)/(z + 4).
    """
    xp, x = array_module(alpha, z), np.polynomial.chebyshev.chebpts1(22)
    at = 4 * (1 + x[:, None]) / (1 - x[:, None])
    steps = np.arange(-3.6, 4, 0.08)  # of the trapezoid rule, as above
    log_t = steps - np.exp(-steps)
    u = np.exp(log_t) / (2 + at)
    rule = 0.08 * (1 + np.exp(-steps)) * np.exp(-at * u - u**2 / 2)
    to_series = np.linalg.inv(np.polynomial.chebyshev.chebvander(x, len(x) - 1))
    coefficients = to_series @ rule @ xp.exp((1 + alpha) * log_t)
    z = xp.minimum(z, 50.0)
    twice, later, last = 2 * (z - 4) / (z + 4), 0.0, 0.0
    for coefficient in coefficients[:0:-1]:  # Clenshaw's recurrence
        later, last = coefficient + twice * later - last, later
    series = coefficients[0] + twice / 2 * later - last
    return series * xp.exp(-(z**2) / 2 - (1 + alpha) * xp.log(2 + z))

"""Integrals of e^(−λy) times a power of y: smooth through α = 1 and defined at λ = 0."""

from collections.abc import Sequence
from math import factorial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from jaxmet.special.arrays import Numbers
from jaxmet.special.singular import bent, steep

_SPLIT = 3.0  # power series below this argument, quadrature above
_TERMS = 28  # 3^28 / 28! < 1e-16
_MOMENT_SPLIT, _MOMENT_TERMS = 14.0, 42
# The trapezoid rule in s, for t = exp(s − e^(−s)), integrates a power of t times e^(−t).
_STEPS = np.linspace(-3.4, 3.9, 40)
_LOG_NODES = _STEPS - np.exp(-_STEPS)
_WEIGHTS = (1 + np.exp(-_STEPS)) * np.exp(_LOG_NODES - np.exp(_LOG_NODES))


def horner(coefficients: Sequence[Numbers | float], x: Array) -> Array:
    """Σ coefficients[k] x^k, as one fused loop."""
    total = jnp.asarray(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


@jax.jit
def exprel(x: Array) -> Array:
    """(e^x − 1)/x."""
    small = abs(x) < 0.03
    large = jnp.where(small, 1.0, x)
    series = horner([1 / factorial(k + 1) for k in range(9)], x)
    return jnp.where(small, series, jnp.expm1(large) / large)


def power_integral(alpha: Array, log_z: Numbers | float) -> Array:
    """∫₁^z y^(−α) dy."""
    return log_z * exprel((1 - alpha) * log_z)


def _series(first: int, offset: Array, x: Array) -> Array:
    """Σ (−x)^k / (k! (k + offset)) over k ≥ first."""
    k = np.arange(first, _TERMS)
    coefficients = np.array([(-1.0) ** j / factorial(j) for j in k]) / (k + offset)
    return x**first * horner([coefficients[j] for j in range(len(k))], x)


def _far_integral(alpha: Array, x: Array) -> Array:
    """∫₁^∞ e^(−xt) t^(−1−α) dt for x ≥ 3 and α > −2.

    Two terms of its asymptotic series leave the mean of 1/(x + t) over the gamma law of shape 3 +
    α.
    """
    weights = _WEIGHTS * jnp.exp((2 + alpha) * _LOG_NODES)
    mean = (1 / (x[..., None] + np.exp(_LOG_NODES))) @ (weights / weights.sum())
    return jnp.exp(-x) / x * (1 - (1 + alpha) / x * (1 - (2 + alpha) * mean))


def _exponential_integral(alpha: Array, x: Array) -> Array:
    """The same for any x > 0, with a series up to t = 3/x."""
    small = x < _SPLIT
    near, far = jnp.where(small, x, _SPLIT), jnp.where(small, _SPLIT, x)
    beyond = _far_integral(alpha, far)
    span = np.log(_SPLIT) - jnp.log(near)
    shrink = jnp.exp(-alpha * span)
    before = shrink * _series(3, -alpha, jnp.asarray(_SPLIT)) - _series(3, -alpha, near)
    # These terms have removable poles at α = k; each branch keeps exprel's argument ≤ 0.
    for k in range(3):
        lead = jnp.where(alpha < k, shrink * _SPLIT**k, near**k)
        integral = span * exprel(jnp.where(alpha < k, 1, -1) * (alpha - k) * span)
        before += (-1) ** k / factorial(k) * lead * integral
    return jnp.where(small, shrink * beyond + before, beyond)


@jax.jit
def tail(alpha: Array, lam: Array, z: Array) -> Array:
    """∫_z^∞ e^(−λy) y^(−1−α) dy, for a scalar α in (−1, 2). λ = 0 needs α > 0."""
    untempered = lam == 0
    x = lam * z
    tempered = _exponential_integral(alpha, jnp.where(untempered, 1.0, x))
    # Near λ = 0 the tail is z^(−α) (1/α + λz/(1−α)) + Γ(−α) λ^α; the last term decides the
    # derivatives.
    smooth = alpha > 1
    plain = 1 / jnp.where(alpha > 0, alpha, 1.0) + x / jnp.where(smooth, 1 - alpha, 1.0)
    cusp = bent(jnp.where(untempered & smooth, lam, 0.0))
    cusp -= steep(jnp.where(untempered & ~smooth, lam, 0.0))
    return jnp.exp(-alpha * jnp.log(z)) * jnp.where(untempered, plain, tempered) + cusp


def density(alpha: Numbers | float, lam: Numbers | float, y: Numbers | float) -> Array:
    """e^(−λy) y^(−1−α)."""
    return jnp.exp(-lam * y - (1 + alpha) * jnp.log(y))


@jax.jit
def tempering_loss(alpha: Array, lam: Array) -> Array:
    """∫₀¹ (e^(−λy) − 1) y^(−α) dy, for a scalar α in (−1, 2): a series to y = 3/λ, then tails."""
    small = lam < _SPLIT
    near, far = jnp.where(small, lam, _SPLIT), jnp.where(small, _SPLIT, lam)
    start = jnp.log(_SPLIT / far)
    tails = _far_integral(alpha - 1, jnp.append(far, _SPLIT))
    shrink = jnp.exp((1 - alpha) * start)
    rest = jnp.where(small, 0, shrink * tails[-1] - tails[:-1].reshape(far.shape))
    return shrink * _series(1, 1 - alpha, near) + rest + power_integral(alpha, start)


def second_moment(alpha: Numbers | float, lam: Numbers | float, z: Numbers | float) -> Array:
    """∫₀^z e^(−λy) y^(1−α) dy."""
    return z ** (2 - alpha) * (tempering_loss(alpha - 1, lam * z) + 1 / (2 - alpha))


def unit_moments(least: Array, count: int, z: Array) -> Array:
    """m(s) = ∫₀¹ e^(−zy) y^(s−1) dy for s = least … least + count − 1, on a new last axis.

    They obey s·m(s) = z·m(s+1) + e^(−z), which is stable downwards. The last one comes from its
    series for a small z, and from Γ(s)/z^s less the asymptotic series of the rest for a large one.
    """
    shape, last = z.shape, least + count - 1
    z = lax.optimization_barrier(z.ravel())  # one long axis, which XLA vectorises
    small = z < _MOMENT_SPLIT
    near, far = jnp.where(small, z, 0.0), jnp.where(small, _MOMENT_SPLIT, z)
    decay = jnp.exp(-z)
    by_series = decay * horner(list(jnp.cumprod(1 / (last + np.arange(_MOMENT_TERMS)))), near)
    rest = decay / far * horner([1.0, *jnp.cumprod(last - np.arange(1, count + 4))], 1 / far)
    highest = jnp.where(small, by_series, jnp.exp(gammaln(last) - last * jnp.log(far)) - rest)
    highest, decay = lax.optimization_barrier((highest, decay))  # or XLA repeats them for each s
    moments = [highest]
    for k in range(count - 2, -1, -1):
        moments.append((z * moments[-1] + decay) / (least + k))
    return jnp.stack(moments[::-1], -1).reshape(*shape, count)

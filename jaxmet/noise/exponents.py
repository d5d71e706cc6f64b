"""Evaluate the cumulant log E e^(sL₁) at complex s, for tempered stable jumps and for a table.

ν is the jump density. A sum Σ± runs over the rightward and the leftward jumps, and a real s beyond
the decay rate of a tail gives ∞.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln
from numpy.polynomial import legendre
from scipy.special import zeta

from jaxmet.noise.measure import SIDES
from jaxmet.noise.tabulated import TabulatedMeasure
from jaxmet.noise.tabulation import END
from jaxmet.noise.tempered import TemperedMeasure
from jaxmet.special.arrays import horner
from jaxmet.special.tails import exprel
from jaxmet.tracing.derivatives import infinite_slope
from jaxmet.tracing.stages import stage
from jaxmet.tracing.values import Numbers

# The series of (log Γ(1 − e) − log(1 + e))/e.
_GAMMA_SERIES = [np.euler_gamma - 1, *((zeta(k) + (-1) ** k) / k for k in range(2, 14))]
_PIECES = 4  # of each panel, on which ν is nearly a polynomial in y
_NODES, _WEIGHTS = legendre.leggauss(24)
_DEGREES = 16  # of that polynomial; also the most radians in half a piece for the Gauss rule
_TO_LEGENDRE = (_WEIGHTS[:, None] * legendre.legvander(_NODES, _DEGREES - 1)) * (
    np.arange(16) + 0.5
)


def infinite_unless(exists: Numbers, values: Numbers) -> Array:
    return jnp.where(exists, values, np.inf)


def exponent_of_tempered(jumps: TemperedMeasure, s: Numbers) -> Array:
    """Return drift·s + Σ± rate·(I(λ ∓ s) − I(λ)), for I(λ) = Γ(−α)·λ^α + λ/(1 − α).

    With e = α − 1 and c = log λ + (log Γ(2 − α) − log α)/e, I is λ·(e^(e·c) − 1)/e. That is smooth
    through α = 1.
    """
    e, signed_s, lam = jumps.alpha - 1, SIDES * s[..., None], jumps.lam
    is_near = jnp.abs(e) < 0.05
    far = jnp.where(is_near, 0.5, e)
    offset = jnp.where(is_near, horner(_GAMMA_SERIES, e), (gammaln(1 - far) - jnp.log1p(far)) / far)

    def over_lam(lam: Numbers) -> Array:
        """Return I(λ)/λ, for λ > 0."""
        c = jnp.log(lam) + offset
        return c * exprel(e * c)

    def integral(lam: Numbers) -> Array:
        """Return I(λ), with its limit at λ = 0."""
        at_zero = jnp.where(e > 0, -lam / jnp.where(e > 0, e, 1), 0)
        return jnp.where(lam == 0, at_zero, lam * over_lam(jnp.where(lam == 0, 1, lam)))

    exists = signed_s.real <= lam
    tilted = jnp.where(exists, lam - signed_s, 1)
    # I(λ ∓ s) − I(λ) cancels for a small s, so it is rewritten in log(1 ∓ s/λ).
    is_inside = exists & (lam > 0) & (tilted != 0)
    usable = jnp.where(is_inside, lam, 1)
    log_ratio = jnp.log1p(-jnp.where(is_inside, signed_s, 0) / usable)
    rise = jnp.exp(e * (jnp.log(usable) + offset)) * log_ratio * exprel(e * log_ratio)
    without_cancelling = usable * rise - signed_s * over_lam(jnp.where(is_inside, tilted, 1))
    cusp = infinite_slope(jnp.where((lam == 0) & (e <= 0) & (signed_s != 0), lam, 0.0))
    sides = jnp.where(is_inside, without_cancelling, integral(tilted) - integral(lam) + cusp)
    values = jumps.drift * s + (jumps.rate * sides).sum(-1)
    return infinite_unless((exists | ~jumps.has_jumps).all(-1), values)


def exponent_of_gammas(power: Numbers, rate: Numbers, lam: Numbers, s: Numbers) -> Array:
    """Return Σ± ∫ (e^(±sy) − 1)·rate·y^(power−1)·e^(−λy) dy, for a power of at least 0."""
    ratios = SIDES * s[..., None] / lam
    exists = ratios.real < 1
    log_ratio = -jnp.log1p(-jnp.where(exists, ratios, 0))
    mass = rate * jnp.exp(gammaln(1 + power) - power * jnp.log(lam))
    sides = mass * log_ratio * exprel(power * log_ratio)
    return infinite_unless((exists | (rate == 0)).all(-1), sides.sum(-1))


def _fourier_integrals(values: Array, omega: Array) -> Array:
    """Return ∫ f·e^(iωx) dx over (−1, 1) from f at the Gauss nodes, for |ω| above the degree.

    This is Filon's rule: a Legendre polynomial gives 2·i^k·j_k(ω).
    """
    bessels = [jnp.sin(omega) / omega]
    bessels.append((bessels[0] - jnp.cos(omega)) / omega)
    for k in range(1, _DEGREES - 1):
        bessels.append((2 * k + 1) / omega * bessels[k] - bessels[k - 1])
    return 2 * ((values @ _TO_LEGENDRE) * jnp.stack(bessels, -1)) @ 1j ** np.arange(_DEGREES)


@stage
def exponent_of_table(jumps: TabulatedMeasure, s: Numbers) -> Array:
    """Return s·velocity(1) + ∫ (e^(sy) − 1 − sy·1{|y| < 1})·ν, for an unscaled, untilted table.

    Each panel of the table is cut into pieces, and arrays are over (side, panel, piece, node). Of
    the jumps shorter than the table only the variance counts, and of the longer ones the rate.
    """
    panels = jumps.table.panels
    lower, upper = panels.lower[:, 1:-1, None], panels.upper[:, 1:-1, None]
    edges = jnp.exp(lower + (upper - lower) * np.linspace(0, 1, _PIECES + 1))
    middle, half = (edges[..., 1:] + edges[..., :-1]) / 2, jnp.diff(edges) / 2
    y = middle[..., None] + half[..., None] * _NODES
    cells = np.arange(2 * panels.count).reshape(2, -1)[:, 1:-1, None, None]
    factor = jumps.copies.weight[:, None, None, None] * half[..., None] / y
    masses, is_short = factor * panels.at(cells, jnp.log(y)), middle[..., None] < 1
    shortest = jumps.sides().second_moment(np.exp(np.full(2, -END))).sum()
    longest = jumps.sides().tail(np.exp(np.full(2, END))).sum()
    velocity = jumps.velocity(np.ones(()))

    def at(s: Array) -> Array:
        """Return it for one s, by Filon's rule where e^(sy) oscillates fast, else by Gauss's."""
        exists = (SIDES * s.real <= jumps.decay_rates) | ~jumps.has_jumps
        signed_s = (SIDES * s)[:, None, None]
        tilt = jnp.minimum(signed_s.real, jumps.decay_rates[:, None, None])[..., None]
        tilted, x = factor * panels.at(cells, jnp.log(y), tilt), signed_s[..., None] * y
        is_small = abs(x) < 0.1
        series = horner(1 / np.cumprod(np.arange(2.0, 12)), is_small * x) * (is_small * x) ** 2
        compensator = masses * (1 + is_short * x)
        terms = jnp.where(
            is_small, masses * (series + ~is_short * x), tilted * jnp.exp(1j * x.imag)
        )
        by_gauss = (terms - ~is_small * compensator) @ _WEIGHTS
        is_fast = abs(signed_s.imag * half) > _DEGREES
        waves = _fourier_integrals(tilted, jnp.where(is_fast, signed_s.imag * half, _DEGREES))
        by_filon = waves * jnp.exp(1j * signed_s.imag * middle) - compensator @ _WEIGHTS
        total = jnp.where(is_fast, by_filon, by_gauss).sum() + s * velocity + s**2 / 2 * shortest
        return infinite_unless(exists.all(), total - (s != 0) * longest)

    return lax.map(at, jnp.ravel(s)).reshape(s.shape)

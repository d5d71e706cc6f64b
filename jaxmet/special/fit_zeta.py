"""Write the Chebyshev coefficients that `zeta.py` reads, with mpmath."""

import json

import mpmath as mp

from jaxmet.special.zeta import FIT_RADIUS, FITS

TERMS = 24


def _chebyshev(samples: list[mp.mpf], angles: list[mp.mpf]) -> list[float]:
    """Return the Chebyshev coefficients of the polynomial through samples at cos(angles)."""
    sums = (mp.fdot(samples, [mp.cos(k * angle) for angle in angles]) for k in range(TERMS))
    return [float(total * (2 if k else 1) / TERMS) for k, total in enumerate(sums)]


def fit() -> list[list[float]]:
    """Return the coefficients of the entire functions ζ(1+α−m) − 1/(α−m), for m = 2 and 3."""
    with mp.workdps(40):
        angles = [mp.pi * (j + 0.5) / TERMS for j in range(TERMS)]
        alphas = [1 + FIT_RADIUS * mp.cos(angle) for angle in angles]
        functions = [[mp.zeta(1 + a - m) - 1 / (a - m) for a in alphas] for m in (2, 3)]
        return [_chebyshev(samples, angles) for samples in functions]


if __name__ == "__main__":
    FITS.write_text(json.dumps(fit()).replace("], ", "],\n") + "\n", encoding="utf-8")

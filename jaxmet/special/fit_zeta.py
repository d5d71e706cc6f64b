"""Write the Chebyshev coefficients that `zeta.py` reads. Needs mpmath."""

import json

import mpmath as mp

from jaxmet.special.stencils import CENTRED, exact_basis
from jaxmet.special.zeta import FIT_RADIUS, FITS

TERMS = 24


def _chebyshev(samples: list[mp.mpf], angles: list[mp.mpf]) -> list[float]:
    sums = (mp.fdot(samples, [mp.cos(k * angle) for angle in angles]) for k in range(TERMS))
    return [float(total * (2 if k else 1) / TERMS) for k, total in enumerate(sums)]


def fit() -> dict[str, list[list[float]]]:
    """Fits of the entire functions ζ(1+α−m) − 1/(α−m): m = 1, 2, 3 alone, and m ≥ 2 summed into the
    stencil.
    """
    with mp.workdps(40):
        angles = [mp.pi * (j + 0.5) / TERMS for j in range(TERMS)]
        alphas = [1 + FIT_RADIUS * mp.cos(angle) for angle in angles]
        entire = [
            [mp.zeta(1 + a - m) - 1 / (a - m) for a in alphas] for m in range(1, len(CENTRED))
        ]
        rows = [
            [mp.mpf(c.numerator) / c.denominator for c in row[2:]] for row in exact_basis(CENTRED)
        ]
        stencil = [[-mp.fdot(row, column) for column in zip(*entire[1:])] for row in rows]
        return {
            "values": [_chebyshev(samples, angles) for samples in entire[:3]],
            "stencil": [_chebyshev(samples, angles) for samples in stencil],
        }


if __name__ == "__main__":
    FITS.write_text(json.dumps(fit()).replace("], ", "],\n") + "\n", encoding="utf-8")

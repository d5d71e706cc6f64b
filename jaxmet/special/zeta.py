"""Evaluate Riemann's ζ where it corrects the trapezoid rule next to y^(−1−α).

`jax.scipy.special.zeta` is undefined at these arguments, so they are Chebyshev fits in α.
`python -m jaxmet.special.fit_zeta` makes the fits.
"""

import json
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxmet.tracing.values import Numbers, array_module

FITS = Path(__file__).with_name("zeta.json")
FIT_RADIUS = 1.25  # about α = 1; wider than (0, 2), so that arccos stays smooth


class Zetas(NamedTuple):
    minus_one: Numbers  # ζ(α−1)
    minus_two: Numbers  # ζ(α−2)


@cache
def _coefficients() -> np.ndarray:
    return np.array(json.loads(FITS.read_text(encoding="utf-8")))


def zeta_values(alpha: Numbers) -> Zetas:
    """Return ζ(α−1) and ζ(α−2). Each is its pole plus the Chebyshev fit of the rest."""
    xp = array_module(alpha)
    coefficients = _coefficients()
    angle = xp.arccos((alpha - 1) / FIT_RADIUS)
    first, second = coefficients @ xp.cos(np.arange(coefficients.shape[1]) * angle)
    return Zetas(first + 1 / (alpha - 2), second + 1 / (alpha - 3))

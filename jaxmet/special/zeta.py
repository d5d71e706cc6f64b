"""The values of Riemann's ζ that correct the trapezoid rule next to y^(−1−α), as Chebyshev fits in
α.

`jax.scipy.special.zeta` is undefined at these arguments. `python -m jaxmet.special.fit_zeta` makes
the fits.
"""

import json
from functools import cache
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmet.special.stencils import CENTRED, basis

FITS = Path(__file__).with_name("zeta.json")
FIT_RADIUS = 1.25  # about α = 1; wider than (0, 2), so that arccos stays smooth


@cache
def _coefficients() -> dict[str, np.ndarray]:
    return {
        name: np.array(rows) for name, rows in json.loads(FITS.read_text(encoding="utf-8")).items()
    }


def _fitted(name: str, alpha: Array) -> Array:
    coefficients = _coefficients()[name]
    return coefficients @ jnp.cos(
        np.arange(coefficients.shape[1]) * jnp.arccos((alpha - 1) / FIT_RADIUS)
    )


class Zetas(NamedTuple):
    without_pole: Array  # ζ(α) − 1/(α−1)
    minus_one: Array  # ζ(α−1)
    minus_two: Array  # ζ(α−2)


def zeta_values(alpha: Array) -> Zetas:
    first, second, third = _fitted("values", alpha)
    return Zetas(first, second + 1 / (alpha - 2), third + 1 / (alpha - 3))


def zeta_stencil(alpha: Array) -> Array:
    """z_k for |k| ≤ 8, with Σ z_k k^m = −ζ(1+α−m) for m = 2…16 and 0 for m = 0, 1."""
    poles = basis(CENTRED)[:, 2:] @ (1 / (alpha - np.arange(2, len(CENTRED))))
    return _fitted("stencil", alpha) - poles

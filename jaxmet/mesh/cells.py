"""Which cells of an axis are rough: those in which no polynomial fits a function's fine samples."""

from functools import cache
from typing import NamedTuple

import numpy as np

from jaxmet.mesh.kinks import kinks
from jaxmet.mesh.subgrid import has_whole_stencil, in_cells, in_one_row
from jaxmet.model.limits import Limits, range_of
from jaxmet.special.arrays import (
    Numbers,
    array_module,
    is_traced,
    jit_if_traced,
    magnitude,
    without_derivatives,
)
from jaxmet.special.stencils import HALF_WIDTH

_DEGREE = 7  # it fits a bump as wide as a cell to 1e-7
_ROUGH = 1e-6  # of a function's size
_NARROWEST = 1e-9  # of |x|; in a narrower cell the rounding of x would look rough


@cache
def _polynomials(parts: int, degree: int) -> np.ndarray:
    """Return orthonormal polynomials at a cell's points, as columns."""
    return np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, parts + 1), degree))[0]


def off_polynomial(values: Numbers, degree: int) -> Numbers:
    """Return what the best polynomial in each cell leaves over."""
    basis = _polynomials(values.shape[-1] - 1, degree)
    return values - values @ basis @ basis.T


class Examined(NamedTuple):
    """One component of a field."""

    values: Numbers  # over (cell, point), corrected at its kinks
    size: Numbers  # for each cell
    is_rough: Numbers
    limits: Limits  # of its own values


@jit_if_traced
def examined(values: Numbers, x: Numbers, is_inner: Numbers) -> Examined:
    """Examine values at the points x. The function's size is its largest in the inner cells."""
    xp, parts = array_module(values, x, is_inner), values.shape[1] - 1
    is_finite = xp.isfinite(values).all(1)
    values = xp.where(xp.isfinite(values), values, 0)
    fixed, x = without_derivatives((values, x))
    in_cell = magnitude(fixed).max(1)
    size = xp.maximum(in_cell, xp.where(is_inner, in_cell, 0).max()) + 1e-300
    fits = magnitude(off_polynomial(fixed, _DEGREE)).max(1) <= _ROUGH * size
    if is_traced(fits) or not fits.all():  # e^x is steep far out, but hides nothing from the nodes
        logarithms = xp.log(magnitude(fixed) + 1e-300)
        is_monotone = magnitude(xp.sign(xp.diff(fixed)).sum(1)) == parts
        fits |= is_monotone & (magnitude(off_polynomial(logarithms, _DEGREE)).max(1) <= _ROUGH)

    # Next to an end the points are spaced linearly, which makes a kink at each node.
    is_smoothly_spaced = has_whole_stencil(len(x) + 1, range(-HALF_WIDTH, HALF_WIDTH + 2))
    floor = xp.where(is_smoothly_spaced, 1e-13 * size, np.inf)[:, None] + np.zeros(parts + 1)
    found = kinks(in_one_row(values), in_one_row(floor))
    is_rough = ~fits | in_cells(found.is_near, parts).any(1)
    is_rough &= is_finite & (x[:, -1] - x[:, 0] > _NARROWEST * magnitude(x[:, 0]))
    return Examined(values + in_cells(found.correction, parts), size, is_rough, range_of([fixed]))


def on_nodes(to_left: Numbers, to_right: Numbers) -> Numbers:
    """Add up what each cell gives to its left node and to its right one."""
    xp = array_module(to_left, to_right)
    return xp.pad(to_left, (0, 1)) + xp.pad(to_right, (1, 0))

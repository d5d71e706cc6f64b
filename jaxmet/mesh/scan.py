"""The points at which a problem's functions are examined.

No point of a scan depends on the noise. So a function that closes over no traced number is scanned
once for a whole batch, in NumPy.
"""

from functools import cache
from typing import cast

import numpy as np

from jaxmet.model.sides import Shares, Side, Unbounded
from jaxmet.special.arrays import Numbers, array_module, magnitude
from jaxmet.special.roughness import EPSILON

_BOUNDED_POINTS = 2**13  # some 30 in each cell of the default graded grid
_RAY_POINTS = 2**17  # 1/2000 of the distance apart, so that a band 1000 widths out is seen


@cache
def _ray(count: int) -> np.ndarray:
    """Distances from 1e-30 to 1e30, whose logarithms are nearly even from 1e-9 to 1e9."""
    u = np.linspace(-1, 1, count)
    return 10 ** (12 * u + 18 * u**9)


def scan_points(side: Side, dim: int) -> Numbers:
    """Return one row of points for a bounded side, or one for each ray from a side's origin."""
    if not any(side.infinite):
        left = (np.arange(_BOUNDED_POINTS) + 0.5) / _BOUNDED_POINTS
        return side.position(Shares(left, 1 - left))[None]
    origin = cast(Unbounded, side).origin
    # A box has four times as many rays, and a grid four times as coarse.
    distances = _ray(_RAY_POINTS if dim == 1 else _RAY_POINTS // 4)
    off_wall = array_module(origin).maximum(distances, EPSILON * magnitude(origin))
    return origin + np.array(side.infinite_directions)[:, None] * off_wall

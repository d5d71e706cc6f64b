"""The change of variable that makes the grid: z = tanh s on (−1, 1), in equal steps of t(s)."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jax import lax

from jaxmet.model.pytree import pytree
from jaxmet.special.arrays import Numbers, array_module

# Rows of (log₂(n−1), step, reach), which balance the stencils' error against e^(−2·reach). A box
# keeps more nodes for the middle, because the layers of a 2D drift run across the grid.
_COARSEST = (2, 0.8, 1.6), (4, 0.42, 3.2), (5, 0.33, 5.0)
_SPACING = {
    "line": (
        *_COARSEST,
        (6, 0.27, 7.5),
        (7, 0.2, 10.5),
        (8, 0.14, 14),
        (9, 0.11, 16),
        (12, 0.06, 17),
    ),
    "box": (*_COARSEST, (6, 0.26, 6.5), (7, 0.19, 8.5), (8, 0.15, 12), (9, 0.12, 14)),
    # Paths linger in the last cells, where the rounding of a product acts as killing.
    "reflecting box": (*_COARSEST, (6, 0.26, 6.5), (7, 0.19, 8), (8, 0.15, 9), (9, 0.12, 9.5)),
}


class Foci(NamedTuple):
    """On (−1, 1). The foci run along the last axis."""

    position: Numbers
    sharpness: Numbers  # 1 / width


@pytree
@dataclass(frozen=True)
class Mapping:
    """t = s + core·z + Σ asinh((z − focus)·sharpness), with node j at t = start + j·step.

    The first term crowds nodes geometrically at the walls, the second spreads them evenly, and each
    of the others crowds them at a focus.
    """

    core: Numbers | float
    foci: Foci
    start: Numbers | float = 0.0
    step: Numbers | float = 1.0

    def _offsets(self, z: Numbers) -> Numbers:
        return (z[..., None] - self.foci.position) * self.foci.sharpness

    def t(self, s: Numbers) -> Numbers:
        xp = array_module(self, s)
        z = xp.tanh(xp.asarray(s))
        return s + self.core * z + xp.arcsinh(self._offsets(z)).sum(-1)

    def index(self, s: Numbers) -> Numbers:
        return (self.t(s) - self.start) / self.step

    def at_index(self, j: Numbers) -> Numbers:
        """s(j)."""
        return self.invert(self.start + self.step * j)

    def width(self, s: Numbers) -> Numbers:
        """dz/dj."""
        xp = array_module(self, s)
        crowding = (self.foci.sharpness / xp.hypot(1, self._offsets(xp.tanh(s)))).sum(-1)
        return self.step / (xp.cosh(s) ** 2 + self.core + crowding)

    def invert(self, t: Numbers) -> Numbers:
        """s(t), by bisection."""
        xp = array_module(self, t)

        def halve(count: Numbers | int, s: Numbers) -> Numbers:
            return s - xp.sign(self.t(s) - t) * 64 * 0.5**count

        if xp is np:
            s: Numbers = np.zeros_like(t)
            for count in range(60):
                s = halve(count, s)
            return s
        s = lax.stop_gradient(
            lax.fori_loop(0, 60, lambda c, v: lax.stop_gradient(halve(c, v)), xp.zeros_like(t))
        )
        for _ in range(2):  # Newton steps carry the first three derivatives
            s -= (self.t(s) - t) * self.width(s) * xp.cosh(s) ** 2 / self.step
        return s


def mapping_for(n: int, kind: str, foci: Foci) -> Mapping:
    """For n nodes. What the walls and the foci leave over goes into the core."""
    sizes, *columns = zip(*_SPACING[kind])
    step, reach = (np.interp(np.log2(n - 1), sizes, column) for column in columns)
    bare = Mapping(0.0, foci)
    core = array_module(bare).maximum(0.0, ((n - 1) * step - bare.t(reach) + bare.t(-reach)) / 2)
    mapping = replace(bare, core=core)
    return replace(
        mapping, start=mapping.t(-reach), step=(mapping.t(reach) - mapping.t(-reach)) / (n - 1)
    )


def padded_foci(mapping: Mapping) -> Mapping:
    """With idle foci up to a multiple of four, so that most grids of one size share a compiled
    program.
    """
    xp, count = array_module(mapping), len(mapping.foci.position)
    spare = -count % 4 if count else 4
    return replace(mapping, foci=Foci(*(xp.pad(part, (0, spare)) for part in mapping.foci)))


def gap(s_from: Numbers, s_to: Numbers) -> Numbers:
    """tanh(s_to) − tanh(s_from), without cancellation near the walls."""
    xp = array_module(s_from, s_to)
    return xp.sinh(s_to - s_from) / (xp.cosh(s_from) * xp.cosh(s_to))

"""The record of where nodes should crowd."""

from typing import NamedTuple

import jax
import numpy as np

from jaxmet.special.arrays import Numbers, array_module, is_traced, joined


class Foci(NamedTuple):
    """Arrays with one entry for each focus, in the units of x.

    Cells are smallest within a width of the position, and grow in proportion to the distance.
    """

    position: Numbers
    width: Numbers
    is_real: Numbers  # false for an entry that only fills the fixed shape
    core: Numbers  # further nodes that lie evenly within the width, in units of 2/step
    span: Numbers  # on an unbounded side, how far it draws nodes in; ∞ for as far as it can


def foci_at(
    position: Numbers, width: Numbers, is_real: Numbers, core: Numbers | float = 0.0
) -> Foci:
    """Return foci without a limit on their span."""
    xp = array_module(position, width, is_real, core)
    return Foci(*xp.broadcast_arrays(position, width, is_real, core, np.inf))


NO_FOCI = foci_at(np.zeros(0), np.zeros(0), np.zeros(0, bool))


def without_idle(foci: Foci) -> Foci:
    """Drop the idle entries, if it is known which they are."""
    if is_traced(foci.is_real):
        return foci
    if not foci.is_real.any():
        return NO_FOCI
    return jax.tree.map(lambda part: part[foci.is_real], foci)


def filled(foci: Foci, count: int) -> Foci:
    """Add idle entries, so that there are `count` in all."""
    spare = count - len(foci.position)
    return joined([foci, foci_at(np.zeros(spare), np.ones(spare), np.zeros(spare, bool))])

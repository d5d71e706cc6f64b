"""The record of where nodes should crowd."""

from typing import NamedTuple

import numpy as np

from jaxmet.special.arrays import Numbers, array_module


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

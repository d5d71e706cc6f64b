"""Answers that must not pass for good ones."""

import numpy as np
import pytest
from support import GRADED, OFF, RIGHT, UNIT

import jaxmet as jm


def test_impossible_values_are_a_failure():
    sde, coarse = jm.SDE(OFF, lambda x: 11 * (x - 0.1), 1e-2), jm.Graded(33)
    with pytest.raises(RuntimeError, match="impossible"):
        jm.escape_probability(sde, UNIT, RIGHT, method=coarse)


@pytest.mark.filterwarnings("ignore:The estimated error")
def test_what_is_returned_stays_within_its_bounds():
    """A front leaves the walls, and the high-order scheme overshoots at it."""
    alive = jm.survival_probability(
        jm.SDE(jm.TemperedStable(0.5, 0.1), lambda x: x), UNIT, [1e-3, 0.1, 1], method=GRADED
    )
    for values in (alive.u, alive(np.linspace(-1, 1, 2001))):
        assert values.min() >= 0 and values.max() <= 1

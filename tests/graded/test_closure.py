"""The closures at ends that paths may not reach, on chains whose behaviour is known."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxmet.graded.closure import EndRows, at_degenerate_wall, at_infinity

STEP, N = 0.02, 60
DISTANCES = 1e-9 * np.exp(STEP * np.arange(N))
close_wall = jax.jit(at_degenerate_wall)


def chain(power, speeding_up, source):
    """A walk in log y for which y^power has no drift, with rates like y^(−speeding_up)."""
    pace = (DISTANCES / DISTANCES[0]) ** -speeding_up / STEP**2
    up, down = pace * np.exp(-power * STEP / 2), pace * np.exp(power * STEP / 2)
    rates = np.diag(up[:-1], 1) + np.diag(down[1:], -1) - np.diag(up + down)
    passing, zeros = down * (np.arange(N) == 0), np.zeros(N)
    return EndRows(
        *(part[None] for part in (rates[: N // 2], passing, zeros, source + zeros, zeros))
    )


@pytest.mark.parametrize("power", [-0.5, 0.0])
def test_a_wall_that_repels_loses_no_path(power):
    rows = chain(power, 1, source=1)
    closure = close_wall(rows, DISTANCES, 0.0)
    assert not closure.to_wall.any() and not closure.lost.any()
    assert_allclose(closure.to_last, rows.passing)


def test_at_a_wall_that_is_reached_the_scale_function_solves_the_last_row():
    rows, scale = chain(0.4, 1, source=1), DISTANCES**0.4
    closure = close_wall(rows, DISTANCES, 0.0)
    assert not closure.lost.any()
    inward = rows.rates[0, 0, 1] * (scale[1] - scale[0])
    assert_allclose(closure.to_wall[0, 0] * scale[0], inward, 1e-4)


def test_a_wall_that_attracts_but_takes_for_ever_is_no_exit():
    closure = close_wall(chain(0.4, 0, source=0), DISTANCES, 0.0)
    assert not closure.to_wall.any() and closure.lost[0, 0] > 0


def test_an_ordinary_wall_absorbs():
    rows = chain(1.0, 2, source=1)
    closure = close_wall(rows, DISTANCES, 0.0)
    assert not closure.acts.any()
    assert_allclose(closure.to_wall, rows.passing)


@pytest.mark.parametrize("source", [0, 1])
def test_at_infinity_a_path_waits_only_if_it_gathers_a_source(source):
    rows = chain(0.0, 0, source)
    closure = jax.jit(at_infinity)(rows)
    assert not closure.to_wall.any()
    assert_allclose(
        [closure.to_last, closure.lost], np.outer([source, 1 - source], rows.passing)[:, None]
    )

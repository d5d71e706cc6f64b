import jax
import numpy as np
import pytest
from support import GRADED, RIGHT, SQUARE, UNIT, cases, getoor, stable

import jaxmet as jm

KEY = jax.random.key(0)


def inward(x):
    return -x


def assert_agrees(run, expected):
    assert run.unfinished == 0
    assert abs(run.mean - expected) < 4 * run.stderr + 0.01 * expected
    assert run.stderr < 0.02 * expected


@pytest.mark.parametrize(
    "sde",
    [
        jm.SDE(stable(0.5, 1.0, beta=0.6, lam_left=3.0), inward, 0.0),
        jm.SDE(stable(1.0, 0.2, beta=-1.0, lam_left=0.2), inward, 0.0),
        jm.SDE(stable(1.7, 0.0, beta=0.8, lam_left=0.0), inward, 0.4),
        jm.SDE(jm.CGMY(0.5, 1, 3, 1.3), inward, amplitude=lambda x: 1 + 0.7 * x),
    ],
)
def test_interval(sde):
    run = jm.simulate(sde, UNIT, 0.2, key=KEY)
    assert_agrees(run, jm.mean_exit_time(sde, UNIT, method=GRADED)(0.2))
    assert run.times.shape == run.positions.shape == (10_000,) and (abs(run.positions) >= 1).all()
    assert abs((run.positions > 0).mean() - jm.escape_probability(sde, UNIT, RIGHT, method=GRADED)(0.2)) < 0.02


def test_box_with_a_spiral():
    case = cases("box")[5]
    sde = jm.SDE(
        jm.Independent(*(jm.TemperedStable(**axis) for axis in case["noise"])), lambda x, y: (-x - 3 * y, 3 * x - y)
    )
    assert_agrees(jm.simulate(sde, SQUARE, (0, 0), key=KEY, paths=4000), case["met"][0])


@pytest.mark.parametrize("disk", [jm.Ball(), jm.Region(lambda x, y: x**2 + y**2 < 1, SQUARE)])
def test_disk(disk):
    run = jm.simulate(jm.SDE(jm.Isotropic(1.2, normalization="stable")), disk, (0.5, 0), key=KEY, paths=4000)
    assert_agrees(run, getoor(1.2, 0.5, 2))
    assert (np.linalg.norm(run.positions, axis=1) >= 1).all()


def test_correlated_diffusion():
    """On the unit disk the exit time from the centre is 1/trace(d), and exits follow the long axis."""
    run = jm.simulate(
        jm.SDE(jm.Isotropic(1.5, kappa=0), diffusion=[[1, 1], [1, 1]]), jm.Ball(), (0, 0), key=KEY, paths=4000
    )
    assert_agrees(run, 0.5)
    assert abs(run.positions[:, 0] - run.positions[:, 1]).max() < 1e-3


def test_huge_jumps_under_a_cubic_drift_and_the_limits():
    sde = jm.SDE(jm.Stable(0.02), lambda x: x - x**3)
    run = jm.simulate(sde, UNIT, 0, key=KEY, paths=2000)
    assert np.isfinite(run.times).all() and abs(run.positions).max() > 1e100
    with pytest.warns(RuntimeWarning, match="of 2000 paths were still inside"):
        cut = jm.simulate(sde, UNIT, 0, key=KEY, paths=2000, max_time=1)
    assert cut.unfinished == np.isinf(cut.times).sum() > 500 and np.isnan(cut.mean)
    assert jm.simulate(sde, UNIT, 3, key=KEY, paths=2000).mean == 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x0": (0, 0)}, "x0 must be one point"),
        ({"x0": np.nan}, "x0 must be finite"),
        ({"key": 0}, "key must be"),
        ({"paths": 10**12}, "paths must be"),
        ({"sde": jm.SDE(jm.Stable(1.5), diffusion=-1)}, "diffusion=-1"),
        ({"sde": jm.SDE(jm.Stable(1.5), jax.numpy.log)}, "not finite"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(ValueError, match=message):
        jm.simulate(**{"sde": jm.SDE(jm.Stable(1.5)), "domain": UNIT, "x0": 0, "key": KEY, "paths": 10, **changes})

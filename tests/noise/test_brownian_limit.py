"""α = 2, and no jumps at all or on one axis."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import GRADED, TOEPLITZ, UNIT, stable

import jaxmet as jm

X = np.array([-0.5, 0.0, 0.6])
KEY = jax.random.key(0)


@pytest.mark.parametrize("method", [GRADED, TOEPLITZ], ids=["graded", "toeplitz"])
@pytest.mark.parametrize(
    ("sde", "diffusion"),
    [
        (jm.SDE(None, diffusion=0.3), 0.3),
        (jm.SDE(jm.TemperedStable(2, 3, 0.7, beta=0.5, lam_left=1)), 1.4),
        (jm.SDE(stable(2), diffusion=1, amplitude=3), 19),
        (jm.SDE(jm.Stable(2, -1, 0.5)), 0.5),
    ],
)
def test_on_an_interval(sde, diffusion, method):
    solution = jm.mean_exit_time(sde, UNIT, method=method)
    assert_allclose(solution(X), (1 - X**2) / diffusion, rtol=1e-9)


@pytest.mark.parametrize(
    ("sde", "trace"),
    [
        (jm.SDE(None, diffusion=1), 2),
        (jm.SDE(jm.Isotropic(2, 1)), 2),
        (jm.SDE(jm.Isotropic(2, 1, normalization="stable")), 4),
    ],
)
def test_on_a_disk(sde, trace):
    for method, rtol in ((jm.Graded(64), 1e-7), (jm.Toeplitz(), 1e-2)):
        assert_allclose(
            jm.mean_exit_time(sde, jm.Ball(), method=method)(0, 0), 1 / trace, rtol=rtol
        )


@pytest.mark.thorough
def test_a_varying_amplitude_at_the_limit_by_both_roads():
    # (1+x²)u″ = −1
    sde, exact = (
        jm.SDE(stable(2), amplitude=lambda x: (1 + x * x) ** 0.5),
        np.pi / 4 - np.log(2) / 2,
    )
    assert_allclose(jm.mean_exit_time(sde, UNIT, method=GRADED)(0), exact, rtol=1e-9)
    run = jm.simulate(sde, UNIT, 0, key=KEY)
    assert abs(run.mean - exact) < 4 * run.stderr

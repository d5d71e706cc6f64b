"""Independent noise on boxes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import GRADED, SQUARE, UNIT, cases, drift_of, getoor, rare, stable

import jaxmet as jm

SMALL = pytest.mark.parametrize(
    ("method", "tol"), [(jm.Graded(65), 1e-4), (jm.Toeplitz(64), 2e-2)], ids=["graded", "toeplitz"]
)
X, Y = np.array([0.0, 0.5, -0.6]), np.array([0.0, -0.3, 0.4])
NOISE = jm.Independent(stable(1.5, 0.5, beta=0.3), stable(0.8, 0.1, 0.5))


@pytest.mark.filterwarnings("ignore:The estimated error")  # a spiral has layers in its corners
@pytest.mark.parametrize(
    ("method", "accuracy"),
    [(jm.Toeplitz(), 1e-3), (jm.Graded(65), 1e-3), rare(jm.Graded(129), 2e-6)],
)
@pytest.mark.parametrize("case", cases("box"))
@pytest.mark.usefixtures("optimised")
def test_reference_values(case, method, accuracy):
    noise = jm.Independent(*(jm.TemperedStable(**axis) for axis in case["noise"]))
    u = jm.mean_exit_time(jm.SDE(noise, drift_of(case)), jm.Box(*case["box"]), method=method)
    assert_allclose(
        u(*np.transpose(case["points"])), case["met"], max(accuracy, 2 * case["good_to"])
    )


@pytest.mark.thorough
@SMALL
def test_cross_diffusion_against_a_manufactured_solution(method, tol):
    def exact(x, y):
        return jnp.sin(x + 2 * y) + x * y

    def source(x, y):
        return (1 + 4 * -0.6 + 4 * 2) / 2 * jnp.sin(x + 2 * y) + 0.6 - y * (jnp.cos(x + 2 * y) + y)

    sde = jm.SDE(
        jm.Independent(*[stable(1.5, 1, 0)] * 2), lambda x, y: (y, 0), [[1, -0.6], [-0.6, 2]]
    )
    solution = jm.solve(
        sde,
        SQUARE,
        source=source,
        exterior=lambda x, y: exact(*np.clip([x, y], -1, 1)),
        method=method,
    )
    assert_allclose(solution(X, Y), exact(X, Y), atol=min(tol, 1e-3))


@SMALL
def test_a_silent_axis_leaves_the_interval_problem(method, tol):
    sde = jm.SDE(jm.Independent(NOISE.axes[0], stable(1, kappa=0)), lambda x, y: (y - x, 0))
    expected = [
        jm.mean_exit_time(jm.SDE(NOISE.axes[0], lambda x, y=y: y - x), UNIT, method=GRADED)(x)
        for x, y in zip(X, Y)
    ]
    assert_allclose(jm.mean_exit_time(sde, SQUARE, method=method)(X, Y), expected, rtol=tol)


@pytest.mark.filterwarnings(
    "ignore:The estimated error"
)  # u is singular along the line of a target's edge
@SMALL
def test_a_partition_of_the_exterior_sums_to_one(method, tol):
    sde, inf = jm.SDE(NOISE, lambda x, y: (-x - y, x - y)), np.inf
    parts = [
        [jm.Box((1, 1.5), (-inf, 0.2)), jm.Box((1.2, inf), (-inf, 0.2))],  # these two overlap
        [jm.Box((1, inf), (0.2, inf)), jm.Box((-1, 1), (1, inf))],
        [jm.Box((-inf, -1), (-inf, inf)), jm.Box((-1, 1), (-inf, -1))],
    ]
    fractions = np.array(
        [jm.escape_probability(sde, SQUARE, part, method=method)(X, Y) for part in parts]
    )
    assert fractions.min() > 0.02
    assert_allclose(fractions.sum(0), 1, atol=1e-8)


@pytest.mark.thorough
def test_amplitude_on_each_axis():
    sde = jm.SDE(NOISE, amplitude=lambda x, y: (2 + 0 * x, 0.5))
    stretched = jm.mean_exit_time(jm.SDE(NOISE), jm.Box((-0.5, 0.5), (-2, 2)), method=jm.Graded(65))
    assert_allclose(
        jm.mean_exit_time(sde, SQUARE, method=jm.Graded(65))(X, Y),
        stretched(X / 2, 2 * Y),
        rtol=1e-8,
    )
    # One σ(x, y) on untempered axes of equal α only changes the clock.
    noise, sigma = (
        jm.Independent(jm.Stable(1.2, 0.5), jm.Stable(1.2)),
        lambda x, y: 1.5 + x * y + 0.3 * y,
    )
    expected = jm.solve(
        jm.SDE(noise), SQUARE, source=lambda x, y: sigma(x, y) ** -1.2, method=jm.Graded(65)
    )
    assert_allclose(
        jm.mean_exit_time(jm.SDE(noise, amplitude=sigma), SQUARE, method=jm.Graded(65)).u,
        expected.u,
        atol=1e-5,
    )


@pytest.mark.thorough
def test_three_dimensions():
    """Only the last axis moves, with a drift that the other two set."""
    noise, box = (
        jm.Independent(stable(1, kappa=0), stable(0.5, kappa=0), stable(1)),
        jm.Box((0, 1), (-2, 2), (-1, 1)),
    )
    u = jax.jit(
        lambda: jm.mean_exit_time(
            jm.SDE(noise, lambda x, y, z: (0, 0, x * y)), box, method=jm.Toeplitz(32)
        )(0.5, np.array([0, 1.0]), 0)
    )()
    assert_allclose(u, getoor(1, 0) / np.hypot(1, [0, 0.5]), rtol=3e-2)


def test_strong_tempering_tends_to_the_brownian_limit():
    """For ½Δu = −1 on the square, u(0) is given by a series of the torsion function."""
    k, lam = 2 * np.arange(20) + 1, 1e5
    exact = 1 - 32 / np.pi**3 * ((-1.0) ** (k // 2) / k**3 / np.cosh(k * np.pi / 2)).sum()
    noise = jm.TemperedStable(1, lam, lam / 2, normalization="unit")  # its variance is 1
    sde = jm.SDE(jm.Independent(noise, noise))
    assert_allclose(jm.mean_exit_time(sde, SQUARE, method=jm.Graded(65))(0, 0), exact, rtol=1e-4)

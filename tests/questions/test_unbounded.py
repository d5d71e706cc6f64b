"""Half-lines and the line, against reference values, closed forms and simulation."""

import math

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy.special import erf, gamma
from support import cases, drift_of, stable

import jaxmet as jm

HALF_LINE, LINE = jm.Interval(0, np.inf), jm.Interval(-np.inf, np.inf)
BELOW = jm.Interval(-np.inf, 0)
REFERENCES = cases("half_line")
RESTORED = REFERENCES[0]["met"][1]  # from x = 1, for stable(0.5) and the drift −x
X = np.array([0.1, 1, 30])


def restoring(x):
    return -x


@pytest.mark.parametrize("case", REFERENCES)
def test_reference_values(case):
    sde = jm.SDE(jm.TemperedStable(**case["noise"]), drift_of(case), case["diffusion"])
    solution = jm.mean_exit_time(sde, HALF_LINE, tol=1e-8)
    np.testing.assert_allclose(solution(case["x"]), case["met"], rtol=1e-9)


@pytest.mark.parametrize(("alpha", "lam"), [(0.5, 1), (1.5, 1), (1.5, 100), (1.7, 0), (1.2, 0)])
def test_without_jumps_towards_the_wall_the_time_is_distance_over_speed(alpha, lam):
    rate = 1 / abs(gamma(-alpha))
    long_jumps = rate * float(mpmath.expint(alpha, lam))
    sde = jm.SDE(jm.TemperedStable(alpha, lam, beta=1), -0.5 - long_jumps)
    solution = jm.mean_exit_time(sde, HALF_LINE, tol=2e-8)
    np.testing.assert_allclose(solution(X), 2 * X, rtol=1e-8)


@pytest.mark.parametrize(("alpha", "accuracy"), [(1.1, 1e-4), (1.5, 1e-9)])
def test_ruin_is_a_mittag_leffler_function(alpha, accuracy):
    x = np.array([0.1, 1, 5])
    k = np.arange(600)[:, None]
    terms = (-abs(np.cos(np.pi * alpha / 2)) * x ** (alpha - 1)) ** k / gamma(1 + k * (alpha - 1))
    solution = jm.escape_probability(jm.SDE(jm.Stable(alpha, -1), 1.0), HALF_LINE, BELOW)
    np.testing.assert_allclose(solution(x), terms.sum(0), rtol=accuracy)
    assert abs(solution(x) - terms.sum(0)).max() <= 3 * solution.error


def test_the_other_questions_match_brownian_closed_forms():
    free, outward, inward = (jm.SDE(None, drift, 1) for drift in (0, 1, -1))
    ruin = jm.escape_probability(outward, HALF_LINE, BELOW)
    np.testing.assert_allclose(ruin(X), np.exp(-2 * X), atol=1e-10)
    discounted = jm.solve(outward, HALF_LINE, exterior=1, killing=1)
    np.testing.assert_allclose(discounted(X), np.exp(-(1 + 3**0.5) * X), atol=1e-10)
    survival = jm.survival_probability(free, HALF_LINE, 2.0)
    np.testing.assert_allclose(survival(X), erf(X / 2), atol=1e-9)
    third = jm.exit_time_moment(inward, HALF_LINE, 3)
    np.testing.assert_allclose(third(X), X**3 + 3 * X**2 + 3 * X, rtol=1e-9)


def test_a_path_that_explodes_never_leaves():
    sde = jm.SDE(None, lambda x: x**3, 1)
    scale = [float(mpmath.quad(lambda y: mpmath.exp(-(y**4) / 2), [0, x])) for x in (1, 9)]
    for_good = scale[0] / scale[1]
    assert 1 - jm.escape_probability(sde, HALF_LINE, BELOW)(1) == pytest.approx(for_good, 1e-9)
    assert jm.survival_probability(sde, HALF_LINE, 30.0)(1) == pytest.approx(for_good, 1e-9)


def test_the_line_finds_its_centre():
    sde = jm.SDE(None, lambda x: 300 - x, 1)
    solution = jm.solve(sde, LINE, source=lambda x: (x - 300) ** 2, killing=1)
    np.testing.assert_allclose(solution(300 + X), (X**2 + 1) / 3, rtol=1e-9)
    assert solution.error < 1e-6


def test_a_half_line_may_end_in_a_reflecting_wall():
    domain = jm.Interval(jm.Reflecting(0), np.inf)
    solution = jm.solve(jm.SDE(None, 0, 2), domain, source=lambda x: np.exp(-2 * x), killing=1)
    np.testing.assert_allclose(solution(X), (2 * np.exp(-X) - np.exp(-2 * X)) / 3, atol=1e-10)


@pytest.mark.parametrize(
    "sde",
    [
        jm.SDE(stable(0.5)),
        jm.SDE(stable(1.5, 1)),
        jm.SDE(None, 0, 1),
        jm.SDE(stable(1.5, 1), 1),
        jm.SDE(stable(1.5), lambda x: x),
        jm.SDE(stable(1.5), lambda x: x**3),
        jm.SDE(stable(1, kappa=0.01), -1),  # it diverges only like a logarithm
        jm.SDE(None, lambda x: x**3 - 9 * x, 1),  # few paths run off
    ],
)
def test_an_infinite_mean_is_said_and_not_returned(sde):
    with pytest.raises(RuntimeError, match="infinite"):
        jm.mean_exit_time(sde, HALF_LINE)


def test_a_closed_line_is_refused():
    with pytest.raises(ValueError, match="exit time is infinite"):
        jm.mean_exit_time(jm.SDE(stable(1.5), restoring), LINE)


@pytest.mark.parametrize(
    ("overflowing", "safe"),
    [
        (lambda x: 2 * x**8 / (1 + x**8) - x, lambda x: 2 / (1 + x**-8) - x),
        (lambda x: 1 - np.exp(x), lambda x: 1 - np.exp(np.minimum(x, 60)) * np.maximum(x / 60, 1)),
        (lambda x: 1 - math.exp(x), lambda x: 1 - np.exp(x)),
    ],
)
def test_a_coefficient_may_overflow_far_out(overflowing, safe):
    found, expected = (
        jm.mean_exit_time(jm.SDE(stable(0.5), drift), HALF_LINE)(1) for drift in (overflowing, safe)
    )
    assert found == pytest.approx(float(expected), 1e-8)


def test_a_coefficient_that_fails_nearby_is_an_error():
    with pytest.raises(ValueError, match="drift must be finite"):
        jm.mean_exit_time(jm.SDE(stable(1.5), lambda x: np.log(2 - x)), HALF_LINE)


def test_infinite_ends_leave_a_tree_its_structure():
    stacked = jax.tree.map(lambda *ends: np.array(ends), BELOW, jm.Interval(1, 2))
    np.testing.assert_array_equal(stacked.a, [-np.inf, 1])


@pytest.mark.thorough
def test_a_half_plane_has_the_half_line_as_its_section():
    sde = jm.SDE(jm.Independent(stable(1.5, 1), stable(1.2)), lambda x, y: (-x, x - y))
    solution = jm.mean_exit_time(sde, jm.Box((0, np.inf), (-np.inf, np.inf)), method=jm.Graded(65))
    case = REFERENCES[3]
    np.testing.assert_allclose(solution(case["x"], 0.3), case["met"], rtol=1e-4)
    assert solution.plot().get_xlim()[1] < 10


@pytest.mark.thorough
def test_simulation_agrees():
    sde = jm.SDE(stable(1.2), lambda x: 1 - jnp.exp(x))
    paths = jm.simulate(sde, HALF_LINE, 1.0, key=jax.random.key(0), paths=4000)
    assert abs(paths.mean - jm.mean_exit_time(sde, HALF_LINE)(1)) < 3.5 * paths.stderr


@pytest.mark.thorough
def test_simulated_paths_that_run_off_never_leave():
    sde = jm.SDE(None, lambda x: x, 1)
    with pytest.warns(RuntimeWarning, match="run off"):
        paths = jm.simulate(sde, HALF_LINE, 0.5, key=jax.random.key(0), paths=1000)
    assert paths.unfinished / 1000 == pytest.approx(erf(0.5), abs=0.05)


def test_what_an_unbounded_domain_refuses():
    sde = jm.SDE(stable(0.5), restoring)
    solution = jm.mean_exit_time(sde, HALF_LINE)
    assert 1e6 < solution.x[-1] < 1e30
    with pytest.raises(ValueError, match="reaches from"):
        solution(1e40)
    assert np.isnan(jax.jit(solution.__call__)(1e40))
    with pytest.raises(ValueError, match="no mean"):
        solution.mean()
    with pytest.raises(ValueError, match="no infinite end"):
        jm.mean_exit_time(sde, HALF_LINE, method=jm.Toeplitz())
    with pytest.raises(ValueError, match="an Interval or a 2D Box"):
        jm.mean_exit_time(jm.SDE(jm.Isotropic(1.5)), jm.Box((0, np.inf), (0, 1), (0, 1)))
    with pytest.raises(ValueError, match="not Reflecting"):
        jm.mean_exit_time(sde, jm.Interval(0, jm.Reflecting(np.inf)))


def test_a_python_function_is_never_asked_on_the_wall():
    sde = jm.SDE(stable(0.5), lambda x: 1 - x + 0 * math.log(x - 1))
    assert jm.mean_exit_time(sde, jm.Interval(1, np.inf))(2) == pytest.approx(RESTORED, 1e-9)

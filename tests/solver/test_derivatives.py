"""One compiled `value_and_grad` for each derivative rule: its slopes, and its bad points."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import digamma
from support import (
    GRADED,
    INTERVAL_CASES,
    RIGHT,
    UNIT,
    cases,
    central_difference,
    getoor,
    stable,
)

import jaxmet as jm

TOEPLITZ = jm.Toeplitz(300)  # at 300 cells, two grids share their coarsest level
NORMALIZATIONS = ["tempered", "stable", "unit"]
USUAL = {  # a `lam_left` of −1 follows λ
    **{"alpha": 1.3, "lam": 0.4, "kappa": 0.8, "beta": 0.3, "diffusion": 0.05},
    **{"a": -1, "b": 1.2, "x": 0.31, "push": 0.1, "pull": 0.7, "lam_left": -1, "normalization": 1},
}
NAMES, POINT, BATCH = list(USUAL), np.array(list(USUAL.values()), float), 5
both_methods = pytest.mark.parametrize("method", [GRADED, TOEPLITZ], ids=["graded", "toeplitz"])


def exit_time(point, method):
    """All three normalizations are in one program."""
    alpha, lam, kappa, beta, diffusion, a, b, x, push, pull, lam_left, kind = point
    g = jax.scipy.special.gamma
    tempered = alpha * abs(1 - alpha) / (2 * g(2 - alpha))
    fractional = alpha * 2 ** (alpha - 1) * g((1 + alpha) / 2) / (np.sqrt(np.pi) * g(1 - alpha / 2))
    ratio = jnp.select([kind == 0, kind == 2], [tempered, 1], fractional) / fractional
    lam_left = jnp.where(lam_left < 0, lam, lam_left)
    noise = stable(alpha, lam, kappa * ratio, beta=beta, lam_left=lam_left)
    sde = jm.SDE(noise, lambda x: push - pull * x, diffusion)
    return jm.mean_exit_time(sde, jm.Interval(a, b), method=method)(x)


@cache
def program(method):
    """Each point has its own numbers, plus a shift that all share. A bad point is skipped."""

    def loss(points, shift, weights):
        values = jax.vmap(lambda point: exit_time(point + shift, method))(points)
        return jnp.where(weights != 0, weights * values, 0).sum(), values

    return jax.jit(jax.value_and_grad(loss, (0, 1), has_aux=True))


def evaluate(method, changes, weights=(1,) * BATCH):
    """The values of a few points, their slopes by name, and the gradient in the shift."""
    points = [list((USUAL | change).values()) for change in (*changes, *[{}] * BATCH)[:BATCH]]
    arrays = np.array(points, float), np.zeros(len(POINT)), np.array(weights, float)
    (_, values), (slopes, shared) = program(method)(*arrays)
    return np.array(values), dict(zip(NAMES, np.array(slopes).T)), shared


@both_methods
def test_every_slope_equals_differences_however_small_the_loss(method):
    def value(point):
        return evaluate(method, [dict(zip(NAMES, point))])[0][0]

    weights = [1, 1e-12, 1e12, 1, 1]
    slopes = np.array(list(evaluate(method, [], weights)[1].values()))[:-2] / weights
    assert_allclose(slopes[:, 0], central_difference(value, POINT[:-2], 1e-5), 1e-4)
    assert_allclose(slopes, slopes[:, [0] * BATCH], 1e-7)


@pytest.mark.parametrize(
    "case", [case for case in INTERVAL_CASES + cases("strong_tempering") if "dmet_dlam" in case]
)
def test_reference_slopes(case):
    kind = NORMALIZATIONS.index(case["noise"].get("normalization", "tempered"))
    given = {"kappa": 1, "beta": 0, **case["noise"], "normalization": kind, "pull": 0}
    given |= dict(zip("ab", case["interval"]), push=case["drift"], diffusion=case["diffusion"])
    points, is_strong = [given | {"x": x} for x in case["x"]], "dmet_dalpha" not in case
    for name in ("lam",) if is_strong else ("lam", "alpha"):
        exact, found = np.array(case[f"dmet_d{name}"]), evaluate(GRADED, points)[1][name]
        assert_allclose(found, exact, atol=(1e-6 if is_strong else 1e-7) * abs(exact).max())
        if case["drift"] == "0" and not is_strong:
            found = evaluate(TOEPLITZ, points)[1][name]
            assert_allclose(found[1:4], exact[1:4], atol=1e-2 * abs(exact).max())


NEVER_LEAVES = {"kappa": 0, "diffusion": 0}


@both_methods
@pytest.mark.parametrize(
    "bad",
    [
        *({"alpha": 2.5}, {"alpha": np.nan}, {"lam": -1}, {"diffusion": -1}),
        *({"b": -3}, {"pull": np.nan}, NEVER_LEAVES),
    ],
    ids=str,
)
def test_a_bad_point_is_nan_and_leaves_the_others_and_a_shared_gradient_alone(method, bad):
    usual, usual_slopes, usual_shared = evaluate(method, [], [1, 0, 1, 1, 1])
    values, slopes, _ = evaluate(method, [{}, bad])
    assert_allclose(values, usual * [1, np.nan, 1, 1, 1], 1e-9)
    for name in NAMES[:-2]:
        assert_allclose(slopes[name], usual_slopes[name] * [1, np.nan, 1, 1, 1], 1e-7)
    if np.isfinite(list(bad.values())).all():  # a NaN would spoil the shift in the test's own code
        assert_allclose(evaluate(method, [{}, bad], [1, 0, 1, 1, 1])[2], usual_shared, 1e-7)


@both_methods
def test_the_slope_in_no_tempering(method):
    points = [{"alpha": a, "lam": lam, "beta": 0} for a, lam in ((0.5, 0), (1.5, 0), (1.5, 1e-12))]
    slopes = evaluate(method, points)[1]
    assert slopes["lam"][0] == np.inf
    for name in NAMES[:-2]:
        assert name == "lam" or np.isfinite(slopes[name][0])
        assert_allclose(slopes[name][1], slopes[name][2], 1e-4)


CENTRED = {"lam": 0.1, "kappa": 1, "beta": 0, "b": 1, "x": 0.2, "push": 0, "pull": 0}


@pytest.mark.parametrize(
    ("method", "change", "expected"),
    [
        (GRADED, {"alpha": 0.5}, -np.inf),
        (GRADED, {"alpha": 1, "pull": 1}, -np.inf),
        (GRADED, {"alpha": 0.5, "pull": 1}, np.nan),
        (GRADED, {"kappa": 0, "push": 2, "pull": 1}, np.nan),
        (TOEPLITZ, {"alpha": 1.1}, np.nan),
    ],
)
def test_a_slope_in_no_diffusion_that_the_grid_cannot_give(method, change, expected):
    slopes = evaluate(method, [CENTRED | change | {"diffusion": d} for d in (0, 1e-6)])[1]
    assert_allclose(slopes["diffusion"][0], expected)
    assert np.isfinite([*slopes["alpha"], slopes["diffusion"][1]]).all()


def test_slopes_that_need_nodes_next_to_the_walls():
    changes = [
        *({"alpha": 1.5, "diffusion": d} for d in (0, 1e-7)),
        {"alpha": 1.1, "lam": 0, "diffusion": 0, "x": 0},
        {"alpha": 1.5, "lam": 1000, "diffusion": 0, "x": 0.3},
        {"alpha": 0.5, "lam": 1, "kappa": 1e-3, "diffusion": 0, "x": 0.3, "pull": -1},
    ]
    slopes = evaluate(GRADED, [CENTRED | change for change in changes])[1]
    assert_allclose(slopes["diffusion"][0], slopes["diffusion"][1], 1e-5)
    assert_allclose(slopes["diffusion"][2], -1.99, atol=5e-3)
    assert_allclose(slopes["lam"][3:], [0.013562, -5.10e-5], 1e-3)


@pytest.mark.parametrize("alpha", [1.9999, 2.0])
def test_the_slope_in_alpha_runs_up_to_the_brownian_limit(alpha):
    """u(0) = 1/Γ(1 + α)."""
    value, slope = jax.value_and_grad(
        lambda alpha: jm.mean_exit_time(jm.SDE(stable(alpha)), UNIT)(0.0)
    )(alpha)
    assert_allclose(value, getoor(alpha, 0), 1e-9)
    assert_allclose(slope, -digamma(1 + alpha) * getoor(alpha, 0), 1e-5)


SMALL = jm.Graded(65)


def pulled(p):
    return jm.SDE(stable(p[0], p[1], beta=0.3), jnp.negative)


def forward_in_time(p):
    """This transposes the solves, and reads a peak and an integral."""
    moving = jm.density(pulled(p), UNIT, p[2], p[3], method=SMALL)
    late = jm.stationary_density(pulled(p), UNIT, method=SMALL)
    return moving(0.1) + moving.argmax() + late.integral(jnp.cos)


def over_many_times(p):
    times = p[2] * np.random.default_rng(0).exponential(size=600)
    return jnp.log(
        jm.exit_time_density(pulled(p), UNIT, times, target=RIGHT, method=SMALL)(0.2)
    ).sum()


def of_modes(p):
    found = jm.decay_modes(pulled(p), UNIT, 2, method=SMALL)
    return (found.rates[1] + found(0.3).sum()).real


def of_ends(p):
    """A reflecting wall, at which it is read too, and the end of a target."""
    domain, target = jm.Interval(jm.Reflecting(p[2]), 1), jm.Interval(p[3], np.inf)
    found = jm.escape_probability(pulled(p), domain, target, method=SMALL)
    return found(0.3) + found(p[2])


def on_a_half_line(p):
    sde = jm.SDE(stable(p[0], p[1]), lambda x: p[2] * x - jnp.exp(x))
    return jm.mean_exit_time(sde, jm.Interval(p[3], np.inf), method=GRADED)(1.0)


def of_a_table(p):
    """A cut-off moves, and the law has a finite part too."""
    law = jm.LevyMeasure(lambda y: (abs(y) < p[1]) * abs(y) ** (-1 - p[0])) + jm.Kou(*p[2:])
    return jm.mean_exit_time(jm.SDE(law, 0.1, 0.04), UNIT, method=GRADED)(0.0)


def on_a_box(p):
    noise = jm.Independent(stable(p[0], p[1]), stable(p[0] / 2, p[1]))
    sde = jm.SDE(noise, jm.Radial(lambda r: -r / 2))
    return jm.mean_exit_time(sde, jm.Box((-1, p[2]), (0, 1)), method=jm.Graded(24))(0.21, 0.33)


def on_a_disk(p):
    sde = jm.SDE(jm.Isotropic(p[0], p[1]), jm.Radial(lambda r: -r / 2))
    return jm.mean_exit_time(sde, jm.Ball(p[2]), method=jm.Graded(24))(0.21, 0.33)


def from_a_disk(p):
    sde, target = jm.SDE(jm.Isotropic(p[0], p[1])), jm.Box((p[3], np.inf), (-np.inf, p[4]))
    method = jm.Toeplitz(24, extrapolate=False)
    return jm.escape_probability(sde, jm.Ball(p[2]), target, method=method)(0.2, 0.1)


RULES = [  # a function, a point whose first number is α, a step, and the accuracy
    (forward_in_time, [1.5, 0.5, 0.31, 0.5], 1e-3, 2e-3),
    (over_many_times, [1.4, 0.8, 0.5], 1e-4, 1e-5),
    (of_modes, [1.5, 0.5], 1e-4, 1e-5),
    (of_ends, [1.4, 0.5, -0.2, 1.4], 1e-5, 1e-6),
    (on_a_half_line, [0.8, 0.5, 1, 0.1], 1e-4, 1e-6),
    (of_a_table, [1.5, 0.7, 3, 0.3, 4, 2], 1e-5, 2e-5),
    (on_a_box, [1.4, 0.3, 1.1], 1e-4, 1e-5),
    (on_a_disk, [1.4, 0.3, 1.1], 1e-4, 1e-5),
    (from_a_disk, [1.2, 0.3, 1.0, 1.37, 0.52], 1e-4, 2e-3),
]


@pytest.mark.thorough
@pytest.mark.parametrize(("function", "point", "step", "accuracy"), RULES)
def test_each_other_rule_against_differences_and_at_a_bad_point(function, point, step, accuracy):
    """One batch holds the point, its neighbours on each axis, and a bad point."""
    moves = step * np.eye(len(point))
    batch = np.array([point, *(point + moves), *(point - moves), [2.5, *point[1:]]])
    values, slopes = jax.vmap(jax.value_and_grad(function))(batch)
    differences = np.subtract(*values[1:-1].reshape(2, -1)) / (2 * step)
    assert_allclose(slopes[0], differences, 0, accuracy * abs(differences).max())
    assert np.isnan(values[-1]) and np.isnan(slopes[-1]).all()


@pytest.mark.thorough
@pytest.mark.parametrize("method", [SMALL, jm.Toeplitz(300, extrapolate=False)])
def test_second_derivatives_by_forward_over_reverse_mode(method):
    def value(p):
        sde = jm.SDE(stable(p[0], p[1], p[2]), lambda x: 0.1 - x)
        return jm.mean_exit_time(sde, UNIT, method=method)(p[3])

    both = jax.jit(jax.jacfwd(lambda p: (jax.grad(value)(p),) * 2, has_aux=True))
    point = np.array([1.3, 0.4, 0.8, 0.31])
    differences = central_difference(lambda p: both(p)[1], point, 1e-5)
    assert_allclose(both(point)[0], differences, 0, 1e-6 * abs(differences).max())
    for bad in ([2.5, 0.4, 0.8, 0.31], [1.3, 0.4, 0, 0.31]):  # without noise, nothing leaves
        assert np.isnan(both(np.array(bad))[0]).all()

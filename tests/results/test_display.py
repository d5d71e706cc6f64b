import jax
import numpy as np
import pytest
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from support import GRADED, UNIT, getoor, stable

import jaxmet as jm
from jaxmet.results.styles import draw_map

pytestmark = pytest.mark.quick


def test_a_curve():
    solution, ax = jm.mean_exit_time(jm.SDE(stable(1)), UNIT, method=GRADED), Figure().subplots()
    assert solution.plot(ax=ax, color="red") is ax
    x, u = ax.lines[0].get_data()
    assert_allclose(u, getoor(1, x), atol=1e-8)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "mean exit time")
    assert repr(solution).startswith("Solution(mean exit time, shape=(257,), max=1, error=")
    assert float(solution.to_xarray().sel(x=0, method="nearest")) == pytest.approx(1)
    with pytest.raises(ValueError, match="one concrete solution"):
        jax.tree.map(lambda leaf: np.asarray(leaf)[None], solution).plot()
    with pytest.raises(ValueError, match="takes 1 coordinate"):
        solution(0, 0)


def test_a_map_has_an_outline_and_a_colour_bar():
    solution, figure = (
        jm.mean_exit_time(jm.SDE(jm.Isotropic(1.5)), jm.Ball(), method=jm.Graded()),
        Figure(),
    )
    ax = solution.plot(figure.subplots())
    assert len(ax.patches) == 1 and figure.axes[1].get_ylabel() == "mean exit time"
    assert ax.collections[0].get_array().mask.mean() == pytest.approx(1 - np.pi / 4, abs=0.01)
    assert solution.to_xarray().dims == ("r",)


@pytest.mark.parametrize(
    ("profile", "is_logarithmic", "labels"),
    [
        (lambda x: 73 ** (x**3), True, {"2", "5", "10", "20", "50"}),
        (lambda x: 1 + 72 * x, False, {str(level) for level in range(10, 73, 10)}),
    ],
)
def test_a_map_that_would_be_one_colour_is_logarithmic_and_lines_are_labelled(
    profile, is_logarithmic, labels
):
    x, ax = np.linspace(0, 1, 60), Figure().subplots()
    draw_map(ax, x, x, np.outer(profile(x), np.ones(60)), "u", {})
    assert isinstance(ax.collections[0].norm, LogNorm) == is_logarithmic
    assert {text.get_text() for text in ax.texts} == labels


def test_a_tuple_on_a_ball_is_read_as_radii_with_a_warning():
    solution = jm.mean_exit_time(jm.SDE(jm.Isotropic(1.5)), jm.Ball(), method=jm.Graded())
    with pytest.warns(RuntimeWarning, match=r"write sol\(0.3, 0.2\)"):
        assert_allclose(solution((0.3, 0.2)), solution(np.array([0.3, 0.2])))


def test_survival_is_labelled_by_time():
    solution = jm.survival_probability(jm.SDE(stable(1)), UNIT, [2, 1], method=GRADED)
    assert solution.to_xarray().dims == ("time", "x")
    assert [line.get_label() for line in solution.plot(Figure().subplots()).lines] == [
        "t = 2",
        "t = 1",
    ]


def test_a_result_shares_no_array_with_its_caller():
    times, numbers = np.array([2.0, 1.0]), np.array([-1.0, 1.0, 0.0])
    a, b, diffusion = (numbers[i, ...] for i in range(3))  # views
    sde = jm.SDE(stable(1), diffusion=diffusion)
    solution = jm.survival_probability(sde, jm.Interval(a, b), times, method=GRADED)
    on_times = solution.on(x=times)
    for leaf in jax.tree.leaves([solution, on_times]):
        assert not np.shares_memory(leaf, times) and not np.shares_memory(leaf, numbers)
    times *= 2
    assert solution.to_xarray().time.values.tolist() == on_times.coords["x"].tolist() == [2, 1]


@pytest.mark.parametrize(
    "use",
    [
        *(len, abs, max, sum, list, sorted, np.max, np.mean, np.argmax, np.sort, np.exp),
        lambda u: list(reversed(u)),
        lambda u: [u.max(), u.argmin(), u.mean(), u.ndim, u.size, u.dtype == float],
        lambda u: [u.T, u.real, u.tolist(), u.round(2), u.at[0].set(0)],
        lambda u: [u > 0.9, u == u, u != u, np.full(3, 0.9) <= u],
        lambda u: [+u, 2**u, u % 0.3, u // 0.3],
        lambda u: [u @ u, np.ones(3) @ u],
        jax.jit(lambda u: abs(u - 1).max() / len(u)),
    ],
)
def test_values_on_a_grid_act_as_an_array(use):
    u = jm.mean_exit_time(jm.SDE(stable(1)), UNIT, method=GRADED).on(x=[-0.5, 0, 0.8])
    assert_allclose(use(u), use(u.values), rtol=1e-15)


def test_one_value_acts_as_a_number_and_abs_keeps_coordinates():
    solution = jm.mean_exit_time(jm.SDE(stable(1)), UNIT, method=GRADED)
    u = solution.on(x=0.6)
    assert float(u) == pytest.approx(0.8) and f"{u:.2f}" == "0.80" and not solution.on(x=2)
    assert abs(solution.on(x=[0.6])).to_xarray().x == 0.6

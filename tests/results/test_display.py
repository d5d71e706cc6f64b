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

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from support import GRADED, UNIT, getoor, stable

import jaxmet as jm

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

import re

import numpy as np
import pytest
from matplotlib.image import imread
from numpy.testing import assert_allclose

from jaxmet.cli import run
from jaxmet.paper import manufactured
from jaxmet.paper.radial import radial_exit_time


@pytest.mark.parametrize("alpha", [0.5, 1.5])
def test_second_order_on_the_manufactured_problem(alpha):
    errors = [manufactured.solve(alpha, 0.01, size, False)[2] for size in (20, 40, 80, 160, 320)]
    assert (np.diff(errors) < 0).all() and errors[-1] < 1e-5
    assert np.log2(errors[-2] / errors[-1]) >= 1.9


def test_radial_scheme():
    assert_allclose(
        [radial_exit_time(alpha, 0.01, 640)[1][0] for alpha in (0.5, 1.5)],
        [1.860105, 1.065337],
        atol=1e-6,
    )


def test_the_command_draws_six_figures_and_finds_the_errata(tmp_path, capsys):
    run(["paper", str(tmp_path / "figures")])
    out = capsys.readouterr().out
    assert len(list((tmp_path / "figures").glob("figure?.png"))) == 6
    assert re.findall(r"refuted: (.*) \(order (\S+)", out) == [
        ("the scheme, as printed, has order 2 at alpha = 0.5", "1.46"),
        ("the scheme, as printed, has order 2 at alpha = 1.5", "1.21"),
        ("the radial scheme has order 1 at alpha = 1.5", "0.51"),
    ]
    assert re.findall(r"confirmed.*\(order (\S+)", out) == ["1.99", "1.93", "1.00"]
    assert (out.count("confirmed"), out.count("refuted")) == (18, 3)
    for path in (tmp_path / "figures").glob("figure?.png"):
        colours = imread(path)[..., :3]
        assert (np.ptp(colours, axis=-1) > 0.2).mean() > 0.003, (
            f"{path.name} has no coloured curve or map"
        )

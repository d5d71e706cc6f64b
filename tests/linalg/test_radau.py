"""Radau's rule and the slabs that it works on, in NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxmet.linalg.radau import Slabs, radau


@pytest.mark.parametrize("stages", [4, 5, 7])
def test_the_orders(stages):
    rule = radau(stages)
    degrees = np.arange(2 * stages - 1)
    assert_allclose(rule.weights @ rule.nodes[:, None] ** degrees, 1 / (degrees + 1), 1e-13)
    assert_allclose(
        rule.derivative @ rule.nodes**stages, stages * rule.nodes ** (stages - 1), 0, 1e-12
    )
    highest, theta = rule.nodes ** (stages - 1), np.array(0.37)
    assert_allclose(rule.values_at(theta) @ highest, theta ** (stages - 1), 1e-11)
    assert_allclose(rule.integrals_to(theta) @ highest, theta**stages / stages, 1e-11)


@pytest.mark.parametrize("stages", [4, 5, 7])
def test_the_triangular_preconditioner_is_exact_after_a_sweep_for_each_stage(stages):
    rule = radau(stages)
    excess = np.linalg.solve(rule.triangular, rule.derivative) - np.eye(stages)
    assert_allclose(np.linalg.matrix_power(excess, stages), 0, 0, 1e-11)
    assert (np.diag(rule.triangular) > 0).all()


def test_an_edge_belongs_to_the_slab_before_and_nothing_to_the_time_after_the_end():
    slabs = Slabs(np.array([0, 1, 3, 3.0]), np.array([True, True, False]), 4)
    times = np.array([0, 1, 2.5, 3, 4])
    assert slabs.locate(times)[0].tolist() == [0, 0, 1, 1, 1]
    stencil = slabs.stencil(times)
    cubes = (stencil.weights * slabs.times.ravel()[stencil.indices] ** 3).sum(1)
    assert_allclose(cubes, [0, 1, 2.5**3, 27, 0], 0, 1e-12)

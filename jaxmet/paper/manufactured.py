"""Solve the paper's test problem, whose solution is u = (1 − x²)₊."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np
import scipy.linalg

import jaxmet as jm
from jaxmet.inputs.checks import Checks
from jaxmet.model.problem import checked_problem
from jaxmet.noise.tempered import normalizing_constant
from jaxmet.solver.discretise import finest_discretised
from jaxmet.special.tails import second_moment, tail
from jaxmet.toeplitz.matrix import GridMatrix
from jaxmet.toeplitz.operator import UniformOperator
from jaxmet.tracing.stages import stage
from jaxmet.tracing.values import Numbers

_dense = stage(GridMatrix.dense, work=lambda matrix: matrix.loss.size)


class Trial(NamedTuple):
    x: np.ndarray
    u: np.ndarray
    error: float  # in the weighted 2-norm


def source(alpha: Numbers, lam: Numbers, x: Numbers) -> Numbers:
    """Return −Lu without drift or diffusion, for λ > 0."""
    walls = np.stack([1 - x, 1 + x])
    right, left = tail(alpha - 1, lam, walls)
    inside = 2 * x * (left - right) + second_moment(alpha, lam, walls).sum(0)
    outside = (1 - x**2) * tail(alpha, lam, walls).sum(0)
    return normalizing_constant("tempered", alpha, 1) * (inside + outside)


def solve(alpha: float, lam: float, half_cells: int, as_printed: bool) -> Trial:
    """Solve for the paper's J = half_cells, by LU, which is done before GMRES has compiled."""
    problem = checked_problem(jm.SDE(jm.TemperedStable(alpha, lam)), jm.Interval(-1, 1), Checks())
    given = partial(source, np.array(alpha), np.array(lam))
    problem = replace(problem, source=given, skips_cells=True)  # the paper reads it at the nodes
    method = jm.Toeplitz(2 * half_cells, as_printed=as_printed, extrapolate=False)
    discrete = finest_discretised(problem, method)
    matrix = _dense(cast(UniformOperator, discrete.operator).levels[0])
    x, u = np.asarray(discrete.coordinates[0]), scipy.linalg.solve(matrix, discrete.source)
    return Trial(x, u, float(np.linalg.norm(u - (1 - x**2)) / half_cells**0.5))

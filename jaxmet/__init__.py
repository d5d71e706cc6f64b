"""Exit problems of systems driven by tempered stable Lévy noise, in JAX."""

from jaxmet.graded.method import Graded
from jaxmet.model.domains import Ball, Box, Interval, Region
from jaxmet.model.noise import CGMY, Independent, Isotropic, Stable, TemperedStable
from jaxmet.model.system import SDE, Radial
from jaxmet.questions.api import escape_probability, exit_time_moment, mean_exit_time, solve, survival_probability
from jaxmet.questions.solution import Solution
from jaxmet.simulation.paths import simulate
from jaxmet.sweeps import sweep
from jaxmet.toeplitz.method import Toeplitz

__version__ = "0.1.0"
__all__ = [
    "CGMY",
    "SDE",
    "Ball",
    "Box",
    "Graded",
    "Independent",
    "Interval",
    "Isotropic",
    "Radial",
    "Region",
    "Solution",
    "Stable",
    "TemperedStable",
    "Toeplitz",
    "escape_probability",
    "exit_time_moment",
    "mean_exit_time",
    "simulate",
    "solve",
    "survival_probability",
    "sweep",
]

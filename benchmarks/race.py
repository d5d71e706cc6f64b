"""The time to a set accuracy with the drift −x, beside SciPy: `python benchmarks/race.py`."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import rivals
from timing import best, machine, once

import jaxmet as jm
from jaxmet.noise.tempered import normalizing_constant

PATIENCE = 5.0  # seconds for one solve, after which a solver has lost


class Course(NamedTuple):
    name: str
    noise: Any
    domain: Any
    points: np.ndarray
    goal: float
    scipy: Callable[[int], rivals.Answer]


def courses(alpha: float) -> list[Course]:
    on_line, in_plane = (float(normalizing_constant("stable", np.array(alpha), d)) for d in (1, 2))
    noise, isotropic = jm.Stable(alpha), jm.Isotropic(alpha, normalization="stable")
    points = np.array([[0, 0], [0.5, 0]])

    def on_box(dim: int, n: int) -> rivals.Answer:
        return rivals.scipy_fft(rivals.axis(alpha, 0, on_line, n, pull=1), dim)

    square, disk = jm.Box((-1, 1), (-1, 1)), partial(rivals.scipy_fft_disk, alpha, in_plane, pull=1)
    return [
        Course("interval", noise, jm.Interval(-1, 1), points[:, :1], 1e-5, partial(on_box, 1)),
        Course("square", jm.Independent(noise, noise), square, points, 1e-3, partial(on_box, 2)),
        Course("disk", isotropic, jm.Ball(), points, 1e-3, disk),
    ]


def race(course: Course) -> list[str]:
    @partial(jax.jit, static_argnums=1)
    def ours(noise: Any, method: Any) -> jax.Array:
        sde = jm.SDE(noise, jm.Radial(lambda r: -r))
        return jm.mean_exit_time(sde, course.domain, method=method)(*course.points.T)

    exact = ours(course.noise, jm.Graded())

    def finish(solve: Callable[[int], Any]) -> tuple[int, float, bool]:
        """The least of n = 32, 48, 64 … that meets the goal, its time, and whether one does."""
        n = 32
        while True:
            met = abs(solve(n) / exact - 1).max() <= course.goal
            seconds = once(partial(solve, n))
            if met or seconds > PATIENCE:
                return n, seconds if seconds > 1 else best(partial(solve, n), rounds=3)[0], met
            n += n // (3 if n % 3 == 0 else 2)

    solvers = (
        lambda n: ours(course.noise, jm.Toeplitz(n)),
        lambda n: course.scipy(n)(course.points),
        lambda n: rivals.extrapolated(course.scipy, n)(course.points),
    )
    (n, unit, met), *others = map(finish, solvers)
    assert met
    ratios = [f"{'' if met else '> '}{seconds / unit:.1f} (n = {n})" for n, seconds, met in others]
    return [f"{1e3 * unit:.3g} (n = {n})", *ratios]


if __name__ == "__main__":
    print(f"{machine()}\n")
    print("| problem | α | error | `Toeplitz`, ms | SciPy over that | the same, extrapolated |")
    print("|---|---|---|---|---|---|")
    for alpha in (0.5, 1.5):
        for course in courses(alpha):
            cells = course.name, str(alpha), f"{course.goal:.0e}", *race(course)
            print(f"| {' | '.join(cells)} |", flush=True)

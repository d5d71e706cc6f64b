"""One function for each figure of the paper.

It fills a matplotlib figure and returns the claims that it tests.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import jaxmet as jm
from jaxmet.model.functions import Field
from jaxmet.paper import manufactured
from jaxmet.paper.radial import radial_exit_time
from jaxmet.special.arrays import Numbers

ALPHAS = (0.5, 1.5)
ORDER_SLACK = 0.15  # a measured order confirms a claimed one if it is at most this much lower


@dataclass(frozen=True)
class Claim:
    statement: str
    holds: bool
    evidence: str

    def __str__(self) -> str:
        return f"{'confirmed' if self.holds else 'refuted'}: {self.statement} ({self.evidence})"


def _panels(figure: Figure, rows: int, columns: int) -> np.ndarray:
    figure.set_size_inches(4.6 * columns, 3.6 * rows)
    return np.asarray(figure.subplots(rows, columns))


def _rises(statement: str, values: Sequence[Numbers], what: str = "u(0)") -> Claim:
    listed = ", ".join(f"{value:.4f}" for value in values)
    return Claim(statement, bool(np.all(np.diff(values) > 0)), f"{what} = {listed}")


def _order(statement: str, claimed: float, errors: Sequence[float] | np.ndarray) -> Claim:
    order = np.log2(errors[-2] / errors[-1])
    evidence = f"order {order:.2f} between the last two grids"
    return Claim(statement, order >= claimed - ORDER_SLACK, evidence)


def _interval(alpha: float, lam: float, radius: float = 1, drift: Field = None) -> jm.Solution:
    sde = jm.SDE(jm.TemperedStable(alpha, lam), drift)
    return jm.mean_exit_time(sde, jm.Interval(-radius, radius), method=jm.Graded())


def _disk(alpha: float, lam: float) -> jm.Solution:
    return jm.mean_exit_time(jm.SDE(jm.Isotropic(alpha, lam)), jm.Ball(), method=jm.Graded())


def convergence(figure: Figure) -> list[Claim]:
    """The test problem u = 1 - x^2 at lam = 0.01, and its errors for J = 20 ... 320."""
    sizes, claims = np.array([20, 40, 80, 160, 320]), []
    for alpha, (top, bottom) in zip(ALPHAS, _panels(figure, 2, 2).T):
        x, u, _ = manufactured.solve(alpha, 0.01, 20, True)
        top.plot(x, 1 - x**2, label="exact")
        top.plot(x, u, ".", label="as printed, J = 20")
        top.set(xlabel="x", ylabel="u", title=f"α = {alpha}")
        for as_printed, label in ((True, "as printed"), (False, "with jaxmet's corrections")):
            errors = [
                float(manufactured.solve(alpha, 0.01, int(size), as_printed)[2]) for size in sizes
            ]
            bottom.loglog(sizes, errors, "o-", label=label)
            claims.append(_order(f"the scheme, {label}, has order 2 at alpha = {alpha}", 2, errors))
        bottom.loglog(sizes, errors[0] / 2 * (sizes[0] / sizes) ** 2, "k:", label="order 2")
        _label_sizes(bottom, sizes, "error, 2-norm")
        top.legend()
    return claims


def _label_sizes(ax: Axes, sizes: np.ndarray, ylabel: str) -> None:
    ax.set(xlabel="J", ylabel=ylabel)
    ax.set_xticks(sizes, map(str, sizes))
    ax.set_xticks([], minor=True)
    ax.legend()


def tempering(figure: Figure) -> list[Claim]:
    """The mean exit time from (-1, 1) for lam = 0, 0.01, 0.05, 0.1."""
    claims, gains = [], []
    for alpha, ax in zip(ALPHAS, _panels(figure, 1, 2)):
        solutions = {lam: _interval(alpha, lam) for lam in (0, 0.01, 0.05, 0.1)}
        for lam, solution in solutions.items():
            solution.plot(ax, label=f"λ = {lam}")
        ax.set_title(f"α = {alpha}")
        ax.legend()
        centres = [solution(0.0) for solution in solutions.values()]
        claims.append(_rises(f"the exit time rises with lam at alpha = {alpha}", centres))
        gains.append(centres[-1] / centres[0])
    return [
        *claims,
        _rises("tempering matters less at alpha = 1.5 than at 0.5", gains[::-1], "gain of u(0)"),
    ]


def domain_and_drift(figure: Figure) -> list[Claim]:
    """The effect of the domain and of the drift -x, at lam = 0.01."""
    top, bottom = _panels(figure, 2, 2)
    free = {
        (alpha, radius): _interval(alpha, 0.01, radius) for alpha in ALPHAS for radius in (1, 5)
    }
    centre = {key: solution(0.0) for key, solution in free.items()}
    claims = [
        _rises(
            "on (-1, 1) the exit time is shorter at alpha = 1.5 than at 0.5",
            [centre[1.5, 1], centre[0.5, 1]],
        ),
        _rises("on (-5, 5) the exit time rises with alpha", [centre[0.5, 5], centre[1.5, 5]]),
    ]
    for (alpha, radius), solution in free.items():
        solution.plot(top[int(radius > 1)], label=f"α = {alpha}").set_title(
            f"D = (−{radius}, {radius})"
        )
    for alpha, ax in zip(ALPHAS, bottom):
        pulled = _interval(alpha, 0.01, drift=lambda x: -x)
        free[alpha, 1].plot(ax, label="f = 0")
        pulled.plot(ax, label="f = −x").set_title(f"α = {alpha}")
        claims.append(
            _rises(
                f"a larger domain holds paths longer at alpha = {alpha}",
                [centre[alpha, 1], centre[alpha, 5]],
            )
        )
        claims.append(
            _rises(
                f"the drift -x holds paths longer at alpha = {alpha}",
                [centre[alpha, 1], pulled(0.0)],
            )
        )
    for ax in (*top, *bottom):
        ax.legend()
    return claims


def square(figure: Figure) -> list[Claim]:
    """Horizontal-vertical noise on the square (-1, 1)^2, for lam = 0.01, 0.1."""
    claims, near_wall = [], []
    for alpha, row in zip(ALPHAS, _panels(figure, 2, 2)):
        centres = []
        for lam, ax in zip((0.01, 0.1), row):
            sde = jm.SDE(jm.Independent(*[jm.TemperedStable(alpha, lam)] * 2))
            solution = jm.mean_exit_time(sde, jm.Box((-1, 1), (-1, 1)), method=jm.Graded(65))
            solution.plot(ax).set_title(f"α = {alpha}, λ = {lam}")
            centres.append(solution(0.0, 0.0))
        claims.append(_rises(f"the exit time rises with lam at alpha = {alpha}", centres))
        near_wall.append(solution(0.95, 0.0) / centres[-1])
    statement = "towards the wall it decays faster at alpha = 1.5 than at 0.5"
    return [*claims, _rises(statement, near_wall[::-1], "u(0.95, 0)/u(0, 0)")]


def radial_order(figure: Figure) -> list[Claim]:
    """The error at r = 0 of the paper's radial scheme on the disk: lam = 0.01, J = 10 ... 320."""
    sizes, claims = 10 * 2 ** np.arange(6), []
    for alpha, ax in zip(ALPHAS, _panels(figure, 1, 2)):
        *centres, finest = (radial_exit_time(alpha, 0.01, size)[1][0] for size in (*sizes, 640))
        errors = abs(np.array(centres) - float(_disk(alpha, 0.01)(0.0)))
        differences = abs(np.array(centres) - finest)
        ax.loglog(sizes, differences, "o-", label="against J = 640, as in the paper")
        ax.loglog(sizes, errors, "s-", label="against the true value")
        ax.loglog(sizes, errors[0] / 2 * sizes[0] / sizes, "k:", label="order 1")
        ax.set_title(f"α = {alpha}")
        _label_sizes(ax, sizes, "error of u(0)")
        claims.append(_order(f"the radial scheme has order 1 at alpha = {alpha}", 1, errors))
    return claims


def disk(figure: Figure) -> list[Claim]:
    """Isotropic noise on the unit disk, for lam = 0.01, 0.05, 0.1."""
    claims, gains, r = [], [], np.sin(np.linspace(0, np.pi / 2, 200))
    for alpha, (left, right) in zip(ALPHAS, _panels(figure, 2, 2)):
        solutions = {lam: _disk(alpha, lam) for lam in (0.01, 0.05, 0.1)}
        solutions[0.01].plot(left).set_title(f"α = {alpha}, λ = 0.01")
        for lam, solution in solutions.items():
            right.plot(r, solution(r), label=f"λ = {lam}")
        right.set(xlabel="r", ylabel="mean exit time", title=f"α = {alpha}")
        right.legend()
        centres = [solution(0.0) for solution in solutions.values()]
        claims.append(_rises(f"the exit time rises with lam at alpha = {alpha}", centres))
        gains.append(centres[-1] / centres[0])
    return [
        *claims,
        _rises("tempering matters less at alpha = 1.5 than at 0.5", gains[::-1], "gain of u(0)"),
    ]


EXPERIMENTS = (convergence, tempering, domain_and_drift, square, radial_order, disk)

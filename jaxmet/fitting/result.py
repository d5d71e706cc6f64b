"""Hold the result of a fit, and show it as a table or as a picture."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from math import ceil, floor, log10
from typing import TYPE_CHECKING

import numpy as np

from jaxmet.fitting.data import Data
from jaxmet.fitting.likelihood import FirstPassage, log_likelihood
from jaxmet.solver.answer import AnyMethod

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS = 16  # more conditions are pooled into one
_CURVE_POINTS = 400
_SHOWN = 0.995  # of the trials; the longest would squeeze the others into one bin


@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """This is the maximum of a likelihood.

    Attributes:
        values: the estimates, by name.
        stderr: their standard errors: NaN on a bound, and ∞ where the data do not fix one.
        covariance: their matrix, in the order of `values`.
        log_likelihood: the sum over the trials.
        trials: how many there are.
        converged: whether this is a maximum, and stays where it is on a finer grid.
        at_bound: the names of the parameters that lie on a bound.
        undetermined: the names of those that the data do not fix.
    """

    values: dict[str, float]
    stderr: dict[str, float]
    covariance: np.ndarray
    log_likelihood: float
    trials: int
    converged: bool
    at_bound: tuple[str, ...]
    undetermined: tuple[str, ...]
    _data: Data
    _passage_in: Callable[[int], FirstPassage]  # the fitted model of a condition
    _method: AnyMethod  # that gave the log-likelihood

    @property
    def aic(self) -> float:
        """Return Akaike's criterion, 2k − 2·log-likelihood. The lower, the better."""
        return 2 * len(self.values) - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """Return the Bayesian criterion, k·log(trials) − 2·log-likelihood."""
        return len(self.values) * float(np.log(self.trials)) - 2 * self.log_likelihood

    def _row(self, name: str) -> list[str]:
        """Round a value to the second digit of its standard error."""
        value, error = self.values[name], self.stderr[name]
        if name in self.undetermined:
            return [name, f"{value:.3g}", "not fixed by the data"]
        if not 0 < error < np.inf:
            return [name, f"{value:.6g}", "on a bound"]
        decimals = 1 - floor(log10(error))
        return [name, *(f"{round(x, decimals):.{max(decimals, 0)}f}" for x in (value, error))]

    def __repr__(self) -> str:
        rows = [["parameter", "value", "standard error"], *map(self._row, self.values)]
        widths = [max(map(len, column)) for column in zip(*rows)]
        lines = ["  ".join(map(str.rjust, row, widths)) for row in rows]
        figures = (
            f"log-likelihood {self.log_likelihood:.2f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}"
        )
        state = "" if self.converged else "; not converged"
        return "\n".join([*lines, f"{self.trials} trials: {figures}{state}"])

    def _densities(
        self, conditions: list[int], times: np.ndarray, sides: list[float]
    ) -> np.ndarray:
        """Return the fitted density over (side, time), for the trials of these conditions."""
        longest = self._data.span.longest  # which sets the outliers' density
        asked, upper = np.broadcast_arrays(np.append(times, longest), np.array(sides)[:, None])
        passages = map(self._passage_in, conditions)
        logs = [log_likelihood(x, asked, upper=upper, method=self._method) for x in passages]
        counts = np.bincount(self._data.condition)[conditions]
        return np.average(np.exp(logs), 0, counts)[:, :-1]

    def _draw(self, ax: Axes, conditions: list[int], limits: tuple[float, float]) -> None:
        """Draw the trials of some conditions, with the lower side below the axis."""
        trials = self._data.of(np.flatnonzero(np.isin(self._data.condition, conditions)))
        is_sided = ~np.isnan(trials.upper[~trials.censored])
        sides = [1.0, 0.0] if is_sided.any() else [np.nan]
        times = np.linspace(*limits, _CURVE_POINTS + 1)[1:]
        edges = np.linspace(*limits, int(np.clip(2 * np.sqrt(len(trials.times)), 10, 70)) + 1)
        # Trials without a side are in neither histogram, so the others stand for them.
        count = len(trials.times) * (is_sided.mean() if is_sided.any() else 1)
        for side, density in zip(sides, self._densities(conditions, times, sides)):
            chosen = ~trials.censored & (np.isnan(side) | (trials.upper == side))
            sign, colour, label = (-1, "C1", "lower") if side == 0 else (1, "C0", "upper")
            heights = np.histogram(trials.times[chosen], edges)[0] / count / np.diff(edges)
            ax.stairs(sign * heights, edges, fill=True, color=colour, alpha=0.35)
            ax.plot(times, sign * density, color=colour, label=None if np.isnan(side) else label)
        ax.yaxis.set_major_formatter(lambda y, _: f"{abs(y):g}")
        ax.set_xlim(limits)

    def plot(self, figure: Figure | None = None) -> Figure:
        """Lay the fitted densities over histograms, by condition, and return the figure."""
        if figure is None:
            from matplotlib import pyplot

            figure = pyplot.figure(layout="constrained")
        data, everyone = self._data, list(range(len(self._data.members)))
        panels = [[c] for c in everyone] if len(everyone) <= _MOST_PANELS else [everyone]
        across = min(len(panels), 3 if len(panels) in (5, 6, 9) else 4)
        down = ceil(len(panels) / across)
        figure.set_size_inches(max(3.4 * across, 5.2), max(2.8 * down, 3.6))
        times = np.asarray(data.trials.times[~data.trials.censored])
        last = min(np.quantile(times, _SHOWN), 20 * np.median(times))
        limits = max(times.min() - 0.2 * (last - times.min()), 0), max(last, times.min() * 1.001)
        for number, conditions in enumerate(panels):
            ax = figure.add_subplot(down, across, number + 1)
            self._draw(ax, conditions, limits)
            values = data.values_in(conditions[0]).items()
            title = ", ".join(f"{name} = {_short(value)}" for name, value in values)
            # A name or a value from a file is text, even if it holds dollar signs.
            ax.set_title(title if len(conditions) == 1 else "all conditions", parse_math=False)
            ax.set_xlabel(data.time_name, parse_math=False)
            ax.set_ylabel("density" if number % across == 0 else "")
        if figure.axes[0].get_legend_handles_labels()[0]:
            figure.axes[0].legend()
        return figure


def _short(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)[:30]

"""Draw the pictures of `--plot`: one panel for u, and one for each derivative."""

from __future__ import annotations

from collections.abc import Collection
from typing import TYPE_CHECKING

import numpy as np

from jaxmet.cli.answers import Answer
from jaxmet.results import pictures as of_solutions
from jaxmet.results.styles import Style, symbol
from jaxmet.sweeps import pictures as of_sweeps

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from xarray import Dataset


def _panels(figure: Figure, count: int) -> list[Axes]:
    figure.set_size_inches(5.2 * count, 4)
    return list(np.atleast_1d(figure.subplots(1, count)))


def draw_solution(figure: Figure, answer: Answer, style: Style) -> None:
    """Draw a solution, and beside it each of its derivatives."""
    u = answer.solution._subject()
    subjects = [u, *(u._replace(at=at, name=symbol(name)) for name, at in answer.slopes.items())]
    panels = _panels(figure, len(subjects))
    width, height = of_solutions.size_for(u)
    figure.set_size_inches(width * len(subjects), height)
    for ax, subject in zip(panels, subjects):
        of_solutions.plot(subject, ax, dict(style))


def draw_sweep(
    figure: Figure, data: Dataset, quantity: str, logarithmic: Collection[str], style: Style
) -> None:
    """Draw a sweep's values or rates, and beside them a panel for each derivative."""
    shown = "rate" if "rate" in data.data_vars else "u"  # a sweep of modes shows their rates
    names = [shown, *(str(key) for key in data.data_vars if str(key).startswith(f"d{shown}_d"))]
    for ax, name in zip(_panels(figure, len(names)), names):
        values = data[name].assign_attrs(long_name=quantity if name == "u" else symbol(name))
        of_sweeps.draw(values, ax, style, logarithmic)

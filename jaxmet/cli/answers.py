"""A request's answer with its derivatives, as labelled data and as a table."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmet.cli import digits, files, report
from jaxmet.cli.fields import Values
from jaxmet.cli.request import Request
from jaxmet.results.solution import Solution
from jaxmet.special.arrays import Numbers

if TYPE_CHECKING:
    from xarray import Dataset

Variables = Mapping[str, Numbers]  # u, and its derivatives such as du_dlam

_VARIABLES = ("u", "rate", "u_imag", "rate_imag")
_UNSOLVED = "Its own linear solve did not converge."
_NOT_FINITE = {
    "du_dalpha": "Skewed stable noise has no du/dalpha at alpha=1; elsewhere, its own linear "
    "solve did not converge.",
    "du_dlam": "At lam=0 with alpha<=1, du/dlam is infinite.",
    "du_dlam_left": "At lam-left=0 with alpha<=1, du/dlam-left is infinite.",
    "du_ddiffusion": "At diffusion=0 with alpha<=1 or no jumps, du/ddiffusion is infinite or no "
    "grid resolves it. Give a small --diffusion, such as 1e-6, with --method graded.",
}


class Answer(NamedTuple):
    solution: Solution
    at_points: Variables
    on_grid: Variables
    uncertainty: Variables  # at the points
    slopes: Mapping[str, Callable[..., Numbers]]  # each derivative, as a function of position


def _slope(solution: Solution, change: Solution, *points: Numbers) -> Numbers:
    primal = jax.tree.map(jnp.asarray, solution)
    return jax.jvp(lambda own: own(*points), (primal,), (change,))[1]


def _variables(solution: Solution, points: np.ndarray) -> tuple[dict[str, Numbers], ...]:
    """At the points, and on the grid. Files hold real numbers, so imaginary parts go apart."""

    def named(u: Numbers) -> dict[str, Numbers]:
        whole = {"u": u} if solution._rates is None else {"u": u, "rate": solution.rates}
        parts: dict[str, Numbers] = {name: own.real for name, own in whole.items()}
        if jnp.iscomplexobj(u):
            parts |= {f"{name}_imag": own.imag for name, own in whole.items()}
        return parts

    return named(solution(*points.T)), named(solution.u)


def with_gradients(request: Request, values: Values) -> Answer:
    """A parameter moves on all of its axes at once."""
    at_points: dict[str, Numbers] = {}
    on_grid: dict[str, Numbers] = {}
    slopes = {}
    points = request.points

    def moved(name: str, step: Numbers | float) -> tuple[Solution, Variables, Variables]:
        solution = request.solve({**values, name: request.value(name, values) + step})
        here, everywhere = _variables(solution, points)
        return solution, here, everywhere

    for name in request.gradients:
        (solution, *plain), (change, *changes) = jax.jvp(partial(moved, name), (0.0,), (1.0,))
        for found, own, moving in zip((at_points, on_grid), plain, changes):
            found.update({key: own[key] for key in _VARIABLES if key in own})
            found.update({f"d{key}_d{name}": moving[key] for key in _VARIABLES if key in own})
        slopes[f"du_d{name}"] = partial(_slope, solution, change)
    if not request.gradients:
        solution = request.solve(values)
        at_points, on_grid = _variables(solution, points)
    uncertainty = {
        name: digits.uncertainty(solution, name, on_grid[name], own, points, values)
        for name, own in at_points.items()
    }
    return Answer(solution, at_points, on_grid, uncertainty, slopes)


def as_dataset(request: Request, axes: Variables, results: Variables) -> Dataset:
    """A Dataset over the swept axes, time or the mode, and the points."""
    import xarray

    coords: dict[str, object] = dict(axes)
    if request.times is not None:
        coords["time"] = request.times
    if request.given("modes"):
        coords["mode"] = np.arange(request.flags["modes"])
    dims = [*coords, "x" if request.dim == 1 else "point"]
    names = "xyz" if request.dim <= 3 else [f"x{i + 1}" for i in range(request.dim)]
    coords |= {name: (dims[-1], column) for name, column in zip(names, request.points.T)}
    variables = {name: (dims[: np.ndim(own)], np.asarray(own)) for name, own in results.items()}
    return xarray.Dataset(variables, coords)


def show(request: Request, data: Dataset, record: files.Record, uncertainty: Variables) -> None:
    if request.flags["as_json"]:
        report.print_json(data, record)
        return
    header, body = files.rows(data)
    formats = [".1e" if name == "error" else ".15g" for name in header]
    table = [list(map(format, row, formats)) for row in body]
    for name, spread in uncertainty.items():
        for line, value, allowed in zip(table, data[name].values.ravel(), np.ravel(spread)):
            line[header.index(name)] = digits.earned(float(value), float(allowed))
    report.print_table(header, table)


def warn_of_missing_derivatives(results: Variables) -> None:
    for name, values in results.items():
        if name.startswith("du_d") and not np.isfinite(values[np.isfinite(results["u"])]).all():
            cause = _NOT_FINITE.get(name, _UNSOLVED)
            warnings.warn(f"A derivative is not finite. {cause}", RuntimeWarning, stacklevel=1)

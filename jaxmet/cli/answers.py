"""Compute a request's answer with its derivatives, and print it as a table or as JSON."""

from __future__ import annotations

import json
import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import click
import jax
import jax.numpy as jnp
import numpy as np

from jaxmet.cli import digits, files
from jaxmet.cli.fields import ParameterValues
from jaxmet.cli.files import Record
from jaxmet.cli.request import Request
from jaxmet.results.solution import Solution
from jaxmet.tracing.values import Numbers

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
    """Return the derivative of a solution at points, from its tangent `change`."""
    primal = jax.tree.map(jnp.asarray, solution)
    return jax.jvp(lambda sol: sol(*points), (primal,), (change,))[1]


def _variables(solution: Solution, points: np.ndarray) -> tuple[dict[str, Numbers], ...]:
    """Return u and any rates at the points, and on the grid, with imaginary parts apart."""

    def named(u: Numbers) -> dict[str, Numbers]:
        whole = {"u": u} if solution._rates is None else {"u": u, "rate": solution.rates}
        parts: dict[str, Numbers] = {name: array.real for name, array in whole.items()}
        if jnp.iscomplexobj(u):
            parts |= {f"{name}_imag": array.imag for name, array in whole.items()}
        return parts

    return named(solution(*points.T)), named(solution.u)


def with_gradients(request: Request, values: ParameterValues) -> Answer:
    """Solve with the requested derivatives. A parameter moves on all of its axes at once."""
    at_points: dict[str, Numbers] = {}
    on_grid: dict[str, Numbers] = {}
    slopes = {}
    points = request.points

    def moved(name: str, step: Numbers | float) -> tuple[Solution, Variables, Variables]:
        """Solve with one parameter moved by a step, in which `jvp` differentiates."""
        solution = request.solve(values, {name: step})
        here, everywhere = _variables(solution, points)
        return solution, here, everywhere

    for name in request.gradients:
        (solution, *plain), (change, *changes) = jax.jvp(partial(moved, name), (0.0,), (1.0,))
        for found, unmoved, moving in zip((at_points, on_grid), plain, changes):
            found.update({key: unmoved[key] for key in _VARIABLES if key in unmoved})
            found.update({f"d{key}_d{name}": moving[key] for key in _VARIABLES if key in unmoved})
        slopes[f"du_d{name}"] = partial(_slope, solution, change)
    if not request.gradients:
        solution = request.solve(values)
        at_points, on_grid = _variables(solution, points)
    uncertainty = {
        name: digits.uncertainty(solution, name, on_grid[name], array, points, values)
        for name, array in at_points.items()
    }
    return Answer(solution, at_points, on_grid, uncertainty, slopes)


def as_dataset(request: Request, axes: Variables, results: Variables) -> Dataset:
    """Return a Dataset over the swept axes, time or the mode, and the points."""
    import xarray

    coords: dict[str, object] = dict(axes)
    if request.times is not None:
        coords["time"] = request.times
    if request.given("modes"):
        coords["mode"] = np.arange(request.flags["modes"])
    dims = [*coords, "x" if request.dim == 1 else "point"]
    names = "xyz" if request.dim <= 3 else [f"x{i + 1}" for i in range(request.dim)]
    coords |= {name: (dims[-1], column) for name, column in zip(names, request.points.T)}
    variables = {name: (dims[: np.ndim(data)], np.asarray(data)) for name, data in results.items()}
    return xarray.Dataset(variables, coords)


def show(request: Request, data: Dataset, record: files.Record, uncertainty: Variables) -> None:
    """Print JSON, or a table whose numbers are rounded to their uncertainty."""
    if request.flags["as_json"]:
        print_json(data, record)
        return
    header, body = files.rows(data)
    formats = [".1e" if name == "error" else ".15g" for name in header]
    table = [list(map(format, row, formats)) for row in body]
    for name, spread in uncertainty.items():
        for line, value, allowed in zip(table, data[name].values.ravel(), np.ravel(spread)):
            line[header.index(name)] = digits.rounded_to_error(float(value), float(allowed))
    print_table(header, table)


def warn_of_missing_derivatives(results: Variables) -> None:
    """Warn of each derivative that is not finite at a point where the value is."""
    has_value = np.isfinite(np.asarray(results["u"]))
    for name, values in results.items():
        if name.startswith("du_d") and not np.isfinite(np.asarray(values)[has_value]).all():
            cause = _NOT_FINITE.get(name, _UNSOLVED)
            warnings.warn(f"A derivative is not finite. {cause}", RuntimeWarning, stacklevel=1)


def print_table(header: list[str], body: Iterable[list[str]]) -> None:
    lines = [header, *body]
    widths = [max(map(len, column)) for column in zip(*lines)]
    aligned = ("  ".join(map(str.rjust, line, widths)) for line in lines)
    click.echo("\n".join(aligned))


def without_nan(values: np.ndarray | float) -> object:
    """Return numbers for JSON, with None for NaN and infinity."""
    return np.where(np.isfinite(values), values, np.array(None)).tolist()


def print_json(data: Dataset, record: Record) -> None:
    """Print the data and the record, with null for NaN and infinity.

    The order of the keys is part of the format, so "used" and "partial" come last.
    """

    dims = list(next(iter(data.data_vars.values())).dims)
    record = {key: without_nan(x) if isinstance(x, float) else x for key, x in record.items()}
    later = {key: record.pop(key) for key in ("used", "partial") if key in record}
    variables = {str(name): without_nan(data[name].values) for name in data.variables}
    click.echo(json.dumps({**record, "dims": dims, **variables, **later}))

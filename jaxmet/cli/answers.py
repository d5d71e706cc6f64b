"""A request's answer with its derivatives, as labelled data and as a table."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmet.cli import files, report
from jaxmet.cli.request import Request, Values
from jaxmet.results.solution import Solution
from jaxmet.special.arrays import Numbers, magnitude

if TYPE_CHECKING:
    from xarray import Dataset

Variables = Mapping[str, Numbers]  # u, and its derivatives such as du_dlam

_UNSOLVED = "Its own linear solve did not converge."
_NOT_FINITE = {
    "du_dalpha": "Skewed stable noise has no du/dalpha at alpha=1; elsewhere, its own linear "
    "solve did not converge.",
    "du_dlam": "At lam=0 with alpha<=1, du/dlam is infinite.",
    "du_dlam_left": "At lam-left=0 with alpha<=1, du/dlam-left is infinite.",
    "du_ddiffusion": "At diffusion=0 with alpha<=1 or no jumps, du/ddiffusion is infinite or no "
    "grid resolves it. "
    "Give a small --diffusion, such as 1e-6, with --method graded.",
}


class Answer(NamedTuple):
    solution: Solution
    at_points: Variables
    on_grid: Variables


def with_gradients(request: Request, values: Values) -> Answer:
    """A parameter moves on all of its axes at once."""

    def read(solution: Solution) -> tuple[Numbers, Numbers]:
        return solution(*request.points.T), solution.u

    at_points, on_grid = {}, {}
    for name in request.gradients:

        def moved(step: Numbers, name: str = name) -> tuple[tuple[Numbers, Numbers], Solution]:
            solution = request.solve({**values, name: request.value(name, values) + step})
            return read(solution), solution

        u, slope, solution = jax.jvp(moved, (0.0,), (1.0,), has_aux=True)
        at_points["u"], on_grid["u"] = u
        at_points[f"du_d{name}"], on_grid[f"du_d{name}"] = slope
    if not request.gradients:
        solution = request.solve(values)
        at_points["u"], on_grid["u"] = read(solution)
    return Answer(solution, at_points, on_grid)


def as_dataset(request: Request, axes: Variables, results: Variables) -> Dataset:
    """A Dataset over the swept axes, time and the points."""
    import xarray

    coords: dict[str, object] = (
        dict(axes) if request.times is None else {**axes, "time": request.times}
    )
    dims = [*coords, "x" if request.dim == 1 else "point"]
    names = "xyz" if request.dim <= 3 else [f"x{i + 1}" for i in range(request.dim)]
    coords |= {name: (dims[-1], column) for name, column in zip(names, request.points.T)}
    return xarray.Dataset(
        {name: (dims[: np.ndim(v)], np.asarray(v)) for name, v in results.items()}, coords
    )


def show(
    request: Request, data: Dataset, error: Numbers, record: files.Record, sizes: Variables
) -> None:
    if request.flags["as_json"]:
        report.print_json(data, record)
        return
    header, body = files.rows(data)
    table = [
        [f"{value:.1e}" if name == "error" else f"{value:.15g}" for name, value in zip(header, row)]
        for row in body
    ]
    for name, size in sizes.items():
        spread = report.uncertainty(error, size, request.points, request.geometry)
        spread = np.broadcast_to(
            spread if request.times is None else spread[..., None, :], data[name].shape
        )
        for line, value, allowed in zip(table, data[name].values.ravel(), spread.ravel()):
            line[header.index(name)] = report.earned(float(value), float(allowed))
    report.print_table(header, table)


def largest(name: str, on_grid: Numbers, values: Values, error: Numbers) -> Numbers:
    """What `error` is relative to.

    A derivative has no estimate of its own, and is given a digit less.
    """
    size = magnitude(on_grid).max() * (1 if name == "u" else 10)
    if name == "du_ddiffusion":  # at d = 0 its error is that of u to the power α − 1
        without_diffusion = jnp.all(values.get("diffusion", 0.0) == 0)
        size *= jnp.where(
            without_diffusion,
            jnp.maximum(error, 1e-16) ** (jnp.min(values.get("alpha", 2.0)) - 2),
            1,
        )
    return size


def warn_of_missing_derivatives(results: Variables) -> None:
    for name, values in results.items():
        if name.startswith("du_d") and not np.isfinite(values[np.isfinite(results["u"])]).all():
            cause = _NOT_FINITE.get(name, _UNSOLVED)
            warnings.warn(f"A derivative is not finite. {cause}", RuntimeWarning, stacklevel=1)

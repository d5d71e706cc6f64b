"""`jaxmet solve`, `jaxmet sweep` and `jaxmet paper`."""

import warnings
from pathlib import Path
from typing import Any

import click
import jax
import jax.numpy as jnp
import numpy as np

import jaxmet as jm
from jaxmet.cli import files, report
from jaxmet.cli.options import problem_options
from jaxmet.cli.request import Request
from jaxmet.model.domains import Ball
from jaxmet.questions.driver import WARNING_LEVEL

_UNSOLVED = "Its own linear solve did not converge."
_NOT_FINITE = {
    "du_dalpha": "Skewed stable noise has no du/dalpha at alpha=1; elsewhere, its own linear solve did not converge.",
    "du_dlam": "At lam=0 with alpha<=1, du/dlam is infinite.",
    "du_dlam_left": "At lam-left=0 with alpha<=1, du/dlam-left is infinite.",
    "du_ddiffusion": "At diffusion=0 with alpha<=1 or no jumps, du/ddiffusion is infinite or no grid resolves it. "
    "Give a small --diffusion, such as 1e-6, with --method graded.",
}


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(jm.__version__, prog_name="jaxmet")
def jaxmet() -> None:
    """Exit problems of dX = f(X)dt + dL with tempered stable Levy noise L.

    \b
    Examples:
      jaxmet solve --alpha 0.5 --lam 0.01 --drift -x --domain -1,1
      jaxmet sweep --alpha 0.2:1.8:50 --lam 0.1 --plot sweep.png
      jaxmet paper figures
    """


def _paths(flags: dict[str, Any]) -> tuple[Path | None, Path | None]:
    return files.checked_path("--output", flags["output"], files.DATA), files.checked_path(
        "--plot", flags["plot"], files.PICTURES
    )


def _with_gradients(request: Request, values: dict[str, Any], read: Any) -> tuple[jm.Solution, dict[str, Any]]:
    """The solution, and `read` of it with each derivative. A parameter moves on all of its axes at once."""
    results: dict[str, Any] = {}
    for name in request.gradients:

        def moved(step: Any, name: str = name) -> tuple[Any, jm.Solution]:
            solution = request.solve({**values, name: request.value(name, values) + step})
            return read(solution), solution

        results["u"], results[f"du_d{name}"], solution = jax.jvp(moved, (0.0,), (1.0,), has_aux=True)
    if not results:
        solution = request.solve(values)
        results["u"] = read(solution)
    return solution, results


def _at_points(request: Request, axes: dict[str, Any], results: dict[str, Any]) -> Any:
    """A Dataset over the swept axes, time and the points."""
    import xarray

    coords = dict(axes) if request.times is None else {**axes, "time": request.times}
    dims = [*coords, "x" if request.dim == 1 else "point"]
    names = "xyz" if request.dim <= 3 else [f"x{i + 1}" for i in range(request.dim)]
    coords |= {name: (dims[-1], column) for name, column in zip(names, request.points.T)}
    return xarray.Dataset({name: (dims[: np.ndim(v)], np.asarray(v)) for name, v in results.items()}, coords)


def _print(request: Request, data: Any, error: Any, record: dict[str, Any], largest: dict[str, Any]) -> None:
    if request.flags["as_json"]:
        report.print_json(data, record)
        return
    header, body = files.rows(data)
    table = [
        [f"{value:.1e}" if name == "error" else f"{value:.15g}" for name, value in zip(header, row)] for row in body
    ]
    for name, size in largest.items():
        spread = report.uncertainty(error, size, request.points, request.bounds, isinstance(request.domain, Ball))
        spread = np.broadcast_to(spread if request.times is None else spread[..., None, :], data[name].shape)
        for line, value, allowed in zip(table, data[name].values.ravel(), spread.ravel()):
            line[header.index(name)] = report.earned(float(value), float(allowed))
    report.print_table(header, table)


def _largest(name: str, on_grid: Any, values: dict[str, Any], error: Any) -> Any:
    """What `error` is relative to. A derivative has no estimate of its own, and is given a digit less."""
    size = abs(on_grid).max() * (1 if name == "u" else 10)
    if name == "du_ddiffusion":  # at d = 0 its error is that of u to the power α − 1
        without_diffusion = jnp.all(values.get("diffusion", 0.0) == 0)
        size *= jnp.where(without_diffusion, jnp.maximum(error, 1e-16) ** (jnp.min(values["alpha"]) - 2), 1)
    return size


def _warn_of_missing_derivatives(results: dict[str, Any]) -> None:
    for name, values in results.items():
        if name.startswith("du_d") and not np.isfinite(values[np.isfinite(results["u"])]).all():
            cause = _NOT_FINITE.get(name, _UNSOLVED)
            warnings.warn(f"A derivative is not finite. {cause}", RuntimeWarning, stacklevel=1)


@jaxmet.command()
@problem_options
@click.option("--tol", type=float, help="Refine until the estimated relative error is below this.")
def solve(**flags: Any) -> None:
    """Solve one problem: by default, for the mean exit time u.

    The table shows the digits that the error estimate supports. --output holds the whole grid.

    \b
    Examples:
      jaxmet solve --alpha 0.5 --lam 0.01 --drift -x --points 0,0.5 --tol 1e-8
      jaxmet solve --alpha 1.5 --lam 0.1 --escape 1,inf --gradient lam --json
      jaxmet solve --alpha 1.5 --domain '-1,1;-1,1' --drift '-x-3y, 3x-y' --plot u.png
      jaxmet solve --alpha 1.2 --ball 1 --dim 3 --drift -r --survival 0:2:5
    """
    request, (output, plot) = Request(flags), _paths(flags)
    points = request.points.T
    solution, results = _with_gradients(request, request.parameters, lambda sol: (sol(*points), sol.u))
    error = float(solution.error)
    record = {**request.record(), "quantity": solution._name, "error": error, "used": request.used(solution)}
    _warn_of_missing_derivatives({name: np.asarray(on_grid) for name, (_, on_grid) in results.items()})
    if output:
        grid = solution.to_xarray()
        data = grid.coords.to_dataset().assign({name: (grid.dims, np.asarray(u)) for name, (_, u) in results.items()})
        files.write_data(output, data, record)
    if plot:
        files.write_picture(plot, lambda figure: solution.plot(figure.subplots()), record)
    data = _at_points(request, {}, {name: values for name, (values, _) in results.items()})
    largest = {name: _largest(name, np.asarray(u), request.parameters, error) for name, (_, u) in results.items()}
    _print(request, data, error, record, largest)
    if not flags["as_json"]:
        click.echo(f"u: {solution._name}; estimated relative error {error:.1e}")


def _draw_sweep(figure: Any, data: Any, quantity: str) -> None:
    names = [name for name in data.data_vars if name != "error"]
    for dim in data.indexes:
        data = data.drop_duplicates(dim).sortby(dim)
    figure.set_size_inches(5.2 * len(names), 4)
    for ax, name in zip(np.atleast_1d(figure.subplots(1, len(names))), names):
        values = data[name].assign_attrs(long_name=quantity if name == "u" else name.replace("_", "/", 1))
        values = values.isel({dim: 0 for dim in values.dims[1:] if values.sizes[dim] == 1})
        if values.ndim == 2 and min(values.shape) <= 8:
            values.plot.line(ax=ax, hue=min(values.dims[::-1], key=values.sizes.get))
        else:
            values.plot(ax=ax)


@jaxmet.command()
@problem_options
def sweep(**flags: Any) -> None:
    """Solve over a grid of parameters.

    Any of --alpha, --lam, --kappa, --beta, --lam-left, --scale and --diffusion may be a range start:stop:count or
    start:stop:count:log. Where commas cannot mean one value an axis, they list the values to sweep.

    \b
    Examples:
      jaxmet sweep --alpha 0.2:1.8:50 --lam 0,0.1,1 --drift -x --plot sweep.png
      jaxmet sweep --alpha 1.5 --lam 0.01:10:30:log --gradient lam --method graded --output sweep.nc
    """
    request, (output, plot) = Request(flags), _paths(flags)
    per_axis = request.dim > 1 and request.noise_kind != "isotropic"
    axes: dict[str, Any] = {
        name: values
        for name, values in request.parameters.items()
        if ":" in (flags[name] or "")
        or (len(values) > 1 and request.given(name) and (name == "diffusion" or not per_axis))
    }
    if not axes:
        raise ValueError("Nothing to sweep. Give a range, such as --alpha 0.2:1.8:50, or use jaxmet solve.")
    lengths = [*map(len, axes.values()), len(request.points), 1 if request.times is None else len(request.times)]
    if plot and sum(length > 1 for length in lengths) > 2:
        raise ValueError("--plot can show two of the swept parameters, points and times at most. Use --output.")
    about: dict[str, Any] = {}

    def at(**point: Any) -> dict[str, Any]:
        values = {**request.parameters, **point}
        solution, results = _with_gradients(request, values, lambda sol: (sol(*request.points.T), sol.u))
        about.update(quantity=solution._name, used=request.used(solution))
        sizes = {f"size {name}": _largest(name, u, values, solution.error) for name, (_, u) in results.items()}
        return {**{name: v for name, (v, _) in results.items()}, "error": solution.error, **sizes}

    dataset = jm.sweep(at, **axes)
    swept = {name: array.values for name, array in dataset.items()}
    partial = dataset.attrs.get("partial")
    if partial:
        about["partial"] = partial
        output, plot = (path and files.partial_path(path) for path in (output, plot))
    elif np.isnan(swept["u"]).all():  # a plain call names the cause
        request.solve({**request.parameters, **{name: values[0] for name, values in axes.items()}})
    largest = {name[5:]: swept.pop(name) for name in list(swept) if name.startswith("size ")}
    if rough := (swept["error"] > WARNING_LEVEL).sum():
        warnings.warn(f"{rough} points have an estimated error above {WARNING_LEVEL}. Raise --n.", stacklevel=1)
    _warn_of_missing_derivatives(swept)
    data, record = _at_points(request, axes, swept), {**request.record(), **about}
    if output:
        files.write_data(output, data, record)
    if plot:
        files.write_picture(plot, lambda figure: _draw_sweep(figure, data, about["quantity"]), record)
    if flags["as_json"] or not (output or plot):
        _print(request, data, swept["error"], record, largest)
    if partial:
        written = " and ".join(str(path) for path in (output, plot) if path)
        raise click.Abort(f"interrupted. The finished points are in {written}." if written else "interrupted")


@jaxmet.command()
@click.argument("directory", metavar="DIR", type=click.Path(file_okay=False, path_type=Path))
def paper(directory: Path) -> None:
    """Redraw the six figures of Zhang, Wang and Duan into DIR, and test each of their claims.

    \b
    Example:
      jaxmet paper figures
    """
    from jaxmet.paper.experiments import EXPERIMENTS

    directory.mkdir(parents=True, exist_ok=True)
    paths = [directory / f"figure{number + 1}.png" for number in range(len(EXPERIMENTS))]
    for path in paths:
        files.checked_path("DIR", path, files.PICTURES)
    for path, experiment in zip(paths, EXPERIMENTS):
        click.echo(f"{path}: {experiment.__doc__}")
        record = {"jaxmet_version": jm.__version__, "experiment": experiment.__doc__}
        for claim in files.write_picture(path, experiment, record):
            click.echo(f"  {claim}")

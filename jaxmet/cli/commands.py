"""`jaxmet solve`, `jaxmet sweep` and `jaxmet paper`."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import click
import numpy as np

import jaxmet as jm
from jaxmet.cli import answers, files
from jaxmet.cli.options import problem_options
from jaxmet.cli.request import Flags, Request
from jaxmet.solver.answer import WARNING_LEVEL
from jaxmet.special.arrays import Numbers

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from xarray import Dataset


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


def _paths(flags: Flags) -> tuple[Path | None, Path | None]:
    output = files.checked_path("--output", flags["output"], files.DATA)
    return output, files.checked_path("--plot", flags["plot"], files.PICTURES)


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
    request = Request(flags)
    output, plot = _paths(flags)
    solution, at_points, on_nodes = answers.with_gradients(request, request.parameters)
    on_grid = {name: np.asarray(values) for name, values in on_nodes.items()}
    error, quantity = np.asarray(solution.error), solution._labels.name
    record = request.record() | {
        "quantity": quantity,
        "error": float(error),
        "used": request.used(solution),
    }
    answers.warn_of_missing_derivatives(on_grid)
    if output:
        grid = solution.to_xarray()
        variables = {name: (grid.dims, values) for name, values in on_grid.items()}
        files.write_data(output, grid.coords.to_dataset().assign(variables), record)
    if plot:
        files.write_picture(plot, lambda figure: solution.plot(figure.subplots()), record)
    sizes = {
        name: answers.largest(name, u, request.parameters, error) for name, u in on_grid.items()
    }
    answers.show(request, answers.as_dataset(request, {}, at_points), error, record, sizes)
    if not flags["as_json"]:
        click.echo(f"u: {quantity}; estimated relative error {error:.1e}")


def _draw_sweep(figure: Figure, data: Dataset, quantity: str) -> None:
    names = [str(name) for name in data.data_vars if name != "error"]
    for dim in data.indexes:
        data = data.drop_duplicates(dim).sortby(dim)
    figure.set_size_inches(5.2 * len(names), 4)
    for ax, name in zip(np.atleast_1d(figure.subplots(1, len(names))), names):
        values = data[name].assign_attrs(
            long_name=quantity if name == "u" else name.replace("_", "/", 1)
        )
        values = values.isel({dim: 0 for dim in values.dims[1:] if values.sizes[dim] == 1})
        if values.ndim == 2 and min(values.shape) <= 8:
            values.plot.line(ax=ax, hue=min(values.dims[::-1], key=values.sizes.__getitem__))
        else:
            values.plot(ax=ax)


@jaxmet.command()
@problem_options
def sweep(**flags: Any) -> None:
    """Solve over a grid of parameters.

    Any of --alpha, --lam, --kappa, --beta, --lam-left, --scale and --diffusion may be a range
    start:stop:count or start:stop:count:log. Where commas cannot mean one value an axis, they list
    the values to sweep.

    \b
    Examples:
      jaxmet sweep --alpha 0.2:1.8:50 --lam 0,0.1,1 --drift -x --plot sweep.png
      jaxmet sweep --alpha 1.5 --lam 0.01:10:30:log --gradient lam --method graded --output sweep.nc
    """
    request = Request(flags)
    output, plot = _paths(flags)
    per_axis = request.noise_kind != "isotropic" and request.dim > 1
    axes: Flags = {
        name: values
        for name, values in request.parameters.items()
        if ":" in (flags[name] or "")
        or (len(values) > 1 and request.given(name) and (name == "diffusion" or not per_axis))
    }
    if not axes:
        raise ValueError(
            "Nothing to sweep. Give a range, such as --alpha 0.2:1.8:50, or use jaxmet solve."
        )
    lengths = [
        *map(len, axes.values()),
        len(request.points),
        1 if request.times is None else len(request.times),
    ]
    if plot and sum(length > 1 for length in lengths) > 2:
        raise ValueError(
            "--plot can show two of the swept parameters, points and times at most. Use --output."
        )
    about: files.Record = {}

    def at(**point: Numbers) -> dict[str, Numbers]:
        values = {**request.parameters, **point}
        solution, at_points, on_grid = answers.with_gradients(request, values)
        about.update(quantity=solution._labels.name, used=request.used(solution))
        sizes = {
            f"size {name}": answers.largest(name, u, values, solution.error)
            for name, u in on_grid.items()
        }
        return {**at_points, "error": solution.error, **sizes}

    dataset = jm.sweep(at, **axes)
    swept = {str(name): array.values for name, array in cast("Dataset", dataset).items()}
    partial = dataset.attrs.get("partial")
    if partial:
        about["partial"] = partial
        output, plot = (path and files.partial_path(path) for path in (output, plot))
    elif np.isnan(swept["u"]).all():  # a plain call names the cause
        request.solve({**request.parameters, **{name: values[0] for name, values in axes.items()}})
    largest = {name[5:]: swept.pop(name) for name in list(swept) if name.startswith("size ")}
    if rough := (swept["error"] > WARNING_LEVEL).sum():
        warnings.warn(
            f"{rough} points have an estimated error above {WARNING_LEVEL}. Raise --n.",
            stacklevel=1,
        )
    answers.warn_of_missing_derivatives(swept)
    data, record = answers.as_dataset(request, axes, swept), {**request.record(), **about}
    if output:
        files.write_data(output, data, record)
    if plot:
        files.write_picture(
            plot, lambda figure: _draw_sweep(figure, data, str(about["quantity"])), record
        )
    if flags["as_json"] or not (output or plot):
        answers.show(request, data, swept["error"], record, largest)
    if partial:
        written = " and ".join(str(path) for path in (output, plot) if path)
        raise click.Abort(
            f"interrupted. The finished points are in {written}." if written else "interrupted"
        )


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
        about = " ".join(str(experiment.__doc__).split())
        click.echo(f"{path}: {about}")
        record: files.Record = {"jaxmet_version": jm.__version__, "experiment": about}
        for claim in files.write_picture(path, experiment, record):
            click.echo(f"  {claim}")

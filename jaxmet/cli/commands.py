"""Define `jaxmet`, with `jaxmet solve` and `jaxmet sweep`."""

from __future__ import annotations

import functools
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import click
import numpy as np

import jaxmet as jm
from jaxmet.cli import answers, drawing, files, records
from jaxmet.cli.fit import fit
from jaxmet.cli.formula import numbers
from jaxmet.cli.options import PARAMETERS, Flags, problem_options
from jaxmet.cli.paper import paper
from jaxmet.cli.request import Request
from jaxmet.results.styles import Style
from jaxmet.tracing.values import Numbers

if TYPE_CHECKING:
    from xarray import Dataset

_SPREAD = "uncertainty of "


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(jm.__version__, prog_name="jaxmet")
def jaxmet() -> None:
    """Exit problems of dX = f(X)dt + dL with tempered stable Levy noise L.

    \b
    Examples:
      jaxmet solve --alpha 0.5 --lam 0.01 --drift -x --domain -1,1
      jaxmet sweep --alpha 0.2:2:46 --normalization stable --tol 1e-6 --plot sweep.png
      jaxmet fit trials.csv --time rt --alpha 1.5 --drift v --start 0 --param v=-5:5
      jaxmet paper figures
    """


def _style(flags: Flags) -> Style:
    """Return the contour levels of --levels: a count if that is one whole number, else a list."""
    if flags["levels"] is None:
        return {}
    levels = numbers("--levels", flags["levels"])
    is_count = len(levels) == 1 and levels[0].is_integer() and 0 <= levels[0] <= 100
    return {"levels": int(levels[0]) if is_count else levels}


@jaxmet.command()
@problem_options
@click.option("--only-points", is_flag=True, help="Write just the --points to --output.")
def solve(**flags: Any) -> None:
    """Solve one problem: by default, for the mean exit time u.

    The table shows the digits that the error estimate supports. --output holds the whole grid,
    or with --only-points the table's points.

    \b
    Examples:
      jaxmet solve --alpha 0.5 --lam 0.01 --drift -x --points 0,0.5 --tol 1e-8
      jaxmet solve --alpha 1.5 --lam 0.1 --escape 1,inf --gradient lam --json
      jaxmet solve --alpha 1.5 --drift 'x - x^3' --domain 0,inf --plot u.png
      jaxmet solve --alpha 1.5 --domain '-1,1;-1,1' --drift '-x-3y, 3x-y' --plot u.png
      jaxmet solve --alpha 1.2 --ball 1 --dim 3 --drift -r --survival 0:2:5
      jaxmet solve --alpha 1.5 --drift 'x - x^3' --domain -2,2 --density -1 --times 0.1:4:40
      jaxmet solve --alpha 1.5 --lam 0.1 --drift -x --modes 3 --gradient lam
    """
    request = Request(flags)
    output, plot = files.checked_paths(flags["output"], flags["plot"])
    style = _style(flags)
    if flags["only_points"] and not output:
        raise ValueError("--only-points goes with --output.")
    answer = answers.with_gradients(request, request.parameters)
    on_grid = {name: np.asarray(values) for name, values in answer.on_grid.items()}
    error, quantity = float(answer.solution.error), answer.solution._labels.name
    used = records.as_used(request, answer.solution)
    record = records.as_given(request) | {"quantity": quantity, "error": error, "used": used}
    answers.warn_of_missing_derivatives(on_grid)
    data = answers.as_dataset(request, {}, answer.at_points)
    if output and flags["only_points"]:
        files.write_data(output, data, record)
    elif output:
        grid = answer.solution.to_xarray()
        grid = grid.drop_vars("rate", errors="ignore")
        variables = {name: (grid.dims[: values.ndim], values) for name, values in on_grid.items()}
        files.write_data(output, grid.coords.to_dataset().assign(variables), record)
    if plot:
        draw = functools.partial(drawing.draw_solution, answer=answer, style=style)
        files.write_picture(plot, draw, record)
    answers.show(request, data, record, answer.uncertainty)
    if not flags["as_json"]:
        click.echo(f"u: {quantity}; estimated relative error {error:.1e}")


def _swept_axes(request: Request, plot: Path | None) -> Flags:
    """Return the values of each parameter that is swept."""
    per_axis = request.noise_kind != "isotropic" and request.dim > 1

    def is_swept(name: str, values: np.ndarray) -> bool:
        """Tell whether a flag is a range, or a list that cannot mean one value per axis."""
        one_an_axis = per_axis and name in PARAMETERS and name != "diffusion"
        return ":" in request.text(name) or (len(values) > 1 and not one_an_axis)

    axes = {name: values for name, values in request.parameters.items() if is_swept(name, values)}
    if not axes:
        raise ValueError(
            "Nothing to sweep. Give a range, such as --lam 0:2:50, or use jaxmet solve."
        )
    lists = *axes.values(), request.points, () if request.times is None else request.times
    if request.given("modes"):  # the picture shows their rates
        lists = *axes.values(), np.arange(request.flags["modes"])
    if plot and sum(len(values) > 1 for values in lists) > 2:
        raise ValueError(
            "--plot can show two of the swept parameters, points and times at most. Use --output."
        )
    return axes


@jaxmet.command()
@problem_options
def sweep(**flags: Any) -> None:
    """Solve over a grid of parameters.

    Any of --alpha, --lam, --kappa, --beta, --lam-left, --scale, --diffusion, --param, --ball and
    the ends of --domain may be a range start:stop:count or start:stop:count:log. Where commas
    cannot mean one value per axis, they list the values to sweep. With --tol each point is checked.

    Across alpha=1 use --normalization stable: the default's constant is zero there, which draws a
    peak that is not the system's.

    \b
    Examples:
      jaxmet sweep --alpha 0.2:2:46 --normalization stable --lam 0,0.1,1 --tol 1e-8 --plot u.png
      jaxmet sweep --alpha 1.5 --lam 0.01:10:30:log --gradient lam --tol 1e-8 --output sweep.nc
      jaxmet sweep --alpha 1.5 --drift 'a*x - x^3' --param a=0.5:2:16 --gradient a --tol 1e-6
      jaxmet sweep --alpha 1.5 --domain -L,L --param L=0.1:10:20:log --plot size.png
    """
    request = Request(flags)
    output, plot = files.checked_paths(flags["output"], flags["plot"])
    axes, style = _swept_axes(request, plot), _style(flags)
    about: files.Record = {}

    def at(**point: Numbers) -> dict[str, Numbers]:
        """Return one point's answers, with the uncertainty of each."""
        answer = answers.with_gradients(request, {**request.parameters, **point})
        if not about:  # at the first try
            used = records.as_used(request, answer.solution)
            about.update(quantity=answer.solution._labels.name, used=used)
        spreads = {_SPREAD + name: spread for name, spread in answer.uncertainty.items()}
        return {**answer.at_points, "error": answer.solution.error, **spreads}

    dataset = jm.sweep(at, **axes)
    swept = {str(name): array.values for name, array in cast("Dataset", dataset).items()}
    partial = dataset.attrs.get("partial")
    if partial:
        about["partial"] = partial
        output, plot = (path and files.partial_path(path) for path in (output, plot))
    elif np.isnan(swept["u"]).all():  # a plain call names the cause
        request.solve({**request.parameters, **{name: values[0] for name, values in axes.items()}})
    spreads = [name for name in swept if name.startswith(_SPREAD)]
    uncertainty = {name.removeprefix(_SPREAD): swept.pop(name) for name in spreads}
    answers.warn_of_missing_derivatives(swept)
    data, record = answers.as_dataset(request, axes, swept), records.as_given(request) | about
    if output:
        files.write_data(output, data, record)
    if plot:
        logarithmic = [name for name in axes if request.text(name).endswith(":log")]
        options = str(about["quantity"]), logarithmic, style
        files.write_picture(plot, lambda figure: drawing.draw_sweep(figure, data, *options), record)
    if flags["as_json"] or not (output or plot):
        answers.show(request, data, record, uncertainty)
    if partial:
        written = " and ".join(str(path) for path in (output, plot) if path)
        where = f". The finished points are in {written}." if written else ""
        raise click.Abort(f"interrupted{where}")


jaxmet.add_command(fit)
jaxmet.add_command(paper)

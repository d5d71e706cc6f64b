"""Define `jaxmet fit`."""

from __future__ import annotations

import json
import re
from pathlib import Path
from typing import Any

import click
import numpy as np

import jaxmet as jm
from jaxmet.cli import files, records
from jaxmet.cli.answers import without_nan
from jaxmet.cli.columns import Variables, censoring, sides
from jaxmet.cli.options import Flags, model_options
from jaxmet.cli.passages import PassageModel, with_parameters
from jaxmet.cli.request import Request
from jaxmet.cli.tables import Table, read_table
from jaxmet.fitting.result import Fit
from jaxmet.inputs.checks import warn

_TIME, _UPPER, _CENSORED = " {}", "--upper", "--censored"  # columns that no formula can name
_IN_UNITS = re.compile(r"(.+?)\s*/\s*([1-9]\d*(?:e\d+)?)")


def _lines(table: Table, chosen: np.ndarray) -> str:
    lines = list(map(str, table.cells.index[chosen][:6]))
    return f"line{'s' * (len(lines) > 1)} {', '.join(lines[:5])}{', …' * (len(lines) > 5)}"


def _trials(flags: Flags, model: PassageModel, time: str, unit: float) -> tuple[dict, int]:
    """Return the columns of the usable rows, and how many others there are. Those are reported."""
    table, is_undecided = model.variables.selected(flags["where"])
    times = table.numbers(time) / unit
    data = {name: model.variables.values(name, table) for name in model.columns}
    data[_CENSORED] = (
        censoring(table, flags["censored"]) if flags["censored"] else 0.0 * is_undecided
    )
    is_timed = np.isfinite(times) & (times > 0)
    lacks_value = is_timed & (is_undecided | ~np.isfinite(list(data.values())).all(0))
    for is_bad, what in (
        (~is_timed, "a missing or non-positive time"),
        (lacks_value, "a missing value"),
    ):
        if count := np.count_nonzero(is_bad):
            warn(f"Left out {count} of {len(times)} rows with {what}: {_lines(table, is_bad)}.")
    kept = is_timed & ~lacks_value
    if not kept.any():
        raise ValueError(f"{table.path} has no usable row with a time in the column {time!r}.")
    data = {
        name: column[kept] for name, column in (data | {_TIME.format(flags["time"]): times}).items()
    }
    if flags["upper"]:
        table, is_censored = table.rows(kept), data[_CENSORED] == 1
        data[_UPPER] = sides(model.variables.table, table, flags["upper"], is_censored)
        if count := np.count_nonzero(is_open := np.isnan(data[_UPPER]) & ~is_censored):
            warn(f"{count} rows have no side, and count for either: {_lines(table, is_open)}.")
    return data, int(np.count_nonzero(~kept))


def _write(path: Path, found: Fit, record: files.Record) -> None:
    """Write one row for each parameter: its value, its standard error and its covariances."""
    import xarray

    names = list(found.values)
    if path.suffix.lower() == ".csv":
        header = "parameter", "value", "stderr", *(f"covariance_{name}" for name in names)
        numbers = np.column_stack(
            [[*found.values.values()], [*found.stderr.values()], found.covariance]
        )
        files.write_table(
            path, header, ([x, *row] for x, row in zip(names, numbers.tolist())), record
        )
        return
    variables = {
        "value": ("parameter", list(found.values.values())),
        "stderr": ("parameter", list(found.stderr.values())),
        "covariance": (("parameter", "other"), found.covariance),
    }
    files.write_data(path, xarray.Dataset(variables, {"parameter": names, "other": names}), record)


@click.command()
@click.argument("file")
@click.option(
    "--time",
    metavar="COLUMN",
    required=True,
    help="The column of the times; rt/1000 turns milliseconds into seconds.",
)
@click.option(
    "--upper",
    metavar="COLUMN[=VALUE]",
    help="Which trials left by the right end: 0/1, ±1, true/false, or those with this value.",
)
@click.option("--censored", metavar="COLUMN[=VALUE]", help="Which were still inside at their time.")
@click.option(
    "--where",
    metavar="CONDITION",
    multiple=True,
    help="Keep the rows where this holds, as in 'monkey == 1 & rt > 0.1'. Repeatable.",
)
@click.option("--start", metavar="F", required=True, help="A point, or a density in x.")
@click.option("--delay", metavar="F", help="The time added to each exit time.  [default: 0]")
@click.option("--outliers", metavar="F", help="The share of evenly spread trials.  [default: 0]")
@click.option(
    "--param",
    metavar="NAME=LOW:HIGH",
    multiple=True,
    help="A parameter to fit; or NAME=LOW:GUESS:HIGH, or NAME=VALUE to hold it fixed. Repeatable.",
)
@model_options
def fit(**flags: Any) -> None:
    """Fit a model to the exit times in a CSV file, by maximum likelihood.

    Every number and formula of the model may name parameters and columns. A column's name is
    written in any letter case, with _ for a space. Its text is tested as in (stim == LL).

    \b
    Example:
      jaxmet fit trials.csv --time rt --upper correct --noise stable --scale 0.7 --alpha 1:2 \\
        --drift 'v*coh' --domain -a,a --start 0 --delay t0 --outliers 0.02 \\
        --param v=0:20 --param a=0.3:3 --param t0=0:0.4 --plot fit.png
    """
    path = Path(flags["file"]).expanduser()
    output, plot = files.checked_paths(flags["output"], flags["plot"])
    if output and output.exists() and path.exists() and output.samefile(path):
        raise ValueError(f"--output {flags['output']!r} is the file of the data. Choose another.")
    completed, parameters = with_parameters(flags)
    in_units = _IN_UNITS.fullmatch(flags["time"])
    time, unit = (in_units[1], float(in_units[2])) if in_units else (flags["time"], 1.0)
    model = PassageModel(completed, parameters, Variables(read_table(path, time), parameters))
    data, dropped = _trials(flags, model, time, unit)
    found = jm.fit(
        model,
        data,
        model.free,
        time=_TIME.format(flags["time"]),
        upper=_UPPER if flags["upper"] else None,
        censored=_CENSORED,
        method=model.request.method,
    )
    figures = {"log_likelihood": found.log_likelihood, "aic": found.aic, "bic": found.bic}
    record = (
        records.as_given(Request(flags)) | figures | {"trials": found.trials, "dropped": dropped}
    )
    names = {"at_bound": found.at_bound, "undetermined": found.undetermined}
    in_files = (
        record | {"converged": int(found.converged)} | {k: " ".join(v) for k, v in names.items()}
    )
    if flags["as_json"]:
        stderr = {name: without_nan(error) for name, error in found.stderr.items()}
        answer = {
            "values": found.values,
            "stderr": stderr,
            "covariance": without_nan(found.covariance),
        }
        click.echo(json.dumps(record | answer | {"converged": found.converged} | names))
    else:
        click.echo(found)
    if output:
        _write(output, found, in_files)
    if plot:
        files.write_picture(plot, found.plot, in_files)

"""Define `jaxmet fit`."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import click
import numpy as np

import jaxmet as jm
from jaxmet.cli import files, records
from jaxmet.cli.answers import without_nan
from jaxmet.cli.columns import Column, Variables, time_names
from jaxmet.cli.options import Flags, model_options
from jaxmet.cli.passages import PassageModel, with_parameters
from jaxmet.cli.request import Request
from jaxmet.cli.tables import Table, read_table, some_lines
from jaxmet.fitting.result import Fit
from jaxmet.inputs.checks import warn

_TIME, _UPPER, _CENSORED = " {}", "--upper", "--censored"  # columns that no formula can name


def _lines(table: Table, chosen: np.ndarray) -> str:
    return some_lines(table.cells.index[chosen])


def _selected(table: Table, conditions: dict[str, Column]) -> tuple[Table, np.ndarray]:
    """Return the rows that meet the conditions, and which of them lack a value to tell by."""
    is_undecided = np.zeros(len(table.cells), bool)
    for text, condition in conditions.items():
        holds = condition(table)
        kept = holds != 0
        table, is_undecided = table.rows(kept), (is_undecided | np.isnan(holds))[kept]
        if not kept.any():
            raise ValueError(f"No row of {table.path} meets --where {text!r}.")
    return table, is_undecided


def _trials(flags: Flags, model: PassageModel) -> tuple[dict, int]:
    """Return the columns of the usable rows, and how many others there are. Those are reported."""
    variables = model.variables
    conditions = {text: variables.column("--where", text) for text in flags["where"]}
    time = variables.times(flags["time"])
    censoring = flags["censored"] and variables.censoring(flags["censored"])
    sides = flags["upper"] and variables.sides(flags["upper"])
    columns = model.columns
    table, is_undecided = _selected(variables.table, conditions)
    times = time(table)
    data = {name: variables.values(name, table) for name in columns}
    data[_CENSORED] = censoring(table) if censoring else np.zeros(len(times))
    is_timed = np.isfinite(times) & (times > 0)
    lacks_value = is_timed & (is_undecided | ~np.isfinite(np.array([*data.values()])).all(0))
    reasons = {"a missing or non-positive time": ~is_timed, "a missing value": lacks_value}
    for reason, is_bad in reasons.items():
        if count := np.count_nonzero(is_bad):
            warn(f"Left out {count} of {len(times)} rows with {reason}: {_lines(table, is_bad)}.")
    kept = is_timed & ~lacks_value
    if not kept.any():
        raise ValueError(f"{table.path} has no usable row with a time in {flags['time']!r}.")
    data[_TIME.format(flags["time"])] = times
    data = {name: column[kept] for name, column in data.items()}
    if sides:
        table, has_left = table.rows(kept), data[_CENSORED] == 0
        data[_UPPER] = np.full(len(has_left), np.nan)
        data[_UPPER][has_left] = sides(table.rows(has_left))
        if count := np.count_nonzero(is_open := np.isnan(data[_UPPER]) & has_left):
            warn(f"{count} rows have no side, and count for either: {_lines(table, is_open)}.")
    return data, int(np.count_nonzero(~kept))


def _as_json(found: Fit, record: files.Record) -> str:
    errors = {name: without_nan(error) for name, error in found.stderr.items()}
    covariance = without_nan(found.covariance)
    return json.dumps(record | {"values": found.values, "stderr": errors, "covariance": covariance})


def _write(path: Path, found: Fit, record: files.Record) -> None:
    """Write one row for each parameter: its value, its standard error and its covariances."""
    import xarray

    names, values, errors = [*found.values], [*found.values.values()], [*found.stderr.values()]
    if path.suffix.lower() == ".csv":
        header = "parameter", "value", "stderr", *(f"covariance_{name}" for name in names)
        files.write_table(
            path, header, zip(names, values, errors, *found.covariance.tolist()), record
        )
        return
    variables = {
        "value": ("parameter", values),
        "stderr": ("parameter", errors),
        "covariance": (("parameter", "other"), found.covariance),
    }
    files.write_data(path, xarray.Dataset(variables, {"parameter": names, "other": names}), record)


@click.command()
@click.argument("file")
@click.option(
    "--time",
    metavar="COLUMN",
    required=True,
    help="The column of the times, or a formula: abs(rt), or rt/1000 for milliseconds.",
)
@click.option(
    "--upper",
    metavar="COLUMN[=VALUE]",
    help="Which trials left by the right end: 0/1, ±1, true/false, those with this value, or "
    "those where a condition such as 'rt > 0' or 'key == target' holds.",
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
    table = read_table(path, time_names(flags["time"]))
    model = PassageModel(completed, parameters, Variables(table, parameters))
    data, dropped = _trials(flags, model)
    found = jm.fit(
        model,
        data,
        model.free,
        time=_TIME.format(flags["time"]),
        upper=_UPPER if flags["upper"] else None,
        censored=_CENSORED,
        method=model.request.method,
    )
    record = records.as_given(Request(flags))
    record |= {name: getattr(found, name) for name in ("log_likelihood", "aic", "bic", "trials")}
    record |= {"dropped": dropped, "converged": found.converged}
    named = {"at_bound": found.at_bound, "undetermined": found.undetermined}
    click.echo(_as_json(found, record | named) if flags["as_json"] else found)
    # A file's record holds only numbers and text.
    record |= {key: " ".join(names) for key, names in named.items()}
    record["converged"] = int(found.converged)
    if output:
        _write(output, found, record)
    if plot:
        files.write_picture(plot, found.plot, record)

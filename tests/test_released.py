"""What has been released keeps working: names, argument orders, flags, and the layout of each kind
of file.
"""

import csv
import inspect
import json
from pathlib import Path

import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose
from support import rare

import jaxmet as jm
from jaxmet.cli import run
from jaxmet.cli.commands import jaxmet as command_line

FOLDER = Path(__file__).parent / "data" / "released"
RELEASED = json.loads((FOLDER / "interface.json").read_text(encoding="utf-8"))
CALLABLES = [(jm, *item) for item in RELEASED["signatures"].items()]
CALLABLES += [(jm.Solution, *item) for item in RELEASED["methods"].items()]


@pytest.mark.parametrize(
    ("owner", "name", "released"), CALLABLES, ids=[row[1] for row in CALLABLES]
)
def test_arguments_keep_their_names_order_and_defaults(owner, name, released):
    parameters = inspect.signature(getattr(owner, name)).parameters.values()
    now = [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters
    ]
    assert [row for row in now if row in released] == released
    assert all(
        kind == "KEYWORD_ONLY" and default
        for _, kind, default in (row for row in now if row not in released)
    )


def test_results_keep_their_attributes():
    from jaxmet.simulation.paths import Simulation

    assert list(inspect.signature(jm.Solution).parameters)[:5] == [
        "x",
        "u",
        "converged",
        "residual",
        "error",
    ]
    assert list(inspect.signature(Simulation).parameters)[:5] == [
        "times",
        "positions",
        "mean",
        "stderr",
        "unfinished",
    ]


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_flags_keep_their_spellings_and_choices(command):
    now = {
        spelling: option
        for option in command_line.commands[command].params
        for spelling in option.opts
    }
    for spelling, released in RELEASED["flags"][command].items():
        option = now[spelling]
        assert (bool(getattr(option, "is_flag", False)), option.multiple) == (
            released["switch"],
            released["repeats"],
        )
        for choice in released["choices"]:
            assert option.type.convert(choice, option, None) == choice


def read_csv(path):
    lines = path.read_text(encoding="utf-8").splitlines()
    record = dict(line[2:].split(": ", 1) for line in lines if line.startswith("#"))
    header, *body = csv.reader(lines[len(record) :])
    return record, dict(zip(header, np.array(body, float).T))


def assert_extends(now, released):
    assert list(now)[: len(released)] == list(released)


def assert_same_numbers(name, now, released):
    """These grids are coarse, so a change of scheme may move the values within their error."""
    assert np.shape(now) == np.shape(released)
    if name != "error":
        assert_allclose(now, released, atol=2e-2 * np.abs(released).max())


@pytest.mark.parametrize(
    "name", [name if name in ("solve", "sweep") else rare(name) for name in RELEASED["commands"]]
)
def test_files_keep_their_layout(name, tmp_path, capsys):
    arguments = [*RELEASED["commands"][name].split(), "--json", "--output"]
    for suffix in ("csv", "nc"):
        run([*arguments, str(tmp_path / f"{name}.{suffix}")])
    printed = json.loads(capsys.readouterr().out.splitlines()[-1])
    released = json.loads((FOLDER / f"{name}.json").read_text(encoding="utf-8"))
    assert_extends(printed, released)
    for key in released.keys() - {"jaxmet_version"}:
        if key in ("format_version", "parameters", "quantity", "dims"):
            assert printed[key] == released[key]
        else:
            assert_same_numbers(key, printed[key], released[key])

    (record, columns), (old_record, old_columns) = (
        read_csv(folder / f"{name}.csv") for folder in (tmp_path, FOLDER)
    )
    assert_extends(record, old_record)
    assert_extends(columns, old_columns)
    assert record["parameters"] == old_record["parameters"]
    for key, values in old_columns.items():
        assert_same_numbers(key, columns[key], values)

    data, old_data = (xarray.load_dataset(folder / f"{name}.nc") for folder in (tmp_path, FOLDER))
    assert_extends(data.attrs, old_data.attrs)
    assert_extends(data.data_vars, old_data.data_vars)
    for key, variable in old_data.variables.items():
        assert data[key].dims == variable.dims
        assert_same_numbers(key, data[key].values, variable.values)

"""Results on standard output, as a table or as JSON."""

from __future__ import annotations

import json
from collections.abc import Iterable
from typing import TYPE_CHECKING

import click
import numpy as np

from jaxmet.cli.files import Record

if TYPE_CHECKING:
    from xarray import Dataset


def print_table(header: list[str], body: Iterable[list[str]]) -> None:
    lines = [header, *body]
    widths = [max(map(len, column)) for column in zip(*lines)]
    aligned = ("  ".join(map(str.rjust, line, widths)) for line in lines)
    click.echo("\n".join(aligned))


def print_json(data: Dataset, record: Record) -> None:
    """JSON has no NaN or infinity: they become null.

    Keys that the first release lacked come last.
    """

    def plain(values: np.ndarray | float) -> object:
        return np.where(np.isfinite(values), values, np.array(None)).tolist()

    dims = list(next(iter(data.data_vars.values())).dims)
    record = {
        key: plain(value) if isinstance(value, float) else value for key, value in record.items()
    }
    later = {key: record.pop(key) for key in ("used", "partial") if key in record}
    variables = {str(name): plain(data[name].values) for name in data.variables}
    click.echo(json.dumps({**record, "dims": dims, **variables, **later}))

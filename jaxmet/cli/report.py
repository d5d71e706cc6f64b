"""Results on standard output, as a table or as JSON."""

from __future__ import annotations

import json
from collections.abc import Iterable
from typing import TYPE_CHECKING

import click
import numpy as np

from jaxmet.cli.files import Record
from jaxmet.model.geometry import Geometry
from jaxmet.solver.estimate import MARGIN
from jaxmet.special.arrays import Numbers

if TYPE_CHECKING:
    from xarray import Dataset


def uncertainty(
    error: Numbers, largest: Numbers, points: np.ndarray, domain: Geometry
) -> np.ndarray:
    """The absolute error at each point.

    Nearer to a wall than `error` looks, it may grow like 1/distance; at a reflecting one, a
    hundredfold.
    """
    shares = []
    for side, x in zip(domain.sides, points.T):
        for reflects, own in zip(side.reflects, side.locate(x)):
            shares.append(np.maximum(own, MARGIN / 100) if reflects else own)
    share = np.min(shares, 0)
    if domain.is_ball:
        share = (1 - np.linalg.norm(points, axis=1) / domain.sides[0].b) / 2
    with np.errstate(divide="ignore"):
        return np.multiply.outer(
            error * largest, np.where(share > 0, np.maximum(1, MARGIN / share), 0)
        )


def earned(value: float, error: float) -> str:
    """Rounded so that the last digit is off by about one at most."""
    if not np.isfinite(value) or error == 0:
        return f"{value:.15g}"
    if not np.isfinite(error):
        return "?"
    place = int(np.ceil(np.log10(max(error, 1e-15 * abs(value)))))
    rounded = round(value, -place) + 0.0
    if rounded == 0:
        return f"0±1e{place}"
    digits = int(np.floor(np.log10(abs(rounded)))) - place
    return (
        f"{rounded:.{-place}f}" if place <= 0 and abs(rounded) >= 1e-4 else f"{rounded:.{digits}e}"
    )


def print_table(header: list[str], body: Iterable[list[str]]) -> None:
    lines = [header, *body]
    widths = [max(map(len, column)) for column in zip(*lines)]
    click.echo(
        "\n".join(
            "  ".join(cell.rjust(width) for cell, width in zip(line, widths)) for line in lines
        )
    )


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

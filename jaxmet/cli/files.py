"""Write files whole or not at all, with a record of what made them."""

from __future__ import annotations

import csv
import json
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain, count
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from xarray import Dataset

FORMAT_VERSION = 1
Record = dict[str, object]  # what made a file
DATA, PICTURES = (".csv", ".nc"), (".png", ".pdf", ".svg")
# In JSON: where a spreadsheet would start a cell with a formula that is no number, or with a quote.
_ACTIVE = re.compile(
    r"""([,;] *"? *)(?!-(?:[\d.]+(?:e[-+]?\d+)?|Infinity)[,;"\]}])([-+=@])|([,;])(?=")"""
)


def checked_path(flag: str, name: str | Path | None, suffixes: tuple[str, ...]) -> Path | None:
    """Return the path, or raise now if writing to it would fail later."""
    if name is None:
        return None
    path = Path(name).expanduser()
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"{flag} {str(name)!r} must end in {' or '.join(suffixes)}.")
    try:
        if path.is_dir():
            raise IsADirectoryError(0, "it is a directory")
        if path.exists() and not os.access(path, os.W_OK):
            raise PermissionError(0, "it is read-only")
        tempfile.TemporaryFile(dir=path.resolve().parent).close()
    except OSError as error:
        raise ValueError(f"Cannot write {flag} {str(name)!r}: {error.strerror}.") from None
    return path


def checked_paths(output: str | None, plot: str | None) -> tuple[Path | None, Path | None]:
    return checked_path("--output", output, DATA), checked_path("--plot", plot, PICTURES)


@contextmanager
def _whole(path: Path) -> Iterator[Path]:
    """Yield a draft to write, which then replaces the file in one step."""
    target = path.resolve()
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".jaxmet-") as folder:
        draft = Path(folder) / f"draft{path.suffix}"
        yield draft
        if target.exists():
            _copy_permissions(target, draft)
        draft.replace(target)


def _copy_permissions(old: Path, new: Path) -> None:
    if hasattr(os, "chown"):
        for owner in ((-1, old.stat().st_gid), (old.stat().st_uid, -1)):
            with suppress(OSError):  # only as far as this user may
                os.chown(new, *owner)
    shutil.copymode(old, new)


def partial_path(path: Path) -> Path:
    """Return a free name beside `path`: u.partial.csv, then u.partial2.csv and so on."""
    numbers = chain([""], count(2))
    names = (path.with_suffix(f".partial{number}{path.suffix}") for number in numbers)
    return next(name for name in names if not os.path.lexists(name))


def rows(data: Dataset) -> tuple[list[str], Iterator[tuple[float, ...]]]:
    """Return a header, and one row for each element of a Dataset's first variable."""
    first = next(iter(data.data_vars.values()))
    extra = [name for name, coordinate in data.coords.items() if name not in first.dims]
    labels = [name for name in first.dims if name in data.coords]
    names = *labels, *extra, *data.data_vars
    columns = [data[name].broadcast_like(first).transpose(*first.dims) for name in names]
    header = [str(column.name) for column in columns]
    return header, zip(*(map(float, column.values.ravel()) for column in columns))


def _as_json(entry: dict) -> str:
    """Return JSON that a spreadsheet takes for text. Its escapes read back as what they replace."""
    return _ACTIVE.sub(lambda x: f"{x[1] or ''}\\u{ord(x[2] or x[3]):04x}", json.dumps(entry))


def _attributes(record: Record, as_text: Callable[[dict], str] = json.dumps) -> Record:
    return {key: as_text(x) if isinstance(x, dict) else x for key, x in record.items()}


def write_table(
    path: Path, header: Iterable[str], body: Iterable[Iterable[object]], record: Record
) -> None:
    with _whole(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        file.writelines(f"# {key}: {x}\n" for key, x in _attributes(record, _as_json).items())
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(body)


def write_data(path: Path, data: Dataset, record: Record) -> None:
    if path.suffix.lower() == ".csv":
        write_table(path, *rows(data), record)
        return
    with _whole(path) as draft:
        data.assign_attrs(_attributes(record)).to_netcdf(draft, engine="scipy")


def write_picture(path: Path, draw: Callable[[Figure], object], record: Record) -> None:
    """Write the matplotlib figure that `draw` fills, with the record in its metadata."""
    from matplotlib.figure import Figure

    figure = Figure(layout="constrained")
    draw(figure)
    with _whole(path) as draft:
        key = "Subject" if path.suffix.lower() == ".pdf" else "Description"
        figure.savefig(draft, dpi=130, metadata={key: json.dumps(record)})

"""Read a table of trials as people and spreadsheets save it. Every cell stays text until asked."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxmet.fitting.trials import MOST_TRIALS

if TYPE_CHECKING:
    from pandas import DataFrame, Series

MOST_BYTES = 200_000_000
_SEPARATORS = ",", ";", "\t", "|", " "
_MOST_TITLES = 100  # lines before the header
_MISSING = "", "na", "n/a", "#n/a", "nan", "null", "none", ".", "-", "?", "<na>"
_GROUPED = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"  # one thousand and something, or one and something


def key(name: str) -> str:
    """Return a column's name as formulas spell it: in lower case, with _ for other signs."""
    return re.sub(r"[\W_]+", "_", name.strip().casefold()).strip("_")


def _text(path: Path) -> str:
    """Return a file's text with plain line ends, from UTF-8, UTF-16 or Windows text."""
    try:
        if path.stat().st_size > MOST_BYTES:
            raise ValueError(f"{path} is larger than {MOST_BYTES // 10**6} MB, which is the limit.")
        raw = path.read_bytes()
    except OSError as error:
        raise ValueError(f"Cannot read {path}: {error.strerror}.") from None
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"MATLAB", b"\x1f\x8b")):
        raise ValueError(f"{path} is a workbook or an archive, not text. Save the table as CSV.")
    has_mark = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode("utf-16" if has_mark else "utf-8-sig")
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    if "\0" in text:
        raise ValueError(f"{path} is not text, or is UTF-16 without its mark. Save it as UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _cells(line: str, separator: str) -> list[str]:
    """Split one line of a CSV file into its cells, without the spaces around them."""
    reader = csv.reader(
        [line.strip(" ")[: csv.field_size_limit()]], delimiter=separator, skipinitialspace=True
    )
    return [cell.strip() for cell in next(reader, [])]


def _header(text: str, path: Path, wanted: str) -> tuple[int, str]:
    """Return the number of the line that names the wanted column, and the separator.

    A title may hold that name too. So the line counts whose cells are as many as most rows have.
    """
    lines = [line.rstrip("\n") for line in islice(io.StringIO(text), 2 * _MOST_TITLES)]
    found, widest = [], []
    for separator in _SEPARATORS:
        rows = [_cells(line, separator) for line in lines]
        for number, row in enumerate(rows[:_MOST_TITLES]):
            widths = Counter(len(later) for later in rows[number + 1 :] if any(later))
            fitting = widths[len(row)] / max(widths.total(), 1)
            widest.append((fitting > 0.5, len(row), -number, row))
            if key(wanted) in map(key, row):
                found.append(
                    (fitting > 0.5, separator != " ", len(row), fitting, -number, separator)
                )
    if found:
        return -max(found)[-2], max(found)[-1]
    if not text.strip():
        raise ValueError(f"{path} is empty.")
    names = [name[:30] for name in max(widest)[-1][:30]]
    raise ValueError(f"{path} has no column {wanted!r}. Its header seems to be {names}.")


@dataclass(frozen=True)
class Table:
    """The cells are indexed by their line in the file."""

    path: Path
    cells: DataFrame
    names: list[str]  # of the columns, as the file spells them

    @property
    def keys(self) -> list[str]:
        return list(map(key, self.names))

    def rows(self, chosen: np.ndarray) -> Table:
        return Table(self.path, self.cells[chosen], self.names)

    def words(self, name: str) -> Series:
        """Return a column's text without stray spaces, and with "" for a missing value."""
        numbers = [number for number, other in enumerate(self.keys) if other == key(name)]
        if len(numbers) != 1:
            count = f"{len(numbers)} columns" if numbers else "no column"
            raise ValueError(f"{self.path} has {count} {name!r}. Its columns are {self.names}.")
        words = self.cells[numbers[0]].str.strip()
        return words.mask(words.str.casefold().isin(_MISSING), "")

    def numbers_if_any(self, name: str) -> Series:
        """Return a column's numbers, with NaN for all other cells."""
        import pandas

        words = self.words(name).str.replace("−", "-")
        has_comma = words.str.contains(",", regex=False)
        has_point = words.str.contains(".", regex=False)
        is_marked, has_hundreds = has_comma | has_point, words.str.fullmatch(r"\d{3}").any()
        if has_hundreds and is_marked.any() and words[is_marked].str.fullmatch(_GROUPED).all():
            raise self.error(name, is_marked, "may mean thousands. Save it without that mark")
        if has_comma.any() and has_point.any():
            raise self.error(name, has_point, "has a point where other rows have a decimal comma")
        return pandas.to_numeric(words.str.replace(",", "."), errors="coerce").astype(float)

    def numbers(self, name: str) -> np.ndarray:
        """Return a column's numbers, with NaN for a missing one, or refuse other text."""
        numbers = self.numbers_if_any(name)
        if (is_text := numbers.isna() & (self.words(name) != "")).any():
            raise self.error(name, is_text, "is not a number")
        return numbers.to_numpy()

    def error(self, name: str, is_bad: Series, reason: str) -> ValueError:
        """Return the error that names the first bad cell of a column."""
        line = is_bad.idxmax()
        cell = self.words(name)[line][:40]
        return ValueError(f"{self.path}, line {line}: {cell!r} in the column {name!r} {reason}.")


def read_table(path: Path, time: str) -> Table:
    """Read the table whose header names the column of times."""
    import pandas

    text = _text(path)
    if next(islice(re.finditer(r"\w.*", text), MOST_TRIALS + _MOST_TITLES, None), None):
        raise ValueError(f"{path} has more than {MOST_TRIALS:,} rows, which is the limit.")
    titles, separator = _header(text, path, time)
    lines = text.split("\n")[titles:]
    names = _cells(lines[0], separator)
    body = "\n".join(line.strip(" ") for line in lines)
    try:  # with room for a separator at the end of each row
        cells = pandas.read_csv(
            io.StringIO(body),
            sep=separator,
            names=range(len(names) + 2),
            index_col=False,
            dtype=str,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        ).fillna("")
    except pandas.errors.ParserError as error:
        cause = re.sub(
            r"(line|row) (\d+)",
            lambda m: f"line {int(m[2]) + titles + (m[1] == 'row')}",
            str(error),
        )
        raise ValueError(f"Cannot read {path}: {cause.rpartition('error: ')[2].strip()}.") from None
    cells.index += titles + 1
    filled = cells.apply(lambda column: column.str.strip() != "")
    if (is_long := filled.iloc[:, len(names) :].any(axis=1)).any():
        raise ValueError(
            f"{path}, line {is_long.idxmax()}: this row has more cells than the header's "
            f"{len(names)}. With decimal commas, part the columns by semicolons."
        )
    is_header = (cells == cells.iloc[0]).all(axis=1)  # also where files were joined
    is_comment = cells[0].str.match("#(?!N/A)")
    cells = cells[filled.any(axis=1) & ~is_header & ~is_comment]
    if cells.empty:
        raise ValueError(f"{path} has a header, but no rows.")
    return Table(path, cells, names)

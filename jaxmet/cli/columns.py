"""Turn a table's text into the columns of a fit: times, sides, and the names in formulas."""

from __future__ import annotations

import keyword
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from jaxmet.cli.formula import RESERVED, parse
from jaxmet.cli.tables import Table, key
from jaxmet.inputs.checks import warn

if TYPE_CHECKING:
    from pandas import Series

TAKEN = {*RESERVED, "x", "y", *keyword.kwlist}  # names that a formula reads otherwise
_TRUTH = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
_EQUALITY = re.compile(r"""(?<![\w.])([A-Za-z_]\w*)\s*(==?|!=|~=)\s*('[^']*'|"[^"]*"|-?[\w.]+)""")


def _as_numbers(table: Table, name: str) -> Series:
    """Return a column's numbers, with 1 and 0 for true and false, and NaN for all other cells."""
    return table.numbers_if_any(name).fillna(table.words(name).str.casefold().map(_TRUTH))


def equals(table: Table, name: str, value: str) -> np.ndarray:
    """Return 1 where a cell is this word or number, 0 where it is another, and else NaN."""
    words, value = table.words(name), value.strip().casefold()
    is_equal = words.str.casefold() == value
    if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", value) or value in _TRUTH:
        is_equal |= _as_numbers(table, name) == float(_TRUTH.get(value, value))
    return np.where(words == "", np.nan, is_equal)


def _some_values(words: Series) -> str:
    """List the first few distinct words of a column, for a message."""
    values = [word[:20] for word in words[words != ""].unique()[:7]]
    return ", ".join(map(repr, values[:6])) + (", …" if len(values) > 6 else "")


def _split(table: Table, text: str) -> tuple[str, str | None]:
    """Read COLUMN or COLUMN=VALUE."""
    name, has_value, value = text.partition("=")
    is_whole = not has_value or (key(text) in table.keys and key(name) not in table.keys)
    return (text, None) if is_whole else (name, value.lstrip("="))


def _truths(table: Table, flag: str, name: str) -> np.ndarray:
    """Read a column of 0 and 1, ±1, or true and false as 0 and 1."""
    words, numbers = table.words(name), _as_numbers(table, name)
    is_other = (words != "") & ~numbers.isin([-1, 0, 1])
    if is_other.any() or ((numbers == 0).any() and (numbers == -1).any()):
        raise ValueError(
            f"{flag} reads 0 and 1, ±1, or true and false, but the column {name!r} holds "
            f"{_some_values(words)}. Say which one counts, as in {flag} {name}=VALUE."
        )
    return np.maximum(numbers.to_numpy(float), 0)


def censoring(table: Table, text: str) -> np.ndarray:
    """Return 1 for each censored trial and 0 for the others; NaN where a cell does not say."""
    name, value = _split(table, text)
    if value is None:
        return _truths(table, "--censored", name)
    found = np.nan_to_num(equals(table, name, value))
    if not found.any():
        warn(f"No row has {value!r} in the column {name!r}, so no trial counts as censored.")
    return found


def sides(whole: Table, table: Table, text: str, is_censored: np.ndarray) -> np.ndarray:
    """Return 1 for the upper side and 0 for the lower, or NaN, in some rows of a table."""
    found, table = np.full(len(is_censored), np.nan), table.rows(~is_censored)
    name, value = _split(table, text)
    if value is None:
        found[~is_censored] = _truths(table, "--upper", name)
        return found
    found[~is_censored] = upper = equals(table, name, value)
    words = table.words(name)
    others = (
        _as_numbers(table, name).astype(object).where(lambda x: x.notna(), words.str.casefold())
    )
    if not (equals(whole, name, value) == 1).any() or others[upper == 0].nunique() > 1:
        raise ValueError(
            f"--upper needs {value!r} and one other value in the column {name!r}, which holds "
            f"{_some_values(words)}. Leave other rows out with --where, or name them in --censored."
        )
    return found


@dataclass
class Variables:
    """These are the names by which formulas read a table: its columns, and tests of their cells."""

    table: Table
    parameters: Iterable[str]  # which hide a column of the same name
    tests: dict[str, tuple[str, str, bool]] = field(default_factory=dict)  # column, value, equal

    @property
    def names(self) -> list[str]:
        """Return the columns that a formula can name, and the names of the tests so far."""
        hidden = {*TAKEN, "t", *map(str.lower, self.parameters)}
        usable = (name for name in self.table.keys if re.fullmatch(r"[a-z]\w*", name, re.ASCII))
        return [*dict.fromkeys(name for name in usable if name not in hidden), *self.tests]

    def rewritten(self, text: str) -> str:
        """Replace each test such as stim == LL by a name that stands for its 1 or 0."""

        def named(found: re.Match[str]) -> str:
            """Check one test against the table, and give it a name that no column has."""
            test = found[1], found[3].strip("'\""), found[2][0] == "="
            if not (equals(self.table, *test[:2]) == 1).any():
                values = _some_values(self.table.words(test[0]))
                raise ValueError(
                    f"No row has {test[1]!r} in the column {test[0]!r}: it has {values}."
                )
            spelt = key(f"{test[0]} {'is' if test[2] else 'not'} {test[1].replace('-', 'minus ')}")
            name = re.sub(r"\W", "_", spelt, flags=re.ASCII)
            while self.tests.get(name, test) != test or name in self.table.keys:
                name += "_"
            self.tests[name] = test
            return f"({name})"

        return _EQUALITY.sub(named, text)

    def values(self, name: str, table: Table) -> np.ndarray:
        """Return a name's numbers in some rows of the table, with NaN for a missing one."""
        if name in self.tests:
            column, value, is_equal = self.tests[name]
            found = equals(table, column, value)
            return found if is_equal else 1 - found
        numbers = _as_numbers(table, name)
        if (is_text := numbers.isna() & (table.words(name) != "")).any():
            raise table.error(name, is_text, f"is not a number. Test text as in '{name} == WORD'")
        return numbers.to_numpy(float)

    def selected(self, conditions: Iterable[str]) -> tuple[Table, np.ndarray]:
        """Return the rows that meet the conditions, and which of them lack a value to tell by."""
        table, is_undecided = self.table, np.zeros(len(self.table.cells), bool)
        for text in conditions:
            formula = parse("--where", self.rewritten(text), tuple(self.names))
            values = {name: self.values(name, table) for name in formula.variables}
            if len(formula.terms) > 1 or not values:
                raise ValueError(f"--where {text!r} must be one test of columns, as in 'rt > 0.1'.")
            is_undecided |= np.isnan(list(values.values())).any(0)
            kept = np.asarray(formula(**values)[0] != 0) | is_undecided
            table, is_undecided = table.rows(kept), is_undecided[kept]
            if not kept.any():
                raise ValueError(f"No row of {table.path} meets --where {text!r}.")
        return table, is_undecided

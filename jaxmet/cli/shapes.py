"""Turn the flags into a domain or a target."""

import re
import warnings
from math import inf
from typing import Any

import jaxmet as jm
from jaxmet.cli.fields import Reader
from jaxmet.cli.options import Flags, flag
from jaxmet.domains.shapes import Domain

WALLS = ("left", "right", "bottom", "top", "back", "front")


def rows(reader: Reader, name: str, text: str, width: int, example: str) -> list[list[Any]]:
    """Read numbers, and group them `width` at a time."""
    lists = [reader.numbers(name, row) for row in text.split(";")]
    if any(len(row) % width for row in lists):
        raise ValueError(
            f"{flag(name)} needs {width} numbers at a time, as in {example}; got {text!r}."
        )
    return [row[first : first + width] for row in lists for first in range(0, len(row), width)]


def _beware_of_decimal_commas(name: str, text: str) -> None:
    """Warn or refuse if four whole numbers may be two ends with decimal commas."""
    for row in text.split(";"):
        found = re.fullmatch(r"\s*([-+]?\d+),(\d+)\s*,\s*([-+]?\d+),(\d+)\s*", row)
        if found is None:
            continue
        a, b, c, d = found.groups()
        if float(f"{a}.{b}") >= float(f"{c}.{d}"):
            continue
        choice = f"Write {a}.{b},{c}.{d} for one side, or '{a},{b};{c},{d}' for two."
        is_box = int(a) < int(b) and int(c) < int(d)
        # Nobody writes a whole number as -0 or 05.
        if not is_box or any(re.fullmatch(r"-0|0\d+", number) for number in (a, b, c, d)):
            raise ValueError(f"{flag(name)} {row.strip()} seems to have decimal commas. {choice}")
        message = (
            f"{flag(name)} {row.strip()} is read as two sides, not as decimal commas. {choice}"
        )
        warnings.warn(message, RuntimeWarning, stacklevel=1)


def box(
    reader: Reader, name: str, text: str, reflecting: tuple[str, ...] = ()
) -> jm.Interval | jm.Box:
    """Read the ends of an interval or a box, and make the named walls reflect."""
    _beware_of_decimal_commas(name, text)
    sides = rows(reader, name, text, 2, "-1,1 or '-1,1;0,2'")
    for wall in set(reflecting):
        axis, end = divmod(WALLS.index(wall), 2)
        if axis >= len(sides):
            raise ValueError(f"--reflect {wall} needs a --domain with two sides.")
        sides[axis][end] = jm.Reflecting(sides[axis][end])
    return jm.Interval(*sides[0]) if len(sides) == 1 else jm.Box(*sides)


def name_the_ranges(flags: Flags) -> tuple[Flags, dict[str, str]]:
    """Turn a range for the radius or an end into a named parameter.

    Return the flags with that name in its place, and the text of each range.
    """
    flags, ranges = dict(flags), {}
    if ":" in (flags["ball"] or ""):
        ranges["radius"], flags["ball"] = flags["ball"], "radius"
    sides = [side.split(",") for side in (flags["domain"] or "").split(";")]
    if all(len(side) == 2 for side in sides):
        for wall, (side, end) in zip(WALLS, ((side, end) for side in sides for end in (0, 1))):
            if ":" in side[end]:
                ranges[wall], side[end] = side[end], wall
        flags["domain"] = ";".join(map(",".join, sides))
    return flags, ranges


def domain(reader: Reader, flags: Flags) -> Domain:
    """Return the ball, interval, box, region or basin that the flags describe."""
    if flags["ball"] is not None:
        radius, *extra = reader.numbers("ball", flags["ball"])
        if extra:
            raise ValueError("--ball takes one radius. Give the dimension with --dim.")
        return jm.Ball(radius, 2 if flags["dim"] is None else flags["dim"])
    if flags["dim"] is not None:
        raise ValueError(
            "--dim goes with --ball. A box has as many dimensions as --domain has sides."
        )
    if flags["region"] is None and flags["basin"] is None:
        text = "-1,1" if flags["domain"] is None else flags["domain"]
        return box(reader, "domain", text, flags["reflect"])
    frame = box(reader, "domain", flags["domain"] or "-1,1;-1,1", flags["reflect"])
    if flags["basin"] is None:
        return _region(reader, "region", flags["region"], frame)
    drift = reader.field("drift", flags["drift"], 2) if flags["drift"] else None
    return jm.Basin(drift, attractor(reader, flags["basin"]), frame)


def attractor(reader: Reader, text: str) -> list[Any]:
    point, *others = rows(reader, "basin", text, 2, "1,0")
    if others:
        raise ValueError(f"--basin takes one point, as in 1,0; got {text!r}.")
    return point


def target(reader: Reader, text: str) -> jm.Interval | jm.Box | jm.Region:
    """Read a target: its ends, or an inequality that holds anywhere in the plane."""
    if not _is_inequality(text):
        return box(reader, "escape", text)
    return _region(reader, "escape", text, jm.Box((-inf, inf), (-inf, inf)))


def _is_inequality(text: str) -> bool:
    return bool(set(text) & set("<>≤≥"))


def _region(reader: Reader, name: str, text: str, frame: jm.Interval | jm.Box) -> jm.Region:
    """Return the part of a box in which a flag's inequality holds, or refuse the text."""
    test = reader.field(name, text, 2)
    if not callable(test) or not _is_inequality(text):
        raise ValueError(f"{flag(name)} must be an inequality in x and y, such as 'x^2 + y^2 < 1'.")
    return jm.Region(lambda x, y: test(x, y) != 0, frame)

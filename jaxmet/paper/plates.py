"""What an experiment finds: the numbers of each panel, and the claims that they test."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from string import ascii_lowercase

import numpy as np

from jaxmet.special.arrays import Numbers, mesh

COLUMNS = ("panel", "curve", "x", "y", "value")
Row = tuple[str, str, float, float | None, float]


@dataclass(frozen=True)
class Claim:
    statement: str
    holds: bool
    evidence: str

    def __str__(self) -> str:
        return f"{'confirmed' if self.holds else 'refuted'}: {self.statement} ({self.evidence})"


@dataclass(frozen=True)
class Curve:
    label: str
    x: np.ndarray
    values: Numbers
    has_markers: bool = False
    is_guide: bool = False  # a slope to compare with, and no result


@dataclass(frozen=True)
class Graph:
    title: str
    curves: Sequence[Curve]
    x_name: str = "x"
    name: str = "mean exit time"
    is_logarithmic: bool = False

    def rows(self, letter: str) -> Iterator[Row]:
        for curve in self.curves:
            for x, value in zip(curve.x.tolist(), curve.values.tolist()):
                yield letter, curve.label, x, None, value


@dataclass(frozen=True)
class Map:
    """Over the outer grid of x with itself."""

    title: str
    x: np.ndarray
    values: np.ndarray
    outline: np.ndarray
    x_name: str = "x, y"
    name: str = "mean exit time"

    def rows(self, letter: str) -> Iterator[Row]:
        columns = (own.ravel().tolist() for own in (*mesh([self.x, self.x]), self.values))
        return ((letter, "", x, y, value) for x, y, value in zip(*columns))


@dataclass(frozen=True)
class Plate:
    """One figure. Its panels stand two to a row."""

    panels: Sequence[Graph | Map]
    claims: Sequence[Claim]

    @property
    def lettered(self) -> dict[str, Graph | Map]:
        return dict(zip(ascii_lowercase, self.panels))

    @property
    def legend(self) -> dict[str, str]:
        """What the rows of each panel hold."""
        panels = self.lettered.items()
        return {letter: f"{own.title}: {own.name} against {own.x_name}" for letter, own in panels}

    def rows(self) -> Iterator[Row]:
        for letter, panel in self.lettered.items():
            yield from panel.rows(letter)

"""Turn formulas in position and in named parameters into the library's numbers and functions."""

import keyword
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

import jaxmet as jm
from jaxmet.cli.formula import RESERVED, Formula, numbers, parse
from jaxmet.cli.options import PARAMETERS, flag
from jaxmet.inputs.functions import Field
from jaxmet.special.arrays import distance_from_origin
from jaxmet.tracing.values import Numbers, array_module

ParameterValues = Mapping[str, Numbers]  # of the parameters; they may be traced
TIMED = ("drift", "diffusion", "amplitude", "source", "killing", "domain", "escape")  # may use t
_SHAPES = ("region", "escape")
_TAKEN = {*RESERVED, *PARAMETERS, *"xyzru"}
_TAKEN |= {"error", "time", "point", "batch_size", "progress", "fn"}


def named_parameters(texts: tuple[str, ...], also_taken: tuple[str, ...]) -> dict[str, str]:
    """Return the text of the values for each NAME=VALUES, after checking the name."""
    named: dict[str, str] = {}
    for text in texts:
        name, equals, values = (part.strip() for part in text.partition("="))
        if not (equals and re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII)):
            raise ValueError(f"--param must be NAME=VALUES, as in a=0.5:2:16; got {text!r}.")
        lower = name.lower()  # as formulas are read
        taken = *_TAKEN, *also_taken, *map(str.lower, named)
        if lower in taken or keyword.iskeyword(lower):
            raise ValueError(f"--param {name} has a name that is taken. Choose another.")
        numbers(f"--param {name}", values)
        named[name] = values
    return named


@dataclass(frozen=True)
class Reader:
    """A reader parses formulas, with these values for the named parameters."""

    named: ParameterValues
    period: Numbers | float | None = None  # of every formula in t

    @property
    def _constants(self) -> dict[str, Numbers]:
        return {name.lower(): value for name, value in self.named.items()}

    def _parse(self, name: str, text: str, dim: int) -> Formula:
        time = ["t"] * (name in TIMED and "t" not in self._constants)
        return parse(flag(name), text, (*"xyz"[:dim], *"r"[: dim > 1], *time, *self._constants))

    def is_timed(self, name: str, text: str, dim: int) -> bool:
        """Return whether a formula depends on time. A --param may have taken the name t."""
        return "t" in self.variables_in(name, text, dim) - set(self._constants)

    def _moving_ends(self, formula: Formula) -> list[Field]:
        """Read a list of ends, of which those in t move."""

        def end(number: int, t: Numbers) -> Numbers:
            return formula(t=array_module(t).asarray(t), **self._constants)[number]

        ends = [partial(end, number) for number in range(len(formula.terms))]
        return [
            jm.TimeDependent(at, period=self.period)
            if np.ndim(at(np.zeros(1)))
            else at(np.zeros(()))
            for at in ends
        ]

    def variables_in(self, name: str, text: str, dim: int) -> frozenset[str]:
        rows = (self._parse(name, row, dim) for row in text.split(";"))
        return frozenset().union(*(row.variables for row in rows))

    def jump_formula(self, name: str, text: str) -> Formula:
        """Read a formula in the jump y."""
        return parse(flag(name), text, ("y", *self._constants))

    def jump_density(self, name: str, text: str) -> Callable[[Numbers], Numbers]:
        formula = self.jump_formula(name, text)
        if len(formula.terms) > 1:
            raise ValueError(f"A density in {flag(name)} is one formula in y; got {text!r}.")
        constants = {key: x for key, x in self._constants.items() if key in formula.variables}
        return lambda y: formula(y=array_module(y).asarray(y), **constants)[0]

    def numbers(self, name: str, text: str) -> list[Field]:
        """Read a list or a range. A list may use the named parameters, and one of ends also t."""
        if ":" in text:
            return [*numbers(flag(name), text)]
        formula = self._parse(name, text, 0)
        is_timed = self.is_timed(name, text, 0)
        values = self._moving_ends(formula) if is_timed else formula(**self._constants)
        return [float(x) if isinstance(x, np.ndarray | np.generic) else x for x in values]

    def start(self, name: str, text: str, dim: int) -> Field:
        """Read where paths start: a density in position, or a point."""
        if self.variables_in(name, text, dim) - set(self._constants):
            return self.field(name, text, dim)
        point = self.numbers(name, text)
        return point[0] if len(point) == 1 else point

    def field(self, name: str, text: str, dim: int) -> Field:
        """Read a number, a function or `Radial`. Commas make a vector, and semicolons a matrix."""
        rows = [self._parse(name, row, dim) for row in text.split(";")]
        used = self.variables_in(name, text, dim)
        constants = {key: value for key, value in self._constants.items() if key in used}

        def evaluate(**variables: Numbers) -> Field:
            """Return the formula's value: a number, a vector or the rows of a matrix."""
            values = [row(**variables, **constants) for row in rows]
            if len(values) > 1:
                return values
            return values[0] if len(values[0]) > 1 else values[0][0]

        def at(*x: Numbers, **time: Numbers) -> Field:
            radius = {"r": distance_from_origin(x)} if "r" in coordinates else {}
            return evaluate(**dict(zip("xyz", x)), **radius, **time)

        coordinates = used - set(constants)
        is_single = len(rows) == len(rows[0].terms) == 1
        is_radial = coordinates - {"t"} == {"r"} and is_single and name not in _SHAPES
        if "t" in coordinates:
            if name in _SHAPES:
                raise ValueError(f"An inequality in {flag(name)} cannot depend on t.")
            radial = jm.Radial(lambda t, r: evaluate(t=t, r=r))
            timed = radial if is_radial else lambda t, *x: at(*x, t=t)
            return jm.TimeDependent(timed, period=self.period)
        if not coordinates:
            return evaluate()
        return jm.Radial(lambda r: evaluate(r=r)) if is_radial else at

"""Turn the flags of `jaxmet fit` into parameters, and into a model that reads them and columns."""

import inspect
import re
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

import jaxmet as jm
from jaxmet.cli.columns import TAKEN, Variables
from jaxmet.cli.fields import Reader
from jaxmet.cli.formula import numbers
from jaxmet.cli.options import PARAMETERS, Flags, flag
from jaxmet.cli.request import Request
from jaxmet.inputs.functions import Field
from jaxmet.tracing.values import Numbers, array_module

_NUMBERS = (*PARAMETERS, "delay", "outliers")  # flags that a --param of their name stands for
_FORMULAS = (*_NUMBERS, "drift", "amplitude", "domain", "period", "start")
# What `Request` reads of the flags that this command does not have.
_ABSENT: Flags = dict.fromkeys(("ball", "dim", "region", "basin")) | {"gradient": (), "escape": ()}
_ABSENT |= {"as_printed": False, "no_extrapolate": False}


def _parameter(text: str) -> tuple[str, list[float]]:
    """Read one --param as its name and its one, two or three numbers."""
    name, equals, given = (part.strip() for part in text.partition("="))
    parts = given.split(":")
    values = [x for part in parts for x in numbers(f"--param {name}", part)] if equals else []
    if not (re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII) and len(values) == len(parts) <= 3):
        raise ValueError(
            "--param must be NAME=LOW:HIGH, NAME=LOW:GUESS:HIGH or NAME=VALUE, with decimal "
            f"points; got {text!r}."
        )
    if name.lower() in TAKEN:
        raise ValueError(f"--param {name} has a name that is taken. Choose another.")
    return name, values


def with_parameters(flags: Flags) -> tuple[Flags, dict[str, list[float]]]:
    """Return the numbers of each parameter, and the flags with a name in place of any range.

    So --alpha 1:2 and --param alpha=1:2 each mean --alpha alpha --param alpha=1:2.
    """
    flags = _ABSENT | flags
    ranges = [name for name in _NUMBERS if ":" in (flags[name] or "")]
    pairs = [*map(_parameter, flags["param"]), *(_parameter(f"{x}={flags[x]}") for x in ranges)]
    names = [name.lower() for name, _ in pairs]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"The parameter {repeated[0]} is given twice.")
    if all(len(values) == 1 for _, values in pairs):
        raise ValueError("Nothing to fit. Give a parameter its bounds, as in --param v=0:20.")
    texts = " ".join(flags[name] or "" for name in (*_FORMULAS, "noise", "jump_density"))
    written = re.findall(r"[a-z_]\w*", texts.lower())
    implied = [x for x in _NUMBERS if x in names and flags[x] is None and x not in written]
    return flags | {name: name for name in (*ranges, *implied)}, dict(pairs)


@dataclass(frozen=True)
class PassageModel:
    """Calling this with parameters and columns by name gives a `FirstPassage`."""

    flags: Flags
    parameters: dict[str, list[float]]
    variables: Variables

    @cached_property
    def request(self) -> Request:
        """Return the flags as a request on an interval, with each test of a column named."""
        given = {name: self.flags[name] for name in _FORMULAS if self.flags[name]}
        texts = {name: self.variables.rewritten(flag(name), text) for name, text in given.items()}
        if ";" in texts.get("domain", ""):
            raise ValueError("A fit needs an interval or a half-line, as in --domain -a,a.")
        method = self.flags["method"] or "graded"
        return _OnInterval(self.flags | texts | {"method": method, "param": ()})

    @cached_property
    def columns(self) -> list[str]:
        """Return the columns that formulas read, after refusing a parameter that none does."""
        request = self.request
        reader = Reader(dict.fromkeys([*self.variables.names, *self.parameters], np.ones(())))
        given = [name for name in _FORMULAS if request.given(name)]
        used = request.variables_in_noise(reader).union(
            *(reader.variables_in(name, request.flags[name], 1) for name in given)
        )
        for name in self.parameters:
            if name.lower() not in used:
                raise ValueError(f"--param {name} appears in no formula.")
        if request.given("period") and "t" not in used:
            raise ValueError("--period goes with a formula in t.")
        return [name for name in self.variables.names if name in used]

    @property
    def free(self) -> dict[str, list[float]]:
        return {name: values for name, values in self.parameters.items() if len(values) > 1}

    @property
    def __signature__(self) -> inspect.Signature:
        names = *self.free, *self.columns
        return inspect.Signature(
            [inspect.Parameter(x, inspect.Parameter.KEYWORD_ONLY) for x in names]
        )

    def _number(self, reader: Reader, name: str) -> Field:
        value, *extra = reader.numbers(name, self.request.flags[name] or "0")
        if extra:
            raise ValueError(f"{flag(name)} takes one number or formula here, with decimal points.")
        return array_module(value).asarray(value)

    def __call__(self, **values: Numbers) -> jm.FirstPassage:
        """Return the model at these values of the parameters and the columns."""
        request = self.request
        named = {name: given[0] for name, given in self.parameters.items()} | values
        reader = Reader({name: array_module(x).asarray(x) for name, x in named.items()})
        if request.given("period"):
            reader = replace(reader, period=self._number(reader, "period"))
        of_noise = [name for name in PARAMETERS if request.given(name) and name != "diffusion"]
        sde = request.system(reader, {name: self._number(reader, name) for name in of_noise})
        return jm.FirstPassage(
            sde,
            request.domain(reader),
            reader.start("start", request.flags["start"], 1),
            delay=self._number(reader, "delay"),
            outliers=self._number(reader, "outliers"),
        )


class _OnInterval(Request):
    @property
    def dim(self) -> int:
        return 1

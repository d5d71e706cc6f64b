"""From flags to a question for the library."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

import jaxmet as jm
from jaxmet.cli.files import Record
from jaxmet.cli.formula import numbers, parse
from jaxmet.cli.options import PARAMETERS
from jaxmet.model.checks import Checks
from jaxmet.model.domains import Domain, checked_domain
from jaxmet.model.functions import Field
from jaxmet.model.geometry import Geometry
from jaxmet.model.noise import Noise
from jaxmet.solver.choice import AnyMethod
from jaxmet.special.arrays import Numbers, distance_from_origin

Flags = dict[str, Any]  # as click passes them
Values = Mapping[str, Numbers]  # of the parameters; they may be traced

_DEFAULTS = {"lam": 0.0, "kappa": 1.0, "beta": 0.0, "scale": 1.0, "diffusion": 0.0}
_WALLS = ("left", "right", "bottom", "top")
_GENERAL = ("source", "exterior", "killing")
_READS = {
    "tempered": ("alpha", "lam", "kappa", "beta", "lam_left", "normalization"),
    "stable": ("alpha", "beta", "scale"),
    "cgmy": ("alpha", "lam", "kappa", "lam_left"),
    "isotropic": ("alpha", "lam", "kappa", "normalization"),
    "none": (),
}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _rows(name: str, text: str, width: int, example: str) -> np.ndarray:
    rows = [numbers(flag(name), row) for row in text.split(";")]
    if any(len(row) % width for row in rows):
        raise ValueError(
            f"{flag(name)} needs {width} numbers at a time, as in {example}; got {text!r}."
        )
    return np.concatenate(rows).reshape(-1, width)


def _shape(name: str, text: str, reflecting: tuple[str, ...] = ()) -> jm.Interval | jm.Box:
    sides = _rows(name, text, 2, "-1,1 or '-1,1;0,2'").tolist()
    for wall in set(reflecting):
        axis, end = divmod(_WALLS.index(wall), 2)
        if axis >= len(sides):
            raise ValueError(f"--reflect {wall} needs a --domain with two sides.")
        sides[axis][end] = jm.Reflecting(sides[axis][end])
    return jm.Interval(*sides[0]) if len(sides) == 1 else jm.Box(*sides)


@dataclass(frozen=True)
class Request:
    flags: Flags

    def given(self, name: str) -> bool:
        value = self.flags.get(name)
        return value is not None and value is not False and value != ()

    def _refuse_together(self, name: str, others: tuple[str, ...]) -> None:
        for other in others:
            if self.given(name) and self.given(other):
                raise ValueError(f"{flag(name)} and {flag(other)} do not go together. Drop one.")

    @cached_property
    def domain(self) -> Domain:
        self._refuse_together("ball", ("domain", "region"))
        self._refuse_together("reflect", ("ball", "region"))
        if self.given("ball"):
            radius, *extra = numbers("--ball", self.flags["ball"])
            if extra:
                raise ValueError("--ball takes one radius. Give the dimension with --dim.")
            return jm.Ball(radius, self.flags["dim"] if self.given("dim") else 2)
        if self.given("dim"):
            raise ValueError(
                "--dim goes with --ball. A box has as many dimensions as --domain has sides."
            )
        if not self.given("region"):
            text = self.flags["domain"] if self.given("domain") else "-1,1"
            return _shape("domain", text, self.flags["reflect"])
        box, test = (
            _shape("domain", self.flags["domain"] or "-1,1;-1,1"),
            self._function("region", 2),
        )
        if not callable(test) or not set(self.flags["region"]) & set("<>≤≥"):
            raise ValueError("--region must be an inequality in x and y, such as 'x^2 + y^2 < 1'.")
        return jm.Region(lambda x, y: np.asarray(test(x, y)) != 0, box)

    @cached_property
    def geometry(self) -> Geometry:
        return checked_domain(self.domain, Checks())

    @cached_property
    def bounds(self) -> np.ndarray:
        return np.array([(side.a, side.b) for side in self.geometry.sides])

    @property
    def dim(self) -> int:
        return len(self.bounds)

    @cached_property
    def points(self) -> np.ndarray:
        """One row a point."""
        if self.given("points"):
            return _rows(
                "points", self.flags["points"], self.dim, "'" + ",".join("0" * self.dim) + "'"
            )
        return self.bounds.mean(1)[None]

    @property
    def noise_kind(self) -> str:
        kind = self.flags["noise"] or ("isotropic" if self.given("ball") else "tempered")
        for name in {*_READS["tempered"], "scale"} - set(_READS[kind]):
            if self.given(name) or name.replace("_", "-") in self.flags["gradient"]:
                reads = ", ".join(map(flag, _READS[kind])) or "none of the noise's flags"
                raise ValueError(f"--noise {kind} has no {flag(name)}. It reads {reads}.")
        if kind != "none" and not self.given("alpha"):
            raise ValueError("Missing option '--alpha'.")
        return kind

    @cached_property
    def parameters(self) -> dict[str, np.ndarray]:
        """The lists of numbers that were given."""
        given = (name for name in PARAMETERS if self._is_numeric(name))
        return {name: np.array(numbers(flag(name), self.flags[name])) for name in given}

    @cached_property
    def gradients(self) -> list[str]:
        """The parameters to differentiate by."""
        names = [name.replace("-", "_") for name in dict.fromkeys(self.flags["gradient"])]
        for name in names:
            if self.given(name) and name not in self.parameters:
                raise ValueError(f"--gradient {name} needs {flag(name)} to be one number.")
        return names

    def value(self, name: str, values: Values) -> Numbers:
        """A parameter's entry in `values`, or its default. `lam_left` follows `lam`."""
        if name in values:
            return values[name]
        return self.value("lam", values) if name == "lam_left" else np.array([_DEFAULTS[name]])

    def _is_numeric(self, name: str) -> bool:
        text = self.flags[name]
        if text is None or name != "diffusion":
            return text is not None
        return ":" in text or (
            ";" not in text and not parse(flag(name), text, self._variables(self.dim)).variables
        )

    def _noise(self, values: Values) -> Noise:
        kind = self.noise_kind
        axes = 1 if kind == "isotropic" else self.dim
        for name, value in values.items():
            if np.size(value) not in (1, 1 if name == "diffusion" else axes):
                raise ValueError(
                    f"{flag(name)} has {np.size(value)} values, but takes one here"
                    + (", or one an axis" if axes > 1 and name != "diffusion" else "")
                    + ". For many values use jaxmet sweep."
                )

        if kind == "none":
            return None

        def on_axis(axis: int) -> Field:
            own: dict[str, Numbers | str] = {
                k: v.reshape(-1)[axis % v.size] for k, v in values.items() if k != "diffusion"
            }
            if kind == "cgmy":
                lam = own.get("lam", 0.0)
                return jm.CGMY(own.get("kappa", 1.0), own.get("lam_left", lam), lam, own["alpha"])
            if self.given("normalization"):
                own["normalization"] = self.flags["normalization"]
            return {"tempered": jm.TemperedStable, "stable": jm.Stable, "isotropic": jm.Isotropic}[
                kind
            ](**own)

        return on_axis(0) if axes == 1 else jm.Independent(*map(on_axis, range(axes)))

    @staticmethod
    def _variables(dim: int) -> tuple[str, ...]:
        return (*"xyz"[:dim], *"r"[: dim > 1])

    def _function(self, name: str, dim: int) -> Field:
        """A number, a function of position, or `Radial`; commas make a vector and semicolons a
        matrix.
        """
        if not self.given(name):
            return None
        rows = [parse(flag(name), row, self._variables(dim)) for row in self.flags[name].split(";")]

        def evaluate(**variables: Numbers) -> Field:
            values = [row(**variables) for row in rows]
            return values if len(values) > 1 else values[0] if len(values[0]) > 1 else values[0][0]

        used = frozenset().union(*(row.variables for row in rows))
        if not used:
            return evaluate()
        if used == {"r"} and len(rows) == len(rows[0].terms) == 1 and name != "region":
            return jm.Radial(lambda r: evaluate(r=r))
        return lambda *x: evaluate(
            **dict(zip("xyz", x)), **({"r": distance_from_origin(x)} if "r" in used else {})
        )

    @cached_property
    def method(self) -> AnyMethod | None:
        self._refuse_together("as_printed", ("focus",))
        implied = (
            "graded" if self.given("focus") else "toeplitz" if self.given("as_printed") else None
        )
        name = self.flags["method"] or implied or self._method_for_n()
        if implied not in (None, name):
            raise ValueError(
                "--focus goes with --method graded, and --as-printed with --method toeplitz."
            )
        if name == "graded":
            foci = [
                pair
                for text in self.flags["focus"]
                for pair in _rows("focus", text, 2, "0,1e-3").tolist()
            ]
            return jm.Graded(self.flags["n"], foci=foci)
        return jm.Toeplitz(self.flags["n"], as_printed=self.flags["as_printed"]) if name else None

    def _method_for_n(self) -> str | None:
        if not self.given("n"):
            return None
        return "graded" if self.given("reflect") else "toeplitz"

    @cached_property
    def times(self) -> np.ndarray | None:
        return (
            np.array(numbers("--survival", self.flags["survival"]))
            if self.given("survival")
            else None
        )

    def solve(self, values: Values) -> jm.Solution:
        """At these values of the parameters, which may be traced."""
        self._refuse_together("escape", ("moment", "survival", *_GENERAL))
        self._refuse_together("moment", ("survival", *_GENERAL))
        self._refuse_together("survival", _GENERAL)
        noise, dim = self._noise(values), self.dim
        if "diffusion" in values:
            diffusion = values["diffusion"].reshape(())
        else:
            diffusion = self._function("diffusion", dim)
        sde = jm.SDE(
            noise,
            self._function("drift", dim),
            0 if diffusion is None else diffusion,
            self._function("amplitude", dim),
        )
        options: Flags = {"method": self.method, "tol": self.flags.get("tol")}
        if self.given("escape"):
            return jm.escape_probability(
                sde, self.domain, [_shape("escape", t) for t in self.flags["escape"]], **options
            )
        if self.given("moment"):
            return jm.exit_time_moment(sde, self.domain, self.flags["moment"], **options)
        if self.given("survival"):
            return jm.survival_probability(sde, self.domain, self.times, **options)
        if fields := {name: self._function(name, dim) for name in _GENERAL if self.given(name)}:
            return jm.solve(sde, self.domain, **fields, **options)
        return jm.mean_exit_time(sde, self.domain, **options)

    def record(self) -> Record:
        """What a file needs to be made again."""
        silent = ("as_json", "output", "plot")
        given = {
            k: list(v) if isinstance(v, tuple) else v
            for k, v in self.flags.items()
            if self.given(k) and k not in silent
        }
        return {"jaxmet_version": jm.__version__, "format_version": 1, "parameters": given}

    def used(self, solution: jm.Solution) -> Record:
        """The value of everything that decides the numbers, defaults included."""
        used: Record = {"noise": self.noise_kind}
        for name in _READS[self.noise_kind]:
            if name == "normalization":
                used[name] = self.flags[name] or "tempered"
            else:
                used[name] = _number_or_list(self.value(name, self.parameters))
        if self.given("diffusion") and "diffusion" not in self.parameters:
            used["diffusion"] = self.flags["diffusion"]
        else:
            used["diffusion"] = _number_or_list(self.value("diffusion", self.parameters))
        used["drift"] = self.flags["drift"] or "0"
        used["amplitude"] = self.flags["amplitude"] or "1"
        if self.given("ball"):
            used |= {"ball": float(self.bounds[0, 1]), "dim": self.dim}
        else:
            used["domain"] = self.bounds.tolist()
        if any(map(self.given, _GENERAL)):
            used |= {name: self.flags[name] or "0" for name in _GENERAL}
        for name in (
            "region",
            "reflect",
            "escape",
            "moment",
            "survival",
            "tol",
            "focus",
            "as_printed",
        ):
            if self.given(name):
                used[name] = self.flags[name]
        made = solution._provenance
        return {**used, "method": made.method.lower(), "n": made.n, "points": self.points.tolist()}


def _number_or_list(values: Numbers) -> float | list[float]:
    return values.item() if values.size == 1 else values.tolist()

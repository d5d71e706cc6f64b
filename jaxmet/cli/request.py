"""Turn the flags into a call of the library."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import chain
from operator import add

import numpy as np

import jaxmet as jm
from jaxmet.cli import asking, shapes
from jaxmet.cli.fields import ParameterValues, Reader, named_parameters
from jaxmet.cli.formula import numbers
from jaxmet.cli.laws import Term, terms_on_axes
from jaxmet.cli.options import PARAMETERS, Flags, flag
from jaxmet.domains.geometry import Frame
from jaxmet.domains.shapes import Domain, checked_frame, moving_ends
from jaxmet.inputs.checks import Checks
from jaxmet.inputs.functions import Field
from jaxmet.noise.laws import Noise
from jaxmet.solver.answer import AnyMethod
from jaxmet.tracing.values import Numbers, in_numpy

Steps = Mapping[str, Numbers | float]  # by which to move parameters

_DEFAULTS = {"lam": 0.0, "kappa": 1.0, "beta": 0.0, "scale": 1.0, "diffusion": 0.0}
_FORMULAS = ("drift", "diffusion", "amplitude", "source", "exterior", "killing", "region")
_WITH_PARAMETERS = (*_FORMULAS, "domain", "ball", "payoff", "density", "period")
_KINDS = {"tempered": jm.TemperedStable, "stable": jm.Stable, "isotropic": jm.Isotropic}
_OF_MODES = ("mode", "rate", "u_imag", "rate_imag")  # columns of the answer
UNIFORM = ("as_printed", "no_extrapolate")
NOISE_FLAGS = {
    "tempered": ("alpha", "lam", "kappa", "beta", "lam_left", "normalization"),
    "stable": ("alpha", "beta", "scale"),
    "cgmy": ("alpha", "lam", "kappa", "lam_left"),
    "isotropic": ("alpha", "lam", "kappa", "normalization"),
    "none": (),
}


@dataclass(frozen=True)
class Request:
    """A request holds the flags of one command, and reads each part of a problem from them."""

    flags: Flags

    def given(self, name: str) -> bool:
        value = self.flags.get(name)
        return value is not None and value is not False and value != ()

    def _refuse_together(self, name: str, others: tuple[str, ...]) -> None:
        for other in others:
            if self.given(name) and self.given(other):
                raise ValueError(f"{flag(name)} and {flag(other)} do not go together. Drop one.")

    @cached_property
    def named(self) -> dict[str, str]:
        """Return the text of each --param, and of each range for the domain's size."""
        ranges = shapes.name_the_ranges(self.flags)[1]
        texts = *self.flags["param"], *map("=".join, ranges.items())
        return named_parameters(texts, _OF_MODES if self.given("modes") else ())

    def text(self, parameter: str) -> str:
        """Return a parameter's values as they were typed, in a --param or in its own flag."""
        return self.named.get(parameter) or self.flags[parameter]

    def _reader(self, values: ParameterValues) -> Reader:
        """Return a reader of formulas that knows the named parameters and the period."""
        for name in self.named:
            if values[name].size != 1:
                raise ValueError(
                    f"{name} has {values[name].size} values. For many use jaxmet sweep."
                )
        named = {name: values[name].reshape(()) for name in self.named}
        reader = Reader(in_numpy(named))
        if not self.given("period"):
            return reader
        period, *extra = reader.numbers("period", self.flags["period"])
        if extra or not self.is_timed:
            raise ValueError("--period takes one number, and goes with a formula in t.")
        return replace(reader, period=period)

    def _formulas(self) -> list[tuple[str, str]]:
        """Return each formula that was given, with its flag."""
        flags = shapes.name_the_ranges(self.flags)[0]
        texts = [(name, flags[name]) for name in _WITH_PARAMETERS if self.given(name)]
        texts += [("escape", text) for text in flags["escape"]]
        return [(name, text) for name, text in texts if ":" not in text]

    @property
    def is_timed(self) -> bool:
        return any(self._reader_at(0).is_timed(*pair, self.dim) for pair in self._formulas())

    @property
    def moves_walls(self) -> bool:
        return any(moving_ends(self.domain(self._reader_at(0))))

    def _reader_at(self, index: int) -> Reader:
        """Return a reader with the first or the last value of each named parameter."""
        return Reader({k: np.array(numbers(k, text)[index]) for k, text in self.named.items()})

    def domain(self, reader: Reader) -> Domain:
        self._refuse_together("ball", ("domain", "region", "basin", "reflect"))
        self._refuse_together("basin", ("region",))
        return shapes.domain(reader, shapes.name_the_ranges(self.flags)[0])

    @cached_property
    def geometries(self) -> list[Frame]:
        """Return the domain's frame at the first and the last values of the named parameters."""
        domains = [self.domain(self._reader_at(i)) for i in (0, -1)]
        return [checked_frame(domain, Checks()) for domain in domains]

    @property
    def dim(self) -> int:
        return self.geometries[0].dim

    @cached_property
    def points(self) -> np.ndarray:
        """Return one row for each point. The default is the middle, or a basin's attractor."""
        if self.given("points"):
            example = "'" + ",".join("0" * self.dim) + "'"
            rows = shapes.rows(Reader({}), "points", self.flags["points"], self.dim, example)
            return np.array(rows)
        if self.given("basin"):
            return np.array([shapes.attractor(self._reader_at(0), self.flags["basin"])])
        first, last = ([side.middle for side in domain.sides] for domain in self.geometries)
        if first != last:
            raise ValueError("The middle of the domain moves in this sweep. Give --points.")
        return np.array([first])

    @cached_property
    def noise_text(self) -> str:
        """Return --noise, or its default."""
        if self.given("noise"):
            return self.flags["noise"]
        if self.given("jump_density"):
            return "tempered" if self.given("alpha") else "none"
        return "isotropic" if self.given("ball") else "tempered"

    @cached_property
    def _terms(self) -> list[list[Term]]:
        """Return the laws that add up to each axis's noise, or one such list for all axes."""
        axes = terms_on_axes(self.noise_text)
        if self.given("jump_density"):
            texts = {"density": self.flags["jump_density"]}
            texts |= {"breaks": self.flags["jump_breaks"]} if self.given("jump_breaks") else {}
            axes = [[*terms, Term("levy", texts, "jump_density")] for terms in axes]
        elif self.given("jump_breaks"):
            raise ValueError("--jump-breaks goes with --jump-density.")
        if len(axes) not in (1, self.dim):
            raise ValueError(f"--noise has {len(axes)} axes, but the domain has {self.dim}.")
        return axes

    @property
    def noise_kind(self) -> str:
        """Return the law that reads the noise's flags, after refusing those that it does not."""
        terms = [term for axis in self._terms for term in axis]
        kind, *others = {term.name for term in terms if term.arguments is None} - {"none"} or [
            "none"
        ]
        if others or (kind == "isotropic" and len(terms) > 1):
            raise ValueError(
                "--noise isotropic goes with no other law, and only one kind of law can read "
                "--alpha. Give the others their numbers, as in 'tempered + stable(1.5, 0, 0.3)'."
            )
        for name in {*NOISE_FLAGS["tempered"], "scale"} - set(NOISE_FLAGS[kind]):
            if self.given(name):
                reads = ", ".join(map(flag, NOISE_FLAGS[kind])) or "none of the noise's flags"
                raise ValueError(
                    f"--noise {self.noise_text} has no {flag(name)}. It reads {reads}."
                )
        if kind != "none" and not self.given("alpha"):
            raise ValueError("Missing option '--alpha'.")
        return kind

    @cached_property
    def parameters(self) -> dict[str, np.ndarray]:
        """Return the lists of numbers that were given."""
        given = [*(name for name in PARAMETERS if self._is_numeric(name)), *self.named]
        return {name: np.array(numbers(flag(name), self.text(name))) for name in given}

    @property
    def _by_flags(self) -> list[str]:
        """Return the parameters that a flag sets. They hide a law's argument of the same name."""
        of_noise = [name for name in NOISE_FLAGS[self.noise_kind] if name in PARAMETERS]
        return [*of_noise, "diffusion", *self.named]

    @cached_property
    def gradients(self) -> list[str]:
        """Return the names of the parameters to differentiate by."""
        names = [*dict.fromkeys(name.replace("-", "_") for name in self.flags["gradient"])]
        in_laws = [[name for term in axis for name in term.defaults] for axis in self._terms]
        known = dict.fromkeys([*self._by_flags, *chain(*in_laws)])
        for name in names:
            if name not in known:
                listed = ", ".join(known).replace("lam_left", "lam-left")
                raise ValueError(
                    f"--gradient {name!r} is not one of {listed}, which are the numbers of a "
                    f"problem with --noise {self.noise_text}."
                )
            if name not in self._by_flags and any(axis.count(name) > 1 for axis in in_laws):
                raise ValueError(
                    f"Several laws in --noise have {name}. Write a --param in place of the one "
                    "that you mean, and give its name to --gradient."
                )
            if self.given(name) and name not in self.parameters:
                raise ValueError(f"--gradient {name} needs {flag(name)} to be one number.")
        return names

    def value(self, name: str, values: ParameterValues) -> Numbers:
        """Return a parameter's entry in `values`, or its default. `lam_left` follows `lam`."""
        if name in values:
            return values[name]
        return self.value("lam", values) if name == "lam_left" else np.array([_DEFAULTS[name]])

    def _is_numeric(self, name: str) -> bool:
        """Return whether a flag holds numbers, and not a formula or a matrix."""
        text = self.flags[name]
        if text is None or name != "diffusion":
            return text is not None
        if ":" in text or ";" in text:
            return ":" in text
        return not self._reader_at(0).variables_in(name, text, self.dim)

    def variables_in_noise(self, reader: Reader) -> set[str]:
        return {name for axis in self._terms for term in axis for name in term.variables(reader)}

    def _refuse_idle_parameters(self) -> None:
        """Refuse a --param that no formula uses, since a sweep would repeat one answer."""
        formulas, reader = self._formulas(), self._reader_at(0)
        used = {variable for pair in formulas for variable in reader.variables_in(*pair, self.dim)}
        used |= self.variables_in_noise(reader)
        for name in self.named:
            if name.lower() not in used:
                raise ValueError(f"--param {name} appears in no formula.")

    def _noise(self, reader: Reader, values: ParameterValues, steps: Steps) -> Noise:
        """Return the noise, with these values for the flags that take numbers."""
        kind = self.noise_kind
        axes = 1 if kind == "isotropic" else self.dim
        values = {name: value for name, value in values.items() if name in PARAMETERS}
        for name, value in values.items():
            most = 1 if name == "diffusion" else axes
            if np.size(value) not in (1, most):
                or_more = ", or one per axis" if most > 1 else ""
                raise ValueError(
                    f"{flag(name)} has {np.size(value)} values, but takes one here{or_more}. "
                    "For many values use jaxmet sweep."
                )
        if self.noise_text == "none" and not self.given("jump_density"):
            return None

        def by_flags(axis: int) -> Field:
            """Return the law on one axis whose numbers come from --alpha and its like."""
            arguments: dict[str, Numbers | str] = {
                k: v.reshape(-1)[axis % v.size] for k, v in values.items() if k != "diffusion"
            }
            if kind == "cgmy":
                lam = arguments.get("lam", 0.0)
                return jm.CGMY(
                    arguments.get("kappa", 1.0),
                    arguments.get("lam_left", lam),
                    lam,
                    arguments["alpha"],
                )
            if self.given("normalization"):
                arguments["normalization"] = self.flags["normalization"]
            return _KINDS[kind](**arguments)

        def on_axis(axis: int) -> Field:
            """Return the sum of one axis's laws, or None if it has none."""
            terms = [term for term in self._terms[axis % len(self._terms)] if term.name != "none"]
            laws = [
                by_flags(axis) if term.arguments is None else term.law(reader, steps)
                for term in terms
            ]
            return reduce(add, laws) if laws else None

        return on_axis(0) if axes == 1 else jm.Independent(*map(on_axis, range(axes)))

    @cached_property
    def method(self) -> AnyMethod | None:
        """Return the method that the flags name or imply, or None for the library's choice."""
        self._refuse_together("focus", UNIFORM)
        implied = "toeplitz" if any(map(self.given, UNIFORM)) else None
        implied = "graded" if self.given("focus") else implied
        name = self.flags["method"] or implied or self._method_for_n()
        if implied not in (None, name):
            raise ValueError(
                "--focus goes with --method graded; --as-printed and --no-extrapolate go with "
                "--method toeplitz."
            )
        if name == "graded":
            texts = self.flags["focus"]
            foci = [row for t in texts for row in shapes.rows(Reader({}), "focus", t, 2, "0,1e-3")]
            return jm.Graded(self.flags["n"], foci=foci)
        if name is None:
            return None
        printed, plain = (self.flags[option] for option in UNIFORM)
        return jm.Toeplitz(self.flags["n"], as_printed=printed, extrapolate=not plain)

    def _method_for_n(self) -> str | None:
        """Return the method that a bare --n is meant for."""
        if not self.given("n"):
            return None
        domain = self.geometries[0]
        is_dense = self.is_timed and self.dim == 1
        has_mask = self.given("region") or self.given("basin")
        is_plain = domain.is_bounded and not (domain.reflects or is_dense)
        return "toeplitz" if has_mask or is_plain else "graded"

    @cached_property
    def times(self) -> np.ndarray | None:
        name = "survival" if self.given("survival") else "times"
        return np.array(numbers(flag(name), self.flags[name])) if self.given(name) else None

    def system(self, reader: Reader, values: ParameterValues, **steps: Numbers | float) -> jm.SDE:
        """Return the system, with these values for the flags, and steps for the laws' arguments."""
        noise = self._noise(reader, values, steps)

        def field(name: str, otherwise: Field = None) -> Field:
            return reader.field(name, self.flags[name], self.dim) if self.given(name) else otherwise

        is_number = "diffusion" in values
        diffusion = values["diffusion"].reshape(()) if is_number else field("diffusion", 0)
        return jm.SDE(noise, field("drift"), diffusion, field("amplitude"))

    def solve(self, values: ParameterValues, steps: Steps | None = None) -> jm.Solution:
        """Solve at these values of the parameters, each moved by its step. Both may be traced."""
        in_laws = dict(steps or {})
        for name in in_laws.keys() & self._by_flags:
            values = {**values, name: self.value(name, values) + in_laws.pop(name)}
        reader = self._reader(values)
        sde = self.system(reader, values, **in_laws)
        self._refuse_idle_parameters()
        domain = self.domain(reader)
        given = [name for name in asking.NAMES if self.given(name)]
        ask = asking.question(self.flags, given, reader, self.dim, self.times)
        return ask(sde, domain, method=self.method, tol=self.flags["tol"])

"""The reference values of `tests/data`. Under `vmap`, the numbers of the noise are traced."""

import json
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxmet as jm
from families import BOTH, Case, Family, Reading, read, read_unbounded
from jaxmet.cli.formula import parse

DATA = Path(__file__).parents[2] / "tests" / "data"
Row = dict[str, Any]
FIXED = "drift", "interval", "reflect", "period", "times", "x0"  # unless they are numbers
LAWS = [  # of `measures.json`, in its order, each with one number to trace
    (lambda p: jm.Kou(p, 0.3, 10, 5), 3),
    (lambda p: jm.Kou(p, 0.3, 3, 2), 3),
    (lambda p: jm.Merton(1, p, 0.2), -0.3),
    (lambda p: jm.Merton(1, p, 0.01), -0.3),
    (lambda p: jm.VarianceGamma(p, 0.2, -0.6), 0.5),
    (lambda p: jm.NormalInverseGaussian(p, -2, 0.5), 6),
    (lambda p: jm.CGMY(2, 3, 5, p), -0.5),
    (lambda p: jm.Stable(p, scale=0.3) + jm.Merton(0.5, 0.8, 0.1), 1.5),
    (lambda p: jm.LevyMeasure(lambda y: (abs(y) < p) * abs(y) ** -2.5), 0.7),
    (lambda p: jm.CompoundPoisson(p, lambda y: (y < 0) * 3 / (1 + abs(y)) ** 4), 2),
]


def rows(*names: str) -> list[Row]:
    files = (json.loads((DATA / f"{name}.json").read_text(encoding="utf-8")) for name in names)
    return [row for file in files for row in file["cases"]]


def drift_of(row: Row) -> Any:
    if not isinstance(row["drift"], str):
        return row["drift"]
    formula = parse("drift", row["drift"], ("t", "x", "y"))
    if "period" in row:
        return jm.TimeDependent(lambda t, x: formula(t=t, x=x)[0], period=row["period"])
    return lambda *x: formula(**dict(zip("xy", x)))


def interval_of(row: Row) -> jm.Interval:
    def end(given: Any, reflects: bool) -> Any:
        if isinstance(given, str) and "exp" in given:
            return jm.TimeDependent(lambda t: parse("end", given, ("t",))(t=t)[0])
        place = float(given) if isinstance(given, str) else given
        return jm.Reflecting(place) if reflects else place

    return jm.Interval(*map(end, row["interval"], row.get("reflect", (False, False))))


def split(noise: Row, kind: Any = jm.TemperedStable) -> tuple[Any, Row]:
    """Return a noise as a function of its numbers, and those."""
    numbers = {key: float(value) for key, value in sorted(noise.items()) if key != "normalization"}
    return partial(kind, normalization=noise.get("normalization", "tempered")), numbers


def on_a_line(key: str, row: Row, law: Any, method: Any, noise: Row, **others: Any) -> Reading:
    """Ask for what a row holds under this key."""
    row = row | others
    sde, domain = jm.SDE(law(**noise), drift_of(row), row["diffusion"]), interval_of(row)
    asked, times = {"sde": sde, "domain": domain, "method": method}, row.get("times")
    at = read if "interval" in others else read_unbounded
    right = jm.Interval(domain.b, np.inf)
    match key:
        case "met":
            return at(jm.mean_exit_time(**asked), row["x" if "x" in row else "x0"])
        case "exit_right":
            return at(jm.escape_probability(**asked, target=right), row["x"])
        case "density":
            return at(jm.density(sde, domain, row["x0"], times, method=method), row["x"])
        case "stationary":
            return at(jm.stationary_density(**asked), row["x"])
        case "survival":
            return at(jm.survival_probability(**asked, times=times), row["x0"])
        case "exit_time_density_right":  # it is unbounded next to the wall
            return read_unbounded(
                jm.exit_time_density(**asked, times=times, target=right), row["x0"]
            )
        case "decay_rate":
            modes = jm.decay_modes(**asked)
            return Reading(modes.rates, modes.error)
    name = key.removeprefix("dmet_d")
    times_at = lambda value: on_a_line("met", row, law, method, noise | {name: value}).values
    return Reading(jax.jvp(times_at, (jnp.asarray(noise[name]),), (1.0,))[1])


def line_cases(key: str, *names: str) -> list[Case]:
    """Rows that differ only in their numbers share one question, and so one batch."""
    cases, questions = [], {}
    for number, row in enumerate(rows(*names)):
        if key not in row:
            continue
        if len(row.get("x", ())) == 5:  # the outer two may lie 1% from the walls
            row |= {name: row[name][1:-1] for name in ("x", key)}
        if isinstance(row["noise"], str):
            law, noise = LAWS[number][0], {"p": float(LAWS[number][1])}
        else:
            law, noise = split({"kappa": 1, "beta": 0} | row["noise"])
        numbers = {name: np.array(row[name], float) for name in ("diffusion", "x") if name in row}
        if "period" not in row and "x" not in row["drift"]:
            numbers["drift"] = float(row["drift"])
        if all(isinstance(end, int | float) for end in row["interval"]):
            numbers["interval"] = np.array(row["interval"], float)
        fixed = [row.get(name) for name in FIXED if name not in numbers]
        kind = repr((law, list(noise), fixed, np.shape(row.get("x"))))
        ask = questions.setdefault(kind, partial(on_a_line, key, row, law))
        cases.append(Case(ask, numbers | {"noise": noise}, row[key], row.get("good_to", 1e-10)))
    return cases


def in_the_plane(row: Row, noise: Any, method: Any, **numbers: Any) -> Reading:
    if "r" in row:
        ball, zeros = jm.Ball(1, row["dim"]), [0] * (row["dim"] - 1)
        found = jm.mean_exit_time(jm.SDE(noise(**numbers)), ball, method=method)
        return read(found, np.array(row["r"]), *zeros)
    sde = jm.SDE(noise(**numbers), drift_of(row))
    found = jm.mean_exit_time(sde, jm.Box(*row["box"]), method=method)
    return read(found, *np.transpose(row["points"]))


def plane_cases(name: str) -> list[Case]:
    def case(row: Row) -> Case:
        if name != "box":
            noise, numbers = split(row["noise"], jm.Isotropic)
        else:
            (first, numbers), second = split(row["noise"][0]), jm.TemperedStable(**row["noise"][1])
            noise = lambda **own: jm.Independent(first(**own), second)
        return Case(partial(in_the_plane, row, noise), numbers, row["met"], row["good_to"])

    return list(map(case, rows(name)))


INTERVALS = "interval_constant_drift", "interval_variable_drift", "strong_tempering"
FAMILIES = {
    "mean times": Family(partial(line_cases, "met", *INTERVALS), BOTH),
    "sides": Family(partial(line_cases, "exit_right", *INTERVALS), BOTH),
    "slopes in λ": Family(partial(line_cases, "dmet_dlam", *INTERVALS), BOTH),
    "slopes in α": Family(partial(line_cases, "dmet_dalpha", *INTERVALS), BOTH),
    "reflecting": Family(partial(line_cases, "met", "reflecting"), BOTH),
    "half-lines": Family(partial(line_cases, "met", "half_line")),
    "other laws": Family(partial(line_cases, "met", "measures"), BOTH),
    "other laws' sides": Family(partial(line_cases, "exit_right", "measures")),
    "densities": Family(partial(line_cases, "density", "densities"), BOTH),
    "stationary": Family(partial(line_cases, "stationary", "densities"), BOTH),
    "exit-time densities": Family(
        partial(line_cases, "exit_time_density_right", "densities"), BOTH
    ),
    "rates": Family(partial(line_cases, "decay_rate", "densities"), BOTH),
    "forced survival": Family(partial(line_cases, "survival", "forced")),
    "forced exits": Family(partial(line_cases, "exit_time_density_right", "forced")),
    "forced mean times": Family(partial(line_cases, "met", "forced")),
    "balls": Family(partial(plane_cases, "ball"), BOTH),
    "boxes": Family(partial(plane_cases, "box"), (None, jm.Graded())),
    "isotropic boxes": Family(partial(plane_cases, "isotropic_box"), (None, jm.Graded())),
}

"""Record in a file the request that made it. The order of the keys is part of the format."""

import numpy as np

import jaxmet as jm
from jaxmet.cli import asking, shapes
from jaxmet.cli.files import FORMAT_VERSION, Record
from jaxmet.cli.request import NOISE_FLAGS, UNIFORM, Request
from jaxmet.tracing.values import Numbers

_BEFORE_METHOD = ("region", "reflect", "escape", "moment", "survival", "tol", "focus", *UNIFORM)
_AFTER_METHOD = ("density", "stationary", "exit_density", "payoff", "times", "modes")
_LAST = ("jump_density", "jump_breaks", "period", "basin")


def as_given(request: Request) -> Record:
    """Return the flags as they were given, from which the file can be made again."""
    silent = ("as_json", "output", "plot")
    flags = {name: value for name, value in request.flags.items() if request.given(name)}
    given = {k: list(v) if isinstance(v, tuple) else v for k, v in flags.items() if k not in silent}
    return {"jaxmet_version": jm.__version__, "format_version": FORMAT_VERSION, "parameters": given}


def as_used(request: Request, solution: jm.Solution) -> Record:
    """Return the value of everything that decides the numbers, defaults included."""
    used: Record = {"noise": request.noise_text}
    for name in NOISE_FLAGS[request.noise_kind]:
        if name == "normalization":
            used[name] = request.flags[name] or "tempered"
        else:
            used[name] = _number_or_list(request.value(name, request.parameters))
    if request.given("diffusion") and "diffusion" not in request.parameters:
        used["diffusion"] = request.flags["diffusion"]
    else:
        used["diffusion"] = _number_or_list(request.value("diffusion", request.parameters))
    used["drift"] = request.flags["drift"] or "0"
    used["amplitude"] = request.flags["amplitude"] or "1"
    used |= _used_domain(request)
    if any(map(request.given, asking.GENERAL)):
        fields = asking.GENERAL[request.given("payoff") :]
        used |= {name: request.flags[name] or "0" for name in fields}
    used |= {name: request.flags[name] for name in _BEFORE_METHOD if request.given(name)}
    made = solution._provenance
    used |= {"method": made.method.lower(), "n": made.n, "points": request.points.tolist()}
    used |= {name: request.flags[name] for name in _AFTER_METHOD if request.given(name)}
    if request.named:
        used["param"] = {name: _number_or_list(request.parameters[name]) for name in request.named}
    return used | {name: request.flags[name] for name in _LAST if request.given(name)}


def _used_domain(request: Request) -> Record:
    """Return the domain in numbers, with "inf" for JSON; or its formula, if it varies."""
    first, last = ([[float(s.a), float(s.b)] for s in box.sides] for box in request.geometries)
    flags = shapes.name_the_ranges(request.flags)[0]
    if request.given("ball"):
        return {"ball": first[0][1] if first == last else flags["ball"], "dim": request.dim}
    ends = [[end if np.isfinite(end) else str(end) for end in side] for side in first]
    return {"domain": ends if first == last and not request.moves_walls else flags["domain"]}


def _number_or_list(values: Numbers) -> float | list[float]:
    return values.item() if values.size == 1 else values.tolist()

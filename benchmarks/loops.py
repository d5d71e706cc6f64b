"""Sequential loop trips in each solve as lowered for CUDA: `python benchmarks/loops.py`.

A trip costs a GPU at least one kernel launch, and no batch hides it. The program is traced once,
and each choice by platform takes CUDA's branch. Loops of fixed length multiply what they hold. A
loop that stops by itself, such as GMRES, counts once, and is listed apart. A second table counts
how often those loops make the host wait.
"""

import re
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from host_waits import host_waits
from jax import export
from jax.extend.core import Jaxpr, jaxprs_in_params
from timing import machine

import jaxmet as jm

LINE, SQUARE = jm.Interval(-1, 1), jm.Box((-1, 1), (-1, 1))


class Loops(NamedTuple):
    trips: int
    open_ended: int


def loops_in(jaxpr: Jaxpr) -> Loops:
    trips = open_ended = 0
    for equation in jaxpr.eqns:
        name, params = equation.primitive.name, equation.params
        inner = list(jaxprs_in_params(params))
        if platforms := params.get("branches_platforms"):
            fitting = (names is None or "cuda" in names for names in platforms)
            inner = [inner[list(fitting).index(True)]]
        if name == "custom_linear_solve":
            inner = [params["jaxprs"].solve.jaxpr]
        parts = [loops_in(body) for body in inner]
        body = Loops(*map(sum, zip(Loops(0, 0), *parts)))
        trips += params["length"] * (1 + body.trips) if name == "scan" else body.trips
        open_ended += body.open_ended + (name == "while")
    return Loops(trips, open_ended)


def solve(domain: Any, method: Any, ask: Callable[..., jm.Solution], alpha: Any) -> jax.Array:
    noise, centre = jm.TemperedStable(alpha, 0.1), (0.0,) * (1 if domain is LINE else 2)
    if domain is not LINE:
        noise = jm.Independent(noise, noise) if domain is SQUARE else jm.Isotropic(alpha, 0.1)
    return ask(jm.SDE(noise, jm.Radial(lambda r: -r)), domain, method=method)(*centre)


def row(name: str, function: Callable[..., Any]) -> str:
    batch = np.linspace(1.2, 1.8, 16)
    alone = loops_in(jax.make_jaxpr(function)(1.5).jaxpr)
    batched = loops_in(jax.make_jaxpr(jax.vmap(function))(batch).jaxpr)
    module = export.export(jax.jit(jax.vmap(function)), platforms=["cuda"])(batch).mlir_module()
    written = len(re.findall(r"stablehlo\.while", module))
    return f"| {name} | {alone.trips} | {batched.trips} | {alone.open_ended} | {written} |"


def print_host_waits() -> None:
    def modes(alpha: Any, method: Any) -> jax.Array:
        sde = jm.SDE(jm.TemperedStable(alpha, 0.1), lambda x: -x)
        return jm.decay_modes(sde, LINE, 4, method=method).rates

    survival = partial(jm.survival_probability, times=1.0)
    solves = {
        "`Graded(65)`, square": partial(solve, SQUARE, jm.Graded(65), jm.mean_exit_time),
        "`Toeplitz`, interval": partial(solve, LINE, jm.Toeplitz(), jm.mean_exit_time),
        "`Toeplitz`, survival on the interval": partial(solve, LINE, jm.Toeplitz(), survival),
        "`Toeplitz`, four modes": partial(modes, method=jm.Toeplitz()),
        "`Graded`, four modes": partial(modes, method=jm.Graded()),
    }
    print("\n| solve | host waits | relative gap to the CPU's answer |\n|---|---|---|")
    for name, function in solves.items():
        waits, (found,) = host_waits(function, np.array(1.5))
        print(f"| {name} | {waits} | {abs(found / function(1.5) - 1).max():.0e} |", flush=True)


if __name__ == "__main__":
    print(f"{machine()}\n")
    print("| solve | fixed trips | in a batch of 16 | open-ended loops | loops in the module |")
    print("|---|---|---|---|---|")
    survival = partial(jm.survival_probability, times=1.0)
    for method in (jm.Toeplitz(), jm.Graded()):
        label = f"`{type(method).__name__}`"
        for shape, domain in (("interval", LINE), ("square", SQUARE), ("disk", jm.Ball())):
            print(row(f"{label}, {shape}", partial(solve, domain, method, jm.mean_exit_time)))
        print(row(f"{label}, survival on the interval", partial(solve, LINE, method, survival)))
    print_host_waits()

"""Checks of what a problem does far out, towards an infinite end."""

from collections.abc import Iterator
from typing import NamedTuple, cast

import numpy as np

from jaxmet.model.checks import Checks
from jaxmet.model.functions import varies
from jaxmet.model.probes import Line, known_jumps
from jaxmet.model.problem import Problem, Samples
from jaxmet.model.sides import Unbounded
from jaxmet.special.arrays import Numbers, array_module, magnitude, peek

_SCALES = np.array([1e7, 1e9])
_POINTS = 8  # around each of those, so that a wave shows its height
_HIGHEST_POWER = 20


class _Ray(NamedTuple):
    line: Line
    sign: int
    distances: Numbers  # over (nearer or farther, point)

    def samples(self, held: bool) -> Samples:
        """`held` keeps them within the horizon."""
        side = cast(Unbounded, self.line.side)
        x = side.origin + self.sign * self.distances
        return self.line.samples(side.sampled_at(x) if held else x)

    @property
    def where(self) -> str:
        return f"as {'xyz'[self.line.axis]} → {'-' * (self.sign < 0)}inf"


def _rays(problem: Problem) -> Iterator[_Ray]:
    for axis in range(problem.dim):
        line = Line(problem, axis, 0.382)
        distances = line.side.length * np.outer(_SCALES, np.geomspace(1, 1.7, _POINTS))
        for sign, infinite in zip((-1, 1), line.side.infinite):
            if infinite:
                yield _Ray(line, sign, distances)


def _power(values: Numbers) -> Numbers:
    """Of the distance, with which they grow; ∞ if they overflow."""
    xp = array_module(values)
    nearer, farther = xp.log(magnitude(values).max(1) + 1e-300)
    return xp.where(farther < np.inf, (farther - nearer) / np.log(_SCALES[1] / _SCALES[0]), np.inf)


@np.errstate(all="ignore")
def require_moderate_growth(problem: Problem, checks: Checks) -> None:
    """Of the values at t = 0. Untempered jumps have moments below α, plus what a drift adds."""
    if not varies(problem.source):
        return
    name = problem.source_name
    for ray in _rays(problem):
        at, jumps = ray.samples(held=False), known_jumps(problem).on_axis(ray.line.axis)
        xp, side = array_module(at, jumps), int(ray.sign < 0)
        overflows = xp.isinf(at.source).any()
        power = xp.where(overflows, np.inf, _power(xp.nan_to_num(at.source)))
        inward = xp.maximum(-ray.sign * at.fields.drift[ray.line.axis], 0)
        allowed = jumps.alpha + xp.maximum(_power(inward) - 1, 0)
        is_heavy = (jumps.rate[side] > 0) & (jumps.lam[side] == 0)
        checks.require(
            ~is_heavy | (power < allowed - 1e-4),
            f"{name} grows faster than the jumps allow {ray.where}, so its expectation is "
            "infinite. Untempered jumps need a power of the distance below alpha: bound it, or "
            "give lam > 0.",
        )
        checks.require(
            power < _HIGHEST_POWER,
            f"{name} grows faster than any grid can follow {ray.where}, and if that is faster than "
            "exp(lam·|x|), than the jumps allow. Otherwise end the domain where paths hardly go, "
            f"and give the {name} as the exterior there.",
        )


@np.errstate(all="ignore")
def require_confinement(problem: Problem, checks: Checks, lacking: str) -> None:
    """Refuse a system that plainly does not bring paths back. A solve finds out the others."""
    sde = problem.sde
    if varies(sde.diffusion) or varies(sde.amplitude) or (problem.dim > 1 and varies(sde.drift)):
        return
    for ray in _rays(problem):
        inward = -ray.sign * ray.samples(held=True).fields.drift[ray.line.axis]
        checks.require(
            ~peek(problem.noise.is_symmetric) | (inward > 0).any(),
            f"This system has no {lacking}: no drift brings paths back {ray.where}, so they "
            "spread for ever. Add such a drift, or make that end finite.",
        )

"""One look at a problem's functions, before any grid is chosen."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import cast

import jax
import numpy as np

from jaxmet.mesh.coverage import around_features, centred_on_features, with_coverage
from jaxmet.mesh.fading import with_fading
from jaxmet.mesh.features import SIGNIFICANT, Features, Scan, scan_axis
from jaxmet.mesh.fronts import NO_WAYS, Ways, ways
from jaxmet.mesh.growth import with_growth
from jaxmet.mesh.lines import OFF_CENTRE, PROBE, Line, frozen
from jaxmet.mesh.scales import with_scales, with_side
from jaxmet.model.checks import Lenient
from jaxmet.model.problem import Problem
from jaxmet.model.sides import Side, Unbounded
from jaxmet.special.arrays import Numbers, array_module, is_traced, joined


@dataclass(frozen=True, kw_only=True)
class Surveyed(Problem):
    """A problem whose unbounded sides are fitted to it, with what its scans have found."""

    scan: Callable[[int], Scan]  # of an axis; it is made when it is first asked for
    ways: tuple[Ways, ...]  # on each axis
    natural: tuple[Side, ...]  # with the system's own scales, which features may have moved
    may_trace: Callable[[], bool]  # whether nodes may depend on traced numbers


def _may_trace(problem: Problem) -> bool:
    """A function that is written in NumPy can only be given concrete nodes.

    The chords of a ball cost a thousand times more to lay out than an axis.
    """
    if problem.domain.is_ball:
        return False
    middle = Line(problem, 0).at(PROBE)
    times = None if problem.domain.is_bounded and problem.start is None else problem.times
    if not is_traced(frozen((middle, problem.noise, problem.domain.frame, problem.start, times))):
        return True
    points = (jax.ShapeDtypeStruct((3,), float),) * problem.dim
    try:
        jax.eval_shape(lambda *x: problem.sample(x, Lenient()), *points)
    except ValueError:
        return False
    return True


def _fronts(line: Line, features: Features) -> tuple[Numbers, Numbers]:
    """Return where fronts start, and their widths: ∞ for an entry that only fills the shape."""
    problem, side = line.problem, cast(Unbounded, line.side)
    xp, of_source = array_module(features), np.flatnonzero(features.is_in_source)
    widths = xp.where(features.strength > SIGNIFICANT, features.width, np.inf)
    fronts = [(features.position[of_source], widths[of_source])]
    if problem.start is not None:
        fronts.append((frozen(problem.start[line.axis])[None], np.zeros(1)))
    if any(side.exits) and not problem.forward:  # where the values at t = 0 meet the exterior
        fronts.append((side.origin[None], np.zeros(1)))
    return joined(fronts)


@np.errstate(all="ignore")
def surveyed(problem: Problem) -> Surveyed:
    """Scan the problem's functions, and fit its unbounded sides to what they show."""
    if isinstance(problem, Surveyed):
        return problem
    problem = with_growth(with_scales(problem))
    may_trace = cache(partial(_may_trace, problem))
    scan = cache(lambda axis, scanned=problem: scan_axis(scanned, axis, may_trace))
    found, natural = [NO_WAYS] * problem.dim, list(problem.domain.sides)
    for axis, side in enumerate(problem.domain.sides):
        if isinstance(side, Unbounded):
            features = scan(axis).features
            centred = centred_on_features(Line(problem, axis, OFF_CENTRE), features)
            natural[axis] = centred
            scaled = around_features(centred, features)
            line = Line(with_side(problem, axis, scaled), axis)
            found[axis] = ways(line, *_fronts(line, features))
            covered = with_coverage(scaled, side.scale, features, found[axis])
            problem = with_side(problem, axis, covered)
    problem = with_fading(problem)
    return Surveyed(
        **vars(problem), scan=scan, ways=tuple(found), natural=tuple(natural), may_trace=may_trace
    )

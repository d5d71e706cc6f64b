"""Where a graded grid needs more nodes: the foci that were given, and those that a problem shows.

They are found in plain and in traced code alike, and have no derivative.
"""

from dataclasses import replace
from functools import partial

import jax
import numpy as np
from jax import lax

from jaxmet.graded.breaks import NOTHING, Found, Search, find_breaks, strongest
from jaxmet.graded.mapping import Foci
from jaxmet.graded.repellers import find_repellers
from jaxmet.graded.spacing import Spacing
from jaxmet.graded.spikes import find_spikes
from jaxmet.model.checks import Lenient, is_finite
from jaxmet.model.functions import varies
from jaxmet.model.probes import Line, frozen, only_functions, shares_at
from jaxmet.model.problem import Problem, Samples
from jaxmet.model.sides import Side
from jaxmet.special.arrays import Numbers, array_module, is_traced, magnitude
from jaxmet.special.singular import substitute_unless

_SCAN = 8192
_FAR_END = 0.95  # of the scan in z, towards an infinite end: 39 scales
_LINES = (0.382, 0.723)  # on a box, a feature counts if it shows at the same place on both
NARROWEST_ON_BOX = 2e-6  # narrower foci would cost a box too many nodes, and digits to rounding
_LONGEST_STEP = 0.4  # in t, that foci may force on a grid


def _can_trace(problem: Problem) -> bool:
    """A function that is written in NumPy can only be given concrete nodes."""
    points = (jax.ShapeDtypeStruct((3,), float),) * problem.dim
    try:
        jax.eval_shape(lambda *x: problem.sample(x, Lenient()), *points)
    except ValueError:
        return False
    return True


def _search_for(problem: Problem, n: int) -> Search:
    cells = 2 * n if problem.domain.is_ball else n - 1
    doublings = np.log2(cells / 256)
    resolution = float(np.clip(1e-8 * 100.0**-doublings, 1e-12, 1e-3))
    room = int(np.clip(cells // 128 + 1, 2, 8))
    middle = Line(problem, 0).at(np.zeros(3))
    numbers: tuple[object, ...] = frozen(
        (middle, problem.noise, problem.domain.frame, problem.start)
    )
    if problem.start is not None:
        numbers += (frozen(problem.times),)
    # The chords of a ball cost a thousand times more to lay out than an axis.
    may_trace = is_traced(numbers) and not problem.domain.is_ball and _can_trace(problem)
    return Search(resolution, room, may_trace)


def _joined(parts: list[Found]) -> Found:
    xp = array_module(parts)
    return Found(*(xp.concatenate(column) for column in zip(*parts)))


def _on_line(line: Line, search: Search) -> Found:
    lower, upper = (_FAR_END if infinite else 1 for infinite in line.side.infinite)
    z = -lower + (lower + upper) * (np.arange(_SCAN) + 0.5) / _SCAN
    shapes = replace(line, problem=only_functions(line.problem))
    scan = shapes.at(z)
    fields = jax.tree.leaves(scan)
    traced = [number for number, values in enumerate(fields) if is_traced(values)]
    known = [n for n, values in enumerate(fields) if n not in traced and np.ptp(values) != 0]

    def breaks_of(numbers: list[int]) -> Found:
        def curves(at: Samples) -> Numbers:
            chosen = [jax.tree.leaves(at)[number] for number in numbers]
            return array_module(chosen).stack(chosen)

        if not numbers:
            return NOTHING
        return find_breaks(lambda z: curves(shapes.at(z)), z, curves(scan), search)

    # A density has its peaks where the drift attracts.
    drift, signs = scan.fields.drift[line.axis], (1, -1) if line.problem.forward else (1,)
    zeros = [find_repellers(line, z, drift, search, sign) for sign in signs]
    return _joined([*zeros, breaks_of(known), breaks_of(traced if search.may_trace else [])])


def _on_box(problem: Problem, axis: int, search: Search) -> Found:
    first, second = (_on_line(Line(problem, axis, share), search) for share in _LINES)
    apart = magnitude(first.position[:, None] - second.position)
    same = (apart < 4 * (first.width[:, None] + second.width)) & second.real
    width = array_module(first).maximum(first.width, NARROWEST_ON_BOX)
    return Found(first.position, width, first.real & same.any(1))


def _features(problem: Problem, axis: int, search: Search) -> Found:
    """On a ball, of the radius."""
    if problem.dim > 1 and not problem.domain.is_ball:
        return _on_box(problem, axis, search)
    found = _on_line(Line(problem, 0), search)
    return found._replace(position=magnitude(found.position)) if problem.dim > 1 else found


def _needed(found: Found, given: Foci, room: int) -> Found:
    """A narrow focus covers the wider ones around it, and a given one those that it nearly fits."""
    xp, order = array_module(found, given), np.arange(len(found.width))
    width = found.width[:, None]
    near = magnitude(found.position[:, None] - found.position) <= 4 * width
    narrower = (found.width < width) | ((found.width == width) & (order < order[:, None]))
    covered = (near & narrower & found.real).any(1)
    within = magnitude(found.position[:, None] - given.position) * given.sharpness <= 1
    covered |= (within & (100 * width * given.sharpness >= 1)).any(1)
    real = found.real & ~covered & xp.isfinite(found.position + found.width)
    chosen = strongest(xp.where(real, 1 / found.width, 0), min(room, len(order)))
    is_first = ~((chosen[:, None] == chosen) & np.tri(len(chosen), k=-1, dtype=bool)).any(1)
    kept = Found(*(xp.asarray(part)[chosen] for part in (found.position, found.width, real)))
    return kept._replace(real=kept.real & is_first)


def _affordable(found: Found, spacing: Spacing, copies: int) -> Foci:
    """A focus takes 2·asinh(sharpness) of t. Where the grid is too small for all, they widen."""
    xp = array_module(found)
    spare = max(0.0, (spacing.n - 1) * _LONGEST_STEP - np.ptp(spacing.ends))
    most = xp.minimum(spare / (2 * copies * xp.maximum(found.real.sum(), 1)), 40)
    sharpness = xp.where(found.real, xp.minimum(1 / found.width, xp.sinh(most)), 0)
    return Foci(xp.where(found.real, found.position, 0), sharpness)


def _fixed_in_x(foci: Foci, side: Side) -> Foci:
    """When an end moves, a step stays where it is. So must its focus, or the slope is wrong."""
    if not is_traced(side):
        return foci
    usable = (side.length > 0) & is_finite(side.length + side.middle)
    side = jax.tree.map(partial(substitute_unless, usable), side, side.harmless())
    x = frozen(side).position(shares_at(foci.position))
    shares = side.locate(x)
    z = shares.left - shares.right
    return foci._replace(position=foci.position + (z - lax.stop_gradient(z)))


def with_features(problem: Problem, axis: int, given: Foci, spacing: Spacing, n: int) -> Foci:
    """The given foci of one axis, and then the problem's."""
    sde = problem.sde
    fields = sde.drift, sde.diffusion, sde.amplitude, problem.source, problem.killing
    if problem.start is None and not any(map(varies, fields)):
        return given
    search = _search_for(problem, n)
    with np.errstate(all="ignore"):
        found = _features(problem, axis, search) if any(map(varies, fields)) else NOTHING
        found = _joined([found, find_spikes(problem, axis, search)])
        if len(found.width):
            found = _needed(found, frozen(given), search.room + 4 * problem.forward)
        if len(found.width) == 0:
            return given
        foci = _affordable(found, spacing, copies=1 + problem.domain.is_ball)
    foci = _fixed_in_x(foci, problem.domain.sides[axis])
    xp = array_module(given, foci)
    return Foci(*(xp.concatenate(pair) for pair in zip(given, foci)))

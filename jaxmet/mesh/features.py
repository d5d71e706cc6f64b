"""Find the steps, kinks and narrow bumps of a problem's functions by a scan, and locate them.

No point of a scan depends on the noise. So a function that closes over no traced number is scanned
once for a whole batch, in NumPy. A `Line` is the problem along one axis. `may_trace()` tells
whether the nodes may depend on traced numbers.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple, cast

import numpy as np

from jaxmet.domains.sides import Fractions, Side, Unbounded
from jaxmet.mesh.foci import Foci
from jaxmet.mesh.lines import PROBE, Line, known_jumps, lines_along
from jaxmet.mesh.zoom import FINEST, SHRINKING, WINDOW, Candidates, Curves, located
from jaxmet.model.problem import Problem
from jaxmet.noise.measure import SIDES, Breaks
from jaxmet.special.arrays import magnitude
from jaxmet.special.roughness import (
    EPSILON,
    LEAST_ROUGHNESS,
    ORDER,
    Blocks,
    is_surely_smooth,
    rough_blocks,
)
from jaxmet.tracing.arrays import joined, largest
from jaxmet.tracing.stages import jit_if_traced
from jaxmet.tracing.values import Numbers, array_module, is_traced, possibly

_BOUNDED_POINTS = 2**13  # some 30 in each cell of the default graded grid
_RAY_POINTS = 2**17  # 1/2000 of the distance apart, so that a band 1000 widths out is seen

MOST_FEATURES = 12  # of one function; no graded grid can afford more foci
SIGNIFICANT = 1e-5  # a roughness that no rounding has, but every step, kink and bump
_SECOND_WIDTH = 0.03  # of a jump
_FIXED_POINT_STEPS = 8  # for a jump whose length depends on where it starts


@cache
def _ray(count: int) -> np.ndarray:
    """Return distances from 1e-30 to 1e30, whose logarithms are nearly even from 1e-9 to 1e9."""
    u = np.linspace(-1, 1, count)
    return 10 ** (12 * u + 18 * u**9)


def scan_points(side: Side, dim: int) -> Numbers:
    """Return one row of points for a bounded side, or one for each ray from a side's origin."""
    if not any(side.infinite):
        left = (np.arange(_BOUNDED_POINTS) + 0.5) / _BOUNDED_POINTS
        return side.position(Fractions(left, 1 - left))[None]
    origin = cast(Unbounded, side).origin
    # A box has four times as many rays, and a grid four times as coarse.
    distances = _ray(_RAY_POINTS if dim == 1 else _RAY_POINTS // 4)
    off_wall = array_module(origin).maximum(distances, EPSILON * magnitude(origin))
    return origin + np.array(side.infinite_directions)[:, None] * off_wall


class Features(NamedTuple):
    """These arrays have one entry for each feature. Those with the strength 0 are padding."""

    position: Numbers
    width: Numbers  # of a smooth bump; for a step or a kink, as small as rounding allows
    slope_length: Numbers  # the function's size over its change of slope; 0 at a step
    strength: Numbers  # the scan's sixth difference over the function's size
    is_in_source: Numbers
    is_one_of_many: Numbers  # whether its function has more features than are listed


NO_FEATURES = Features(*(np.zeros(0, kind) for kind in (float,) * 4 + (bool,) * 2))


class Scan(NamedTuple):
    """The scan of one axis has shown this."""

    features: Features
    is_smooth: bool  # whether every function is known to be smooth at every point


@jit_if_traced
def _roughest(levels: list[Blocks], side: Side) -> tuple[Candidates, Numbers, Numbers]:
    """Return the roughest peaks, each curve's size next to them, and whether there are more.

    On an unbounded side the size is taken within two scales of the origin. It is discounted
    nearer in, where a function that is proportional to x is small but not negligible.
    """
    xp, blocks = array_module(levels, side), joined(levels, axis=-1)
    nearness: Numbers = np.ones(())
    if any(side.infinite):
        nearness = magnitude(blocks.position - cast(Unbounded, side).origin) / side.length
    is_near = (nearness <= 1) & (blocks.size < np.inf)
    size = xp.where(is_near, blocks.size, 0).max((1, 2), keepdims=True)
    discounted = size * xp.minimum(nearness, 1)
    heights = blocks.roughness / xp.maximum(blocks.size, discounted)
    # The rounding of a difference such as 1 − cos x looks like steps of the size eps.
    counts = blocks.is_peak & (blocks.roughness > 2**ORDER * 8 * EPSILON * size)
    heights = xp.where(counts & (heights > LEAST_ROUGHNESS), heights, 0).ravel()

    order = largest(heights, MOST_FEATURES + 1)
    chosen, first_left_out = order[:-1], order[-1]
    position, spacing = (part.ravel()[chosen] for part in (blocks.position, blocks.spacing))
    candidates = Candidates(position, spacing, heights[chosen], heights[chosen] > 0)
    discount = xp.broadcast_to(xp.minimum(nearness, 1), blocks.size.shape).ravel()[chosen]
    return candidates, size[:, 0] * discount, heights[first_left_out] > SIGNIFICANT


def _at_origin(curves: Curves, side: Unbounded) -> tuple[Candidates, Numbers]:
    """Examine the origin of a line, where the two rays meet and neither can show a kink."""
    spacing = side.scale[None] / 512  # where what varies on the scale has a roughness of 1e-15
    x = side.origin + side.scale * np.r_[WINDOW / SHRINKING / 512, -1, 1]
    values = curves(x)
    xp = array_module(values)
    sizes = magnitude(xp.nan_to_num(values)).max(1, keepdims=True)
    roughness = (magnitude(xp.diff(values[:, :-2], ORDER)) / (sizes + 1e-300)).sum(0)
    height = roughness[len(roughness) // 2 - ORDER : len(roughness) // 2 + ORDER].max()[None]
    height = xp.where(height > LEAST_ROUGHNESS, height, 0)
    return Candidates(side.origin[None], spacing, height, height > 0), sizes


def _of_function(line: Line, name: str) -> Scan:
    """Scan one function along a line, and zoom in on its roughest places."""
    # A scan is long on a ray, and if traced it runs at every point of a sweep.
    probe = line.curves(name, line.side.middle + PROBE)
    if (any(line.side.infinite) or is_traced(probe)) and line.is_polynomial(name):
        return Scan(NO_FEATURES, True)
    side, x = line.side, scan_points(line.side, line.problem.dim)

    def curves(points: Numbers) -> Numbers:
        # A window next to a wall must not reach past it.
        xp = array_module(points, x)
        return line.curves(name, xp.clip(points, x[:, [0, -1]].min(), x[:, [0, -1]].max()))

    values = line.curves(name, x)
    if isinstance(values, np.ndarray) and not any(side.infinite) and is_surely_smooth(values):
        return Scan(NO_FEATURES, True)
    levels = rough_blocks(x, values)
    is_smooth = not possibly(levels[0].roughness)
    if not all(side.infinite) and not any(possibly(level.is_peak) for level in levels):
        return Scan(NO_FEATURES, is_smooth)
    candidates, sizes, are_many = _roughest(levels, side)
    if all(side.infinite):
        at_origin, sizes_there = _at_origin(curves, cast(Unbounded, side))
        candidates, sizes = joined([candidates, at_origin]), joined([sizes, sizes_there], axis=1)
    if not possibly(candidates.height):
        return Scan(NO_FEATURES, is_smooth)

    finest = FINEST * (candidates.spacing if any(side.infinite) else side.length)
    found = located(curves, candidates, sizes, finest)
    xp = array_module(found)
    features = Features(
        *found,
        is_in_source=np.full(len(found.width), name == "source"),
        is_one_of_many=xp.broadcast_to(are_many, found.width.shape),
    )
    return Scan(features if xp is not np else chosen(features, found.strength > 0), False)


def _in_one_or_two_jumps(breaks: Breaks, number: int) -> Breaks:
    """Return the breaks of side 0 or 1, and then their sums with a second jump of either sign.

    Those leave u smoother, so they get a width, and count as insignificant.
    """
    xp, first = array_module(breaks), Breaks(*(part[number] for part in breaks))
    signed = breaks._replace(length=SIDES[number] * SIDES[:, None] * breaks.length)
    a, b = Breaks(*(x[:2, None] for x in first)), Breaks(*(x[:, :2].ravel() for x in signed))
    width = xp.maximum(xp.hypot(a.width, b.width), _SECOND_WIDTH * a.length)
    second = Breaks(a.length + b.length, width, SIGNIFICANT * (a.strength * b.strength > 1e-3))
    return joined([first, Breaks(*(part.ravel() for part in second))])


def _from_wall(line: Line, breaks: Breaks, number: int) -> Features:
    """Return the places from which the breaks of side 0 or 1 land on that side's wall.

    The wall at side 0 is the right one. Where the amplitude varies, x + σ(x)·y = wall is solved by
    fixed-point steps.
    """
    side, (length, width, strength) = line.side, _in_one_or_two_jumps(breaks, number)
    xp, wall, sign = array_module(side, breaks), (side.b, side.a)[number], SIDES[number]
    amplitude: Numbers = np.ones(())
    for _ in range(_FIXED_POINT_STEPS * (line.problem.sde.amplitude is not None)):
        x = xp.clip(wall - sign * amplitude * length, side.a, side.b)
        amplitude = line.amplitude(line.samples(side.sampled_at(x)))
        xp = array_module(xp.asarray(x), amplitude)
    x = wall - sign * amplitude * length
    is_inside = (side.a < x) & (x < side.b) & (strength > 0)
    features = Features(
        position=xp.where(is_inside, x, side.middle),
        width=amplitude * xp.maximum(width, FINEST * length),
        slope_length=amplitude * magnitude(length) / xp.maximum(strength, 1e-12),
        strength=is_inside * strength,
        is_in_source=np.zeros(len(x), bool),
        is_one_of_many=xp.broadcast_to(breaks.strength[number].min() > 0.01, x.shape),
    )
    return features if xp is not np else chosen(features, is_inside)


def _of_jumps(line: Line, may_trace: Callable[[], bool]) -> list[Features]:
    """Return where u is rough because the jump density is: one such jump from each wall."""
    if line.problem.noise.is_tempered_stable:
        return []
    terms = known_jumps(line.problem).on_axis(line.axis).terms
    found = [term.breaks for term in terms if not term.is_smooth]
    usable = [breaks for breaks in found if not is_traced(breaks) or may_trace()]
    walls = [number for number in (0, 1) if not line.side.infinite[1 - number]]
    return [_from_wall(line, breaks, number) for breaks in usable for number in walls]


def chosen(features: Features, which: Numbers) -> Features:
    """Return the features with these indices, or with this mask if it is known."""
    return Features(*(array_module(part, which).asarray(part)[which] for part in features))


def is_also_in(first: Features | Foci, second: Features | Foci, counts: Numbers) -> Numbers:
    """Return whether each of the first lies within a few widths of a second one that counts."""
    apart = magnitude(first.position[:, None] - second.position)
    is_same = (apart < 4 * (first.width[:, None] + second.width)) & counts
    return array_module(is_same).any(is_same, 1)


def _along(line: Line, may_trace: Callable[[], bool]) -> Scan:
    """Scan every function along a line. Traced features are dropped unless nodes may be traced."""
    scans = [_of_function(line, name) for name in line.problem.function_names]
    found = [*(scan.features for scan in scans), *_of_jumps(line, may_trace)]
    usable = [features for features in found if not is_traced(features) or may_trace()]
    return Scan(joined([NO_FEATURES, *usable]), all(scan.is_smooth for scan in scans))


@np.errstate(all="ignore")
def scan_axis(problem: Problem, axis: int, may_trace: Callable[[], bool]) -> Scan:
    """Find the features along an interval, a ball's radius or one axis of a box.

    Nodes can crowd only along straight lines of a box. So there a feature counts if it shows at
    the same place on two lines.
    """
    scan, *others = (_along(line, may_trace) for line in lines_along(problem, axis))
    features = scan.features
    for other, _ in others:
        is_on_both = is_also_in(features, other, other.strength > 0)
        features = features._replace(strength=features.strength * is_on_both)
    if problem.domain.is_radial:  # the line is a diameter
        features = chosen(features, features.position > -features.width)
        features = features._replace(position=magnitude(features.position))
    return Scan(features, scan.is_smooth and not others)

"""Moving an unbounded side's centre and scale to its features, and saying what `error` covers."""

from dataclasses import replace
from typing import cast

import numpy as np

from jaxmet.mesh.features import SIGNIFICANT, Features
from jaxmet.mesh.fronts import Ways
from jaxmet.mesh.lines import Line, frozen
from jaxmet.model.sides import DEFAULT_COVERAGE, Coverage, Shares, Unbounded
from jaxmet.special.arrays import Numbers, array_module, joined, largest, magnitude

_FARTHEST_FEATURE = 100  # scales; beyond, a coarse grid's cells start to lengthen
_MOST_SHIFT = 1e6  # scales; the old centre must stay well within the grid's reach
_ON_THE_WAY = np.outer([-1, 1], np.geomspace(1e-7, 0.5, 64)).ravel()  # shares of that shift
_MOST_PULL = 1e3  # by a coefficient, whose farthest kink may be only a guard against overflow
_BULK_BEYOND = 5  # natural scales beyond the source's farthest feature, where u may be largest
_COVERED_BEYOND = 20  # times that of any feature
_BULK_GROWTH, _COVERED_GROWTH = 2.0, 8.0  # e-folds of an answer that grows exponentially


def _farthest(distances: Numbers, counts: Numbers) -> Numbers:
    return array_module(distances, counts).where(counts, distances, 0).max(initial=0)


def centred_on_features(line: Line, features: Features) -> Unbounded:
    """Move a line's centre to its nearest feature, if every function is constant on the way."""
    side = cast(Unbounded, line.problem.domain.sides[line.axis])
    if not all(side.infinite) or len(features.position) == 0 or line.problem.start is not None:
        return side
    xp, offsets = array_module(side, features), features.position - side.centre
    counts = features.strength > SIGNIFICANT
    # The bias settles a tie between two sides, whatever the rounding.
    nearest = xp.where(counts, magnitude(offsets) - 0.01 * offsets, np.inf).argmin()
    shift = xp.asarray(offsets)[nearest]
    moves = counts.any() & (magnitude(shift) < _MOST_SHIFT * side.scale)
    for name in line.problem.function_names:
        values = line.curves(name, side.centre + shift * _ON_THE_WAY)
        moves &= (values == values[:, :1]).all()
    shift = array_module(moves).where(moves, shift, 0)
    left, right = side.horizons
    horizons = (
        left._replace(distance=left.distance + shift),
        right._replace(distance=right.distance - shift),
    )
    return replace(side, centre=side.centre + shift, horizons=horizons)


def around_features(side: Unbounded, features: Features) -> Unbounded:
    """Return the side with a scale at which all features lie where the grid is still fine."""
    if len(features.position) == 0:
        return side
    xp = array_module(frozen(side), features)
    distances = magnitude(features.position - frozen(side.origin))
    counts = features.strength > SIGNIFICANT
    # Too many features for foci get the even cells that lie within a scale.
    wanted = distances * xp.where(features.is_one_of_many, 1, 1 / _FARTHEST_FEATURE)
    by_source = _farthest(wanted, counts & features.is_in_source)
    by_others = xp.minimum(_farthest(wanted, counts), _MOST_PULL * side.scale)
    scale = xp.maximum(side.scale, xp.maximum(by_source, by_others))
    if not all(side.infinite):  # noise that is proportional to x has no scale of its own
        outermost = _farthest(distances, counts & features.is_in_source)
        limit = xp.maximum(_FARTHEST_FEATURE * outermost, by_others)
        scale = xp.where(outermost > 0, xp.minimum(scale, limit), scale)
    return replace(side, scale=scale)


def _thin_fronts(ways: Ways) -> Numbers:
    """A grid's waves lead and trail a front that it cannot resolve, by about its way."""
    xp, empty = array_module(ways), DEFAULT_COVERAGE.thin_fronts
    length = magnitude(ways.end - ways.start)
    ends = xp.minimum(ways.start, ways.end) - length, xp.maximum(ways.start, ways.end) + length
    stretches = joined([xp.where(ways.is_thin[:, None], xp.stack(ends, 1), 0), empty])
    return stretches[largest(stretches[:, 1] > stretches[:, 0], len(empty))]


def with_coverage(given: Unbounded, natural: Numbers, features: Features, ways: Ways) -> Unbounded:
    """Extend `error` over the features and the ways of fronts, and to the `natural` scale."""
    side = frozen(given)
    places = joined([features.position, ways.end])
    counts = joined([features.strength > SIGNIFICANT, ways.foci.is_real])
    is_in_source = joined([features.is_in_source, np.ones(len(ways.end), bool)])
    if len(places) == 0 and side.growth is None:
        return given
    xp = array_module(side, natural, places, counts)
    distances = magnitude(places - side.origin)
    nearest = xp.where(counts & is_in_source & (distances > 0), distances, np.inf)
    # Nearer to a wall than this, a coarse grid has too few nodes left.
    inner = xp.clip(xp.minimum(nearest.min(initial=np.inf), natural) / side.scale, 1e-4, 1)

    def end_shares(distance: Numbers) -> Numbers:
        """Return what lies beyond this distance from the origin, leftward and rightward."""
        distance = xp.broadcast_to(distance, 2)
        leftward, rightward = side.origin - distance[0], side.origin + distance[1]
        return xp.stack([side.locate(leftward).left, side.locate(rightward).right])

    outermost = _farthest(distances, counts & is_in_source)
    own = xp.where(side.scale < natural, side.scale / _FARTHEST_FEATURE, natural)
    shares = DEFAULT_COVERAGE.bulk[0], 1 - DEFAULT_COVERAGE.bulk[0]
    at_bulk = Shares(*shares[:: 1 if side.infinite.left else -1])
    usual = own / side.scale * magnitude(side.position(at_bulk) - side.origin)
    beyond = outermost + xp.minimum(_BULK_BEYOND * own, outermost)
    bulk = end_shares(xp.maximum(usual, beyond))
    reached = xp.minimum(_farthest(distances, counts), _MOST_PULL * side.scale)
    far = xp.minimum(end_shares(_COVERED_BEYOND * reached), DEFAULT_COVERAGE.far)
    if side.growth is not None:
        rates, grows = side.growth.rates, side.growth.rates > 0
        onset = np.array([-1, 1]) * (side.growth.onsets - side.origin)
        onset = xp.maximum(onset, outermost)
        onset = xp.maximum(onset, 0 if all(side.infinite) else side.scale / 4)
        bulk = xp.where(grows, xp.maximum(bulk, end_shares(onset + _BULK_GROWTH / rates)), bulk)
        far = xp.where(grows, xp.maximum(far, end_shares(onset + _COVERED_GROWTH / rates)), far)
    return replace(given, coverage=Coverage(inner, bulk, far, _thin_fronts(ways)))

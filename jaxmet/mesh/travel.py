"""Cover with even cells the stretches that features travel under forcing, on an interval.

They are the layers at moving zeros of the drift, and the fronts that the drift carries. A `Line` is
the problem along one axis. A focus is a place at which nodes crowd, and its core is a number of
further nodes that lie evenly within its width. `may_trace()` tells whether the nodes may depend on
traced numbers.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np

from jaxmet.domains.sides import Unbounded
from jaxmet.mesh.foci import NO_FOCI, Foci, foci_at
from jaxmet.mesh.lines import Line, fractions_at, spread
from jaxmet.mesh.repellers import layer_at
from jaxmet.mesh.slabs import Scanned
from jaxmet.model.problem import Problem
from jaxmet.model.snapshots import drift_past_nodes
from jaxmet.special.arrays import magnitude
from jaxmet.tracing.arrays import joined, repeat
from jaxmet.tracing.values import (
    Numbers,
    array_module,
    detached,
    is_traced,
    possibly,
    with_known_values,
)

_Z = np.linspace(-1, 1, 1026)[1:-1]
_STEPS = 96  # of a front's path
_CORE_PER_WIDTH = 0.3  # as for a front under a constant drift
_LEAST_WIDTHS = 2.0  # a feature that travels less stays within its own focus


class Stretch(NamedTuple):
    """A feature of this width travels between these points."""

    lower: Numbers
    upper: Numbers
    width: Numbers
    speed: Numbers | float = 0.0  # its greatest

    @property
    def foci(self) -> Foci:
        """Return a focus that gives even cells to each stretch that is several widths long."""
        length = self.upper - self.lower
        count = length / self.width
        xp, is_active = array_module(count), count > _LEAST_WIDTHS
        width = xp.where(is_active, 0.6 * length + self.width, 1.0)
        core = xp.where(is_active, _CORE_PER_WIDTH * count, 0)
        return foci_at(self.lower + length / 2, width, is_active, core)._replace(span=3 * width)


def moves_features(problem: Problem) -> bool:
    """Return whether the drift on an interval changes in time, as its nodes see it."""
    return problem.forcing is not None and problem.dim == 1 and problem.forcing.changes_drift


def _drift(line: Line, t: Numbers, x: Numbers) -> Numbers:
    """Return the drift relative to the moving nodes, at times t and points x."""

    def sampled(*points: Numbers) -> Numbers:
        return drift_past_nodes(line.problem, *points)

    points = array_module(t, x, line.side).broadcast_arrays(t, line.side.sampled_at(x))
    return detached(with_known_values(sampled, *points))


def at_moving_zeros(line: Line, sign: int, still: Foci, resolution: float) -> Foci:
    """Return one focus over the thin layers where sign·drift repels, but for the `still` ones."""
    times, x = cast(Scanned, line.problem.forcing).times, line.side.position(fractions_at(_Z))
    values = sign * _drift(line, times[:, None], x)
    xp, spacing = array_module(values, still), _Z[1] - _Z[0]
    slopes = xp.where((values[:, :-1] <= 0) & (values[:, 1:] > 0), xp.diff(values) / spacing, 0)
    if not possibly(slopes):
        return NO_FOCI
    cells = xp.argsort(-slopes, axis=1)[:, :2]
    steepest = xp.take_along_axis(slopes, cells, 1).ravel()
    z = xp.asarray(_Z)[cells.ravel()] + spacing / 2
    layers = layer_at(line, z, xp.where(steepest > 0, steepest, 1.0), resolution)
    xp = array_module(layers, steepest, still)
    # A zero stands still if one of the mean drift's is that near to it at every time.
    near = layers.width + spacing * line.stretch(z)
    is_near = (magnitude(layers.position - still.position[:, None]) < near) & (steepest > 0)
    is_fixed = is_near.reshape(len(still.position), *cells.shape).any(2) | (slopes.max(1) == 0)
    stands = (is_near & (is_fixed.all(1) & still.is_active)[:, None]).any(0)
    moves = layers.is_active & (steepest > 0) & ~stands
    lower, negative_upper, width = (
        xp.where(moves, part, np.inf).min(keepdims=True)
        for part in (layers.position, -layers.position, layers.width)
    )
    ends = (xp.where(moves.any(), end, line.side.middle) for end in (lower, -negative_upper))
    return Stretch(next(ends), next(ends), xp.minimum(width, line.side.length)).foci


class _Path(NamedTuple):
    steps: Numbers
    x: Numbers
    lower: Numbers
    upper: Numbers
    speed: Numbers  # the greatest so far
    age: Numbers  # the time for which the noise has spread the front, less what the drift undid


def carried(line: Line, starts: Numbers, widths: Numbers) -> Stretch:
    """Follow fronts up to the last time: a density's from 0 onwards, and any other back to 0."""
    side, is_forward = line.side, line.problem.forward
    forcing = cast(Scanned, line.problem.forcing)
    end, edges = detached((forcing.last, cast(Numbers, forcing.edges)))
    # Even steps alone would miss a short push.
    times = joined(
        [end * np.linspace(0, 1, _STEPS + 1), array_module(end, edges).minimum(edges, end)]
    )
    times = jnp.sort(times) if is_traced(times) else np.unique(times)
    times = times if is_forward else times[::-1]

    def step(now: _Path) -> _Path:
        """Take a step that is exact for a linear drift, and so stable where that attracts."""
        before, after = array_module(times, now).asarray(times)[now.steps + np.arange(2)]
        dt, nudge = magnitude(after - before), 1e-6 * (side.length + magnitude(now.x))
        points = now.x + nudge * np.array([[0], [1]])
        speed, ahead = (1 if is_forward else -1) * _drift(line, (before + after) / 2, points)
        xp = array_module(speed, now)
        decay = xp.maximum(xp.nan_to_num((speed - ahead) / nudge * dt), 1e-9)
        x = xp.clip(now.x + xp.nan_to_num(speed) * dt * -xp.expm1(-decay) / decay, side.a, side.b)
        age = (now.age + dt) / (1 + 2 * decay)
        lower, upper = xp.minimum(now.lower, x), xp.maximum(now.upper, x)
        fastest = xp.maximum(now.speed, magnitude(x - now.x) / (dt + 1e-300))
        return _Path(now.steps + 1, x, lower, upper, fastest, age)

    first = step(_Path(np.array(0), starts, starts, starts, 0 * starts, 0 * starts))
    last = repeat(step, first, len(times) - 2)
    width = spread(line, last.x, last.age)
    return Stretch(
        last.lower, last.upper, array_module(width, widths).maximum(width, widths), last.speed
    )


def passing_time(problem: Problem, may_trace: Callable[[], bool]) -> Numbers:
    """Return the time in which a density from a point passes a node; ∞ if that is not known."""
    if problem.start is None or not moves_features(problem):
        return np.array(np.inf)
    stretch = carried(Line(problem, 0), detached(problem.start[0])[None], np.zeros(1))
    time = (stretch.width / (stretch.speed + 1e-300))[0]
    return np.array(np.inf) if is_traced(time) and not may_trace() else time


def around_paths(line: Line, of_fronts: Foci, may_trace: Callable[[], bool]) -> Unbounded:
    """Return the line's unbounded side with a scale that holds the paths of its features.

    Within a scale, the cells of a focus can be even.
    """
    side = cast(Unbounded, line.problem.domain.sides[0])
    signs = (1, -1) if line.problem.forward else (1,)
    foci = joined([of_fronts, *(at_moving_zeros(line, sign, NO_FOCI, 1.0) for sign in signs)])
    if is_traced(foci) and not may_trace():
        return side
    xp = array_module(foci, line.side)
    reach = magnitude(foci.position - cast(Unbounded, line.side).origin) + foci.width
    return replace(
        side, scale=xp.maximum(side.scale, xp.where(foci.is_active, reach, 0).max(initial=0))
    )

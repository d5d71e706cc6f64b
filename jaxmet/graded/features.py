"""Where a graded grid needs more nodes: the drift's repelling zeros, and kinks and steps."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.special import exprel

from jaxmet.model.checks import Checks, require_values
from jaxmet.model.jumps import AxisJumps, Jumps
from jaxmet.model.problem import Problem, Samples
from jaxmet.model.sides import Side
from jaxmet.special.arrays import peek

Curve = Callable[[np.ndarray], np.ndarray]

_SCAN, _ZOOM = 8192, 128  # samples along an axis, and around one feature
_ORDER = 6  # of the differences that show roughness
_MOST_OF_A_KIND = 12
_LINES = (0.382, 0.723)  # on a box, a feature counts if it shows at the same place on both


class Focus(NamedTuple):
    position: float
    width: float


@dataclass(frozen=True)
class _Line:
    """The problem along one axis, with the other coordinates at one share of their sides."""

    problem: Problem
    sides: tuple[Side, ...]
    noise: Jumps
    axis: int
    share: float

    @property
    def jumps(self) -> AxisJumps:
        return self.noise.on_axis(self.axis)

    @property
    def scan(self) -> np.ndarray:
        side = self.sides[self.axis]
        return np.asarray(side.a + side.length * (np.arange(_SCAN) + 0.5) / _SCAN)

    def samples(self, x: np.ndarray) -> Samples:
        points = [np.full_like(x, side.a + self.share * side.length) for side in self.sides]
        points[self.axis] = x
        sampled = self.problem.sample(tuple(points), Checks())
        require_values(sampled)
        return jax.tree.map(lambda values: np.broadcast_to(peek(values), x.shape), sampled)

    def field(self, number: int, x: np.ndarray) -> np.ndarray:
        return jax.tree.leaves(self.samples(x))[number]

    def amplitude(self, at: Samples) -> np.ndarray:
        parts = at.fields.amplitude
        return np.asarray(parts[self.axis]) if parts else np.ones_like(at.source)

    def skew_velocity(self) -> np.ndarray:
        """What skewed jumps add to the drift, taken on about the scale of a layer."""
        jumps, length = self.jumps, self.sides[self.axis].length
        steepness = 4 * np.ptp(self.samples(self.scan).fields.drift[self.axis]) / length
        with np.errstate(all="ignore"):
            scale = (jumps.rate.sum() / steepness) ** (1 / jumps.alpha)
        log_scale = np.log(np.fmin(np.fmax(scale, 1e-12 * length), length))
        moment = log_scale * exprel((1 - jumps.alpha) * log_scale)
        return jumps.drift + (jumps.rate[0] - jumps.rate[1]) * moment

    def velocity(self, skew: np.ndarray, x: np.ndarray) -> np.ndarray:
        at = self.samples(x)
        return np.asarray(at.fields.drift[self.axis]) + self.amplitude(at) * skew

    def layer(self, position: float, slope: float) -> float:
        """The width within which noise beats a drift of this slope."""
        at = self.samples(np.array([position]))
        gaussian = self.noise.diffusion(self.axis, at.fields.amplitude)
        diffusion = at.fields.diffusion[self.axis] + gaussian
        with np.errstate(all="ignore"):
            by_jumps = (self.jumps.rate.sum() / slope) ** (1 / self.jumps.alpha)
            by_diffusion = np.sqrt(diffusion[0] / slope)
        return float(max(self.amplitude(at)[0] * by_jumps, by_diffusion))


def _roughness(values: np.ndarray) -> np.ndarray:
    return np.pad(abs(np.diff(values, _ORDER)), _ORDER // 2)


def _breaks(curve: Curve, x: np.ndarray, tol: float) -> list[Focus]:
    """Close in on each isolated rough spot until what is left unresolved is well below `tol`."""
    values, span = curve(x), x[-1] - x[0]
    rough, size = _roughness(values), abs(values).max()
    floor = max(1e-9 * size, 30 * np.median(rough))
    peaks = np.flatnonzero((rough > floor) & (rough == maximum_filter1d(rough, 4 * _ORDER + 1)))
    isolated = np.diff(peaks, prepend=-_SCAN) > _ORDER
    peaks = peaks[isolated & (peaks > _ORDER // 2) & (peaks < len(x) - 1 - _ORDER // 2)]
    found = []
    for peak in sorted(peaks, key=lambda peak: -rough[peak])[:_MOST_OF_A_KIND]:
        centre, spacing, height = x[peak], x[1] - x[0], rough[peak]
        finest = 1e-12 * max(span, abs(centre))
        while height * spacing > 1e-2 * tol * size * span and spacing > finest:
            window = centre + spacing * np.linspace(-4, 4, _ZOOM)
            zoomed = _roughness(curve(window))
            centre, spacing, height = window[zoomed.argmax()], window[1] - window[0], zoomed.max()
        found.append(Focus(centre, max(2 * spacing, min(tol, 1e-4) * span / 2)))
    return found


def _repellers(line: _Line) -> list[Focus]:
    """Zeros where the velocity points away, each with 1% of the width of its layer."""
    x, velocity = line.scan, partial(line.velocity, line.skew_velocity())
    span, rightward = x[-1] - x[0], velocity(x) > 0
    found = []
    for cell in np.flatnonzero(~rightward[:-1] & rightward[1:])[:_MOST_OF_A_KIND]:
        window = x[cell : cell + 2]
        slope = np.diff(velocity(window))[0] / (x[1] - x[0])
        for _ in range(5):
            fine = np.linspace(window[0], window[1], _ZOOM)
            first = max(1, int((velocity(fine) > 0).argmax()))
            window = fine[first - 1 : first + 1]
        width = line.layer(window[0], slope)
        if width < 0.1 * span:
            found.append(Focus(window[0], max(width / 100, 1e-12 * span)))
    return found


def _on_line(problem: Problem, axis: int, share: float, tol: float) -> list[Focus]:
    jumps = jax.tree.map(peek, problem.noise).jumps()
    require_values(jumps)
    sides = jax.tree.map(peek, problem.domain.sides)
    line = _Line(problem, sides, jax.tree.map(np.asarray, jumps), axis, share)
    found = _repellers(line)
    for number in range(len(jax.tree.leaves(line.samples(line.scan[:2])))):
        found += _breaks(partial(line.field, number), line.scan, tol)
    return found


def _merged(found: list[Focus]) -> list[Focus]:
    """A narrow focus covers the wider ones around it."""
    kept: list[Focus] = []
    for focus in sorted(found, key=lambda focus: focus.width):
        if all(abs(focus.position - other.position) > 4 * focus.width for other in kept):
            kept.append(Focus(float(focus.position), float(focus.width)))
    return kept


def _on_box(problem: Problem, axis: int, tol: float) -> list[Focus]:
    side = jax.tree.map(peek, problem.domain.sides[axis])
    first, second = (_on_line(problem, axis, share, tol) for share in _LINES)
    found = [
        focus
        for focus in first
        if any(
            abs(focus.position - other.position) < 4 * (focus.width + other.width)
            for other in second
        )
    ]
    steps = (float(peek(step)) for step in problem.exterior.steps_along(axis))
    found += [Focus(step, tol * side.length) for step in steps if side.a < step < side.b]
    # Narrower foci would cost a box too many nodes, and digits to rounding.
    return _merged([Focus(position, max(width, 1e-6 * side.length)) for position, width in found])


def find_features(problem: Problem, tol: float) -> list[list[Focus]]:
    """For each axis; on a ball, for the radius."""
    if problem.dim == 1:
        return [_merged(_on_line(problem, 0, 0.5, tol))]
    if problem.domain.is_ball:
        found = _on_line(problem, 0, 0.5, tol)
        return [_merged([Focus(abs(position), width) for position, width in found])]
    return [_on_box(problem, axis, tol) for axis in range(problem.dim)]

"""Where a graded grid needs more nodes: the drift's repelling zeros, and kinks and steps in any coefficient."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.special import exprel

from jaxmet.model.checks import Checks, peek, require_values
from jaxmet.model.fields import Sampler
from jaxmet.model.jumps import IsotropicJumps
from jaxmet.model.noise import jumps_of
from jaxmet.model.problem import Problem
from jaxmet.questions.sampling import Question, Samples, sample_points
from jaxmet.questions.targets import Targets

Focus = tuple[float, float]
Line = Callable[[np.ndarray], np.ndarray]

_SCAN, _ZOOM = 8192, 128  # samples along an axis, and around one feature
_ORDER = 6  # of the differences that show roughness
_MOST_OF_A_KIND = 12
_LINES = (0.382, 0.723)  # on a box, a feature counts if it shows at the same place on both of these lines


def _roughness(values: np.ndarray) -> np.ndarray:
    return np.pad(abs(np.diff(values, _ORDER)), _ORDER // 2)


def _breaks(line: Line, x: np.ndarray, tol: float) -> list[Focus]:
    """Close in on each isolated rough spot until what is left unresolved is well below `tol`."""
    values, width = line(x), x[-1] - x[0]
    rough, size = _roughness(values), abs(values).max()
    floor = max(1e-9 * size, 30 * np.median(rough))
    peaks = np.flatnonzero((rough > floor) & (rough == maximum_filter1d(rough, 4 * _ORDER + 1)))
    peaks = peaks[
        (np.diff(peaks, prepend=-_SCAN) > _ORDER) & (peaks > _ORDER // 2) & (peaks < len(x) - 1 - _ORDER // 2)
    ]
    found = []
    for peak in sorted(peaks, key=lambda p: -rough[p])[:_MOST_OF_A_KIND]:
        centre, spacing, height = x[peak], x[1] - x[0], rough[peak]
        while height * spacing > 1e-2 * tol * size * width and spacing > 1e-12 * max(width, abs(centre)):
            window = centre + spacing * np.linspace(-4, 4, _ZOOM)
            zoomed = _roughness(line(window))
            centre, spacing, height = window[zoomed.argmax()], window[1] - window[0], zoomed.max()
        found.append((centre, max(2 * spacing, min(tol, 1e-4) * width / 2)))
    return found


def _repellers(velocity: Line, x: np.ndarray, layer: Callable[[float, float], float]) -> list[Focus]:
    """Zeros where the velocity points away, each with 1% of the width within which noise beats it."""
    found, rightward = [], velocity(x) > 0
    for i in np.flatnonzero(~rightward[:-1] & rightward[1:])[:_MOST_OF_A_KIND]:
        window = x[i : i + 2]
        slope = np.diff(velocity(window))[0] / (x[1] - x[0])
        for _ in range(5):
            fine = np.linspace(window[0], window[1], _ZOOM)
            first = max(1, int((velocity(fine) > 0).argmax()))
            window = fine[first - 1 : first + 1]
        width, span = layer(window[0], slope), x[-1] - x[0]
        if width < 0.1 * span:
            found.append((window[0], max(width / 100, 1e-12 * span)))
    return found


def _on_line(problem: Problem, question: Question, axis: int, share: float, tol: float) -> list[Focus]:
    sides = [(float(peek(a)), float(peek(b))) for a, b in problem.bounds]
    (a, b), jumps = sides[axis], jumps_of(jax.tree.map(peek, problem.noise), problem.dim)
    require_values(jumps)
    isotropic = isinstance(jumps, IsotropicJumps)
    own = jax.tree.map(np.asarray, jumps if isinstance(jumps, IsotropicJumps) else jumps[axis])
    x = a + (b - a) * (np.arange(_SCAN) + 0.5) / _SCAN

    def samples(x: np.ndarray) -> Samples:
        points = [x if i == axis else np.full_like(x, lo + share * (hi - lo)) for i, (lo, hi) in enumerate(sides)]
        sampled = sample_points(problem, question, Sampler(tuple(points), Checks()))
        require_values(sampled)
        return jax.tree.map(lambda v: np.broadcast_to(peek(v), x.shape), sampled)

    def amplitude(at: Samples) -> Any:
        return at.fields.amplitude[axis] if at.fields.amplitude else np.ones_like(at.source)

    # Skewed jumps add a velocity, which is taken on about the scale of a layer.
    steepness = 4 * np.ptp(samples(x).fields.drift[axis]) / (b - a)
    with np.errstate(all="ignore"):
        scale = np.fmin(np.fmax((own.rate.sum() / steepness) ** (1 / own.alpha), 1e-12 * (b - a)), b - a)
    moment = np.log(scale) * exprel((1 - own.alpha) * np.log(scale))
    skew = 0.0 if isotropic else own.drift + (own.rate[0] - own.rate[1]) * moment

    def velocity(x: np.ndarray) -> np.ndarray:
        at = samples(x)
        return at.fields.drift[axis] + amplitude(at) * skew

    def layer(position: float, slope: float) -> float:
        at = samples(np.array([position]))
        with np.errstate(all="ignore"):
            by_jumps = amplitude(at)[0] * (own.rate.sum() / slope) ** (1 / own.alpha)
            return max(by_jumps, np.sqrt(at.fields.diffusion[axis][0] / slope))

    found = _repellers(velocity, x, layer)
    for i in range(len(jax.tree.leaves(samples(x[:2])))):
        found += _breaks(lambda x, i=i: jax.tree.leaves(samples(x))[i], x, tol)  # type: ignore[misc]
    return [(abs(position), width) for position, width in found] if isotropic else found


def _merged(found: list[Focus]) -> list[Focus]:
    """A narrow focus covers the wider ones around it."""
    kept: list[Focus] = []
    for position, width in sorted(found, key=lambda focus: focus[1]):
        if all(abs(position - other) > 4 * width for other, _ in kept):
            kept.append((float(position), float(width)))
    return kept


def find_features(problem: Problem, question: Question, tol: float) -> list[list[Focus]]:
    """(position, width) pairs for each axis; on a ball, for the radius."""
    if problem.dim == 1 or not problem.has_axes:
        return [_merged(_on_line(problem, question, 0, 0.5, tol))]
    features = []
    for axis, (a, b) in enumerate(jax.tree.map(peek, problem.bounds)):
        first, second = (_on_line(problem, question, axis, share, tol) for share in _LINES)
        found = [(p, w) for p, w in first if any(abs(p - q) < 4 * (w + v) for q, v in second)]
        if isinstance(question.exterior, Targets):
            ends = (peek(end) for box in question.exterior.boxes for end in box[axis])
            found += [(end, tol * (b - a)) for end in ends if a < end < b]
        # Narrower foci would cost a box too many nodes, and digits to rounding.
        features.append(_merged([(p, max(w, 1e-6 * (b - a))) for p, w in found]))
    return features

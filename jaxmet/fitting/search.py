"""Find the maximum of the likelihood on one grid.

A rough search runs from several starts, on a likelihood that is eased so that it is finite and
smooth everywhere. Its best point is then polished on the true one.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from jaxmet.fitting.climbing import Climb
from jaxmet.fitting.curvature import Curvature, curvature_at, whitening
from jaxmet.fitting.data import Data
from jaxmet.fitting.delays import (
    delays_in,
    held_trials,
    information_of_steps,
    next_trials,
    past_steps,
)
from jaxmet.fitting.objective import Easing, Evaluation, Objective
from jaxmet.inputs.terms import term

SETTLED = 0.005  # the gain that Newton's method may still promise at a maximum
_ROUGH, _FINE = 0.05, 3e-4  # gains in the log-likelihood at which the optimiser stops
_SAME_PEAK = 2.0  # two rough searches that end within this have found the same maximum
_MOST_STARTS, _MOST_ROUNDS, _MOST_HOPS = 4, 4, 10
_FIRST_STEP = 0.15  # of the scales, at most
_ROUGH_FLOOR = 10.0  # below the logarithm of an even density
_FAR_BELOW = 100.0  # the floor of a polish lies so far below every trial
_STALE = 0.1  # standard errors, after which a Hessian is measured again


class Peak(NamedTuple):
    at: Evaluation
    curvature: Curvature
    promised: float  # the gain from one more Newton step


def _onset_width(data: Data) -> float:
    """Return a time that is short beside the rise of the density."""
    early, middle = np.quantile(data.trials.times, [0.02, 0.5])
    return float(max(0.02 * (middle - early), 1e-6 * middle))


def _no_start(objective: Objective, failed: Evaluation) -> ValueError:
    cause = failed.cause or "its gradient is not finite."
    if impossible := np.count_nonzero(failed.logs == -np.inf):
        cause = (
            f"{impossible} trials left by an end through which the model lets no path leave. "
            f"Check which side is {term('upper')}."
        )
    return ValueError(
        "The likelihood has no finite value at any starting point. "
        f"At {objective.parameters.spelt(failed.theta)}: {cause}"
    )


def rough_maximum(objective: Objective) -> np.ndarray:
    """Search from the most likely starts in turn, until two searches agree on the best."""
    data, parameters = objective.data, objective.parameters
    count = len(data.condition)
    floor = -np.log(np.quantile(data.trials.times, 0.9)) - _ROUGH_FLOOR
    easing = Easing(_onset_width(data), floor, np.zeros(count, bool), np.ones(count, bool))
    evaluate = partial(objective, easing=easing)
    starts: list[Evaluation] = []
    for found in map(evaluate, parameters.starts()):
        starts = sorted([*starts, found], key=lambda x: -x.value if x.is_finite else np.inf)
        del starts[_MOST_STARTS:]
    if not starts[0].is_finite:
        raise _no_start(objective, starts[0])

    def climbed(start: Evaluation, goal: float) -> Evaluation:
        slope = max(float(np.linalg.norm(start.gradient * parameters.scale)), count)
        basis = np.diag(parameters.scale) * np.sqrt(_FIRST_STEP / slope)
        climb = Climb(parameters, data, basis, np.zeros(0, int))
        return climb.run(evaluate, start, _ROUGH, lambda end: abs(end.value - goal) < _SAME_PEAK)

    best = climbed(starts[0], np.inf)
    for start in (start for start in starts[1:] if start.is_finite):
        end = climbed(start, best.value)
        is_confirmed = abs(end.value - best.value) < _SAME_PEAK
        best = max(best, end, key=lambda found: found.value)
        if is_confirmed:
            break
    return best.theta


def _exact(objective: Objective) -> Easing:
    """Return the easing that leaves the likelihood as it is."""
    everyone = np.ones(len(objective.data.condition), bool)
    return Easing(0.0, -1e300, ~everyone, everyone)


def _possible(objective: Objective, theta: np.ndarray) -> Evaluation:
    """Move the delay before every trial that nothing else explains, and evaluate there."""
    data = objective.data
    evaluate = partial(objective, easing=_exact(objective))
    at, basis = evaluate(theta), np.diag(objective.parameters.scale)
    for margin in _onset_width(data) * np.array([3, 0.1, 1e-3, 1e-3]):
        if (at.waits[at.steps == np.inf] > 0).all():
            break
        climb = Climb(objective.parameters, data, basis, next_trials(data, at, at.steps == np.inf))
        flat = at._replace(value=0.0, gradient=0 * theta, waits=at.waits - margin)
        at = evaluate(climb.newton(flat).theta)
    if too_early := np.count_nonzero(at.waits[at.steps == np.inf] <= 0):
        raise ValueError(
            f"The delay cannot be as short as {too_early} of the times, the least of which is "
            f"{data.trials.times.min():g}. Lower its bound, or allow for {term('outliers')}."
        )
    if not at.is_finite:
        raise _no_start(objective, at)
    return at


def _easing_at(at: Evaluation) -> Easing:
    """Return the easing that changes nothing near this point."""
    return Easing(0.0, at.logs.min() - _FAR_BELOW, held_trials(at), np.ones(len(at.logs), bool))


def _climb_from(objective: Objective, at: Evaluation, hessian: np.ndarray) -> Climb:
    """Return the climb on which each delay stays before the same trial."""
    data, parameters = objective.data, objective.parameters
    before = next_trials(data, at, held_trials(at))
    # Where the smooth part has no maximum in the delay, the steps supply the curvature.
    is_definite = np.linalg.eigvalsh(hessian * np.outer(parameters.scale, parameters.scale))[0] > 0
    curvature = hessian if is_definite else hessian + information_of_steps(data, at)
    return Climb(parameters, data, whitening(curvature, parameters.scale), before)


def _polished(objective: Objective, at: Evaluation, hessian: np.ndarray) -> Evaluation:
    """Climb until the gradient promises no more. Values alone are too rough to tell."""
    climb = _climb_from(objective, at, hessian)

    def is_level(found: Evaluation) -> bool:
        return climb.newton(found).value - found.value < SETTLED / 10

    evaluate = partial(objective, easing=_easing_at(at))
    return at if is_level(at) else climb.run(evaluate, at, _FINE, is_level)


def _best_of_steps(objective: Objective, at: Evaluation, hessian: np.ndarray) -> Evaluation:
    """Try each delay between other trials, for as long as that gains."""
    data, parameters = objective.data, objective.parameters
    for delay in delays_in(data, at):
        for _ in range(_MOST_HOPS):
            is_free = ~parameters.at_bound(at.theta)
            information = (hessian + information_of_steps(data, at)) * np.outer(is_free, is_free)
            basis = whitening(information, parameters.scale) * is_free[:, None]
            theta = past_steps(delay, at, hessian, basis @ basis.T, 10 * _onset_width(data))
            if theta is None:
                break
            found = objective(parameters.clipped(theta), _exact(objective))
            found = _polished(objective, found, hessian) if found.is_finite else at
            if not found.value > at.value + SETTLED:
                break
            at = found
    return at


def peak_near(objective: Objective, theta: np.ndarray, curvature: Curvature | None) -> Peak:
    """Polish a point until Newton's method promises no more.

    The Hessian is measured at the end, because along a curved ridge it changes within a fraction
    of a standard error. One that is given for θ is kept if the point hardly moves.
    """
    at, measured_at = _possible(objective, theta), None if curvature is None else theta
    curvature = curvature or curvature_at(objective, at, _easing_at(at), None)
    for _ in range(_MOST_ROUNDS):
        hessian = curvature.hessian
        at = _best_of_steps(objective, _polished(objective, at, hessian), hessian)
        at = _after_newton(objective, at, hessian)
        moved = None if measured_at is None else at.theta - measured_at
        if moved is None or abs(moved @ hessian @ moved) > _STALE**2:
            curvature, measured_at = curvature_at(objective, at, _easing_at(at), hessian), at.theta
        promised = _climb_from(objective, at, curvature.hessian).newton(at).value - at.value
        if promised < SETTLED:
            break
    return Peak(at, curvature, promised)


def _after_newton(objective: Objective, at: Evaluation, hessian: np.ndarray) -> Evaluation:
    """Take one Newton step, unless it clearly loses. A step in the likelihood may lie between."""
    theta = _climb_from(objective, at, hessian).newton(at).theta
    found = objective(theta, _exact(objective))
    return found if found.is_finite and found.value > at.value - SETTLED else at

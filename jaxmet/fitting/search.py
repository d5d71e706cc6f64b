"""Find the maximum of the likelihood on one grid, with SciPy's SLSQP.

A rough search runs from several starts, on a likelihood that is eased so that it is finite and
smooth everywhere. Its best point is then polished on the true one.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from jaxmet.fitting.curvature import hessian_at, whitening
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
_ROUGH, _FINE = 0.03, 1e-4  # gains in the log-likelihood at which the optimiser stops
_SAME_PEAK = 1.0  # two rough searches that end within this have found the same maximum
_MOST_STARTS, _MOST_ROUNDS, _MOST_HOPS, _MOST_STEPS = 5, 4, 10, 150
_ROUGH_STEP = 0.15  # of a scale, for a unit slope of the mean log-likelihood
_ROUGH_FLOOR = 10.0  # below the logarithm of an even density
_FAR_BELOW = 100.0  # the floor of a polish lies so far below every trial
_MARGIN = 1e-10  # of the longest time, by which a delay stays before a held trial
_FAILED = 1e12  # what the optimiser sees where the model is invalid


class Peak(NamedTuple):
    at: Evaluation
    hessian: np.ndarray  # of the smooth part of −log-likelihood
    promised: float  # the gain from one more Newton step


def onset_width(data: Data) -> float:
    """Return a time that is short beside the rise of the density."""
    early, middle = np.quantile(data.trials.times, [0.02, 0.5])
    return float(max(0.02 * (middle - early), 1e-6 * middle))


def _climb(
    objective: Objective,
    evaluate: Callable[[np.ndarray], Evaluation],
    start: Evaluation,
    basis: np.ndarray,
    tol: float,
    before: np.ndarray,
) -> Evaluation:
    """Maximise over θ = start + basis·z, within the bounds and with the delays `before` trials.

    Return the best point that was seen, since a step in the likelihood may end a line search badly.
    """
    parameters, data = objective.parameters, objective.data
    seen, margin = {np.zeros(len(basis)).tobytes(): start}, _MARGIN * data.span.longest
    best, unit = [start], onset_width(data)

    def at(z: np.ndarray) -> Evaluation:
        if z.tobytes() not in seen:
            found = evaluate(parameters.clipped(start.theta + basis @ np.nan_to_num(z)))
            seen.clear()
            seen[z.tobytes()] = found
            is_allowed = found.is_finite and (found.waits[before] > 0).all()
            if is_allowed and (found.value > best[0].value or (best[0].waits[before] <= 0).any()):
                best[0] = found
        return seen[z.tobytes()]

    def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
        found = at(z)
        return (
            (start.value - found.value, -found.gradient @ basis)
            if found.is_finite
            else (_FAILED, z)
        )

    # Each bound is a linear constraint on z, with a unit normal.
    normals, norms = np.r_[basis, -basis], np.tile(np.linalg.norm(basis, axis=1), 2)
    room = np.r_[start.theta - parameters.least, parameters.most - start.theta] / norms
    normals, room = (normals / norms[:, None])[room < np.inf], room[room < np.inf]

    def slack(z: np.ndarray) -> np.ndarray:
        waits = at(z).waits[before] if len(before) else np.zeros(0)
        return np.r_[room + normals @ z, (waits - margin) / unit]

    def slack_jacobian(z: np.ndarray) -> np.ndarray:
        return np.r_[normals, -at(z).delay_gradients[data.condition[before]] @ basis / unit]

    constraints = [{"type": "ineq", "fun": slack, "jac": slack_jacobian}] * bool(
        len(room) + len(before)
    )
    options = {"ftol": tol, "maxiter": _MOST_STEPS}
    zeros = np.zeros(len(basis))
    minimize(loss, zeros, jac=True, method="SLSQP", constraints=constraints, options=options)
    return best[0]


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
    easing = Easing(onset_width(data), floor, np.zeros(count, bool), np.ones(count, bool))

    def evaluate(theta: np.ndarray) -> Evaluation:
        return objective(theta, easing)

    def value(theta: np.ndarray) -> float:
        found = evaluate(theta)
        return found.value if found.is_finite else -np.inf

    starts = parameters.starts()
    values = np.array(list(map(value, starts)))
    if values.max() == -np.inf:
        raise _no_start(objective, evaluate(starts[0]))
    order, ends = np.argsort(-values)[:_MOST_STARTS], []
    for number in order[values[order] > -np.inf]:
        start = evaluate(starts[number])
        steepness = max(np.linalg.norm(start.gradient * parameters.scale) / count, 1)
        basis = np.diag(parameters.scale) * np.sqrt(_ROUGH_STEP / count / steepness)
        ends.append(_climb(objective, evaluate, start, basis, _ROUGH, np.zeros(0, int)))
        ends.sort(key=lambda end: -end.value)
        if len(ends) > 1 and ends[0].value - ends[1].value < _SAME_PEAK:
            break
    return ends[0].theta


def _on_parabola(
    objective: Objective,
    at: Evaluation,
    gradient: np.ndarray,
    basis: np.ndarray,
    before: np.ndarray,
) -> Evaluation:
    """Return the allowed maximum of the parabola with this gradient, and a unit Hessian in z."""
    inverse = np.linalg.inv(basis)
    slopes = at.delay_gradients[objective.data.condition[before]]

    def evaluate(theta: np.ndarray) -> Evaluation:
        step, waits = theta - at.theta, at.waits.copy()
        z = inverse @ step
        waits[before] -= slopes @ step
        value = at.value + gradient @ step - z @ z / 2
        return at._replace(theta=theta, value=value, gradient=gradient - z @ inverse, waits=waits)

    return _climb(objective, evaluate, evaluate(at.theta), basis, 1e-10, before)


def _possible(objective: Objective, theta: np.ndarray) -> tuple[Evaluation, Easing]:
    """Move the delay before every trial that nothing else explains, and hold the trials after it."""
    data, everyone = objective.data, np.ones(len(objective.data.condition), bool)
    at = objective(theta, Easing(0.0, -1e300, ~everyone, everyone))
    for margin in onset_width(data) * np.array([3, 0.1, 1e-3, 1e-3]):
        if (at.waits[at.steps == np.inf] > 0).all():
            break
        before = next_trials(data, at, at.steps == np.inf)
        shifted, basis = (
            at._replace(value=0.0, waits=at.waits - margin),
            np.diag(objective.parameters.scale),
        )
        theta = _on_parabola(objective, shifted, 0 * theta, basis, before).theta
        at = objective(theta, Easing(0.0, -1e300, ~everyone, everyone))
    if too_early := np.count_nonzero(at.waits[at.steps == np.inf] <= 0):
        raise ValueError(
            f"The delay cannot be as short as {too_early} of the times, the least of which is "
            f"{data.trials.times.min():g}. Lower its bound, or allow for {term('outliers')}."
        )
    if not at.is_finite:
        raise _no_start(objective, at)
    return at, Easing(0.0, at.logs.min() - _FAR_BELOW, held_trials(at), everyone)


def _polished(
    objective: Objective, theta: np.ndarray, hessian: np.ndarray | None
) -> tuple[Evaluation, np.ndarray]:
    """Climb from θ with each delay between the same two trials."""
    at, easing = _possible(objective, theta)
    hessian = hessian_at(objective, at, easing, None) if hessian is None else hessian
    basis = whitening(
        hessian + information_of_steps(objective.data, at), objective.parameters.scale
    )
    before = next_trials(objective.data, at, easing.held)
    return _climb(objective, lambda x: objective(x, easing), at, basis, _FINE, before), hessian


def _best_of_steps(objective: Objective, at: Evaluation, hessian: np.ndarray) -> Evaluation:
    """Try each delay between other trials, for as long as that gains."""
    data, parameters = objective.data, objective.parameters
    for delay in delays_in(data, at):
        for _ in range(_MOST_HOPS):
            is_free = ~parameters.at_bound(at.theta)
            information = (hessian + information_of_steps(data, at)) * np.outer(is_free, is_free)
            basis = whitening(information, parameters.scale) * is_free[:, None]
            theta = past_steps(delay, at, hessian, basis @ basis.T, 10 * onset_width(data))
            found = (
                at if theta is None else _polished(objective, parameters.clipped(theta), hessian)[0]
            )
            if not found.value > at.value + SETTLED:
                break
            at = found
    return at


def peak_near(objective: Objective, theta: np.ndarray, hessian: np.ndarray | None) -> Peak:
    """Polish a point until Newton's method promises no more. A given Hessian is kept if it may."""
    data, scale, keeps_hessian = objective.data, objective.parameters.scale, hessian is not None
    for _ in range(_MOST_ROUNDS):
        at, hessian = _polished(objective, theta, hessian)
        at, easing = _possible(objective, _best_of_steps(objective, at, hessian).theta)
        if not (keeps_hessian and abs((at.theta - theta) @ hessian @ (at.theta - theta)) < 0.1):
            hessian = hessian_at(objective, at, easing, hessian)
        basis = whitening(hessian + information_of_steps(data, at), scale)
        newton = _on_parabola(objective, at, at.gradient, basis, next_trials(data, at, easing.held))
        peak, theta = Peak(at, hessian, newton.value - at.value), at.theta
        if peak.promised < SETTLED:
            break
    return peak

"""Find the Hessian by differences of the exact gradient, and turn it into a covariance."""

from typing import NamedTuple

import numpy as np

from jaxmet.fitting.objective import Easing, Evaluation, Objective
from jaxmet.fitting.parameters import Parameters

_FIRST_STEP, _LONGEST_STEP = 1e-4, 1e-3  # of a parameter's scale
_STEP = 0.05  # of its standard error with the others held fixed
_LEAST_CURVATURE = 4.0  # in units of the scales, for a step of half of one
_FLAT = 1e-6  # an eigenvalue of the information, scaled to a unit diagonal


def hessian_at(
    objective: Objective, at: Evaluation, easing: Easing, earlier: np.ndarray | None
) -> np.ndarray:
    """Return the Hessian of −log-likelihood: roughly, or well if an `earlier` one is known."""
    parameters, scale = objective.parameters, objective.parameters.scale
    steps = _FIRST_STEP * scale
    if earlier is not None:
        steps = np.minimum(_STEP / np.sqrt(abs(np.diag(earlier)) + 1e-300), _LONGEST_STEP * scale)
    # A held trial that the delay would pass has a kink there.
    reach = 2 * abs(at.delay_gradients * steps).max(1)[objective.data.condition]
    easing = easing._replace(counted=~(easing.held & (at.waits < reach)))
    centre = at if easing.counted.all() else objective(at.theta, easing)

    def beside(number: int, step: float) -> Evaluation:
        theta = parameters.clipped(at.theta + step * (np.arange(len(scale)) == number))
        found = centre if theta[number] == at.theta[number] else objective(theta, easing)
        return found if found.is_finite else centre

    rows = []
    for number, step in enumerate(steps):
        above = beside(number, step)
        is_enough = earlier is None and above.theta[number] > at.theta[number] + step / 2
        below = centre if is_enough else beside(number, -step)
        distance = above.theta[number] - below.theta[number]
        rows.append((below.gradient - above.gradient) / (distance or np.inf))
    return (np.array(rows) + np.transpose(rows)) / 2


def whitening(information: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Return B for which θ + Bz has about a unit Hessian in z, even where that is indefinite."""
    values, vectors = np.linalg.eigh(information * np.outer(scale, scale))
    return scale[:, None] * vectors / np.sqrt(np.maximum(abs(values), _LEAST_CURVATURE))


class Uncertainty(NamedTuple):
    covariance: np.ndarray  # NaN in the rows of a parameter that has no standard error
    undetermined: np.ndarray  # which parameters the data do not fix


def uncertainty(parameters: Parameters, theta: np.ndarray, information: np.ndarray) -> Uncertainty:
    """Invert the information of the parameters that are not on a bound.

    A parameter is undetermined if a flat direction can move it by more than its standard error, or
    if that error is larger than the distance between its bounds.
    """
    scale = parameters.scale
    scaled = information * np.outer(scale, scale)
    is_idle = abs(scaled).max(1) < _FLAT
    is_free = ~parameters.at_bound(theta) & ~is_idle
    scaled = scaled[np.ix_(is_free, is_free)]
    sizes = np.sqrt(np.maximum(abs(np.diag(scaled)), _FLAT))
    values, vectors = np.linalg.eigh(scaled / np.outer(sizes, sizes))
    directions, is_flat = vectors / sizes[:, None], values < _FLAT
    inverse = directions[:, ~is_flat] / values[~is_flat] @ directions[:, ~is_flat].T
    flat = directions[:, is_flat] / abs(directions[:, is_flat]).max(0, initial=0)
    errors = np.sqrt(np.diag(inverse))
    is_bounded = (parameters.high - parameters.low < np.inf)[is_free]
    undetermined = is_idle.copy()
    undetermined[is_free] = (abs(flat).sum(1) / 2 > errors) | (is_bounded & (errors > 1))

    covariance = np.full(information.shape, np.nan)
    covariance[np.ix_(is_free, is_free)] = inverse * np.outer(scale[is_free], scale[is_free])
    covariance[undetermined], covariance[:, undetermined] = np.nan, np.nan
    covariance[undetermined, undetermined] = np.inf
    return Uncertainty(covariance, undetermined)

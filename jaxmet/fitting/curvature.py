"""Find the Hessian by differences of the exact gradient, and turn it into a covariance.

An `Easing` may smooth the step at the delay, and compress the log-likelihoods below a floor. A
trial's wait is its time less the delay.
"""

from typing import NamedTuple

import numpy as np

from jaxmet.fitting.objective import Easing, Evaluation, Objective
from jaxmet.fitting.parameters import Parameters

_FIRST_STEP, _LONGEST_STEP = 1e-4, 1e-3  # of a parameter's scale
_STEP = 0.05  # of its standard error with the others held fixed
_LEAST_CURVATURE = 4.0  # in units of the scales, for a step of half of one
_FLAT = 1e-6  # an eigenvalue of the information, scaled to a unit diagonal


class Curvature(NamedTuple):
    """This describes the smooth part of the likelihood, without the steps at a delay.

    The weights that blend a grid's density with its short-time form have no derivative. So on a
    coarse grid the gradient differs from the slope of the values, by about the slope of the error.
    """

    hessian: np.ndarray  # of −log-likelihood
    scores: np.ndarray  # the gradient of each trial's logarithm, over (parameter, trial)
    excess: np.ndarray  # the slope of the values, less the gradient

    def move(self, changes: np.ndarray) -> float:
        """Return by how many standard errors the maximum moves if the trials' logarithms change.

        That is the length of the changes' projection onto the scores.
        """
        rows = self.scores / (np.linalg.norm(self.scores, axis=1, keepdims=True) + 1e-300)
        return float(np.linalg.norm(np.linalg.lstsq(rows.T, changes)[0] @ rows))


def curvature_at(
    objective: Objective, at: Evaluation, easing: Easing, earlier: np.ndarray | None
) -> Curvature:
    """Return the curvature: roughly, or well if an `earlier` Hessian sets the steps."""
    parameters, scale = objective.parameters, objective.parameters.scale
    steps = _FIRST_STEP * scale
    if earlier is not None:
        steps = np.minimum(_STEP / np.sqrt(abs(np.diag(earlier)) + 1e-300), _LONGEST_STEP * scale)
    # A trial that the delay would pass has a kink or a step there.
    reach = 2 * abs(at.delay_gradients * steps).max(1)[objective.data.condition]
    easing = easing._replace(counted=abs(at.waits) >= reach)
    centre = at if easing.counted.all() else objective(at.theta, easing)

    def beside(number: int, step: float) -> Evaluation:
        """Evaluate one step along a parameter; at the centre if that is not possible."""
        theta = parameters.clipped(at.theta + step * (np.arange(len(scale)) == number))
        found = centre if theta[number] == at.theta[number] else objective(theta, easing)
        return found if found.is_finite else centre

    rows, scores, excess = [], [], []
    for number, step in enumerate(steps):
        above = beside(number, step)
        is_enough = earlier is None and above.theta[number] > at.theta[number] + step / 2
        below = centre if is_enough else beside(number, -step)
        distance = above.theta[number] - below.theta[number]
        rows.append((below.gradient - above.gradient) / (distance or np.inf))
        rise = np.subtract(above.logs, below.logs, np.zeros(len(at.logs)), where=easing.counted)
        scores.append(rise / (distance or np.inf))
        by_trapezoid = distance * (above.gradient + below.gradient)[number] / 2
        excess.append((above.value - below.value - by_trapezoid) / (distance or np.inf))
    return Curvature((np.array(rows) + np.transpose(rows)) / 2, np.array(scores), np.array(excess))


def whitening(information: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Return B for which θ + Bz has about a unit Hessian in z, even where that is indefinite."""
    values, vectors = np.linalg.eigh(information * np.outer(scale, scale))
    return scale[:, None] * vectors / np.sqrt(np.maximum(abs(values), _LEAST_CURVATURE))


class Uncertainty(NamedTuple):
    covariance: np.ndarray  # NaN in the rows of a parameter that has no standard error
    undetermined: np.ndarray  # which parameters the data do not fix


def _flat_directions(
    products: np.ndarray, information: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the directions in which the likelihood is flat, and the inverse in all the others.

    The trials' scores show an exact degeneracy even beside the maximum, where the Hessian does not.
    """
    sizes = np.sqrt(np.maximum(np.diag(products), _FLAT))[:, None]
    values, vectors = np.linalg.eigh(products / sizes / sizes.T)
    flat, others = (vectors[:, chosen] / sizes for chosen in (values < _FLAT, values >= _FLAT))
    values, vectors = np.linalg.eigh(others.T @ information @ others)
    curved = others @ vectors[:, values >= _FLAT]
    flat = np.c_[flat, others @ vectors[:, values < _FLAT]]
    return flat / abs(flat).max(0, initial=0), curved / values[values >= _FLAT] @ curved.T


def uncertainty(
    parameters: Parameters, theta: np.ndarray, curvature: Curvature, of_steps: np.ndarray
) -> Uncertainty:
    """Invert the information of the parameters that are not on a bound.

    A parameter is undetermined if a flat direction can move it by more than its standard error, or
    if two standard errors to each side are more than its bounds leave.
    """
    scales, is_free = np.outer(parameters.scale, parameters.scale), ~parameters.at_bound(theta)
    information = (curvature.hessian + of_steps) * scales
    products = (curvature.scores @ curvature.scores.T + of_steps) * scales
    free = np.ix_(is_free, is_free)
    covariance, drift = np.zeros(scales.shape), np.zeros(len(theta))
    flat, covariance[free] = _flat_directions(products[free], information[free])
    drift[is_free] = abs(flat).sum(1)
    drift += abs(_flat_directions(products, products)[0]).sum(1)  # a ridge may end on a bound
    errors = np.where(is_free, np.sqrt(np.diag(covariance)), 0.1)
    is_bounded = parameters.high - parameters.low < np.inf
    undetermined = (drift / 4 > errors) | (is_bounded & (4 * errors > 1))

    has_none = undetermined | ~is_free
    covariance[has_none], covariance[:, has_none] = np.nan, np.nan
    covariance[undetermined, undetermined] = np.inf
    return Uncertainty(covariance * scales, undetermined)

"""Handle the steps that a delay puts into the likelihood.

Jumps let a path leave at once, so the density steps up at the delay. The likelihood then drops
whenever the delay passes a trial, and its maximum often lies just before one. So the optimiser
treats the next trial as a constraint, and the others are tried in turn. A trial's wait is its time
less the delay.
"""

from typing import NamedTuple

import numpy as np

from jaxmet.fitting.data import Data
from jaxmet.fitting.objective import Evaluation

NOTICEABLE = 0.005  # a smaller step in the log-likelihood is left to the optimiser


class Delay(NamedTuple):
    """This is one delay, which some conditions share."""

    condition: int  # one of those
    members: np.ndarray  # all of their trials


def delays_in(data: Data, at: Evaluation) -> list[Delay]:
    """Group the conditions whose delays have the same value and the same gradient."""
    firsts = [members[0] for members in data.members]
    values = np.round((data.trials.times - at.waits)[firsts] / data.span.longest, 12)
    rows = np.column_stack([values, at.delay_gradients])
    _, conditions, group = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    of_trials = group.ravel()[data.condition]
    return [Delay(c, np.flatnonzero(of_trials == k)) for k, c in enumerate(conditions)]


def held_trials(at: Evaluation) -> np.ndarray:
    """Return which trials the delay must not pass: those with a step, that it has not or cannot."""
    return ((at.steps > NOTICEABLE) & (at.waits > 0)) | (at.steps == np.inf)


def next_trials(data: Data, at: Evaluation, held: np.ndarray) -> np.ndarray:
    """Return the earliest held trial of each delay that has one."""
    candidates = (delay.members[held[delay.members]] for delay in delays_in(data, at))
    return np.array([some[at.waits[some].argmin()] for some in candidates if len(some)], int)


def information_of_steps(data: Data, at: Evaluation) -> np.ndarray:
    """Return what the steps add to the information matrix.

    If the trials' rate steps from r₀ to r₁, that fixes the delay to about √2/(√r₁ − √r₀)².
    """
    information = np.zeros((len(at.theta),) * 2)
    for delay in delays_in(data, at):
        slope = at.delay_gradients[delay.condition] * at.contrasts[delay.members].sum()
        information += np.outer(slope, slope) / 2
    return information


def past_steps(
    delay: Delay, at: Evaluation, hessian: np.ndarray, covariance: np.ndarray, reach: float
) -> np.ndarray | None:
    """Return parameters with this delay between two other trials, if that promises a gain.

    The smooth part of the likelihood is taken as a parabola, along which the others follow.
    """
    gradient = at.delay_gradients[delay.condition]
    near = delay.members[(abs(at.waits[delay.members]) < reach)]
    near = near[at.steps[near] > NOTICEABLE]
    if len(near) == 0 or not gradient @ covariance @ gradient > 0:
        return None
    direction = covariance @ gradient / (gradient @ covariance @ gradient)
    slope, curvature = at.gradient @ direction, max(direction @ hessian @ direction, reach**-2)
    waits, which = np.unique(at.waits[near], return_inverse=True)
    lost = np.append(0, np.cumsum(np.bincount(which, np.minimum(at.steps[near], 1e6))))
    edges, now = np.r_[-reach, waits, reach], np.count_nonzero(waits <= 0)
    margins = 0.01 * np.diff(edges)
    shifts = np.clip(slope / curvature, edges[:-1] + margins, edges[1:] - margins)
    gains = slope * shifts - curvature * shifts**2 / 2 - (lost - lost[now])
    gains[now] = -np.inf
    return at.theta + shifts[gains.argmax()] * direction if gains.max() > -0.1 else None

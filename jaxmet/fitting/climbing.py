"""Climb to a local maximum with SciPy's SLSQP, within the bounds and without passing a trial.

A trial's wait is its time less the delay.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from jaxmet.fitting.data import Data
from jaxmet.fitting.objective import Evaluation
from jaxmet.fitting.parameters import Parameters

_MOST_STEPS = 150
_MARGIN = 1e-10  # of the longest time, by which a delay stays before a trial
_FAILED = 1e12  # what the optimiser sees where the model is invalid


class _Arrived(Exception):
    """The climb is as high as was asked."""


@dataclass(frozen=True)
class Climb:
    """A climb runs over θ = start + basis·z, where the Hessian in z should be near the identity."""

    parameters: Parameters
    data: Data
    basis: np.ndarray
    before: np.ndarray  # the trials that their delays must stay before
    excess: np.ndarray | float = 0.0  # added to every gradient; `Curvature` says why

    def _is_allowed(self, at: Evaluation) -> bool:
        """Return whether a point is finite, and no delay has passed a trial that it must not."""
        return at.is_finite and bool((at.waits[self.before] > 0).all())

    def _constraints(self, start: Evaluation, at: Callable[[np.ndarray], Evaluation]) -> list[dict]:
        """Return SciPy's inequalities in z, each with a normal of about unit length."""
        basis, before, margin = self.basis, self.before, _MARGIN * self.data.span.longest
        room = np.r_[start.theta - self.parameters.least, self.parameters.most - start.theta]
        normals, room = np.r_[basis, -basis][room < np.inf], room[room < np.inf]

        def slack(z: np.ndarray) -> np.ndarray:
            return np.r_[room + normals @ z, at(z).waits[before] - margin]

        def jacobian(found: Evaluation) -> np.ndarray:
            return np.r_[normals, -found.delay_gradients[self.data.condition[before]] @ basis]

        norms = np.linalg.norm(jacobian(start), axis=1)
        norms[norms == 0] = 1
        scaled = {
            "fun": lambda z: slack(z) / norms,
            "jac": lambda z: jacobian(at(z)) / norms[:, None],
        }
        return [{"type": "ineq", **scaled}] if len(norms) else []

    def run(
        self,
        evaluate: Callable[[np.ndarray], Evaluation],
        start: Evaluation,
        tol: float,
        has_arrived: Callable[[Evaluation], bool] = lambda _: False,
    ) -> Evaluation:
        """Climb until a step gains less than `tol`, or until the caller is content.

        Return the best point that was seen, since a step in the likelihood may end a line search
        badly.
        """
        origin = np.zeros(len(self.basis))
        last, best = (origin, start), start

        def at(z: np.ndarray) -> Evaluation:
            """Evaluate at z, keep the best allowed point, and stop once the caller is content."""
            nonlocal last, best
            if not np.array_equal(z, last[0]):
                found = evaluate(
                    self.parameters.clipped(start.theta + self.basis @ np.nan_to_num(z))
                )
                last = z.copy(), found
                if (
                    self._is_allowed(found)
                    and found.value > best.value - tol
                    and has_arrived(found)
                ):
                    best = found
                    raise _Arrived
                if self._is_allowed(found) and (
                    found.value > best.value or not self._is_allowed(best)
                ):
                    best = found
            return last[1]

        def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
            """Return the fall in the log-likelihood from the start, and its gradient in z."""
            found = at(z)
            if not found.is_finite:
                return _FAILED, z
            return start.value - found.value, -(found.gradient + self.excess) @ self.basis

        constraints, options = self._constraints(start, at), {"ftol": tol, "maxiter": _MOST_STEPS}
        with suppress(_Arrived):
            minimize(
                loss, origin, jac=True, method="SLSQP", constraints=constraints, options=options
            )
        return best

    def newton(self, at: Evaluation) -> Evaluation:
        """Return the allowed maximum of the parabola at a point. The model is not evaluated."""
        inverse = np.linalg.inv(self.basis)
        slopes = at.delay_gradients[self.data.condition[self.before]]

        def on_parabola(theta: np.ndarray) -> Evaluation:
            """Return the evaluation that the parabola predicts at θ."""
            step, waits = theta - at.theta, at.waits.copy()
            z = inverse @ step
            waits[self.before] -= slopes @ step
            value = at.value + (at.gradient + self.excess) @ step - z @ z / 2
            gradient = at.gradient - z @ inverse
            return at._replace(theta=theta, value=value, gradient=gradient, waits=waits)

        return self.run(on_parabola, at, 1e-10)

"""The points of an unbounded domain at which a solution has no value, or too few digits."""

import warnings
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from jaxmet.mesh.lines import frozen
from jaxmet.model.sides import Side
from jaxmet.results.evaluation import Evaluator, FarField
from jaxmet.special.arrays import Numbers, Points, is_known, peek


def _past_the_nodes(side: Side, nodes: Numbers, x: Numbers) -> Numbers:
    first, last = nodes[0], nodes[-1]
    is_past = (side.infinite.left & (x < first)) | (side.infinite.right & (x > last))
    if is_known(is_past) and is_past.any():
        raise ValueError(
            f"This solution reaches from {first:.3g} to {last:.3g}; got {x[is_past][0]:g}. "
            "A larger n reaches farther."
        )
    return is_past


def _in_a_front(side: Side, far_field: FarField, x: Numbers) -> Numbers:
    is_skipped = peek(far_field.skips_fronts) & side.in_thin_front(x) & side.contains(x)
    if is_known(is_skipped) and is_skipped.any():
        raise RuntimeError(
            f"Cannot meet tol at {x[is_skipped][0]:g}: the drift carries a step or a kink past it, "
            "and the noise leaves that too thin for any grid. It is met away from there. Add "
            "noise, or drop tol to get a smeared front."
        )
    return is_skipped


def _too_inaccurate(far_field: FarField, axis: int, x: Numbers) -> Numbers:
    lower, upper = peek(far_field.trusted)[axis]
    is_beyond = (x < lower) | (x > upper)
    if not is_known(is_beyond):
        return is_beyond if far_field.is_enforced else np.array(False)
    if is_beyond.any():
        warnings.warn(
            f"The estimated error of this solution holds from {lower:.3g} to {upper:.3g}. At "
            f"{x[is_beyond][0]:g} it has fewer digits; a larger n reaches farther.",
            RuntimeWarning,
            stacklevel=8,
        )
    return np.array(False)


def within_reach(evaluator: Evaluator, nodes: Sequence[Numbers], points: Points) -> Points:
    """Refuse such points, or warn of them. Where that cannot be decided now, make them NaN."""
    far_field, kept = evaluator.far_field, []
    if far_field is None:
        return points
    for axis, (side, x) in enumerate(zip(frozen(evaluator.frame.sides), points)):
        fails = _past_the_nodes(side, peek(nodes[axis]), peek(x))
        fails |= _in_a_front(side, far_field, peek(x))
        fails |= _too_inaccurate(far_field, axis, peek(x))
        kept.append(x if is_known(fails) else jnp.where(fails, np.nan, x))
    return tuple(kept)

"""Check what was observed of each trial."""

from typing import Any, NamedTuple

import numpy as np

from jaxmet.inputs.checks import Checks, is_finite, real_array
from jaxmet.tracing.values import Numbers, array_module, concrete, is_traced

MOST_TRIALS = 1_000_000


class Trials(NamedTuple):
    """Each array has one entry for each trial."""

    times: Numbers
    upper: Numbers  # 1 for the right end, 0 for the left, and NaN if the side was not observed
    censored: Numbers  # whether it was still inside at its time


def refuse_too_many(count: int) -> None:
    if count > MOST_TRIALS:
        raise ValueError(f"There may be at most {MOST_TRIALS:,} trials; got {count:,}.")


def _flags(name: str, given: Any, shape: tuple[int, ...], checks: Checks) -> Numbers:
    """Return true and false as 1 and 0, and a missing entry as NaN. −1 counts as false."""
    if not is_traced(given) and np.asarray(given).dtype == object:
        import pandas

        given = np.asarray(given)
        given = np.where(pandas.isna(given), np.nan, given).tolist()
    if not is_traced(given) and np.asarray(given).dtype.kind in "SU":
        raise ValueError(
            f"{name} must be true or false for each trial, not text. Compare the column with the "
            'word that means true, as in data["choice"] == "right".'
        )
    flags = real_array(name, given)
    if flags.shape not in ((), shape):
        raise ValueError(
            f"{name} must have one entry for each of the times, {shape}; got shape {flags.shape}."
        )
    xp, seen = array_module(flags), concrete(flags)
    is_flag = (seen == 0) | (abs(seen) == 1) | (seen != seen)
    checks.require(
        is_flag & ~((seen == 0).any() & (seen == -1).any()),
        lambda: (
            f"{name} must be true or false, 1 or 0, or ±1"
            + ("." if is_traced(seen) else f"; got the values {np.unique(seen)[:6].tolist()}.")
        ),
    )
    return xp.broadcast_to(xp.maximum(flags, 0), shape)


def checked_trials(times: Any, upper: Any, censored: Any, checks: Checks) -> Trials:
    """Return the trials in the shape of `times`, or refuse them."""
    times = real_array("times", times)
    refuse_too_many(times.size)
    if times.size == 0:
        raise ValueError("times is empty: there must be at least one trial.")
    seen = concrete(times)
    is_usable = is_finite(seen) & (seen >= 0)
    checks.require(
        is_usable,
        lambda: (
            "times must be finite and at least 0. For a trial that never left, give the time at "
            "which it was last seen, and mark it as censored"
            + ("." if is_traced(seen) else f"; got {seen[~is_usable][0]}.")
        ),
    )
    sides = _flags("upper", np.nan if upper is None else upper, times.shape, checks)
    stopped = _flags("censored", False if censored is None else censored, times.shape, checks)
    checks.require(concrete(stopped) >= 0, "censored must be true or false for every trial.")
    return Trials(times, sides, stopped > 0)

"""Decide which question the flags ask."""

from collections.abc import Callable, Collection
from functools import partial

import numpy as np

import jaxmet as jm
from jaxmet.cli import shapes
from jaxmet.cli.fields import Reader
from jaxmet.cli.options import Flags, flag

GENERAL = ("source", "exterior", "killing")
# The flag of each question, and the others that it reads. The first that is given decides.
_READS: dict[str, tuple[str, ...]] = {
    "exit_density": ("times", "escape"),
    "escape": (),
    "moment": (),
    "survival": (),
    "density": ("times",),
    "stationary": (),
    "payoff": ("times", "exterior", "killing"),
    "modes": (),
    "source": GENERAL,
    "exterior": GENERAL,
    "killing": GENERAL,
}
NAMES = (*_READS, "times")


def _chosen(given: Collection[str]) -> str | None:
    """Return the flag of the question, or None for the mean exit time. Refuse a mixture."""
    chosen = next((name for name in _READS if name in given), None)
    if chosen is None:
        if "times" in given:
            raise ValueError("--times goes with --density, --exit-density or --payoff.")
        return None
    for other in given:
        if other not in (chosen, *_READS[chosen]):
            raise ValueError(f"{flag(chosen)} and {flag(other)} do not go together. Drop one.")
    if "times" in _READS[chosen] and "times" not in given:
        raise ValueError(f"{flag(chosen)} needs --times, such as --times 0.5,1.")
    return chosen


def question(
    flags: Flags, given: Collection[str], reader: Reader, dim: int, times: np.ndarray | None
) -> Callable[..., jm.Solution]:
    """Return the question as a function of the system and the domain.

    `given` lists those of `NAMES` that are on the command line.
    """
    chosen = _chosen(given)
    fields = {name: reader.field(name, flags[name], dim) for name in GENERAL if name in given}
    targets = [shapes.target(reader, text) for text in flags["escape"]]
    match chosen:
        case None:
            return jm.mean_exit_time
        case "exit_density":
            return partial(jm.exit_time_density, times=times, target=targets or None)
        case "escape":
            return partial(jm.escape_probability, target=targets)
        case "moment":
            return partial(jm.exit_time_moment, k=flags["moment"])
        case "survival":
            return partial(jm.survival_probability, times=times)
        case "density":
            return partial(
                jm.density, start=reader.start("density", flags["density"], dim), times=times
            )
        case "stationary":
            return jm.stationary_density
        case "payoff":
            payoff = reader.field("payoff", flags["payoff"], dim)
            return partial(jm.expectation, payoff=payoff, times=times, **fields)
        case "modes":
            return partial(jm.decay_modes, k=flags["modes"])
    return partial(jm.solve, **fields)

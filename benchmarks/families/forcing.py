"""Random systems with a moving wall and a drift that changes in time, in random units."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxmet as jm
from families import COVERED, Reading, read_unbounded, seeded

SHAPES = {
    "a wave": lambda s, pace: jnp.sin(pace * s),
    "a ramp": lambda s, pace: s,
    "a switch": lambda s, pace: jnp.sign(s - 2 / pace),
}


def random_system(random: np.random.Generator) -> dict[str, Any]:
    names = "alpha", "beta", "scale", "push", "pace", "closing"
    numbers = random.uniform([0.5, -1, 0.3, -3, 1, -0.4], [2, 1, 1, 3, 20, 0.6])
    units = dict(zip(("length", "time"), 10 ** random.uniform(-2, 2, 2)))
    return dict(zip(names, numbers)) | units | {"times": np.sort(random.uniform(0.1, 2, 2))}


def over_time(question: Any, shape: Any, method: Any, length: Any, time: Any, **p: Any) -> Reading:
    def drift(t: Any, x: Any) -> Any:
        return (p["push"] * length * shape(t / time, p["pace"]) - x) / time

    noise = jm.Stable(p["alpha"], p["beta"], length * p["scale"] * time ** (-1 / p["alpha"]))
    wall = jm.TimeDependent(lambda t: length * jnp.exp(-p["closing"] * t / time))
    sde, domain = jm.SDE(noise, jm.TimeDependent(drift)), jm.Interval(-length, wall)
    return read_unbounded(question(sde, domain, time * p["times"], method=method), length * COVERED)


QUESTIONS = jm.survival_probability, jm.exit_time_density, jm.survival_probability
FAMILIES = {
    name: seeded(partial(over_time, question, shape), random_system, jm.Graded(257), 5)
    for (name, shape), question in zip(SHAPES.items(), QUESTIONS)
}

"""The true error over the estimated one, on seeded random systems: `python benchmarks/honesty.py`.

The truth is the solution on 1025 nodes, whose own estimate must be a tenth of the error at most.
"""

import warnings
from typing import NamedTuple

import numpy as np

import jaxmet as jm

SYSTEMS = 200
SIZES = (129, 257)
ENDS = ("interval", "reflecting", "half-line", "fading")


class System(NamedTuple):
    sde: jm.SDE
    domain: jm.Interval
    ends: str


def random_system(seed: int) -> System:
    """With λR up to 10⁴, and noise whose variance on the scale R stays of order 1."""
    random, ends = np.random.default_rng(seed), ENDS[seed % len(ENDS)]
    alpha, radius = random.uniform(0.2, 2), 10 ** random.uniform(-1, 1)
    tempering = 10 ** random.uniform(-2, 4) * (random.random() < 0.85)
    kappa = 10 ** random.uniform(-0.5, 0.5) * radius**alpha * max(1, tempering) ** (2 - alpha)
    beta = random.uniform(-1, 1) * (random.random() < 0.4)
    noise = jm.TemperedStable(alpha, tempering / radius, kappa, beta=beta, normalization="stable")
    push, slope, bend = random.normal(), random.normal(), random.uniform(0.05, 1)
    diffusion = radius**2 * random.uniform(0, 0.5) * (random.random() < 0.3)

    def drift(x: np.ndarray) -> np.ndarray:
        y = x / radius
        return radius * (push + slope * y - bend * y**3)

    if ends == "fading":
        power = random.choice([1.0, 1.5, 2.0])
        sde = jm.SDE(
            jm.TemperedStable(alpha, 1 + tempering, kappa / radius**alpha, normalization="stable"),
            lambda x: drift(x) + radius * (abs(push) - push),
            lambda x: (radius**2 + diffusion) * (x / radius) ** power,
            lambda x: x,
        )
        return System(sde, jm.Interval(0, radius), ends)
    lower = jm.Reflecting(-radius) if ends == "reflecting" else -radius
    upper = np.inf if ends == "half-line" else radius
    return System(jm.SDE(noise, drift, diffusion), jm.Interval(lower, upper), ends)


def understatement(system: System, n: int) -> float | None:
    """The true error over the estimate; None if the solve refuses, or there is no truth."""
    with warnings.catch_warnings(action="ignore"):
        try:
            found, truth = (
                jm.mean_exit_time(system.sde, system.domain, method=jm.Graded(size))
                for size in (n, 1025)
            )
        except RuntimeError:
            return None
    side = found._domain.sides[0]
    nodes = np.asarray(found.x)
    shares = side.locate(nodes)
    x = nodes[(shares.left >= 0.05) & (shares.right >= 0.05)]
    largest = np.asarray(found.u)[(shares.right >= 0.05) | (system.ends != "half-line")].max()
    error = float(abs(found(x) - truth(x)).max() / largest)
    if truth.error > max(error, found.error) / 10:
        return None
    return error / float(found.error)


if __name__ == "__main__":
    jm.setup(cache=False)
    print("| ends | n | compared | true error over `error`: median, worst |\n|---|---|---|---|")
    for first, ends in enumerate(ENDS):
        systems = [random_system(seed) for seed in range(first, SYSTEMS, len(ENDS))]
        for n in SIZES:
            ratios = [understatement(system, n) for system in systems]
            known = [ratio for ratio in ratios if ratio is not None]
            figures = f"{np.median(known):.2g}, {max(known):.2g}"
            print(f"| {ends} | {n} | {len(known)} of {len(ratios)} | {figures} |", flush=True)

"""The true error over the estimated one, on seeded random problems: `python benchmarks/honesty.py`.

For random systems the truth is the solution on 1025 nodes, whose own estimate must be a tenth of
the error at most. The problems of `far.py` have closed forms. The argument `systems` or `far`
gives one of the two tables.
"""

import sys
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxmet as jm

SYSTEMS = 200
SIZES = (129, 257)
ENDS = ("interval", "reflecting", "half-line", "vanishing noise")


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

    if ends == "vanishing noise":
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
    fractions = side.locate(nodes)
    x = nodes[(fractions.left >= 0.05) & (fractions.right >= 0.05)]
    largest = np.asarray(found.u)[(fractions.right >= 0.05) | (system.ends != "half-line")].max()
    error = float(abs(found(x) - truth(x)).max() / largest)
    if truth.error > max(error, found.error) / 10:
        return None
    return error / float(found.error)


def far_errors(family: Any, cases: list[Any], mapped: bool) -> np.ndarray:
    """Over (true or estimated, case). The true error is relative to the largest value compared."""

    def solve(case: Any) -> tuple[Any, Any]:
        solution = family.solve(case)
        return solution(family.points(case)), solution.error

    if mapped:
        batch = jax.tree.map(lambda *numbers: np.array(numbers), *cases)
        found = list(zip(*jax.jit(jax.vmap(solve))(batch)))
    else:
        found = list(map(solve, cases))
    exact = [family.exact(case, np.asarray(family.points(case))) for case in cases]
    errors = [abs(u - truth).max() / abs(truth).max() for (u, _), truth in zip(found, exact)]
    return np.array([errors, [estimate for _, estimate in found]])


def far_table() -> None:
    from far import FAMILIES, random_case

    print("| problem | call | within 1e-4 | worst error | true error over `error`: median, worst |")
    print("|---" * 5 + "|")
    for first, (name, family) in enumerate(FAMILIES.items()):
        cases = [random_case(seed) for seed in range(first, SYSTEMS, len(FAMILIES))]
        for call in ("plain", "vmap"):
            errors, estimates = far_errors(family, cases, mapped=call == "vmap")
            ratios, count = errors / estimates, f"{(errors <= 1e-4).sum()} of {len(cases)}"
            figures = f"{errors.max():.0e} | {np.median(ratios):.2g}, {ratios.max():.2g}"
            print(f"| {name} | {call} | {count} | {figures} |", flush=True)


def systems_table() -> None:
    print("| ends | n | compared | true error over `error`: median, worst |\n|---|---|---|---|")
    for first, ends in enumerate(ENDS):
        systems = [random_system(seed) for seed in range(first, SYSTEMS, len(ENDS))]
        for n in SIZES:
            ratios = [understatement(system, n) for system in systems]
            known = [ratio for ratio in ratios if ratio is not None]
            figures = f"{np.median(known):.2g}, {max(known):.2g}"
            print(f"| {ends} | {n} | {len(known)} of {len(ratios)} | {figures} |", flush=True)


if __name__ == "__main__":
    jm.setup(cache=False)
    for table in sys.argv[1:] or ("systems", "far"):
        {"systems": systems_table, "far": far_table}[table]()

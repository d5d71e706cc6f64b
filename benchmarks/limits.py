"""The figures of `docs/limits.md`, against closed forms: `python benchmarks/limits.py`.

A band or a spot of the stated width is put at seeded places, with a height that makes it matter.
It is missed if the true error is above three times `error`. The same is then tried with a
narrower one, which shows that the trial can fail. An argument gives one table alone: `widths`,
`walls` or `waits`.
"""

import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
from honesty import random_system
from scipy.integrate import quad
from scipy.special import gamma, k1

import jaxmet as jm

NARROWER = 10
RESOLVED = 1e-3
NOMINAL = 1 / 6  # the `error` of a simulation, which then misses a band if half its delay is wrong
SIDE = 100.0
WHOLE = (-np.inf, np.inf)
BROWNIAN = jm.SDE(None, None, 1)
Random = np.random.Generator


class Errors(NamedTuple):
    true: float
    claimed: float


class Row(NamedTuple):
    name: str
    trial: Callable[[Random, float], Errors]  # it takes the width, as a fraction
    width: float
    places: int = 40


def errors_at(solution: jm.Solution, exact: float, *point: float) -> Errors:
    size = max(float(np.nanmax(abs(solution.u))), abs(exact))
    return Errors(abs(float(solution(*point)) - exact) / size, float(solution.error))


def band(x: np.ndarray, place: float, width: float) -> np.ndarray:
    """Return a function with the integral 1."""
    return (abs(x - place) < width / 2) / width


def spot(x: tuple[np.ndarray, ...], place: np.ndarray, width: float) -> np.ndarray:
    """Return a function with the integral 1, on a disk or a ball of that diameter."""
    volume = np.pi * width ** len(x) / (2 * len(x))
    return (sum((own - at) ** 2 for own, at in zip(x, place)) < width**2 / 4) / volume


def on_an_interval(method: jm.Graded | jm.Toeplitz, random: Random, width: float) -> Errors:
    """Green's function of ½u″ from the middle is the distance to the nearer wall."""
    place = SIDE * random.uniform(0.02, 0.98)
    source = lambda x: 1 + SIDE * band(x, place, SIDE * width)
    found = jm.solve(BROWNIAN, jm.Interval(0, SIDE), source=source, method=method)
    return errors_at(found, SIDE**2 / 4 + SIDE * min(place, SIDE - place), SIDE / 2)


def on_a_radius(random: Random, width: float) -> Errors:
    """From the centre of a 3D ball, a shell has the weight 2r·(1 − r/R)."""
    place, width = SIDE * random.uniform(0.02, 0.98), SIDE * width
    source = lambda r: 1 + SIDE * band(r, place, width)
    found = jm.solve(BROWNIAN, jm.Ball(SIDE, 3), source=source, method=jm.Graded())
    return errors_at(found, SIDE**2 / 3 + 2 * (SIDE * place - place**2 - width**2 / 12), 0.0)


def on_a_half_line(decades: tuple[float, float], random: Random, width: float) -> Errors:
    """Under the drift −1, a path from beyond y spends the time 1 − e^(−2y) on a unit there."""
    place = 10 ** (random.choice([-1, 1]) * random.uniform(*decades))
    source = partial(band, place=place, width=place * width)
    found = jm.solve(jm.SDE(None, -1, 1), jm.Interval(0, np.inf), source=source)
    exact = quad(lambda s: -np.expm1(-2 * place * (1 + width * s)), -0.5, 0.5, epsabs=0)[0]
    return errors_at(found, exact, 2 * place)


def on_the_line(random: Random, width: float) -> Errors:
    """With the killing rate ½, Green's function is e^(−|x − y|)."""
    place = random.choice([-1, 1]) * 10 ** random.uniform(-3, 6)
    width *= abs(place)
    source = partial(band, place=place, width=width)
    found = jm.solve(BROWNIAN, jm.Interval(*WHOLE), source=source, killing=0.5)
    return errors_at(found, -2 * np.expm1(-width / 2) / width, place)


def away_from_the_centre(random: Random, dim: int, is_round: bool) -> np.ndarray:
    """Return a point of (−0.9, 0.9)^dim, or of the ball in it."""
    while True:
        place = random.uniform(-0.9, 0.9, dim)
        if 0.2 < np.linalg.norm(place) < (0.9 if is_round else np.inf):
            return place


def green_of_a_cube(place: np.ndarray) -> float:
    """Return Green's function of ½Δ from the centre of (−1, 1)^dim, by the heat kernel's series."""
    waves = np.pi * np.arange(0.5, 200)

    def kernel(time: float) -> float:
        return (np.cos(np.outer(place, waves)) @ np.exp(-(waves**2) * time / 2)).prod()

    return quad(kernel, 2e-4, 30, points=[0.01, 0.1, 1])[0]


def on_a_cube(dim: int, method: jm.Graded | jm.Toeplitz, random: Random, width: float) -> Errors:
    """Green's function is harmonic, so its mean over the spot is its value at the centre."""
    place = away_from_the_centre(random, dim, is_round=False)
    source = lambda *x: 1 + 4 * spot(x, place, 2 * width)
    solved = partial(jm.solve, BROWNIAN, jm.Box(*[(-1, 1)] * dim), method=method)
    exact = solved(source=1)(*[0] * dim) + 4 * green_of_a_cube(place)
    return errors_at(solved(source=source), float(exact), *[0] * dim)


def on_a_disk(domain: jm.Ball | jm.Region, random: Random, width: float) -> Errors:
    place = away_from_the_centre(random, 2, is_round=True)
    source = lambda x, y: 1 + 4 * spot((x, y), place, 2 * width)
    found = jm.solve(BROWNIAN, domain, source=source, method=jm.Toeplitz())
    return errors_at(found, 0.5 - 4 * np.log(np.hypot(*place)) / np.pi, 0, 0)


def spot_on_the_plane(random: Random, width: float) -> Errors:
    """With the killing rate ½, Green's function is K₀(r)/π."""
    distance, angle = 10 ** random.uniform(-1, 2.4), random.uniform(0, 2 * np.pi)
    place, radius = distance * np.array([np.cos(angle), np.sin(angle)]), distance * width / 2
    source = lambda x, y: 1 + 100 * np.pi * radius**2 * spot((x, y), place, 2 * radius)
    found = jm.solve(BROWNIAN, jm.Box(WHOLE, WHOLE), source=source, killing=0.5)
    return errors_at(found, 2 + 200 * (1 - radius * k1(radius)), *place)


def band_on_the_plane(random: Random, width: float) -> Errors:
    place = random.choice([-1, 1]) * 10 ** random.uniform(-1, 3)
    width *= abs(place)
    source = lambda x, y: 1 + (1 + width) * band(x, place, width) + 0 * y
    found = jm.solve(BROWNIAN, jm.Box(WHOLE, WHOLE), source=source, killing=0.5)
    return errors_at(found, 2 - 2 * (1 + width) * np.expm1(-width / 2) / width, place, 0)


def beyond_an_interval(method: jm.Graded | jm.Toeplitz, random: Random, width: float) -> Errors:
    """From 0, Cauchy noise leaves (−1, 1) for a point beyond y with the chance arcsin(1/y)/π."""
    distance = 10 ** random.uniform(-3, 3)
    near, far = 1 + distance * (1 + np.array([-width, width]) / 2)
    chance = (np.arcsin(1 / near) - np.arcsin(1 / far)) / np.pi
    exterior = lambda y: 1 + ((near < y) & (y < far)) / chance
    found = jm.solve(jm.SDE(jm.Stable(1)), jm.Interval(-1, 1), exterior=exterior, method=method)
    return errors_at(found, 2, 0)


def beyond_a_disk(random: Random, width: float) -> Errors:
    """From 0, Cauchy noise leaves the unit disk with the density 1/(π²r²√(r² − 1))."""
    distance, angle = 10 ** random.uniform(-1, 1.5), random.uniform(0, 2 * np.pi)
    place = (1 + distance) * np.array([np.cos(angle), np.sin(angle)])
    density = 1 / (np.pi**2 * (1 + distance) ** 2 * np.sqrt(distance * (2 + distance)))
    exterior = lambda x, y: 1 + spot((x, y), place, distance * width) / density
    sde = jm.SDE(jm.Isotropic(1, normalization="stable"))
    return errors_at(jm.solve(sde, jm.Ball(), exterior=exterior), 2, 0, 0)


def in_a_jump_density(random: Random, width: float) -> Errors:
    """Every jump leaves, so the jumps act as killing, at the rate 2 + 2."""
    size = 10 ** random.uniform(-9, 9)

    def density(y: np.ndarray) -> np.ndarray:
        broad = np.exp(-np.pi * (2 * np.log(abs(y) / (30 * size))) ** 2) * 2 / abs(y)
        return broad + band(abs(y), size, size * width)

    sde = jm.SDE(jm.LevyMeasure(density), diffusion=size**2 / 2)
    found = jm.mean_exit_time(sde, jm.Interval(-size / 4, size / 4), method=jm.Graded())
    return errors_at(found, (1 - 1 / np.cosh(1)) / 4, 0)


def simulated(dim: int, random: Random, width: float) -> Errors:
    """A path moves along x at the speed 1, and at the speed `width` within the band."""
    place = random.uniform(0.1, 0.8)

    def drift(x: jax.Array, *others: jax.Array) -> jax.Array | tuple[jax.Array | float, ...]:
        speed = jnp.where(abs(x - place) < width / 2, width, 1.0)
        return (speed, *[0.0] * len(others)) if others else speed

    domain = jm.Box(*[(0, 1)] * dim) if dim > 1 else jm.Interval(0, 1)
    start = (0.05, *[0.5] * (dim - 1)) if dim > 1 else 0.05
    run = jm.simulate(jm.SDE(None, drift), domain, start, key=jax.random.key(0), paths=2)
    return Errors(abs(float(run.mean) - (1.95 - width)), NOMINAL)


def simulated_on_a_half_line(random: Random, width: float) -> Errors:
    """This system has no length of its own, so its scale is 1."""
    place = 10 ** random.uniform(0, 4)
    drift = lambda x: -jnp.where(abs(x / place - 1) < width / 2, width, 1.0)
    domain, key = jm.Interval(0, np.inf), jax.random.key(0)
    run = jm.simulate(jm.SDE(None, drift), domain, 2 * place, key=key, paths=2)
    return Errors(abs(float(run.mean) / place - (3 - width)), NOMINAL)


REGION = jm.Region(lambda x, y: x**2 + y**2 < 1, jm.Box((-1, 1), (-1, 1)))
ROWS = [
    Row("an interval, `Graded`", partial(on_an_interval, jm.Graded()), 1 / 4000),
    Row("an interval, `Toeplitz`", partial(on_an_interval, jm.Toeplitz()), 1 / 4000),
    Row("a ball's radius", on_a_radius, 1 / 4000),
    Row("a half-line, 1e-9 to 1e9", partial(on_a_half_line, (0, 9)), 1 / 1000),
    Row("a half-line, out to 1e-30 and 1e30", partial(on_a_half_line, (9, 30)), 1 / 100),
    Row("the line", on_the_line, 1 / 1000),
    Row("a square, `Graded`", partial(on_a_cube, 2, jm.Graded()), 1 / 100),
    Row("a square, `Toeplitz`", partial(on_a_cube, 2, jm.Toeplitz()), 1 / 300),
    Row("a disk", partial(on_a_disk, jm.Ball()), 1 / 300),
    Row("a region", partial(on_a_disk, REGION), 1 / 300),
    Row("a spot on the plane", spot_on_the_plane, 1 / 20, 20),
    Row("a band on the plane", band_on_the_plane, 1 / 250, 20),
    Row("a cube", partial(on_a_cube, 3, jm.Toeplitz()), 1 / 64, 20),
    Row("an exterior, `Graded`", partial(beyond_an_interval, jm.Graded()), 1 / 1000),
    Row("an exterior, `Toeplitz`", partial(beyond_an_interval, jm.Toeplitz()), 1 / 1000),
    Row("an exterior of a disk", beyond_a_disk, 1 / 10, 20),
    Row("a jump density", in_a_jump_density, 1 / 100),
    Row("`simulate`, an interval", partial(simulated, 1), 1 / 3000),
    Row("`simulate`, a half-line", simulated_on_a_half_line, 1 / 3000),
    Row("`simulate`, a square", partial(simulated, 2), 1 / 500),
    Row("`simulate`, a cube", partial(simulated, 3), 1 / 64),
]


def trials(row: Row, width: float, places: int) -> list[Errors]:
    """Leave out the places that are refused, since nothing is missed in silence there."""
    found = []
    for seed in range(places):
        with suppress(RuntimeError, ValueError):
            found.append(row.trial(np.random.default_rng(seed), width))
    return found


def misses(found: list[Errors]) -> str:
    missed = sum(true > max(3 * claimed, RESOLVED) for true, claimed in found)
    return f"{missed} of {len(found)}"


def widths_table() -> None:
    print("| where | width | worst true error | missed | missed at a tenth of the width |")
    print("|---" * 5 + "|")
    for row in ROWS:
        stated, narrower = trials(row, row.width, row.places), trials(row, row.width / NARROWER, 10)
        figures = f"1/{1 / row.width:.0f} | {max(stated).true:.0e} | {misses(stated)}"
        print(f"| {row.name} | {figures} | {misses(narrower)} |", flush=True)


def ratios_on_a_disk(alpha: float) -> np.ndarray:
    """Return the true errors over `error`, from 5% and at 1%, against Getoor's formula."""
    found = jm.mean_exit_time(
        jm.SDE(jm.Isotropic(alpha, normalization="stable")), jm.Ball(), method=jm.Toeplitz()
    )
    r, angle = np.r_[0.98, np.linspace(0, 0.9, 19)][:, None], np.linspace(0, np.pi / 4, 30)
    centre = 1 / (2**alpha * gamma(1 + alpha / 2) ** 2)
    gaps = abs(found(r * np.cos(angle), r * np.sin(angle)) / centre - (1 - r**2) ** (alpha / 2))
    return np.array([gaps[1:].max(), gaps[0].max()]) / found.error


def walls_table() -> None:
    """The truth is the solution on 1025 nodes, whose own estimate must be far smaller."""
    print("| method | compared | true error over `error` from 5%: median, worst | at 1% |")
    print("|---" * 4 + "|")
    ratios: dict[str, list[np.ndarray]] = {"Graded": [], "Toeplitz": []}
    for sde, domain, _ in map(random_system, range(0, 400, 4)):
        x = domain.a + (domain.b - domain.a) * np.r_[0.01, 0.99, np.linspace(0.05, 0.95, 19)]
        try:
            truth = jm.mean_exit_time(sde, domain, method=jm.Graded(1025))
        except RuntimeError:
            continue
        for name, found in ratios.items():
            try:
                solution = jm.mean_exit_time(sde, domain, method=getattr(jm, name)())
            except RuntimeError:
                continue
            gaps = abs(solution(x) - truth(x)) / truth.u.max()
            if truth.error < max(gaps.max(), solution.error) / 10:
                found.append(np.array([gaps[2:].max(), gaps[:2].max()]) / solution.error)
    ratios["Toeplitz, on a disk"] = list(map(ratios_on_a_disk, np.linspace(0.2, 2, 10)))
    for name, found in ratios.items():
        figures = (f"{np.median(ratio):.2g}, {ratio.max():.2g}" for ratio in np.transpose(found))
        print(f"| {name} | {len(found)} | {' | '.join(figures)} |", flush=True)


def waits_table() -> None:
    """Under the drift −x and the diffusion d, u(0) is ₂F₂(1, 1; 1 + dim/2, 2; 1/d)/(dim·d)."""
    print("| domain | method | the longest exit time that meets `tol=1e-2` | wrong ones |")
    print("|---" * 4 + "|")
    for dim, method in ((1, jm.Graded()), (3, jm.Graded()), (1, jm.Toeplitz())):
        domain = jm.Interval(-1, 1) if dim == 1 else jm.Ball(1, dim)
        drift = np.negative if dim == 1 else jm.Radial(np.negative)
        longest, wrong = 0.0, 0
        for depth in range(20, 42):
            exact = depth * float(mpmath.hyp2f2(1, 1, 1 + dim / 2, 2, depth)) / dim
            try:
                sde = jm.SDE(None, drift, 1 / depth)
                found = jm.mean_exit_time(sde, domain, method=method, tol=1e-2)
            except RuntimeError:
                continue
            longest, wrong = exact, wrong + (errors_at(found, exact, 0.0).true > 1e-2)
        figures = f"{longest:.0e} | {wrong}"
        print(f"| {type(domain).__name__} | `{type(method).__name__}` | {figures} |", flush=True)


if __name__ == "__main__":
    jm.setup(cache=False)
    warnings.simplefilter("ignore")
    for table in sys.argv[1:] or ("widths", "walls", "waits"):
        {"widths": widths_table, "walls": walls_table, "waits": waits_table}[table]()

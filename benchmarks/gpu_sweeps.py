"""Time sweeps of u(0) and its gradient over (α, λ), for the drift −x on (−1, 1) or its square."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from timing import once

import jaxmet as jm

# Each has its dimension, the points on each axis on a GPU and on a CPU, and the solve's options.
SWEEPS = {
    "1D, tol=1e-6": (1, 100, 48, {"tol": 1e-6}),
    "1D, Toeplitz(2048)": (1, 100, 48, {"method": jm.Toeplitz(2048)}),
    "2D, Toeplitz(256)": (2, 32, 8, {"method": jm.Toeplitz(256)}),
    "2D, Graded(129)": (2, 32, 8, {"method": jm.Graded(129)}),
}
QUICK = {"1D, Graded(65)": (1, 4, 4, {"method": jm.Graded(65)})}


def axes(count: int) -> dict[str, np.ndarray]:
    return {"alpha": np.linspace(0.5, 1.9, count), "lam": np.geomspace(0.01, 1, count)}


def centre(dim: int, pull: Callable[..., Any] = lambda x: x, **options: Any) -> Callable[..., Any]:
    """Return u(0) and its gradient as a function of (α, λ), for the drift −pull(x) on each axis."""

    def u(alpha: float, lam: float) -> jax.Array:
        noise = jm.TemperedStable(alpha, lam, normalization="stable")
        if dim == 1:
            sde = jm.SDE(noise, lambda x: -pull(x))
            return jm.mean_exit_time(sde, jm.Interval(-1, 1), **options)(0.0)
        sde = jm.SDE(jm.Independent(noise, noise), lambda x, y: (-pull(x), -pull(y)))
        return jm.mean_exit_time(sde, jm.Box((-1, 1), (-1, 1)), **options)(0.0, 0.0)

    return jax.value_and_grad(u, (0, 1))


def swept(function: Callable[..., Any], count: int) -> np.ndarray:
    """Return u, du/dα and du/dλ over (those three, α, λ)."""
    with warnings.catch_warnings():  # next to the walls, where u jumps for α < 1
        warnings.filterwarnings("ignore", ".*estimated error above")
        found = jm.sweep(function, **axes(count), progress=False).to_dataarray().values
    assert np.isfinite(found).all()
    return found


def rows(name: str) -> Iterator[dict[str, Any]]:
    """Time the first call, a warm one, and one after the drift has been edited to −tanh x."""
    dim, on_gpu, on_cpu, options = (SWEEPS | QUICK)[name]
    device = jax.default_backend()  # starting the device is no part of a call
    count = on_cpu if device == "cpu" else on_gpu
    sweep = partial(swept, centre(dim, **options), count)
    first, warm = once(sweep), once(sweep)
    if warm < 1:
        warm = min(warm, once(sweep), once(sweep))
    edit = once(partial(swept, centre(dim, jnp.tanh, **options), count))
    yield {
        "name": name,
        "device": device,
        "points": count**2,
        "warm": warm,
        "points a second": count**2 / warm,
        "first, less warm": first - warm,
        "edit, less warm": edit - warm,
    }

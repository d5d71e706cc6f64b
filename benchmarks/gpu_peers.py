"""Race the paper's scheme in PyTorch and in CuPy, on the gradient sweeps of `gpu_sweeps`.

Each solver has a size at which the median error of u(0), over 5 × 5 points across the sweep, meets
the goal. The peers would miss it at half their size.
The peers extrapolate from two grids, solve many points at once, and estimate no error.
"""

import json
from collections.abc import Callable, Iterator
from functools import partial
from math import factorial, pi
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from gpu_sweeps import axes, centre, swept
from scipy.special import bernoulli
from timing import once

import jaxmet as jm

Tensor = Any  # of PyTorch or CuPy
GOALS = {1: 1e-5, 2: 1e-3}  # by dimension
# In 1D and in 2D: the size, and the points on each axis of the sweep.
SIZES = {
    "Graded": [(49, 101), (25, 45)],
    "Toeplitz": [(2048, 101), (64, 45)],
    "torch": [(2048, 13), (64, 9)],
    "cupy": [(2048, 17), (64, 17)],
}
RESTARTS = {1: 150, 2: 50}  # the fastest of those tried for CuPy
BATCH_NUMBERS = 2**28  # in a peer's largest array


class Axis(NamedTuple):
    """The scheme for −L on (−1, 1), with a row for each point of a batch."""

    weights: Tensor  # of the jumps of 0, 1, … cells
    diagonal: Tensor
    up: Tensor  # the drift's rates to the two neighbours
    down: Tensor


def zeta(s: Tensor) -> Tensor:
    """Riemann's ζ by the Euler–Maclaurin formula, since the libraries' own needs s > 1."""
    total, rising = sum(k**-s for k in range(1, 10)) + 10**-s * (10 / (s - 1) + 0.5), s
    for k in (2, 4, 6, 8):
        total = total + float(bernoulli(k)[k]) / factorial(k) * rising * 10 ** (1 - s - k)
        rising = rising * (s + k - 1) * (s + k)
    return total


def axis(xp: Any, log_gamma: Callable[..., Tensor], alpha: Tensor, lam: Tensor, n: int) -> Axis:
    """Assemble for the drift −x, upwinded where it must be, from operations that autograd knows."""
    alpha, lam, h = alpha[:, None], lam[:, None], 2 / n
    c = alpha * 2 ** (alpha - 1) * xp.exp(log_gamma((1 + alpha) / 2) - log_gamma(1 - alpha / 2))
    c, y = c / pi**0.5, xp.asarray(h * np.arange(1, n))

    def density(y: Tensor) -> Tensor:
        return c * xp.exp(-lam * y - (1 + alpha) * xp.log(y))

    # The tail beyond y is that beyond 2, by the trapezoid rule in log(y − 2), plus a Gauss rule
    # in each cell up to there.
    beyond = xp.asarray(np.exp(np.arange(-25, 10, 0.4)))
    tail = 0.4 * (beyond * density(2 + beyond)).sum(1)[:, None]
    rule = np.transpose(np.polynomial.legendre.leggauss(5)).tolist()
    cells = sum(h / 2 * weight * density(y + h / 2 * (1 + node)) for node, weight in rule)
    w = h * density(y)
    one_side = w.cumsum(1) - w / 2 + tail + xp.flip(xp.flip(cells, (1,)).cumsum(1), (1,))
    near, half = -c * zeta(alpha - 1) * h**-alpha, (1 - y) / (2 * h)
    extra = (abs(half) - w[:, :1] - near).clip(0)
    weights = xp.concatenate([0 * near, w[:, :1] + near, w[:, 1:-1]], 1)
    diagonal = one_side + xp.flip(one_side, (1,)) + 2 * (near + extra)
    return Axis(weights, diagonal, extra + half, extra - half)


def by_torch(dim: int, alpha: np.ndarray, lam: np.ndarray, n: int) -> np.ndarray:
    """A batched dense solve, with autograd."""
    import torch

    torch.set_default_device("cuda" if torch.cuda.is_available() else "cpu")
    torch.set_default_dtype(torch.float64)
    point = [torch.tensor(x, requires_grad=True) for x in (alpha, lam)]
    line, size = axis(torch, torch.lgamma, *point, n), n - 1
    both_ways = torch.cat([line.weights.flip(1), line.weights[:, 1:]], 1)
    matrix = -both_ways.unfold(1, size, 1).flip(1)
    for offset, band in ((0, line.diagonal), (1, -line.up[:, :-1]), (-1, -line.down[:, 1:])):
        matrix.diagonal(offset, 1, 2).add_(band)
    if dim == 2:
        eye = torch.eye(size)
        matrix = matrix[:, :, None, :, None] * eye[:, None]
        matrix = (matrix + matrix.permute(0, 2, 1, 4, 3)).reshape(-1, size**2, size**2)
    u = torch.linalg.solve(matrix, torch.ones(matrix.shape[:2]))[:, size**dim // 2]
    return torch.stack([u.detach(), *torch.autograd.grad(u.sum(), point)]).cpu().numpy()


def by_cupy(dim: int, alpha: np.ndarray, lam: np.ndarray, n: int) -> np.ndarray:
    """FFT products and GMRES with a circulant preconditioner, on all points as one system.

    The gradient is −vᵀ(dA)u, with v from the transposed system and dA from central differences.
    """
    import cupy as xp
    from cupyx.scipy.sparse.linalg import LinearOperator, gmres
    from cupyx.scipy.special import gammaln

    alpha, lam, size = xp.asarray(alpha), xp.asarray(lam), n - 1
    shape, grid_axes = (len(alpha), *[size] * dim), tuple(range(1, dim + 1))

    def symbol_of(line: Axis) -> Tensor:
        return xp.fft.hfft(xp.pad(line.weights, ((0, 0), (0, 2))))

    def product(line: Axis, symbol: Tensor, u: Tensor) -> Tensor:
        diagonal, up, down, half = (x[:, None] for x in (*line[1:], symbol[:, : n + 1]))

        def along_last(u: Tensor) -> Tensor:
            result = diagonal * u - xp.fft.irfft(xp.fft.rfft(u, 2 * n) * half)[..., :size]
            result[..., :-1] -= up[..., :-1] * u[..., 1:]
            result[..., 1:] -= down[..., 1:] * u[..., :-1]
            return result

        if dim == 1:
            return along_last(u[:, None])[:, 0]
        return along_last(u) + along_last(u.swapaxes(1, 2)).swapaxes(1, 2)

    line = axis(xp, gammaln, alpha, lam, n)
    symbol, spread = symbol_of(line), line.up + line.down
    # The circulant gets the mean of the upwind diffusion.
    waves = 1 - xp.cos(pi * xp.arange(2 * n) / n)
    circulant = (line.diagonal - spread)[:, size // 2, None] - symbol
    circulant += spread.mean(1)[:, None] * waves
    if dim == 2:
        circulant = circulant[:, :, None] + circulant[:, None]
    inverse, period = 1 / circulant[..., : n + 1], [2 * n] * dim

    def precondition(r: Tensor) -> Tensor:
        spectrum = xp.fft.rfftn(r.reshape(shape), period, grid_axes) * inverse
        return xp.fft.irfftn(spectrum, period, grid_axes)[(..., *[slice(size)] * dim)].ravel()

    def solved(line: Axis, b: Tensor) -> Tensor:
        def preconditioned(u: Tensor) -> Tensor:  # CuPy's M acts on the right, which stalls
            return precondition(product(line, symbol, u.reshape(shape)))

        matrix = LinearOperator((b.size, b.size), preconditioned, dtype=float)
        options = {"rtol": GOALS[dim] / 100, "restart": RESTARTS[dim], "maxiter": 6000}
        return gmres(matrix, precondition(b), **options)[0].reshape(shape)

    middle, unit = (..., *[size // 2] * dim), xp.zeros(shape)
    unit[middle] = 1
    transposed = line._replace(up=xp.roll(line.down, -1, 1), down=xp.roll(line.up, 1, 1))
    u, v = solved(line, xp.ones(shape)), solved(transposed, unit)

    def slope(of_alpha: float, of_lam: float, step: float = 1e-5) -> Tensor:
        ends = [axis(xp, gammaln, alpha + d * of_alpha, lam + d * of_lam, n) for d in (step, -step)]
        change = Axis(*((a - b) / (2 * step) for a, b in zip(*ends)))
        return -(v * product(change, symbol_of(change), u)).sum(grid_axes)

    return xp.asnumpy(xp.stack([u[middle], slope(1, 0), slope(0, 1)]))


def peer_sweep(solver: str, dim: int, n: int, count: int) -> np.ndarray:
    """Return what `swept` does, in batches that fit the card."""
    solve = partial(by_torch if solver == "torch" else by_cupy, dim)
    numbers = n ** (2 * dim) if solver == "torch" else 20 * n**dim
    points = np.reshape(np.meshgrid(*axes(count).values(), indexing="ij"), (2, -1))
    batches = np.array_split(points, -(-(count**2) // max(BATCH_NUMBERS // numbers, 1)), 1)
    found = [2 * solve(*batch, n) - solve(*batch, n // 2) for batch in batches]
    return np.concatenate(found, 1).reshape(3, count, count)


def rows(solver: str, quick: bool) -> Iterator[dict[str, Any]]:
    """Time a warm sweep in each dimension, and give its median errors."""
    exact = json.loads(Path(__file__).with_suffix(".json").read_text(encoding="utf-8"))
    small = [(65 if solver == "Graded" else 64, 5)]
    for dim, (n, count) in enumerate(small if quick else SIZES[solver], 1):
        if is_peer := solver in ("torch", "cupy"):
            sweep = partial(peer_sweep, solver, dim, n, count)
        else:
            sweep = partial(swept, centre(dim, method=getattr(jm, solver)(n)), count)
        stride = count // 4
        errors = abs(sweep()[:, ::stride, ::stride] / exact[f"{dim}D"] - 1)
        error, of_gradient = float(np.median(errors[0])), float(np.median(errors[1:]))
        row = {"solver": solver, "dim": dim, "n": n, "points": count**2, "error": error}
        row |= {"gradient's error": of_gradient, "seconds a point": once(sweep) / count**2}
        is_fair = quick or is_peer or error <= GOALS[dim]  # a peer that misses it still counts
        yield row if is_fair else {**row, "failed": "the goal"}

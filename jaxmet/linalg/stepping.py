"""Take time steps for dx/dt = −Ax, given solves with shift + A.

The step is the (2, 4) Padé approximant of e^z: sixth order and L-stable, so it suits a matrix that
is both stiff and far from symmetric. Time doubles from one block of equal steps to the next, and
the requested times are interpolated. So the cost grows with log(last time / first time), not with
the number of times.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmet.linalg.implicit import Solved
from jaxmet.special.stencils import sliding_stencil


class Solver(Protocol):
    """Time stepping needs this much of a `LinearSystem`."""

    @property
    def rounding(self) -> Array: ...

    def solve(self, b: Array, /) -> Solved: ...


Shifted = Callable[[Array], Solver]  # shift ↦ shift + A

MOST_DOUBLINGS = 64
_MOST_DECAY = 3.0  # a step; more would bring the shifted poles near the spectrum
_NUMERATOR = np.array([12.0, 120, 360])
_DENOMINATOR = np.array([1.0, -12, 72, -240, 360])
POLES = np.array([pole for pole in np.roots(_DENOMINATOR) if pole.imag > 0])
RESIDUES = -2 * np.polyval(_NUMERATOR, POLES) / np.polyval(np.polyder(_DENOMINATOR), POLES)


class Evolved(NamedTuple):
    values: Array  # at each requested time
    residual: Array  # the worst of all solves
    rounding: Array
    truncation: Array  # the relative error in time, where that is estimated


class _Progress(NamedTuple):
    x: Array
    time: Array
    decay: Array  # the rate at which x fell in the last block
    found: Evolved


def _log_size(x: Array) -> Array:
    return jnp.log(abs(lax.stop_gradient(x)).max() + 1e-300)


def _advance(shifted: Shifted, now: _Progress, end: Array, times: Array, steps: int) -> _Progress:
    """Take one block of equal steps, and record the values at the requested times in it."""
    duration = end - now.time
    dt = duration / steps
    # Step e^(decay·t)·x, which hardly changes at late times, so that a tiny x keeps its digits.
    decay = jnp.clip(now.decay, 0, _MOST_DECAY / dt)
    systems = jax.vmap(shifted)(POLES / dt - decay)

    def step(x: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        """Map x to Re Σ residue·(pole + A·dt)⁻¹x."""
        solved = jax.vmap(lambda system: system.solve(x.astype(complex) / dt))(systems)
        following = jnp.tensordot(RESIDUES, solved.x, 1).real
        return following, (following, solved.residual.max())

    last, (states, residuals) = lax.scan(step, now.x, length=steps)
    # Interpolate relative to whatever decay is left.
    left = jnp.maximum(_log_size(now.x) - _log_size(last), 0) / duration
    last *= jnp.exp(-decay * duration)

    here = (now.time < times) & (times <= end)
    elapsed = jnp.where(here, times - now.time, 0)
    stencil = sliding_stencil(elapsed / dt, steps + 1, min(steps + 1, 8))
    rows = (jax.nn.one_hot(stencil.indices, steps + 1) * stencil.weights[..., None]).sum(1)
    exponents = left * dt * np.arange(steps + 1) - ((decay + left) * elapsed)[:, None]
    rows *= here[:, None] * jnp.exp(exponents)
    values = jnp.tensordot(rows, jnp.concatenate([now.x[None], states]), 1)
    found = now.found._replace(
        values=now.found.values + values,
        residual=jnp.maximum(now.found.residual, residuals.max()),
        rounding=jnp.maximum(now.found.rounding, systems.rounding.max()),
    )
    return _Progress(last, end, (_log_size(now.x) - _log_size(last)) / duration, found)


def by_steps(shifted: Shifted, start: Array, times: Array, steps: int) -> Evolved:
    """Return e^(−tA)·start at each of the positive `times`, with `steps` steps as time doubles."""
    known = lax.stop_gradient(times)
    last = jnp.where(known.max() > 0, known.max(), 1.0)
    earliest = jnp.where(known > 0, known, last).min()

    def block(now: _Progress, end: Array) -> tuple[_Progress, None]:
        """Advance to this end, unless it lies long before the first requested time."""
        # The first block starts from the rough data at t = 0 and holds no requested time.
        needed = 4 * end >= earliest
        advance = partial(_advance, shifted, now, end, times, steps)
        return lax.cond(needed, advance, lambda: now), None

    zero = jnp.zeros(())
    nothing = Evolved(jnp.zeros((len(times), *start.shape)), zero, zero, zero)
    ends = last * 0.5 ** np.arange(MOST_DOUBLINGS + 2, -1, -1)
    final, _ = lax.scan(jax.checkpoint(block), _Progress(start, zero, zero, nothing), ends)
    return final.found

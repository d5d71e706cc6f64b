"""Time stepping for ∂S/∂t = LS, S(0) = 1.

The step is the (2, 4) Padé approximant of e^z: sixth order and L-stable, so it suits a matrix that is both stiff
and far from symmetric. Time doubles from one block of equal steps to the next, and the requested times are
interpolated. So the cost grows with log(last time / first time), not with the number of times.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmet.questions.protocol import Operator
from jaxmet.special.stencils import sliding_stencil

MOST_DOUBLINGS = 64
_MOST_DECAY = 3.0  # a step; more would bring the shifted poles near the spectrum
_NUMERATOR, _DENOMINATOR = np.array([12.0, 120, 360]), np.array([1.0, -12, 72, -240, 360])
_POLES = np.array([pole for pole in np.roots(_DENOMINATOR) if pole.imag > 0])
_RESIDUES = -2 * np.polyval(_NUMERATOR, _POLES) / np.polyval(np.polyder(_DENOMINATOR), _POLES)


def survive(operator: Operator, start: Array, times: Array, steps: int) -> tuple[Array, Array, Array]:
    """S at each of the 1D `times`, the worst residual and the worst rounding bound."""
    known = lax.stop_gradient(times)
    last = jnp.where(known.max() > 0, known.max(), 1.0)
    earliest = jnp.where(known > 0, known, last).min()

    def advance(s: Array, begin: Array, end: Array, decay: Array) -> tuple[Array, ...]:
        dt = (end - begin) / steps
        # Step e^(decay·t)·S, which hardly changes at late times, so that a tiny S keeps its relative accuracy.
        decay = jnp.clip(decay, 0, _MOST_DECAY / dt)
        systems = jax.vmap(operator.system)(_POLES / dt - decay)

        def step(s: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            parts, residuals = jax.vmap(lambda system: system.solve(s.astype(complex) / dt))(systems)
            s = jnp.tensordot(_RESIDUES, parts, 1).real
            return s, (s, residuals.max())

        final, (states, residuals) = lax.scan(step, s, length=steps)
        final *= jnp.exp(-decay * (end - begin))
        here = (begin < known) & (known <= end)
        elapsed = jnp.where(here, times - begin, 0)
        indices, weights = sliding_stencil(elapsed / dt, steps + 1, min(steps + 1, 8))
        rows = (jax.nn.one_hot(indices, steps + 1) * weights[..., None]).sum(1)
        values = jnp.tensordot(
            rows * (here * jnp.exp(-decay * elapsed))[:, None], jnp.concatenate([s[None], states]), 1
        )
        before, after = (jnp.log(abs(lax.stop_gradient(v)).max() + 1e-300) for v in (s, final))
        return final, (before - after) / (end - begin), values, residuals.max(), systems.rounding.max()

    def block(state: tuple[Array, ...], end: Array) -> tuple[tuple[Array, ...], None]:
        def run() -> tuple[Array, ...]:
            s, begin, decay, values, residual, rounding = state
            s, decay, new, *judged = advance(s, begin, end, decay)
            return s, end, decay, values + new, jnp.maximum(residual, judged[0]), jnp.maximum(rounding, judged[1])

        # The first block starts from the rough data at t = 0 and holds no requested time.
        return lax.cond(4 * end >= earliest, run, lambda: state), None

    zero = jnp.zeros(())
    initial = start, zero, zero, jnp.zeros((len(times), *start.shape)), zero, zero
    ends = last * 0.5 ** np.arange(MOST_DOUBLINGS + 2, -1, -1)
    *_, values, residual, rounding = lax.scan(jax.checkpoint(block), initial, ends)[0]
    column = times.reshape(-1, *[1] * start.ndim)
    return (jnp.where(column == 0, start - column * operator.system(0.0).matrix(start), values), residual, rounding)

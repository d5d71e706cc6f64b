"""e^(−tA)x: values from a Krylov space, and derivatives from time steps.

A Krylov space holds only the modes that x excites. Differentiating it is wrong by many orders of
magnitude for a change that breaks a symmetry, such as a skew at β = 0.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxmet.linalg.krylov import by_krylov
from jaxmet.linalg.stepping import Evolved, Shifted, by_steps


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _evolve(steps: int, shifted: Shifted, start: Array, times: Array) -> Evolved:
    # At most the error of that many sixth-order steps.
    tol = min(max(1e-5 * (6 / steps) ** 9, 1e-11), 1e-5)
    return by_krylov(shifted, start, times, tol)


@_evolve.defjvp
def _evolve_jvp(
    steps: int, primals: tuple[Shifted, Array, Array], tangents: tuple[Shifted, Array, Array]
) -> tuple[Evolved, Evolved]:
    _, change = jax.jvp(partial(by_steps, steps=steps), primals, tangents)
    return _evolve(steps, *primals), change


def evolve(shifted: Shifted, start: Array, times: Array, steps: int) -> Evolved:
    """At each of the 1D `times`, as accurately as `steps` steps for each doubling of time.

    `shifted` must be a pytree, such as a `jax.tree_util.Partial`.
    """
    evolved = _evolve(steps, shifted, start, times)
    column = times.reshape(-1, *[1] * start.ndim)
    near_start = start - column * shifted(0.0).product(start)  # it has the right slope at t = 0
    return evolved._replace(values=jnp.where(column == 0, near_start, evolved.values))

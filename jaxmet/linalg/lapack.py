"""LAPACK routines that are safe under `vmap`.

On a CPU, jaxlib's batched kernels block a thread of XLA's pool while they wait for the others. Once
as many of them run together as there are cores, the program hangs for good. So on a CPU a batch
becomes a loop.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmet.tracing.looping import looped_on_cpu

Result = TypeVar("Result")


_inverse = looped_on_cpu(jnp.linalg.inv)
orthonormal = looped_on_cpu(lambda columns: jnp.linalg.qr(columns)[0])
eigh = looped_on_cpu(lambda matrix: tuple(jnp.linalg.eigh(matrix)))


@jax.custom_jvp
def inverse(matrix: Array) -> Array:
    return _inverse(matrix)


@inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    result = inverse(*primals)
    return result, -result @ tangents[0] @ result


def mapped(function: Callable[..., Result], items: object, at_once: int) -> Result:
    """Over the first axis: one by one on a CPU, to stay in its cache, and in batches elsewhere."""
    batched = partial(lax.map, function, batch_size=at_once)
    return lax.platform_dependent(items, cpu=partial(lax.map, function), default=batched)

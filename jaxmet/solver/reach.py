"""What an answer owes to the outskirts of its grid."""

import jax.numpy as jnp
from jax import Array, lax

from jaxmet.linalg.implicit import LinearSystem
from jaxmet.solver.protocol import Operator


def from_outskirts(
    operator: Operator, system: LinearSystem, source: Array, u: Array
) -> Array | None:
    """The part of u that is gathered in each of the operator's two outer zones."""
    if operator.outskirts is None:
        return None
    outskirts, system, source, u = lax.stop_gradient((operator.outskirts, system, source, u))
    # Where killing or jumps out balance the source, a path may wait for ever at no further cost.
    unbalanced = source - u * outskirts.loss
    gathered = jnp.minimum(abs(source), abs(unbalanced))
    return lax.map(lambda zone: system.roughly(zone * gathered), outskirts.zones)

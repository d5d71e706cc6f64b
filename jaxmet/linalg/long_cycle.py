"""Run one cycle of GMRES at a cost that grows with the steps taken, not with those allowed.

Arnoldi's method gives AV_k = V_(k+1)H, by modified Gram–Schmidt. Givens rotations make H
triangular, and x = V_k·y for the y that minimises ‖e₁ − Hy‖.

Each step of JAX's GMRES reads the room for all its vectors, and under `vmap` copies that several
times. With room for 60, that took an H100 over a quarter of a solve on a graded box. Here the
points of a batch take their steps together, and one that has finished adds zeros.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxmet.tracing.looping import anywhere_in_batch

_GROUP = 4  # basis vectors that are projected out at once, which halves the traffic to memory


class _Arnoldi(NamedTuple):
    """After k steps, rotation·H = triangle for the Hessenberg matrix H."""

    k: Array
    basis: Array
    rotation: Array  # the product of the Givens rotations
    triangle: Array
    weights: Array  # of rotation·e₁, the entries that are final
    going: Array


def long_cycle(operator: Callable[[Array], Array], unit: Array, tol: Array, steps: int) -> Array:
    """Solve operator(x) = unit to `tol` in up to so many steps. `unit` has the norm 1 or 0."""
    identity = jnp.eye(_GROUP * (steps // _GROUP + 1), dtype=unit.dtype)

    def extend(now: _Arnoldi) -> _Arnoldi:
        """Add a vector to the basis, and rotate the new column of H into the triangle."""
        k = now.k

        def project(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            (v, h), rows = state, lax.dynamic_slice_in_dim(now.basis, _GROUP * j, _GROUP)
            overlaps = (rows.conj() * v).sum(1)
            v -= sum(overlap * row for overlap, row in zip(overlaps, rows))
            return v, lax.dynamic_update_slice_in_dim(h, overlaps, _GROUP * j, 0)

        image = operator(now.basis[k].reshape(unit.shape)).ravel()
        v, h = lax.fori_loop(0, k // _GROUP + 1, project, (image, 0 * identity[0]))
        rest = jnp.linalg.norm(v)
        column = now.rotation @ h
        pivot = jnp.hypot(abs(column[k]), rest)
        cos, sin = column[k] / pivot, rest / pivot
        upper = cos.conj() * now.rotation[k] + sin * identity[k + 1]
        lower = cos * identity[k + 1] - sin * now.rotation[k]
        # The residual's norm is the entry of rotation·e₁ below the triangle.
        going = now.going & (abs(lower[0]) > tol)
        column = jnp.where(now.going, column.at[k].set(pivot), identity[k])
        return _Arnoldi(
            k=k + 1,
            basis=now.basis.at[k + 1].set(jnp.where(going, v / rest, 0)),
            rotation=now.rotation.at[k].set(upper).at[k + 1].set(lower),
            triangle=now.triangle.at[:, k].set(column),
            weights=now.weights.at[k].set(jnp.where(now.going, upper[0], 0)),
            going=going,
        )

    basis = jnp.zeros((len(identity), unit.size), unit.dtype).at[0].set(unit.ravel())
    first = _Arnoldi(jnp.asarray(0), basis, identity, identity, 0 * identity[0], unit.any())
    last = lax.while_loop(lambda now: (now.k < steps) & anywhere_in_batch(now.going), extend, first)
    return (solve_triangular(last.triangle, last.weights) @ last.basis).reshape(unit.shape)

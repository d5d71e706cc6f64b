"""Differentiate eigenpairs that are already known.

From Aφ = μφ follows (A − μ)dφ − φ·dμ = −dA·φ. Adding μΦΦ⁺ makes that matrix regular, where Φ spans
the eigenvectors of μ. GMRES solves with it, and a solve with A is the preconditioner.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmet.linalg.dense import matrix_inverse
from jaxmet.linalg.gmres import Gmres
from jaxmet.linalg.implicit import LinearSystem, solve_for_change
from jaxmet.tracing.contexts import broadcasting
from jaxmet.tracing.pytree import pytree


class Pairs(NamedTuple):
    """These complex eigenpairs run along the first axis."""

    values: Array
    vectors: Array  # in the shape that the system takes


class Eigenspaces(NamedTuple):
    """These are flat eigenvectors, with a mask of those that have each pair's eigenvalue."""

    vectors: Array
    members: Array  # over (pair, vector)


def coordinates(vectors: Array, chosen: Array, x: Array) -> Array:
    """Return the coefficients of the combination of the chosen vectors that is nearest to x."""
    return _inverse_gram(vectors, chosen) @ (chosen * (vectors.conj() @ x))


def _inverse_gram(vectors: Array, chosen: Array) -> Array:
    """Return the inverse of the chosen vectors' Gram matrix, and 0 for the others."""
    gram = jnp.where(chosen[:, None] & chosen, vectors.conj() @ vectors.T, jnp.eye(len(chosen)))
    return matrix_inverse(gram) * chosen


def _by_parts(real_map: Callable[[Array], Array], x: Array) -> Array:
    """Apply a real linear map to a complex vector."""
    real, imaginary = lax.map(real_map, jnp.stack([x.real, x.imag]))
    return lax.complex(real, imaginary)


def _product(system: LinearSystem, x: Array) -> Array:
    return lax.complex(system.product(x.real), system.product(x.imag))


@pytree
class _Regular:
    """This is the regular matrix A − μ + μΦΦ⁺."""

    system: LinearSystem
    value: Array
    span: Array
    duals: Array

    def __call__(self, x: Array, transposed: bool = False) -> Array:
        system = self.system.transpose() if transposed else self.system
        inner, outer = (self.span, self.duals) if transposed else (self.duals, self.span)
        projected = ((inner @ x.ravel()) @ outer).reshape(x.shape)
        return _product(system, x) + self.value * (projected - x)


@pytree
class _Solving:
    """This applies A⁻¹ to a complex vector."""

    system: LinearSystem

    def __call__(self, b: Array, transposed: bool = False) -> Array:
        system = self.system.transpose() if transposed else self.system
        return _by_parts(lambda part: system.solve(part).x, b)


@jax.custom_jvp
def with_derivatives(system: LinearSystem, pairs: Pairs, eigenspaces: Eigenspaces) -> Pairs:
    """Return the eigenpairs, with derivatives in the system.

    A vector changes at right angles to its whole eigenspace. A change that separates equal
    eigenvalues has no derivative, and theirs then have the right sum.
    """
    return pairs


@with_derivatives.defjvp
@broadcasting
def _with_derivatives_jvp(
    primals: tuple[LinearSystem, Pairs, Eigenspaces],
    tangents: tuple[LinearSystem, Pairs, Eigenspaces],
) -> tuple[Pairs, Pairs]:
    """Return the eigenpairs, and their changes from one regularised solve for each."""
    system, _, eigenspaces = primals
    pairs = with_derivatives(*primals)
    gmres = Gmres(_Solving(system), tol=1e-9, restart=60)

    def change(item: tuple[Pairs, Array]) -> Pairs:
        """Return dμ and dφ of one pair, from the solve with −dA·φ."""
        (value, vector), members = item
        flat, known = vector.ravel(), lax.stop_gradient(vector.ravel())
        # The vector replaces the nearest one of its eigenspace, so higher derivatives follow it.
        nearest = abs(coordinates(eigenspaces.vectors, members, known)).argmax()
        span = eigenspaces.vectors.at[nearest].set(flat)
        duals = _inverse_gram(span, members) @ span.conj()
        _, defect = jax.jvp(lambda moved: -_product(moved, vector), (system,), (tangents[0],))
        regular = _Regular(system, value, span, duals)
        x = solve_for_change(regular, gmres, defect, False, holds_transpose=system.transposed)
        along = duals @ x.ravel()
        return Pairs(-value * along[nearest], x - (along @ span).reshape(x.shape))

    return pairs, jax.vmap(change)((pairs, eigenspaces.members))

"""Derivatives of eigenpairs that are already known.

From Aφ = μφ follows (A − μ)dφ − φ·dμ = −dA·φ. Adding μΦΦ⁺ makes that matrix regular, where Φ spans
the eigenvectors of μ. GMRES solves with it, and a solve with A is the preconditioner.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmet.linalg import lapack
from jaxmet.linalg.gmres import Gmres
from jaxmet.linalg.implicit import LinearSystem, solve_for_change
from jaxmet.tracing.contexts import broadcasting


class Pairs(NamedTuple):
    """Complex, along the first axis."""

    values: Array
    vectors: Array  # in the shape that the system takes


class Kin(NamedTuple):
    """Flat eigenvectors, and which of them share each pair's eigenvalue."""

    vectors: Array
    shares: Array  # over (pair, vector)


def coordinates(vectors: Array, chosen: Array, x: Array) -> Array:
    """Of the combination of the chosen vectors that is nearest to x."""
    return _inverse_gram(vectors, chosen) @ (chosen * (vectors.conj() @ x))


def _inverse_gram(vectors: Array, chosen: Array) -> Array:
    gram = jnp.where(chosen[:, None] & chosen, vectors.conj() @ vectors.T, jnp.eye(len(chosen)))
    return lapack.inverse(gram) * chosen


def _by_parts(real_map: Callable[[Array], Array], x: Array) -> Array:
    real, imaginary = lax.map(real_map, jnp.stack([x.real, x.imag]))
    return lax.complex(real, imaginary)


def _product(system: LinearSystem, x: Array) -> Array:
    return lax.complex(system.product(x.real), system.product(x.imag))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Regular:
    """A − μ + μΦΦ⁺."""

    system: LinearSystem
    value: Array
    span: Array
    duals: Array

    def __call__(self, x: Array, transposed: bool = False) -> Array:
        system = self.system.transpose() if transposed else self.system
        inner, outer = (self.span, self.duals) if transposed else (self.duals, self.span)
        projected = ((inner @ x.ravel()) @ outer).reshape(x.shape)
        return _product(system, x) + self.value * (projected - x)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Solving:
    system: LinearSystem

    def __call__(self, b: Array, transposed: bool = False) -> Array:
        system = self.system.transpose() if transposed else self.system
        return _by_parts(lambda part: system.solve(part).x, b)


@jax.custom_jvp
def with_derivatives(system: LinearSystem, pairs: Pairs, kin: Kin) -> Pairs:
    """The system's eigenpairs as they are. A vector changes at right angles to all its kin.

    A change that parts equal eigenvalues has no derivative; theirs then have the right sum.
    """
    return pairs


@with_derivatives.defjvp
@broadcasting
def _with_derivatives_jvp(
    primals: tuple[LinearSystem, Pairs, Kin], tangents: tuple[LinearSystem, Pairs, Kin]
) -> tuple[Pairs, Pairs]:
    system, _, kin = primals
    pairs = with_derivatives(*primals)
    gmres = Gmres(_Solving(system), tol=1e-9, restart=60)

    def change(own: tuple[Pairs, Array]) -> Pairs:
        (value, vector), shares = own
        flat, known = vector.ravel(), lax.stop_gradient(vector.ravel())
        # The vector itself stands in for its nearest kin, so that higher derivatives follow it.
        nearest = abs(coordinates(kin.vectors, shares, known)).argmax()
        span = kin.vectors.at[nearest].set(flat)
        duals = _inverse_gram(span, shares) @ span.conj()
        _, defect = jax.jvp(lambda own: -_product(own, vector), (system,), (tangents[0],))
        regular = _Regular(system, value, span, duals)
        x = solve_for_change(regular, gmres, defect, False, holds_transpose=system.transposed)
        along = duals @ x.ravel()
        return Pairs(-value * along[nearest], x - (along @ span).reshape(x.shape))

    return pairs, jax.vmap(change)((pairs, kin.shares))

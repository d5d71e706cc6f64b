"""Toeplitz matrices, of one level or several, applied by FFT in O(N log N)."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array
from scipy.fft import next_fast_len


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Convolution:
    """(Tu)_j = Σ_k w_k u_(j+k) along `axes`, with u = 0 beyond its ends."""

    spectrum: Array
    axes: tuple[int, ...] = field(metadata={"static": True})

    def __call__(self, u: Array, transposed: bool = False) -> Array:
        if jnp.iscomplexobj(u):
            real, imaginary = jax.vmap(lambda part: self(part, transposed))(jnp.stack([u.real, u.imag]))
            return jax.lax.complex(real, imaginary)
        lengths = [_padded(u.shape[axis]) for axis in self.axes]
        shape = [self.spectrum.shape[self.axes.index(a)] if a in self.axes else 1 for a in range(u.ndim)]
        spectrum = self.spectrum.conj() if transposed else self.spectrum
        product = jnp.fft.rfftn(u, lengths, self.axes) * spectrum.reshape(shape)
        return jnp.fft.irfftn(product, lengths, self.axes)[tuple(slice(size) for size in u.shape)]


def _padded(size: int) -> int:
    return 2 * next_fast_len(size, real=True)


def convolution(weights: Array, axes: tuple[int, ...]) -> Convolution:
    """From w_k for k = 1−n … n−1 on each of `axes`."""
    sizes = [(length + 1) // 2 for length in weights.shape]
    column = jnp.pad(jnp.flip(weights), [(0, _padded(n) - 2 * n + 1) for n in sizes])
    column = jnp.roll(column, [1 - n for n in sizes], tuple(range(len(sizes))))
    return Convolution(jnp.fft.rfftn(column), axes)

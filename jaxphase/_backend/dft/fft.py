"""Transforms built on the FFT: any dimension, real or complex."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxphase._backend.dft.base import Spectrum, Transform, half_multiplicity, irfft


class WholeFFT(Transform):
    """One multidimensional FFT of the zero-padded box."""

    def forward(self, x: Array) -> Spectrum:
        whole = (jnp.fft.rfftn if self.real else jnp.fft.fftn)(x, self.grid)
        return Spectrum(whole.real, whole.imag)

    def inverse(self, spectrum: Spectrum) -> Array:
        if self.real and len(self.grid) == 1:
            return irfft(spectrum.re, spectrum.im, *self.grid)[: self.box[0]]
        invert = jnp.fft.irfftn if self.real else jnp.fft.ifftn
        whole = invert(lax.complex(spectrum.re, spectrum.im), self.grid)
        return whole[tuple(slice(size) for size in self.box)]

    def arrange(self, values: Array) -> Array:
        return values[..., : self.grid[-1] // 2 + 1] if self.real else values

    def multiplicity(self) -> np.ndarray:
        last = half_multiplicity(self.grid[-1]) if self.real else np.ones(1)
        return last.reshape((1,) * (len(self.grid) - 1) + (-1,))


class PrunedFFT(WholeFFT):
    """One axis at a time, each padded only when its turn comes: rows of zeros cost nothing.

    Each pass runs along contiguous memory, which leaves the first axis stored last.
    """

    def forward(self, x: Array) -> Spectrum:
        x = (jnp.fft.rfft if self.real else jnp.fft.fft)(x, self.grid[-1])
        for size in self.grid[-2::-1]:
            x = jnp.fft.fft(jnp.moveaxis(x, -1, 0), size)
        return Spectrum(x.real, x.imag)

    def inverse(self, spectrum: Spectrum) -> Array:
        x = lax.complex(spectrum.re, spectrum.im)
        for size in self.box[:-1]:
            x = jnp.moveaxis(jnp.fft.ifft(x)[..., :size], 0, -1)
        x = (jnp.fft.irfft if self.real else jnp.fft.ifft)(x, self.grid[-1])
        return x[..., : self.box[-1]]

    def arrange(self, values: Array) -> Array:
        return jnp.moveaxis(super().arrange(values), 0, -1)

    def multiplicity(self) -> np.ndarray:
        return np.moveaxis(super().multiplicity(), 0, -1)

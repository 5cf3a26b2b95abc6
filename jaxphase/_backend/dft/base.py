"""The interface that every transform implements."""

import abc
import dataclasses
import math
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxphase._backend.machine import on_cpu
from jaxphase._util.arrays import Shape, as_complex, mirror
from jaxphase._util.pytree import Node


class Spectrum(Node):
    """Fourier coefficients in a transform's own layout, as real and imaginary parts."""

    re: Array
    im: Array

    def __add__(self, other: "Spectrum") -> "Spectrum":
        return Spectrum(self.re + other.re, self.im + other.im)

    def __sub__(self, other: "Spectrum") -> "Spectrum":
        return Spectrum(self.re - other.re, self.im - other.im)

    def __mul__(self, factor: Any) -> "Spectrum":
        return Spectrum(self.re * factor, self.im * factor)

    @property
    def power(self) -> Array:
        """The squared modulus of each coefficient."""
        return self.re * self.re + self.im * self.im

    def paired(self) -> Array:
        """Both parts of a 2-D spectrum, along a new middle axis."""
        # This is twice as fast as `stack`, under which XLA computes what the parts share twice.
        is_re = np.array([1, 0], self.re.dtype)[None, :, None]
        return self.re[:, None] * is_re + self.im[:, None] * (1 - is_re)


@dataclasses.dataclass(frozen=True)
class Transform(abc.ABC):
    """The unnormalised DFT on `grid` of signals that vanish outside its first corner, `box`.

    A transform may store the frequencies in any order, drop those that symmetry repeats,
    and turn each by a constant phase: none of that changes a modulus.
    """

    grid: Shape
    box: Shape
    real: bool

    # Whether, on a CPU, many runs are fastest with the runs rather than the samples adjacent.
    lanes_last: ClassVar[bool] = False
    is_fourier: ClassVar[bool] = True
    # Whether `inverse` alone is the whole way back from the measurements.
    is_direct: ClassVar[bool] = True
    # The rms magnitude for a signal of norm 1.
    gain: ClassVar[float] = 1.0
    # Other operators see some samples more strongly than the rest; the DFT sees all alike.
    reciprocal: ClassVar[None] = None

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)

    @property
    def size(self) -> int:
        """The number of measurements."""
        return math.prod(self.grid)

    def widened(self) -> Self:
        """The transform of the whole grid, with its spectrum laid out as this one's is."""
        return dataclasses.replace(self, box=self.grid)

    def adjoint(self, spectrum: Spectrum) -> Array:
        """The adjoint of `forward`, over `size`."""
        return self.inverse(spectrum)

    def sides(self, values: Array) -> Array:
        """Values in `fftn`'s layout, at each stored frequency and, if `real`, at its negative."""
        sides = [values, mirror(values, values.ndim)] if self.real else [values]
        return jnp.stack([self.arrange(side) for side in sides])

    @abc.abstractmethod
    def forward(self, x: Array) -> Spectrum:
        """The spectrum of a box."""

    @abc.abstractmethod
    def inverse(self, spectrum: Spectrum) -> Array:
        """The inverse DFT, inside the box."""

    @abc.abstractmethod
    def arrange(self, values: Array) -> Array:
        """Per-frequency values, from `fftn`'s layout to this transform's."""

    @abc.abstractmethod
    def multiplicity(self) -> np.ndarray:
        """How many frequencies of the grid each stored one stands for (broadcastable)."""

    def phase(self) -> np.ndarray:
        """The constant phase factor of each stored frequency (broadcastable)."""
        return np.ones((), complex)

    def forward_grid(self, x: Array) -> Spectrum:
        """The spectrum of a signal on the whole grid."""
        whole = self.arrange(fftn(x))
        turned = whole * jnp.asarray(self.phase(), whole.dtype)
        return Spectrum(turned.real, turned.imag)


def fftn(x: Array) -> Array:
    """`jnp.fft.fftn` for real or complex input, under strict dtype promotion too."""
    return jnp.fft.fftn(as_complex(x))


def half_multiplicity(n: int) -> np.ndarray:
    """Multiplicities of the `n // 2 + 1` frequencies of a real DFT of length `n`."""
    return np.where(2 * np.arange(n // 2 + 1) % n == 0, 1.0, 2.0)


def product(subscripts: str, x: Array, matrix: np.ndarray) -> Array:
    """`einsum` with a constant, in the full precision of `x` on every device."""
    constant = jnp.asarray(matrix, x.dtype)
    return jnp.einsum(subscripts, x, constant, precision=lax.Precision.HIGHEST)


def irfft(re: Array, im: Array, n: int) -> Array:
    """The inverse real DFT along the last axis.

    It has no use for an imaginary part at the frequencies 0 and `n / 2`, but cuFFT may let one
    through.
    """
    im = (
        im
        if on_cpu()
        else im * jnp.broadcast_to(jnp.asarray(half_multiplicity(n) - 1, im.dtype), im.shape)
    )
    return jnp.fft.irfft(lax.complex(re, im), n)

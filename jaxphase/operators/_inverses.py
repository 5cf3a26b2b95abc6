"""An operator made ready for solvers: normalised, on the support's box, with its way back.

These have the interface of the fast DFTs. Each is scaled, as the DFT is, so that a signal of norm 1
gives magnitudes of rms about 1.
"""

import math
from dataclasses import KW_ONLY
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxphase._backend.dft.base import Spectrum, half_multiplicity, irfft
from jaxphase._util.arrays import Shape, as_complex, crop, nonzero, place, times, wide_norm
from jaxphase._util.numerics import contract, solve_definite
from jaxphase._util.pytree import Node, static
from jaxphase.operators._base import Operator, derived_adjoint, lenient, probe
from jaxphase.operators._propagation import Filters, Propagation
from jaxphase.operators._simple import Matrix
from jaxphase.operators._stft import STFT

_GRADIENT_TOLERANCE, _MOST_GRADIENT_STEPS = 1e-3, 40


class Prepared(Node):
    """The way back is by conjugate gradients, unless a subclass knows better."""

    lanes_last: ClassVar[bool] = False
    is_fourier: ClassVar[bool] = False
    # Otherwise `inverse` gives the smallest change of the signal for a change of the spectrum.
    # That keeps what the operator cannot see, and an inexact inverse moves no fixed point.
    is_direct: ClassVar[bool] = False

    operator: Operator
    origin: Array
    mask: Array | None
    gain: Array
    grid: Shape = static()
    box: Shape = static()
    real: bool = static()
    size: int = static()
    _: KW_ONLY
    # The reciprocal of the normal operator's diagonal, or an estimate of it.
    reciprocal: Array | None = None

    def _on_grid(self, x: Array) -> Array:
        return x if self.box == self.grid else place(x, self.origin, self.grid)

    def _in_box(self, x: Array) -> Array:
        x = x if self.box == self.grid else crop(x, self.origin, self.box)
        return x.real.astype(self.gain.dtype) if self.real else x.astype(self._complex)

    @property
    def _complex(self) -> np.dtype:
        return np.result_type(self.gain.dtype, np.complex64)

    def forward(self, x: Array) -> Spectrum:
        y = as_complex(self.operator(self._on_grid(x))).astype(self._complex)
        return Spectrum(y.real, y.imag) * (1 / self.gain)

    def adjoint(self, spectrum: Spectrum) -> Array:
        y = times(lax.complex(spectrum.re, spectrum.im), 1 / (self.size * self.gain))
        if type(self.operator).adjoint is Operator.adjoint:
            dtype = self.gain.dtype if self.real else self._complex
            return self._in_box(derived_adjoint(self.operator, y, self.grid, dtype))
        with lenient():
            return self._in_box(self.operator.adjoint(y))

    def inverse(self, spectrum: Spectrum) -> Array:
        def inside(x: Array) -> Array:
            return x if self.mask is None else jnp.where(self.mask, x, 0)

        def joined(parts: Array) -> Array:
            return parts if self.real else lax.complex(parts[0], parts[1])

        def split(x: Array) -> Array:
            return x if self.real else jnp.stack([x.real, x.imag])

        def normal(parts: Array) -> Array:
            return split(inside(self.adjoint(self.forward(inside(joined(parts))))))

        scaling = 1.0 if self.reciprocal is None else self.reciprocal
        target = split(inside(self.adjoint(spectrum)))
        # At unit size, the squares of a tiny correction cannot underflow.
        size = lax.stop_gradient(wide_norm(target))
        with lenient():
            parts, _ = jax.scipy.sparse.linalg.cg(
                lambda parts: normal(parts) + 1e-6 * parts / scaling,
                target / nonzero(size),
                tol=_GRADIENT_TOLERANCE,
                maxiter=_MOST_GRADIENT_STEPS,
                M=lambda parts: parts * scaling,
            )
        return joined(parts * nonzero(size))

    def sides(self, values: Array) -> Array:
        """Values in the data's layout, as they are stored."""
        return values[None]

    def multiplicity(self) -> np.ndarray:
        """How much each measurement counts in the way back."""
        return np.ones(())

    def phase(self) -> np.ndarray:
        """The phase that a coefficient of zero takes."""
        return np.ones((), complex)


class Diagonal(Prepared):
    """The normal operator is diagonal, so the way back is one division."""

    is_direct = True

    def inverse(self, spectrum: Spectrum) -> Array:
        return times(self.adjoint(spectrum), self.reciprocal)


class SpectrogramFrames(Diagonal):
    """A spectrogram, frames first. Its mirrored half makes the normal operator diagonal."""

    operator: STFT

    def forward(self, x: Array) -> Spectrum:
        y = self.operator.analyze(self._on_grid(x / self.gain))
        return Spectrum(y.real, y.imag)

    def adjoint(self, spectrum: Spectrum) -> Array:
        frames = irfft(spectrum.re, spectrum.im, self.operator.size)
        return self._in_box(self.operator.overlap_add(frames)) / (self.operator.frames * self.gain)

    def sides(self, values: Array) -> Array:
        return values.T[None]

    def multiplicity(self) -> np.ndarray:
        return half_multiplicity(self.operator.size)[None]


class Filtered(Prepared):
    """Convolutions, whose way back is one division of the spectrum."""

    operator: Filters

    def inverse(self, spectrum: Spectrum) -> Array:
        y = times(lax.complex(spectrum.re, spectrum.im), self.gain)
        return self._in_box(self.operator.least_squares(y))


class Factored(Prepared):
    """A matrix and its pseudo-inverse, both real, with real and imaginary parts side by side."""

    _: KW_ONLY
    matrix: Array
    pseudo_inverse: Array

    def column_powers(self, weights: Array) -> Array:
        """For each sample, the weighted sum of its column's squared moduli."""
        sums = contract(jnp.tile(weights, len(self.matrix) // self.size), self.matrix**2)
        return sums[: self.box[0]]

    def _times(self, spectrum: Spectrum, matrix: Array) -> Array:
        y = jnp.concatenate([spectrum.re, spectrum.im])[: len(matrix)]
        x = jnp.matmul(y, matrix, precision=lax.Precision.HIGHEST)
        return x if self.real else lax.complex(*jnp.split(x, 2))

    def forward(self, x: Array) -> Spectrum:
        parts = x if self.real else jnp.concatenate([x.real, x.imag])
        y = jnp.matmul(parts, self.matrix.T, precision=lax.Precision.HIGHEST)
        return Spectrum(y, jnp.zeros_like(y)) if len(y) == self.size else Spectrum(*jnp.split(y, 2))

    def adjoint(self, spectrum: Spectrum) -> Array:
        return self._times(spectrum, self.matrix) / self.size

    def inverse(self, spectrum: Spectrum) -> Array:
        return self._times(spectrum, self.pseudo_inverse)


def prepare(
    operator: Operator,
    shapes: tuple[Shape, Shape],
    box: Shape,
    origin: Array,
    mask: Array | None,
    dtype: DTypeLike,
) -> Prepared:
    """The operator between these data and signal `shapes`, for signals of `dtype` in the box."""
    (data, grid), real = shapes, np.dtype(dtype).kind == "f"
    one, size = jnp.ones((), np.finfo(dtype).dtype), math.prod(data)

    def common(gain: Array) -> tuple:
        return operator, origin, mask, nonzero(gain.astype(one.dtype)), grid, box, real, size

    if isinstance(operator, Propagation):
        way_back = Prepared if operator.padding else Filtered
        operator = operator.tabulated()
        return way_back(*common(one / math.sqrt(math.prod(grid))))
    if isinstance(operator, Matrix):
        a = jnp.asarray(operator.a)[
            :, (origin[0] + jnp.arange(box[0], dtype=origin.dtype)) % grid[0]
        ]
        gain = wide_norm(a) / math.sqrt(a.size)
        a = times(a if mask is None else jnp.where(mask[None], a, 0), 1 / nonzero(gain))
        matrix, inverse = (factor.astype(one.dtype) for factor in _factored(a, real))
        return Factored(*common(gain), matrix=matrix, pseudo_inverse=inverse)
    diagonal: ArrayLike | None
    if isinstance(operator, STFT):
        size = operator.size * operator.frames
        window = jnp.asarray(operator.window, one.dtype)
        diagonal = operator.size * operator.overlap_add(
            jnp.tile(window[None], (operator.frames, 1))
        )
        if operator.padding == "none":  # Its faint ends would magnify any inconsistency.
            diagonal = jnp.maximum(diagonal, 1e-4 * jnp.max(diagonal))
    else:
        with lenient():
            diagonal = operator.gram_diagonal()
    if diagonal is None:
        plain = Prepared(*common(wide_norm(operator(probe(grid, dtype))) / math.sqrt(size)))
        return plain.replace(reciprocal=_estimated_reciprocal(plain, dtype))
    diagonal = jnp.broadcast_to(jnp.asarray(jnp.real(diagonal), one.dtype), grid)
    mean = jnp.mean(diagonal)
    diagonal = diagonal if box == grid else crop(diagonal, origin, box)
    reciprocal = jnp.where(diagonal > 0, mean / nonzero(diagonal), 0)
    kind = SpectrogramFrames if isinstance(operator, STFT) else Diagonal
    return kind(*common(jnp.sqrt(mean / size)), reciprocal=reciprocal)


def _estimated_reciprocal(prepared: Prepared, dtype: DTypeLike) -> Array:
    """One over how strongly each sample is seen, as two random signals show it.

    A scan lights its edges so faintly that plain conjugate gradients never reach them. Where the
    two signals disagree, samples are mixed with each other, and that sets a floor.
    """
    signals = jnp.stack([probe(prepared.box, dtype, seed) for seed in (1, 2)])
    seen = jax.vmap(lambda x: (x.conj() * prepared.adjoint(prepared.forward(x))).real)(signals)
    seen *= math.prod(prepared.box)
    floor = 2 * jnp.mean(jnp.abs(seen[0] - seen[1])) + 1e-7
    return lax.stop_gradient(1 / (jnp.maximum(jnp.mean(seen, 0), 0) + floor))


def _factored(a: Array, real: bool) -> tuple[Array, Array]:
    """The real form of `a`, and that of its pseudo-inverse's conjugate transpose."""
    if real and jnp.iscomplexobj(a):
        a = jnp.concatenate([a.real, a.imag])
    tall = a if len(a) >= a.shape[1] else a.conj().T
    gram = jnp.matmul(tall.conj().T, tall, precision=lax.Precision.HIGHEST)
    # A ridge at rounding level keeps the factor finite where columns are dependent or masked.
    ridge = 8 * jnp.finfo(gram.dtype).eps * nonzero(jnp.max(jnp.sum(jnp.abs(gram), 0)))
    back = solve_definite(gram + times(jnp.eye(len(gram), dtype=a.dtype), ridge), tall.conj().T)
    back = back.conj().T if tall is a else back
    if real:
        return a, back
    matrix, inverse = (jnp.block([[m.real, -m.imag], [m.imag, m.real]]) for m in (a, back))
    return matrix, inverse

"""Shifts of periodic signals: finding the best one, and applying it. For NumPy or `jax.numpy`.

Arrays have a first axis of signals, and shifts a last axis with one entry for each other axis.
"""

from types import ModuleType
from typing import Any

import jax
import numpy as np

from jaxphase._util.arrays import AnyArray, mirror, select

# Each refinement of a shift tries these steps, in units that shrink by the factor.
_STEPS, _SHRINKING = np.linspace(-0.5, 0.5, 9), 8


def best_shift(xp: ModuleType, crossed: Any, refinements: int = 0) -> tuple[Any, Any]:
    """The shift at which a cross-correlation is largest in modulus, and its value there.

    `crossed` is its spectrum. The shift is whole, and each refinement adds three binary places.
    """
    size, shape = len(crossed), crossed.shape[1:]
    values = xp.fft.ifftn(crossed, axes=tuple(range(1, crossed.ndim))).reshape(size, -1)
    at = xp.argmax(abs(values), 1)
    shift = xp.stack(xp.unravel_index(at, shape), 1)
    for level in range(refinements):
        steps = (_STEPS / _SHRINKING**level).astype(values.real.dtype)
        shift, values = shift.astype(steps.dtype), crossed
        for axis, n in enumerate(shape):
            ramps = _ramps(xp, shift[:, axis, None] + steps[None], n).astype(crossed.dtype) / n
            with jax.default_matmul_precision("highest"):
                values = xp.swapaxes(values.reshape(size, n, -1), 1, 2) @ xp.swapaxes(ramps, 1, 2)
        values = values.reshape(size, -1)
        at = xp.argmax(abs(values), 1)
        choices = xp.stack(xp.unravel_index(at, (len(steps),) * len(shape)), 1)
        shift = shift + xp.asarray(steps)[choices]
    return shift, values[xp.arange(size), at]


def _ramps(xp: ModuleType, shifts: Any, n: int) -> Any:
    """`exp(2 pi i shift f)`, with the frequencies on a new last axis."""
    frequencies = np.fft.fftfreq(n).astype(shifts.dtype).reshape((1,) * shifts.ndim + (n,))
    angles = 2 * np.pi * shifts[..., None] * frequencies
    return xp.exp(1j * angles.astype(np.result_type(angles.dtype, np.complex64)))


def rolled(xp: ModuleType, x: AnyArray, shift: Any) -> Any:
    """Each signal, moved by whole samples."""
    for axis, n in enumerate(x.shape[1:], 1):
        index = (xp.arange(n, dtype=shift.dtype)[None] - shift[:, axis - 1, None]) % n
        others = tuple(other for other in range(1, x.ndim) if other != axis)
        x = xp.take_along_axis(x, xp.expand_dims(index, others), axis)
    return x


def ramped(xp: ModuleType, spectrum: AnyArray, shift: Any) -> Any:
    """The spectrum of each signal, once that is moved by any amount."""
    for axis, n in enumerate(spectrum.shape[1:], 1):
        others = tuple(other for other in range(1, spectrum.ndim) if other != axis)
        spectrum = spectrum * xp.expand_dims(_ramps(xp, -shift[:, axis - 1], n), others)
    return spectrum


def moved_inside(xp: ModuleType, x: AnyArray, inside: Any) -> Any:
    """The shift of each signal, or of its twin, that has the most of it `inside` the support."""
    axes, shape = tuple(range(-x.ndim + 1, 0)), x.shape[1:]
    window = xp.fft.rfftn(inside.astype(x.real.dtype), axes=axes)
    sizes = xp.fft.rfftn(abs(x), axes=axes)
    overlaps = xp.fft.irfftn(xp.stack([window * sizes.conj(), window * sizes], 1), shape, axes)
    overlaps = overlaps.reshape(len(x), -1)
    # Stay put on a tie, so that a given start is not moved without need.
    favour = 1 + 1e-6 * (xp.arange(overlaps.shape[1]) == 0).astype(overlaps.dtype)[None]
    twin, *shift = xp.unravel_index(xp.argmax(overlaps * favour, 1), (2, *shape))
    return rolled(xp, select(twin == 1, mirror(x, len(shape)).conj(), x), xp.stack(shift, 1))

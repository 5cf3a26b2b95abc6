"""Recognise data that were written with few digits. For NumPy or `jax.numpy`."""

from types import ModuleType
from typing import Any

import numpy as np

_DIGITS = np.arange(2, 6)
_INSPECTED, _FEWEST_DISTINCT = 61, 8


def rounding_variance(xp: ModuleType, amplitude: Any, peak: Any) -> Any:
    """The variance that rounding gave each intensity, in units of the peak's; 0 if none shows.

    Either the amplitudes or the intensities may have been rounded, to significant digits or to
    decimal places.
    """
    size, variance = len(amplitude), xp.zeros_like(peak)
    flat = amplitude.reshape(size, -1)
    sample = flat[:, :: max(1, flat.shape[1] // _INSPECTED)]
    distinct = (xp.diff(xp.sort(sample, 1), axis=1) > 1e-5 * peak.reshape(size, 1)).sum(1)
    for degree in (1, 2):
        for each_its_own in (True, False):
            leading = _decade(xp, (sample if each_its_own else peak.reshape(size, 1)) ** degree)
            steps = (sample**degree / leading)[:, None] * 10.0 ** (_DIGITS[:, None] - 1)
            whole = (xp.abs(steps - xp.rint(steps)) < 0.002 + 4e-7 * steps).all(2)
            whole &= (distinct >= _FEWEST_DISTINCT)[:, None]
            if xp is np and not whole.any():
                continue
            step = xp.where(whole, 10.0 ** (1 - _DIGITS), 0).max(1).reshape(peak.shape)
            # No fit follows the small entries to their last digit, so they count as typical ones.
            level = (
                xp.maximum(amplitude, flat.mean(1).reshape(peak.shape)) if each_its_own else peak
            )
            step = 1.3 * step * _decade(xp, level**degree) / peak**degree
            own = step**2 / 12 * (1 if degree == 2 else 4 * (amplitude / peak) ** 2 + step**2 / 4)
            variance = xp.maximum(variance, xp.where(own < np.inf, own, 0))
    return variance


def _decade(xp: ModuleType, values: Any) -> Any:
    """The power of ten at or below each value, or a tiny one for zero."""
    # A table, because a computed power would be a few roundings off.
    exponents = xp.clip(xp.floor(xp.log10(xp.maximum(values, 1e-36)) + 1e-6), -36, 36)
    table = xp.asarray(10.0 ** np.arange(-36, 37), values.dtype)
    return table[exponents.astype(np.int32) + 36]

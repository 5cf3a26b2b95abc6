"""Find the gaps between a detector's modules, left as zeros. For NumPy or `jax.numpy`."""

from types import ModuleType
from typing import Any

import numpy as np

# A line with this many lit pixels does not have an empty neighbour by chance.
_LIT = 12
_WIDEST, _MOST = 0.2, 0.35


def unmasked_gaps(xp: ModuleType, intensity: Any, measured: Any, centered: bool) -> Any:
    """In a flat batch of images, the bands of empty rows or columns that lie between lit ones.

    One empty line whose mirror image is empty too is left alone: a box has such lines.
    """
    found = xp.zeros(intensity.shape, bool)
    for axis in range(1, intensity.ndim) if intensity.ndim > 2 else ():
        others = tuple(own for own in range(1, intensity.ndim) if own != axis)
        n = intensity.shape[axis]
        lit = ((intensity > 0) & measured).sum(others)
        lit = lit if centered else xp.roll(lit, n // 2, 1)
        index = np.arange(n, dtype=np.int32)
        before = xp.maximum.accumulate(xp.where(lit > 0, index, 0), axis=1)
        after = n - 1 - xp.maximum.accumulate(xp.where(lit[:, ::-1] > 0, index, 0), axis=1)[:, ::-1]
        flanks = xp.minimum(*(xp.take_along_axis(lit, at, 1) for at in (before, after)))
        width = after - before - 1
        gap = (lit == 0) & (flanks >= _LIT) & (width <= _WIDEST * n)
        gap &= (width > 1) | (lit[:, (2 * (n // 2) - index) % n] >= _LIT)
        gap &= gap.sum(1, keepdims=True) <= _MOST * n
        found |= xp.expand_dims(gap if centered else xp.roll(gap, -(n // 2), 1), others)
    return found & measured

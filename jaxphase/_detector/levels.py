"""The values that readings take: their spacing, and the level at which they pile up."""

from typing import Any

import numpy as np

_INSPECTED = 2**16
# A pile holds this many readings, and this many times as many as any of the next few levels.
_FEWEST_PILED, _PILED, _NEXT_LEVELS = 8, 3, 5
# With fewer levels in all, the data may simply be that regular.
_FEWEST_LEVELS = 16


def step_of_counts(xp: Any, counts: Any) -> Any:
    """For each row, the number of which all its faint values are multiples; 0 if there is none."""
    sample = xp.sort(counts[:, :: max(1, counts.shape[1] // 509)], 1)
    low = sample[:, : sample.shape[1] // 2 + 2]
    gaps = xp.diff(low, axis=1)
    step = xp.where(gaps > 1e-4 * low[:, 1:], gaps, np.inf).min(1, initial=1e30, keepdims=True)
    multiples = xp.concatenate([gaps, low[:, :1] * (low[:, :1] < 50 * step)], 1) / step
    is_step = (abs(multiples - xp.rint(multiples)) < 0.02 + 2e-3 * multiples).all(1)
    is_step &= ((multiples > 0.5) & (multiples < 20)).sum(1) >= 6
    return xp.where(is_step, step[:, 0], 0)


def spacing(readings: np.ndarray) -> float:
    """The step between the levels that these readings take, or 0 if they are continuous."""
    levels = np.unique(readings[:: 1 + 2 * (readings.size // _INSPECTED)]).astype(float)
    # Single precision has no fractions beyond 2^23, so there whole numbers prove nothing.
    is_whole = readings.dtype.kind != "f" or (
        (levels == np.rint(levels)).all() and abs(levels[levels != 0]).min(initial=np.inf) < 2**20
    )
    if is_whole:
        return float(np.gcd.reduce(np.diff(levels[:256]).clip(max=2**62).astype(np.int64)) or 1)
    faint = levels[:32] - levels[0]
    return float(step_of_counts(np, faint[None] / faint[-1])[0] * faint[-1]) if faint[-1] else 0.0


def largest_of(dtype: np.dtype) -> float:
    """From this level on, a type's readings are marks. Wide types have two, as Eiger's do."""
    return np.iinfo(dtype).max - (dtype.itemsize >= 4) if dtype.kind in "iu" else np.inf


def ceiling(frames: np.ndarray, usable: np.ndarray) -> float:
    """The level at which the readings of `(frames, ...)` are cut off, or inf."""
    readings = frames[usable]
    if not readings.size or (top := readings.max()) <= 0:
        return np.inf
    is_top = (frames == top) & usable
    if (piled := np.count_nonzero(is_top)) < 2:
        return np.inf
    levels, counts = np.unique(readings, return_counts=True)
    if len(levels) < _FEWEST_LEVELS:
        return np.inf
    # Each frame that was scaled to its peak has a few readings at the top, but they lie apart.
    is_spread = np.count_nonzero(is_top[..., 1:] & is_top[..., :-1]) >= _FEWEST_PILED / 2
    is_spread |= piled > _FEWEST_PILED / 2 * is_top.reshape(len(frames), -1).any(1).sum()
    is_pile = piled >= max(_FEWEST_PILED, _PILED * counts[-1 - _NEXT_LEVELS : -1].max())
    step = spacing(readings)
    bits = np.log2(float(top) / step + 1) if step >= 1 else 0
    return float(top) if (is_pile and is_spread) or (bits >= 8 and bits % 1 == 0) else np.inf

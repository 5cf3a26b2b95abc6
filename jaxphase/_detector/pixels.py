"""Pixels that do not measure the light: stuck, hot and dead ones, gaps, and a beamstop's shadow."""

from types import ModuleType
from typing import Any

import numpy as np
import scipy.ndimage

from jaxphase._util.arrays import AnyArray

# A pixel does not keep one value by chance while those on both sides leave it this many times.
_LEFT = 20
# A line with this many lit pixels does not have an empty neighbour by chance.
_LIT = 12
# The widest gap, and all gaps together, as shares of an axis.
_WIDEST, _MOST = 0.2, 0.35
# A lone pixel lies this far beyond its neighbours: in their spread, and in standard deviations.
_SPREADS, _DEVIATIONS = 4.0, 7.0
# More lone pixels than this share are the detail of the data.
_MOST_LONE = 0.02
# A shadow has less than this share of the light around it, in a pattern at least this wide.
_SHADOW, _SMALLEST_STOPPED = 0.03, 16


def stuck(frames: np.ndarray, usable: np.ndarray, saturation: float | None) -> np.ndarray:
    """The pixels that keep one value through all frames, and the lines that keep one all along."""
    level = np.where(usable, frames, -np.inf).max(0)
    is_same = ((frames == level) | ~usable).all(0) & usable.any(0)
    found = np.zeros(level.shape, bool)
    if not is_same.any():
        return found
    saturation = saturation or level.max(where=~is_same, initial=-np.inf)
    for axis in (0, 1):
        turned, same, values = (np.moveaxis(a, axis - 2, -2) for a in (frames, is_same, level))
        seen = np.moveaxis(usable, axis - 2, -2)
        whole = (same | ~seen.any(0)).all(1, keepdims=True)
        whole &= np.where(same, values, np.inf).min(1, keepdims=True) == values.max(1)[:, None]
        for is_line, fixed in ((False, same), (True, whole & same)):
            if not fixed.any() or (not is_line and len(frames) < _LEFT):
                continue
            departures, is_amid_light = [], np.zeros(values.shape, bool)
            for flank in _flanks(fixed | ~seen.any(0)):
                beside = np.take_along_axis(turned, flank[None], 1)
                departures.append(np.count_nonzero(beside != values, 0))
                is_amid_light |= beside.mean(0) > values / 8
            is_full = is_amid_light & (values >= saturation) & (not is_line)
            counts = np.minimum(*(it.sum(1, keepdims=True) if is_line else it for it in departures))
            least = _LEFT if is_line else max(_LEFT, len(frames) / 2)
            # What is saturated in every frame, amid bright pixels, is still a lower bound.
            found |= np.moveaxis(fixed & (counts >= least) & ~is_full, 0, axis)
    return found


def _flanks(skipped: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nearest rows above and below that are not skipped; or its own row, if they are far."""
    size = len(skipped)
    rows, twice = np.arange(2 * size)[:, None], np.concatenate([skipped, skipped])
    above = np.maximum.accumulate(np.where(twice, -size, rows))[size:] - size
    below = np.minimum.accumulate(np.where(twice, 3 * size, rows)[::-1])[::-1][:size]
    is_near = below - above - 1 <= _WIDEST * size
    return np.where(is_near, above % size, rows[:size]), np.where(
        is_near, below % size, rows[:size]
    )


def lone(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The pixels of a mean frame that stand out from their neighbours as no optics could make them.

    The mean is NaN where it is unknown, and `variance` is its own.
    """
    shifts = [(row, column) for row in (-1, 0, 1) for column in (-1, 0, 1) if row or column]
    around = np.empty((len(shifts), *mean.shape), np.float32)
    unit = np.nanmax(abs(mean), initial=0) or 1
    mean, variance = (mean / unit).astype(np.float32), (variance / unit**2).astype(np.float32)
    for neighbour, shift in zip(around, shifts, strict=True):
        neighbour[:] = np.roll(mean, shift, (0, 1))
    around.sort(0)
    count = np.isfinite(around).sum(0)
    # The second from each end, since a neighbour may be bad too; unless some are unknown.
    skipped = (count == len(shifts))[None] * 1
    low, high = (np.take_along_axis(around, at, 0)[0] for at in (skipped, count - 1 - skipped))
    usual = scipy.ndimage.median_filter(np.nan_to_num(variance), 3, mode="wrap")
    margin = _DEVIATIONS * np.sqrt(np.maximum(variance, usual))
    # Optics can make a dark pixel amid bright ones more easily than the reverse.
    found = mean > high + _SPREADS * (high - low) + margin
    # One that has a brighter neighbour lies on a speckle's flank, unless that is lone too.
    found &= scipy.ndimage.binary_dilation(found & ~(around > mean).any(0), np.ones((3, 3), bool))
    found |= (mean < low - _SPREADS / 2 * (high - low) - margin) & (mean < 3 * np.sqrt(variance))
    found &= count >= 5
    return found & (found.mean() <= _MOST_LONE)


def shadow(pattern: np.ndarray, noise: float) -> np.ndarray:
    """A beamstop's, in a centred pattern that is NaN where unmeasured. `noise` is that of no light.

    It is joined to the centre, is far darker than the ring that it lies on or any ring beyond, and
    has a sharp edge.
    """
    nothing, middle = np.zeros(pattern.shape, bool), tuple(n // 2 for n in pattern.shape)
    near = pattern[tuple(slice(max(at - 1, 0), at + 2) for at in middle)]
    if min(pattern.shape) < _SMALLEST_STOPPED or np.any(near > _SHADOW * np.nanmax(pattern)):
        return nothing
    offsets = np.ix_(*((np.arange(n) - n // 2) / n for n in pattern.shape))
    rings = np.rint(np.sqrt(sum(it**2 for it in offsets)) * min(pattern.shape)).astype(int)
    is_known, numbers = np.isfinite(pattern), np.arange(min(pattern.shape) // 2)
    filled = np.nan_to_num(pattern)
    medians = np.nan_to_num(scipy.ndimage.median(filled, np.where(is_known, rings, -1), numbers))
    envelope = np.append(np.maximum.accumulate(medians[::-1])[::-1], 0)[rings.clip(0, len(numbers))]
    # Where the light has faded into the noise, no shadow shows.
    is_dark = (filled < _SHADOW * envelope) & (_SHADOW * envelope > noise)
    labels = scipy.ndimage.label(is_dark)[0]
    if not labels[middle] or medians.argmax() > _WIDEST * min(pattern.shape):
        return nothing
    found = (labels == labels[middle]) & is_known
    rim = scipy.ndimage.binary_dilation(found) & ~found & is_known
    edge = scipy.ndimage.binary_dilation(rim) & found
    is_sharp = edge.any() and np.median(filled[edge]) < _SHADOW * np.median(filled[rim])
    return found if is_sharp else nothing


def unmasked_gaps(xp: ModuleType, intensity: AnyArray, measured: AnyArray, centered: bool) -> Any:
    """In a flat batch of images, the bands of empty rows or columns that lie between lit ones.

    One empty line whose mirror image is empty too is left alone: a box has such lines.
    """
    found = xp.zeros(intensity.shape, bool)
    for axis in range(1, intensity.ndim) if intensity.ndim > 2 else ():
        others = tuple(other for other in range(1, intensity.ndim) if other != axis)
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

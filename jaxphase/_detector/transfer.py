"""The photon transfer curve: how the variance of a reading grows with its level.

A reading `dark + gain * photons` has the variance `read^2 + gain * (reading - dark)`, and the third
cumulant `gain^2 * (reading - dark)`. Optics leave little at a detector's highest frequencies, so
those show both. What signal they hold only adds variance, so the curve is a lower envelope.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.ndimage

# Patches have up to this many readings, and fewer if there would not be this many of them.
_PATCH, _SMALLEST_PATCH, _WANTED_PATCHES = 256, 32, 400
_FEWEST_PATCHES, _MOST_PATCHES = 12, 512
# A patch spans up to this many like frames. From half as many on, what they share is taken out.
_DEEPEST = 16
# Neighbouring fourth differences are correlated: this many of them amount to one.
_READINGS_PER_DEGREE = 6.9
# In white noise, second differences are no larger than fourth ones. This allows for chance.
_WHITE, _LEAST_WHITE_SHARE = 1.6, 0.04
# In units of chi squared: the cost of a patch that signal has raised, if it looks white and if
# not; the most that one under the curve costs; and what a dark level must gain.
_RAISED, _LOWERED, _DARK = (6.0, 1.0), 20.0, 16.0


class Curve(NamedTuple):
    """The fit. Unless it `is_white`, signal hides the noise, and this is only an upper bound."""

    dark: float
    gain: float
    read_variance: float
    is_white: bool
    # The relative error of the variance that it gives.
    error: float


class _Patches(NamedTuple):
    """Means over small blocks of neighbouring pixels and like frames."""

    level: np.ndarray
    variance: np.ndarray
    skew: np.ndarray
    size: np.ndarray
    is_white: np.ndarray

    def take(self, chosen: np.ndarray) -> "_Patches":
        return _Patches(*(values[chosen] for values in self))


def differences(frames: np.ndarray, order: int) -> np.ndarray:
    """Those along both axes of an image, scaled so that white noise keeps its variance."""
    return np.diff(np.diff(frames, order, -2), order, -1) / math.comb(2 * order, order)


def _patches(frames: np.ndarray) -> _Patches:
    frames = frames[np.argsort(np.nansum(frames, (1, 2)))]
    fine, coarser, level = differences(frames, 4), differences(frames, 2)[:, 1:-1, 1:-1], frames
    for axis in (1, 2):
        level = scipy.ndimage.correlate1d(level, np.array([1, 16, 36, 16, 1]) / 70, axis)
    is_known = np.isfinite(fine)
    wanted = np.clip(is_known.sum() / _WANTED_PATCHES, _SMALLEST_PATCH, _PATCH)
    parts = np.array_split(np.arange(len(frames)), -(-len(frames) // _DEEPEST))
    side = max(2, round((wanted / len(parts[0])) ** 0.5))

    def deep(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(np.where(is_known, values, 0.0), [part[0] for part in parts])

    def wide(sums: np.ndarray) -> np.ndarray:
        for axis in (1, 2):
            sums = np.add.reduceat(sums, np.arange(0, sums.shape[axis], side), axis)
        return sums.ravel()

    def scatter(values: np.ndarray) -> np.ndarray:
        if len(frames) < _DEEPEST / 2:
            return deep(values * values)
        return (depth * deep(values * values) - deep(values) ** 2).clip(0) / (depth - 1).clip(1)

    depth = deep(np.ones(()))
    if len(frames) >= _DEEPEST / 2:
        is_known &= np.repeat(depth > 1, list(map(len, parts)), 0)
        depth *= depth > 1
    is_full = (size := wide(depth)) > wanted / 3

    def mean(sums: np.ndarray) -> np.ndarray:
        return wide(sums)[is_full] / size[is_full]

    squares, variance = coarser * coarser, mean(scatter(fine))
    cumulant = mean(deep(squares * coarser)) - 3 * mean(deep(squares)) * mean(deep(coarser))
    is_white = mean(scatter(coarser)) <= _WHITE * variance
    # A second difference along both axes keeps a sixth of the cumulant.
    return _Patches(
        mean(deep(level[:, 2:-2, 2:-2])), variance, 6 * cumulant, size[is_full], is_white
    )


def transfer_curve(frames: np.ndarray, step: float, finds_dark: bool) -> Curve | None:
    """That of `(frames, rows, columns)`, which are NaN where unusable; None if they are too few.

    `step` is the spacing of their levels.
    """
    if min(frames.shape[1:]) < 8 or not (unit := float(np.nanmax(abs(frames), initial=0))):
        return None
    patches, step = _patches(frames / unit), step / unit
    if len(patches.size) < _FEWEST_PATCHES or not patches.variance.any():
        return None
    white = np.count_nonzero(patches.is_white & (patches.variance > 0))
    is_white = white >= max(_FEWEST_PATCHES, _LEAST_WHITE_SHARE * len(patches.size))
    patches = patches.take(np.argsort(patches.level))
    faintest, error = _faintest(patches)
    darks = np.zeros(1)
    if finds_dark and is_white:
        shares = np.append(np.linspace(0, 1, 33), np.geomspace(1e-5, 0.2, 48))
        # Light is never negative, but counters mark their gaps so.
        is_under = faintest < -2 * step - 3 * error
        darks = faintest * (1 - shares) if faintest > 0 else np.array([0, faintest])[is_under * 1 :]
    # Whole photons may be absent from a patch by chance.
    typical = np.median(patches.variance[patches.variance > 0])
    least = min(4 * step**2 / np.median(patches.size), typical) + 1e-4 * typical
    gains, floors, costs = _envelopes(_thinned(patches), faintest, least)
    # For each dark level and each curve: the read variance that joins them, if there is one.
    light = np.maximum(faintest - darks, 0)[:, None]
    reads = floors - gains * light
    costs = np.where(reads > -gains * error - 0.02 * floors, costs, np.inf) + _implausibility(
        patches, darks, gains, reads.clip(0) - step**2 / 12
    )
    best = np.unravel_index(np.argmin(costs - _DARK * (darks == 0)[:, None]), costs.shape)
    dark, gain = float(darks[best[0]] * unit), float(gains[best[1]] * unit)
    doubt = np.sqrt(2 * _READINGS_PER_DEGREE / max(patches.size[patches.is_white].sum(), 99))
    return Curve(dark, gain, float(max(reads[best], 0) * unit**2), bool(is_white), float(doubt))


def _thinned(patches: _Patches) -> _Patches:
    """Not too many. The bright ones are few, and all of those are kept."""
    order, half = np.arange(len(patches.size)), _MOST_PATCHES // 2
    return patches.take(np.append(order[: -half : 1 + len(order) // _MOST_PATCHES], order[-half:]))


def _faintest(patches: _Patches) -> tuple[float, float]:
    """The level of the patches that are as faint as any, and the error of one of them."""
    error = float(np.median(np.sqrt(patches.variance / patches.size)[:5]))
    return float(patches.level[patches.level <= patches.level[1] + 4 * error].mean()), error


def _envelopes(patches: _Patches, faintest: float, least: float) -> tuple[np.ndarray, ...]:
    """Lines about the best one: their slope, their variance at the faintest level, and their cost.

    They come from grids that close in on it.
    """
    light, measured = np.maximum(patches.level - faintest, 0), patches.variance + least
    degrees, raised = patches.size / _READINGS_PER_DEGREE, np.where(patches.is_white, *_RAISED)
    typical = np.median(measured[: max(5, len(measured) // 10)])
    brightest = np.min(measured[-5:] / np.maximum(patches.level[-5:] - min(faintest, 0), 1e-9))
    centre, tried = (max(brightest, typical / max(faintest, light.max(), 1e-9)), typical), []
    for reach in (np.array([9, 5]), np.array([1.2, 0.7]), np.array([0.2, 0.12])):
        axes = np.exp(np.linspace(-reach, reach, 21)) * np.array(centre)
        gains, floors = (it.ravel() for it in np.meshgrid(*axes.T))
        # Lines through the origin are the plainest, and need more than a grid's precision.
        gains = np.append(gains, axes[:, 0])
        floors = np.append(floors, axes[:, 0] * max(faintest, 0))
        ratio = (measured / (floors[:, None] + least + gains[:, None] * light)).astype(np.float32)
        logarithm = np.log(ratio)
        misfit = degrees * (ratio - 1 - logarithm)
        misfit = np.minimum(misfit, np.where(ratio > 1, raised, _LOWERED) + abs(logarithm) / 2)
        tried.append((gains, floors, misfit.sum(1)))
        best = np.argmin(tried[-1][2][:-21])
        centre = gains[best], floors[best]
    return tuple(map(np.concatenate, zip(*tried, strict=True)))


def _implausibility(
    patches: _Patches, darks: np.ndarray, gains: np.ndarray, reads: np.ndarray
) -> np.ndarray:
    """The variance cannot tell read noise from a little light, but only light is skewed."""
    faint = patches.take(np.arange(max(5, len(patches.size) // 3)))
    level, skew, variance = (np.average(values, weights=faint.size) for values in faint[:3])
    light = np.maximum(level - darks, 0)[:, None]
    spread = 37 * (variance + gains**2 / 2) ** 3 / faint.size.sum() + (0.3 * skew) ** 2
    skewed = np.minimum((skew - gains**2 * light) ** 2 / spread, 3 * _DARK)
    # In photons: read noise is small beside the brightest light, and faint light has any order.
    usual = np.maximum(4, 0.01 * (patches.level[-1] - darks)[:, None] / gains)
    noisy = 2 * np.log1p((reads.clip(0) / gains**2 / usual) ** 2)
    return skewed + noisy + 2 * np.log(light / gains + 0.1).clip(max=5)

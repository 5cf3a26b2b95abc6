"""From a detector's readings to the values of a problem: the dark level off, and the faults out."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxphase._detector import levels, pixels
from jaxphase._detector.detector import Detector, inspected, unmeasured
from jaxphase._util.advice import Advice
from jaxphase._util.arrays import Shape, is_concrete, namespace
from jaxphase._util.messages import warn

# The detector is found from about this many readings of a batch; and of raw frames.
_INSPECTED, _RAW_SAMPLES = 2**21, 2**18


def mended(
    stated: Detector, readings: Any, missing: Any, grid: Shape, pattern: "Exposure | None"
) -> tuple[Any, Any]:
    """The readings above the dark level, and what is missing once the faults are too."""
    if not is_concrete((readings, missing)):
        return _as_stated(stated, readings, missing)
    readings = np.asarray(readings)
    known = np.zeros((), bool) if missing is None else np.asarray(missing)
    usable = np.broadcast_to(~known, readings.shape)
    if pattern is None or len(grid) == 1:
        stack = readings.reshape(-1, math.prod(grid)), usable.reshape(-1, math.prod(grid))
        some = (values[: max(1, _INSPECTED // values.shape[1])] for values in stack)
        level = stated.saturation or levels.ceiling(next(some), next(some))
        found, lost = stated.replace(saturation=level), np.zeros((), bool)
    else:
        found, lost = pattern.faults(stated, readings, usable, len(grid))
    light, lost_too = _as_stated(found, readings, None)
    lost = np.broadcast_to(lost if lost_too is None else lost | lost_too, readings.shape) & usable
    is_dark_found = stated.dark is None and bool(found.dark)
    unstated = (
        lost if (told := _as_stated(stated, readings, None, False)[1]) is None else lost & ~told
    )
    if unstated.any() or is_dark_found:
        _report(found, readings.dtype, *_counts(found, readings, unstated), is_dark_found)
    return light, (known | lost) if lost.any() else missing


def mark_faults(stated: Detector, readings: np.ndarray, missing: np.ndarray, ndim: int) -> None:
    """Add to `missing` what is saturated or bad in raw frames, which are never copied."""
    shape = readings.shape[-2:] if ndim > 1 else (1, readings.shape[-1])
    frames, known = readings.reshape(-1, *shape), missing.reshape(-1, *shape)
    light = [np.nansum(frame, dtype=float) for frame in frames]
    some = np.argsort(light)[-max(1, _RAW_SAMPLES // frames[0].size) :]
    if ndim > 1:
        found = Exposure(True, None, False).faults(stated, frames[some], ~known[some], 2)[0]
    else:
        level = stated.saturation or levels.ceiling(frames[some], ~known[some])
        found = stated.replace(saturation=level)
    counts = np.zeros(2, int)
    for frame, unusable in zip(frames, known, strict=True):
        lost = _as_stated(found.replace(dark=None), frame, unusable)[1]
        if ndim > 1 and stated.bad is None:
            lost = lost | (unmeasured(found, frame) & np.isfinite(frame))
        counts += _counts(found, frame, lost & ~unusable & (frame < (stated.saturation or np.inf)))
        unusable |= lost
    if counts.any():
        _report(found, readings.dtype, counts[0], counts[1], False)


def _as_stated(
    detector: Detector, readings: Any, missing: Any, has_limit: bool = True
) -> tuple[Any, Any]:
    """With no search, so that it can be traced. An integer type's largest value is saturated."""
    xp, dtype, flagged = namespace(readings, missing), readings.dtype, [missing, detector.bad]
    if has_limit and dtype.kind in "iu" and (xp is np or dtype.kind == "u" or dtype.itemsize < 4):
        flagged.append(readings >= dtype.type(levels.largest_of(dtype)))
    if (detector.saturation or np.inf) < np.inf:
        flagged.append(readings.astype(float) >= detector.saturation)
    lost = None
    for mask in (xp.broadcast_to(it, readings.shape) for it in flagged if it is not None):
        lost = mask if lost is None else lost | mask
    if detector.dark is not None and np.any(detector.dark):
        readings = readings if dtype.kind == "f" else readings.astype(float)
        readings = readings - xp.broadcast_to(detector.dark, readings.shape).astype(readings.dtype)
    return readings, lost


def deviations(stated: Detector, light: Any) -> Any:
    """The noise of each reading of a detector whose gain is stated. No reading is surely empty."""
    photons = namespace(light).nan_to_num(light.astype(float)).clip(0) + stated.gain / 2
    return ((stated.read_noise or 0) ** 2 + stated.gain * photons) ** 0.5


def _full(found: Detector, dtype: np.dtype) -> float:
    return min(found.saturation or np.inf, levels.largest_of(dtype))


def _counts(found: Detector, readings: np.ndarray, lost: np.ndarray) -> tuple[int, int]:
    """How many of the lost readings are saturated, and how many are not."""
    saturated = int(np.count_nonzero(lost & (readings >= _full(found, readings.dtype))))
    return saturated, int(np.count_nonzero(lost)) - saturated


def _report(
    found: Detector, dtype: np.dtype, saturated: int, others: int, is_dark_found: bool
) -> None:
    level = _full(found, dtype)
    done = [f"a dark level of {found.dark:.4g} is taken off"] if is_dark_found else []
    if saturated:
        done.append(f"{saturated:,} entries are saturated at {level:.6g}, and are left out")
    if others:
        done.append(f"{others:,} entries are in gaps, bad pixels or a beamstop, and are left out")
    warn(f"{'; '.join(done)}. To overrule this, {Advice.STATE_DETECTOR}.")


class Exposure(NamedTuple):
    """What is known of diffraction patterns or images, in which neighbouring pixels are alike."""

    are_intensities: bool
    # Whether the zero frequency is in the middle; None for images that have none.
    centered: bool | None
    is_oversampled: bool

    def faults(
        self, stated: Detector, readings: np.ndarray, usable: np.ndarray, ndim: int
    ) -> tuple[Detector, np.ndarray]:
        """The detector, and the entries that are lost to more than its saturation."""
        frames, seen = (it.reshape(-1, *readings.shape[-2:]) for it in (readings, usable))
        some = inspected(frames)
        if not self.are_intensities and stated.dark is None:
            stated = stated.replace(dark=0.0)
        found = stated.fitted(frames[some], ~seen[some])
        noise = found.read_noise + found.gain
        if stated.bad is not None:
            return found, np.zeros((), bool)
        # Zeros may be true, and so may a lone peak, unless the pattern is known to be smooth.
        is_constant = (frames[some] == frames[0]).all(0) & (frames[0] != 0)
        is_line = (is_constant & found.bad).all(0) | (is_constant & found.bad).all(1)[:, None]
        is_noisy = self.is_oversampled and bool(found.gain or found.read_noise)
        bad = found.bad & (is_line | (is_noisy & ((frames[0] != 0) | bool(found.dark))))
        if self.centered is not None:
            bad[tuple(n // 2 * self.centered for n in bad.shape)] &= is_line.any()
        found = found.replace(bad=bad)
        lost = unmeasured(found, readings) & np.isfinite(readings)
        if self.centered is not None:
            flat = (readings - found.dark).reshape(-1, *readings.shape[-ndim:])
            measured = (usable & ~lost).reshape(flat.shape) & np.isfinite(flat)
            lost |= self._unlit(flat, measured, 3 * noise).reshape(lost.shape)
        return found, lost

    def _unlit(self, light: np.ndarray, measured: np.ndarray, noise: float) -> np.ndarray:
        """In a flat batch: gaps that read 0, and the shadow of a beamstop, which all share."""
        found = pixels.unmasked_gaps(np, light, measured, bool(self.centered))
        shift = [0 if self.centered else n // 2 for n in light.shape[1:]]
        axes, count = tuple(range(light.ndim - 1)), (measured & ~found).sum(0)
        mean = np.where(count, light.sum(0, where=measured & ~found) / count.clip(1), np.nan)
        stopped = pixels.shadow(np.roll(mean, shift, axes), noise)
        return found | np.roll(stopped, np.negative(shift), axes)

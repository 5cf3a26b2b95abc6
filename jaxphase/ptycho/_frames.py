"""Raw frames: which axis counts them, and how they are centred, cropped and binned."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage

from jaxphase._detector.detector import Detector, inspected, unmeasured
from jaxphase._util.arrays import Shape, as_count

# Frames that take more bytes than this stay on disk.
LARGEST_IN_MEMORY = 2**29
SMALLEST_FRAME = 8


@dataclasses.dataclass(frozen=True)
class FrameFile:
    """Frames that stay on disk, and are read one at a time."""

    shape: Shape
    dtype: np.dtype
    read_frame: Callable[[int], np.ndarray]

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        return np.stack([self.read_frame(int(row)) for row in rows])


def looks_centred(frames: Any) -> bool:
    """Whether most of the light is about the middle, and not about the corners."""
    if len(frames.shape) < 3 or frames.dtype.kind not in "iuf" or 0 in frames.shape:
        return False
    stack = frames if isinstance(frames, FrameFile) else frames.reshape(-1, *frames.shape[-2:])
    some = np.ma.filled(stack[np.arange(0, len(stack), max(1, len(stack) // 16))], 0)
    # Roots keep a few hot pixels from deciding.
    light = np.nan_to_num(some.astype(float), posinf=0).clip(0).sum(0) ** 0.25
    middle = tuple(slice(n // 4, n - n // 4) for n in light.shape)
    return bool(light[middle].sum() > np.fft.fftshift(light)[middle].sum())


def with_frames_first(frames: Any, count: int) -> Any:
    """MATLAB keeps frames last. If only the last axes can count them, those come first."""
    if isinstance(frames, np.ndarray) and frames.ndim in (3, 4):
        first, last = math.prod(frames.shape[:-2]), math.prod(frames.shape[2:])
        if first != count == last:
            return frames.transpose(*range(2, frames.ndim), 0, 1)
    return frames


class Recording(NamedTuple):
    """A stack of frames, where they are missing (for all or for each), and their detector."""

    frames: Any
    missing: np.ndarray | None
    detector: Detector

    def mask_of(self, rows: Any) -> np.ndarray:
        """The mask of these frames, in a shape that broadcasts to theirs."""
        mask = np.zeros((), bool) if self.missing is None else self.missing
        return mask[rows] if mask.ndim == 3 else mask

    def fitted(self) -> "Recording":
        """With all that was not stated of the detector."""
        some = inspected(self.frames)
        return self._replace(detector=self.detector.fitted(self.frames[some], self.mask_of(some)))

    def light(self, rows: np.ndarray) -> np.ndarray:
        """A fitted recording's frames above the dark level, and NaN where they are missing."""
        stored = self.frames[rows]
        values = stored.astype(np.float64 if stored.dtype == np.float64 else np.float32)
        values -= self.detector.dark
        values[unmeasured(self.detector, stored) | self.mask_of(rows)] = np.nan
        return values

    def beam(self, centered: bool) -> np.ndarray:
        """How much of each pixel a fitted far field's beam fills, in the centred layout."""
        rows = np.unique(np.linspace(0, len(self.frames) - 1, 32).astype(int))
        mean = np.ma.masked_invalid(self.light(rows)).mean(0).filled(0).clip(0)
        mean = scipy.ndimage.median_filter(mean if centered else np.fft.fftshift(mean), 3)
        return (mean * mean.sum() / (np.sum(mean**2) or 1)).clip(0.3, 0.7) / 0.4 - 0.75


def prepared(
    raw: Recording, crop: Any, binning: Any, center: Any, centered: bool | None
) -> Recording:
    """The frames cut about `center`, and then binned. `centered` is None for images of the object.

    Bad pixels and the dark level are dealt with first, since summing would hide them.
    """
    raw, shape = raw.fitted(), np.array(raw.frames.shape[1:])
    factor = as_count("binning", 1 if binning is None else binning, most=int(shape.min()))
    if np.shape(crop) not in ((), (2,)):
        raise ValueError(f"crop is {crop!r}; pass one size, or one for each axis.")
    wanted = shape if crop is None else np.resize(crop, 2).tolist()
    size = (
        np.array([as_count("crop", n, most=int(it)) for n, it in zip(wanted, shape, strict=True)])
        // factor
    )
    if size.min() < SMALLEST_FRAME:
        raise ValueError(
            f"the frames would be {size[0]} x {size[1]}; keep {SMALLEST_FRAME} pixels or more."
        )
    first = np.rint(
        _centre(raw, center, centered) - size // 2 * factor - (factor - 1) / 2 + 1e-6
    ).astype(int)
    places = [start + np.arange(n * factor) for start, n in zip(first, size, strict=True)]
    is_outside = np.logical_or.outer(
        *((at < 0) | (at >= n) for at, n in zip(places, shape, strict=True))
    )
    window = np.ix_(
        *((at - n // 2 * (centered is False)) % n for at, n in zip(places, shape, strict=True))
    )
    found = raw.detector
    full = (1 - 1e-6) * (found.saturation - np.max(found.dark))

    def read_frame(number: int) -> np.ndarray:
        frame = np.where(is_outside, np.nan, raw.light(np.array([number]))[0][window])
        if factor == 1:
            return frame
        frame[frame >= full] = np.nan
        return frame.reshape(size[0], factor, size[1], factor).sum((1, 3))

    frames = FrameFile((len(raw.frames), *size.tolist()), read_frame(0).dtype, read_frame)
    detector = Detector(
        0.0, found.gain, factor * found.read_noise, full if factor == 1 else np.inf, False
    )
    fits = math.prod(frames.shape) * frames.dtype.itemsize <= LARGEST_IN_MEMORY
    return Recording(frames[np.arange(len(frames))] if fits else frames, None, detector)


def _centre(raw: Recording, center: Any, centered: bool | None) -> np.ndarray:
    shape = np.array(raw.frames.shape[1:])
    if center is None or (isinstance(center, str) and center == "auto"):
        is_lit = centered is not None and (beam := raw.beam(centered)).sum() > 1e-3
        return np.array(scipy.ndimage.center_of_mass(beam)) if is_lit else shape // 2
    place = np.asarray(center)
    if (
        place.dtype.kind not in "iuf"
        or place.shape != (2,)
        or not ((place >= 0) & (place < shape)).all()
    ):
        raise ValueError(f"center is {center!r}; pass 'auto', or a (row, column) of a frame.")
    return (place + shape // 2) % shape if centered is False else place

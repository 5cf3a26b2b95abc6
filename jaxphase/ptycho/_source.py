"""The frames of a scan on the host: what one pass over them shows, and batches for the solver."""

import functools

import jax
import numpy as np

from jaxphase._backend.machine import device_bytes, on_cpu
from jaxphase._util.arrays import Shape
from jaxphase._util.messages import warn
from jaxphase.ptycho._model import MISSING, Frames, root_of_counts
from jaxphase.ptycho._scan import Kind, Scan

# The samples that are read at once.
_BLOCK_SAMPLES = 2**21
# Frames stay on an accelerator if they take at most this share of its memory.
_MOST_OF_A_DEVICE = 0.25
# A frame with less than this share of the median light was taken with no beam.
_BLANK = 0.01
# Beyond the stated aperture, the pupil may grow by this share and these pixels.
_PUPIL_SLACK = 0.08, 1.5


def solver_layout(frames: np.ndarray, kind: Kind, centered: bool) -> np.ndarray:
    """Frames in the solver's layout. A microscope's image is the mirrored far field of a pupil."""
    if kind == "fourier":
        return np.roll(np.fft.ifftshift(frames, (-2, -1))[..., ::-1, ::-1], 1, (-2, -1))
    return np.fft.ifftshift(frames, (-2, -1)) if centered else frames


def given_layout(frames: np.ndarray, kind: str, centered: bool) -> np.ndarray:
    """The inverse of `solver_layout`."""
    if kind == "fourier":
        return np.fft.fftshift(np.roll(frames, -1, (-2, -1))[..., ::-1, ::-1], (-2, -1))
    return np.fft.fftshift(frames, (-2, -1)) if centered else frames


def aperture_distance(scan: Scan) -> np.ndarray:
    """How many pixels outside a Fourier scan's aperture each pixel of the pupil is."""
    rows, columns = (
        (np.arange(n) - n // 2) * u for n, u in zip(scan.frame_shape, scan.unit, strict=True)
    )
    return (np.hypot(rows[:, None], columns[None, :]) - scan.aperture) / scan.unit.mean()


class FrameSource:
    """Gives a scan's frames to the solver.

    Attributes:
        scale: the given intensity that is 1 for the solver.
        mean: the mean frame, for the solver. Pixels that no frame measured are filled in.
        levels: the mean of each frame.
        weights: on each frame's misfit when it judges. They keep a few bright fields from ruling.
        usable: the numbers of the frames that are not blank.
        quantum: one count, for the solver; 0 if the frames are no counts.
    """

    def __init__(self, scan: Scan) -> None:
        self.scan = scan
        total, seen = np.zeros((2, *scan.frame_shape))
        levels, is_whole, least = [], True, np.inf
        block = max(1, _BLOCK_SAMPLES // total.size)
        for first in range(0, len(scan), block):
            values, missing = self._given(np.arange(first, min(first + block, len(scan))))
            total += values.sum(0, dtype=float)
            seen += len(values) - missing.sum(0)
            levels.append(values.sum((1, 2), dtype=float) / np.maximum((~missing).sum((1, 2)), 1))
            if scan.intensity.dtype.kind == "f" and is_whole:
                is_whole = bool((values == np.round(values)).all())
            least = min(least, float(values.min(where=values > 0, initial=np.inf)))
        mean = _filled(solver_layout(np.stack([total, seen]), scan.kind, scan.centered))
        self.scale = float(mean.mean()) or 1.0
        self.mean, self.levels = mean / self.scale, np.concatenate(levels) / self.scale
        # Single precision has no fractions beyond 2^23, so there whole numbers prove nothing.
        is_counts = is_whole and (scan.intensity.dtype.kind != "f" or least < 2**20)
        self.quantum = (1.0 if is_counts else self._scaled_count(least)) / self.scale
        self.weights = np.ones(len(scan))
        if scan.kind == "fourier" and self.levels.any():
            usual = np.quantile(self.levels[self.levels > 0], 0.7)
            self.weights = usual / np.maximum(self.levels, usual)
        # A Fourier scan's dark fields are faint by nature.
        is_exempt = scan.kind == "fourier" and self.levels.any()
        floor = -1 if is_exempt else _BLANK * np.median(self.levels)
        self.usable = np.flatnonzero(self.levels > floor)
        if 0 < len(self.usable) < len(scan):
            blank = np.flatnonzero(self.levels <= floor)
            warn(f"{len(blank)} frames are blank, the first being {blank[0]}; they are left out.")

    def _given(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Frames in the given layout, which are 0 where they are missing; and where that is."""
        stored = self.scan.intensity[rows]
        values = stored.astype(np.float64 if stored.dtype == np.float64 else np.float32)
        missing = ~np.isfinite(values)
        if stored.dtype.kind in "iu" and stored.dtype.itemsize >= 4:
            # Counting detectors mark gaps and dead pixels with the extremes of their type.
            missing |= (stored < 0) | (stored >= np.iinfo(stored.dtype).max - 1)
        if (mask := self.scan.missing) is not None:
            missing |= mask if mask.ndim == 2 else mask[rows]
        values[missing] = 0
        return np.maximum(values, 0, out=values), missing

    def _scaled_count(self, least: float) -> float:
        """The least reading, if all faint ones are its multiples; otherwise 0."""
        if not np.isfinite(least):
            return 0.0
        values = self._given(np.arange(_sample_size(self.scan)))[0]
        faint = values[(values > 0) & (values < 20 * least)] / least
        return least if len(faint) > 100 and abs(faint - np.round(faint)).max() < 0.01 else 0.0

    def intensity(self, rows: np.ndarray) -> np.ndarray:
        """These frames for the solver."""
        values, missing = self._given(rows)
        values /= self.scale
        values[missing] = MISSING
        return solver_layout(
            values.astype(np.float32, copy=False), self.scan.kind, self.scan.centered
        )

    @functools.cached_property
    def on_device(self) -> jax.Array | None:
        """All frames for the solver, if there is an accelerator and they fit on it."""
        count, size = len(self.scan), _sample_size(self.scan)
        if on_cpu() or 4 * count * self.mean.size > _MOST_OF_A_DEVICE * device_bytes():
            return None
        frames = np.empty((count, *self.mean.shape), np.float32)
        for first in range(0, count, size):
            frames[first : first + size] = self.intensity(
                np.arange(first, min(first + size, count))
            )
        return jax.device_put(frames)

    def frames(self, intensity: np.ndarray, numbers: np.ndarray, view: tuple[Shape, ...]) -> Frames:
        """Frames from `intensity`, with all that the solver needs to know of the scan."""
        scan, pupil = self.scan, None
        if scan.aperture is not None:
            slack = _PUPIL_SLACK[0] * scan.aperture / scan.unit.mean() + _PUPIL_SLACK[1]
            pupil = (aperture_distance(scan) < slack).astype(np.float32)
        return Frames(
            intensity,
            numbers.astype(np.int32),
            np.float32(self.quantum),
            np.float32((1 - 1e-6) * (scan.saturation or np.inf) / self.scale),
            None if scan.transfer is None else scan.transfer.astype(np.complex64),
            pupil,
            view,  # type: ignore[arg-type]
        )

    def blind_misfits(self, rows: np.ndarray) -> np.ndarray:
        """Each frame's misfit if there were no object: that of the mean frame, at its own level."""
        measured = self.intensity(rows)
        seen, values = measured >= 0, np.maximum(measured, 0)
        shape = np.ones_like(self.mean) if self.scan.kind == "fourier" else self.mean
        gains = values.sum((1, 2)) / np.maximum((seen * shape).sum((1, 2)), 1e-30)
        guess = root_of_counts(gains[:, None, None] * shape, self.quantum)
        return self.weights[rows] * np.sum(
            seen * (root_of_counts(values, self.quantum) - guess) ** 2, (1, 2)
        )


def _sample_size(scan: Scan) -> int:
    return min(len(scan), max(1, _BLOCK_SAMPLES // int(np.prod(scan.frame_shape))))


def _filled(sums: np.ndarray) -> np.ndarray:
    """The mean from totals and counts. Where nothing was counted, the neighbours fill in."""
    mean, known = sums[0] / np.maximum(sums[1], 1), sums[1] > 0
    while known.any() and not known.all():
        stack = np.stack([mean * known, known])
        near = sum(np.roll(stack, step, axis) for step in (-1, 1) for axis in (1, 2))
        mean = np.where(known, mean, near[0] / np.maximum(near[1], 1))  # type: ignore[index]
        known = known | (near[1] > 0)  # type: ignore[index]
    return mean

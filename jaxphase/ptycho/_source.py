"""The frames of a scan on the host: what one pass over them shows, and batches for the solver."""

import functools

import jax
import numpy as np

from jaxphase._backend.machine import device_bytes, on_cpu
from jaxphase._detector.detector import inspected, unmeasured
from jaxphase._util.arrays import Shape
from jaxphase._util.messages import warn
from jaxphase.ptycho._model import MISSING, Frames, frame_noise
from jaxphase.ptycho._scan import Kind, Scan

# The samples that are read at once.
_BLOCK_SAMPLES = 2**21
# Beyond these mean intensities, a probe does not fit in single precision.
_FAINTEST, _BRIGHTEST = 1e-30, 1e30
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
        detector: as it was stated or found.
        noise: the detector's, for the solver.
    """

    def __init__(self, scan: Scan) -> None:
        some = inspected(scan.intensity)
        self.scan = scan
        self.detector = scan.detector.fitted(scan.intensity[some], _mask_of(scan, some))
        total, seen = np.zeros((2, *scan.frame_shape))
        levels, measured = [], []
        block = max(1, _BLOCK_SAMPLES // total.size)
        for first in range(0, len(scan), block):
            values, missing = self._given(np.arange(first, min(first + block, len(scan))))
            total += values.sum(0, dtype=float)
            seen += len(values) - missing.sum(0)
            levels.append(values.sum((1, 2), dtype=float) / np.maximum((~missing).sum((1, 2)), 1))
            measured.append(~missing.all((1, 2)))
        mean = _filled(solver_layout(np.stack([total, seen]), scan.kind, scan.centered)).clip(0)
        self.scale = float(mean.mean()) or 1.0
        if not _FAINTEST < self.scale < _BRIGHTEST:
            raise ValueError(
                f"the frames have a mean of {self.scale:.3g}, outside what single precision can "
                "compute with; rescale them."
            )
        self.mean, self.levels = mean / self.scale, np.concatenate(levels).clip(0) / self.scale
        self.noise = frame_noise(
            self.detector.gain / self.scale, self.detector.read_noise / self.scale
        )
        self.weights = np.ones(len(scan))
        if scan.kind == "fourier" and self.levels.any():
            usual = np.quantile(self.levels[self.levels > 0], 0.7)
            self.weights = usual / np.maximum(self.levels, usual)
        # A Fourier scan's dark fields are faint by nature.
        is_exempt = scan.kind == "fourier" and self.levels.any()
        floor = -1 if is_exempt else _BLANK * np.median(self.levels)
        self.usable = np.flatnonzero(is_lit := (self.levels > floor) & np.concatenate(measured))
        if 0 < len(self.usable) < len(scan):
            blank = np.flatnonzero(~is_lit)
            warn(f"{len(blank)} frames are blank, the first being {blank[0]}; they are left out.")

    def _given(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Frames in the given layout, which are 0 where they are missing; and where that is."""
        stored = self.scan.intensity[rows]
        missing = unmeasured(self.detector, stored) | _mask_of(self.scan, rows)
        values = stored.astype(np.float64 if stored.dtype == np.float64 else np.float32)
        values -= self.detector.dark
        values[missing] = 0
        return values, missing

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
        scan, detector, pupil = self.scan, self.detector, None
        if scan.aperture is not None:
            slack = _PUPIL_SLACK[0] * scan.aperture / scan.unit.mean() + _PUPIL_SLACK[1]
            pupil = (aperture_distance(scan) < slack).astype(np.float32)
        return Frames(
            intensity,
            numbers.astype(np.int32),
            self.noise,
            np.float32((1 - 1e-6) * (detector.saturation - np.max(detector.dark)) / self.scale),
            None if scan.transfer is None else scan.transfer.astype(np.complex64),
            pupil,
            view,  # type: ignore[arg-type]
        )

    def blind_misfits(self, rows: np.ndarray) -> np.ndarray:
        """Each frame's misfit if there were no object: that of the mean frame, at its own level."""
        measured = self.intensity(rows)
        seen, root = measured > MISSING, self.noise.root
        values = np.where(seen, measured, 0)
        shape = np.ones_like(self.mean) if self.scan.kind == "fourier" else self.mean
        gains = values.sum((1, 2)) / np.maximum((seen * shape).sum((1, 2)), 1e-30)
        guess = root(gains[:, None, None] * shape)
        return self.weights[rows] * np.sum(seen * (root(values) - guess) ** 2, (1, 2))


def _mask_of(scan: Scan, rows: np.ndarray) -> np.ndarray:
    mask = np.zeros((), bool) if scan.missing is None else scan.missing
    return mask[rows] if mask.ndim == 3 else mask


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

"""The frames of a scan on the host: what one pass over them shows, and batches for the solver."""

import dataclasses
import functools

import jax
import numpy as np

from jaxphase._backend.machine import device_bytes, on_cpu
from jaxphase._util.arrays import Shape
from jaxphase._util.messages import warn
from jaxphase.ptycho import _wander
from jaxphase.ptycho._scan import Kind, Scan
from jaxphase.ptycho._state import MISSING, Frames, frame_noise

# The samples that are read at once.
_BLOCK_SAMPLES = 2**21
# Beyond these mean intensities, a probe does not fit in single precision.
_FAINTEST, _BRIGHTEST = 1e-30, 1e30
# Frames stay on an accelerator if they take at most this share of its memory.
_MOST_OF_A_DEVICE = 0.25
# What a descan does to a frame is found from about this many frames, or more.
_FEWEST_FOR_SHAPES = 200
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


def circular_centre(weights: np.ndarray) -> np.ndarray:
    """The centroid of a periodic image, as shares of its sides between -1/2 and 1/2."""
    sums = weights.sum(1), weights.sum(0)
    turns = [np.sum(s * np.exp(2j * np.pi * np.arange(len(s)) / len(s))) for s in sums]
    return np.angle(turns) / (2 * np.pi)


def frequencies_from(shape: Shape, centre: np.ndarray) -> np.ndarray:
    """Those of a far field's pixels, from this one, on a first axis."""
    axes = [(np.fft.fftfreq(n) - at + 0.5) % 1 - 0.5 for n, at in zip(shape, centre, strict=True)]
    return np.stack(np.meshgrid(*axes, indexing="ij"))


def squared_frequencies(shape: Shape, unit: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Their squares, where pixels that are not square count as their geometric mean."""
    sides = (unit / np.sqrt(unit.prod()))[:, None, None]
    return np.sum((frequencies_from(shape, centre) / sides) ** 2, 0).astype(np.float32)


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
        axis: a microscope's stated direction that lies on its axis. `scan` has it taken off the
            `stated` directions.
        descan: how far a far field's frames seem to be moved, or None.
        centre: a far field's beam, as shares of a frame's sides.
    """

    def __init__(
        self, scan: Scan, finds_axis: bool = False, has_descan: bool | None = False
    ) -> None:
        self.scan, self.recording = scan, scan.recording.fitted()
        self.detector, self.stated = self.recording.detector, scan.positions
        total, seen = np.zeros((2, *scan.frame_shape))
        levels, measured, profiles = [], [], []
        block = max(1, _BLOCK_SAMPLES // total.size)
        for first in range(0, len(scan), block):
            values, missing = self._given(np.arange(first, min(first + block, len(scan))))
            total += values.sum(0, dtype=float)
            seen += len(values) - missing.sum(0)
            levels.append(values.sum((1, 2), dtype=float) / np.maximum((~missing).sum((1, 2)), 1))
            profiles.append([values.sum(axis) for axis in (2, 1)])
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
        self.axis, self.centre, self._shapes = np.zeros(2), np.zeros(2), None
        self.descan: np.ndarray | None = None
        if scan.aperture is not None and finds_axis:
            pixels = scan.positions / scan.unit, self.levels, scan.aperture / scan.unit.mean()
            self.axis = _wander.led_axis(*pixels) * scan.unit
            self.scan = dataclasses.replace(scan, positions=scan.positions - self.axis)
        if scan.kind == "far" and len(self.usable):
            self.centre = circular_centre(self.mean)
            if has_descan is not False:
                self._find_descan(
                    [np.concatenate(it) for it in zip(*profiles, strict=True)], has_descan
                )

    def _find_descan(self, profiles: list[np.ndarray], is_sure: bool | None) -> None:
        centres = np.zeros((len(self.scan), 2))
        for axis, profile in enumerate(profiles):
            n = profile.shape[1]
            offsets = np.arange(n) - n // 2 * self.scan.centered - n * self.centre[axis]
            offsets = (offsets + n / 2) % n - n / 2
            centres[:, axis] = profile @ offsets / (abs(profile.sum(1, float)) + 1e-300)
        self.descan = _wander.descan_of(self.scan.positions, centres, self.usable, bool(is_sure))
        if self.descan is None:
            return
        # Whole pixels are rolled back, and the rest changes each pixel as a polynomial would.
        rows = self.usable[
            :: 1 + len(self.usable) // max(_FEWEST_FOR_SHAPES, 2 * _sample_size(self.scan))
        ]
        frames = np.where((measured := self.intensity(rows)) > MISSING, measured, self.mean)
        frames = self._rolled(frames, rows, -1).reshape(len(rows), -1)
        self._shapes = np.linalg.pinv(self._terms(rows), 1e-3) @ frames
        self.mean = self._shapes[0].reshape(self.mean.shape).clip(0)

    def _terms(self, rows: np.ndarray) -> np.ndarray:
        assert self.descan is not None
        return _wander.monomials(2 * (self.descan[rows] - np.rint(self.descan[rows])), 3)

    def _rolled(self, frames: np.ndarray, rows: np.ndarray, sign: int) -> np.ndarray:
        assert self.descan is not None
        moves = sign * np.rint(self.descan[rows]).astype(int)
        return np.array([np.roll(*pair, (0, 1)) for pair in zip(frames, moves, strict=True)])

    def usual(self, rows: np.ndarray) -> np.ndarray:
        """What these frames would be if the object were alike everywhere."""
        if self._shapes is None:
            return np.broadcast_to(self.mean, (len(rows), *self.mean.shape))
        frames = (self._terms(rows) @ self._shapes).reshape(-1, *self.mean.shape)
        return self._rolled(frames.clip(0), rows, 1)

    def _given(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Frames in the given layout, which are 0 where they are missing; and where that is."""
        missing = np.isnan(values := self.recording.light(rows))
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
            None if pupil is not None else _wander.trends(scan.positions),
            None
            if pupil is not None
            else squared_frequencies(scan.frame_shape, scan.unit, self.centre),
        )

    def blind_misfits(self, rows: np.ndarray) -> np.ndarray:
        """Each frame's misfit if there were no object: that of the mean frame, at its own level."""
        measured = self.intensity(rows)
        seen, root = measured > MISSING, self.noise.root
        values = np.where(seen, measured, 0)
        shape = np.ones_like(self.mean) if self.scan.kind == "fourier" else self.usual(rows)
        gains = values.sum((1, 2)) / np.maximum((seen * shape).sum((1, 2)), 1e-30)
        guess = root(gains[:, None, None] * shape)
        return self.weights[rows] * np.sum(seen * (root(values) - guess) ** 2, (1, 2))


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

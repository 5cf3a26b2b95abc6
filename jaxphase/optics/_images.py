"""From a camera's counts to a problem: normalised, with its noise, and with room at its edges."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.fft

from jaxphase._backend.machine import require_memory
from jaxphase._detector.detector import Detector, unmeasured, variance
from jaxphase._detector.levels import spacing
from jaxphase._detector.transfer import differences
from jaxphase._problem import checks, values
from jaxphase._problem.problem import Problem, problem
from jaxphase._util.arrays import MOST_PIXELS, Shape, as_mask, is_concrete
from jaxphase.operators import Propagation

# A jump across the edge of an image that is this many times its neighbours' shows a cut.
_SEAM = 1.6
_LEAST_MARGIN = 16
# A plane with under this share of the brightest one's light must show more than noise.
_DIM, _MORE_THAN_NOISE = 0.25, 1.2
_BYTES_PER_PIXEL = 100
# The noise is judged where the intensity is above this share of the mean.
_DARK = 0.1
_MENDED = Detector(0.0, None, 0.0, np.inf, False)


class Images(NamedTuple):
    """Each plane has a mean of 1 over its measured pixels, and is 1 elsewhere."""

    intensity: np.ndarray
    missing: np.ndarray
    # The standard deviation of each intensity, if it is known.
    deviations: np.ndarray | None
    # The typical noise of an amplitude: known, or else estimated.
    noise: float
    # What the intensities were divided by, if a flat field gave them a unit; otherwise 1.
    level: float
    detector: Detector
    # The spacing of the readings' levels, and their mean above the dark level.
    step: float
    light: float

    def part(self, rows: slice, columns: slice) -> "Images":
        window = np.s_[:, rows, columns]
        deviations = None if self.deviations is None else self.deviations[window]
        intensity, missing = self.intensity[window], self.missing[window]
        return self._replace(intensity=intensity, missing=missing, deviations=deviations)


def normalized(intensities: Any, flat: Any, missing: Any, noise: Any, stated: Detector) -> Images:
    """The user's arguments, checked."""
    if not is_concrete((intensities, flat, missing, noise)):
        raise TypeError(
            "reconstruct cannot be traced, since it decides as it goes; under jit or grad, use "
            "solve or unroll with operators.Propagation."
        )
    counts = np.asarray(values.as_values("intensities", intensities))
    if counts.ndim not in (2, 3) or min(counts.shape[-2:]) < 8:
        raise ValueError(
            f"intensities has shape {counts.shape}; pass one image of at least 8 x 8 pixels, or a "
            "stack (planes, rows, columns)."
        )
    require_size(counts.shape)
    unusable = np.ma.getmaskarray(intensities)
    counts = counts.reshape(-1, *counts.shape[-2:])
    unusable = unusable.reshape(counts.shape)
    if missing is not None:
        unusable = unusable | as_mask("missing", missing, counts.shape[:1], counts.shape[1:])
    dtype = values.working_dtype(counts)
    if stated.dark is None and isinstance(noise, str):
        stated = stated.replace(dark=0.0)
    detector = stated.fitted(counts, unusable)
    # NaN that the user has not masked is a slip, but a detector's own marks are not.
    unusable = unusable | (unmeasured(detector, counts) & np.isfinite(counts))
    light = np.where(unusable, 0, counts - np.minimum(detector.dark, 0.0))
    checks.check_values("intensities", light.astype(float), unusable, 2)
    _refuse_dark_planes(np.where(unusable, np.nan, light))
    illumination = np.ones(()) if flat is None else _illumination(flat, counts.shape, detector)
    unusable = unusable | (counts >= detector.saturation)
    unusable |= illumination <= 0
    step = spacing(counts[~unusable]) if not unusable.all() else 0.0
    counts = np.where(unusable, 0, counts.astype(float) - detector.dark)

    illumination = np.where(unusable, 1, illumination)
    measured = np.maximum(np.sum(~unusable, (1, 2), keepdims=True), 1)
    means = np.sum(counts / illumination, (1, 2), keepdims=True) / measured
    if not (means > 0).all():
        raise ValueError(f"plane {np.argmin(means)} holds no light; leave it out.")
    intensity = np.where(unusable, 1, np.maximum(counts, 0) / (illumination * means))
    is_lit = ~unusable & (intensity > _DARK)
    level = 1.0 if flat is None else float(means.flat[0])
    checks.check_range("intensities over flat", np.sqrt([level]), dtype)
    if (deviations := _deviations(counts, noise, detector)) is None:
        typical = _scatter(np.sqrt(intensity), is_lit)
    else:
        deviations = np.where(unusable, 0, deviations / (illumination * means))
        typical = float(np.median((deviations / (2 * np.sqrt(intensity + deviations)))[is_lit]))
    readings = detector, step, float(counts.sum() / measured.sum())
    return Images(intensity.astype(dtype), unusable, deviations, typical, level, *readings)


def require_size(shape: Shape) -> None:
    """Refuse images past the limit, or too large for the machine."""
    what = f"images of shape {shape}"
    if math.prod(shape[-2:]) > MOST_PIXELS:
        raise ValueError(f"{what} are over the limit of {MOST_PIXELS:,} pixels; crop or bin them.")
    require_memory(_BYTES_PER_PIXEL * math.prod(shape), f"a wave from {what}", "crop or bin them")


def _refuse_dark_planes(counts: np.ndarray) -> None:
    """Exposures may differ, so a dark frame shows only in that it holds nothing but noise."""
    planes = [plane / (np.nanmax(abs(counts)) or 1) for plane in counts if np.isfinite(plane).any()]
    brightest = max(map(np.nanmean, planes))
    for number, plane in enumerate(planes):
        noise = np.sqrt(np.nanmean(np.nan_to_num(differences(plane, 2)) ** 2))
        if np.nanmean(plane) < _DIM * brightest and np.nanstd(plane) <= _MORE_THAN_NOISE * noise:
            raise ValueError(
                f"plane {number} holds no light, and seems to be a dark frame; leave it out, or "
                "pass it as the detector's dark."
            )


def _illumination(flat: Any, shape: Shape, detector: Detector) -> np.ndarray:
    """The flat field, which the same detector took, with 0 where it is masked or saturated."""
    field = np.asarray(values.as_values("flat", flat)).astype(float)
    if field.shape not in (shape, shape[1:]):
        raise ValueError(f"flat has shape {field.shape}; pass one of shape {shape[1:]} or {shape}.")
    # One that was scaled to about 1 has had its dark level taken off.
    is_raw = np.median(field) > np.max(detector.dark)
    # One that is the same everywhere only states the level.
    is_lost = np.ma.getmaskarray(flat) | ((field == detector.saturation) & (np.ptp(field) > 0))
    field = np.where(is_lost, 0, field - is_raw * detector.dark)
    if not np.isfinite(field).all() or np.mean(field > 0) < 0.5:
        raise ValueError("flat must be finite and mostly positive; pass an image with no sample.")
    return field


def _deviations(counts: np.ndarray, noise: Any, detector: Detector) -> np.ndarray | None:
    if isinstance(noise, str) and noise.lower() == "poisson":
        return np.sqrt(np.maximum(counts, 0) + 0.5)
    if noise is None:
        is_known = detector.gain or detector.read_noise
        return np.sqrt(variance(detector, counts + detector.gain / 2)) if is_known else None
    given, _ = values.as_deviations(noise, counts.shape[:1], counts.shape[1:], None, counts.dtype)
    return given[:, None, None] if given.ndim == 1 else given


def _scatter(amplitude: np.ndarray, is_lit: np.ndarray) -> float:
    """The noise that the finest detail shows. Fine fringes make it too large."""
    detail = differences(np.where(is_lit, amplitude, np.nan), 2)
    detail = detail[np.isfinite(detail)]
    return float(np.median(abs(detail)) / 0.6745) if detail.size else 0.01


def is_periodic(images: Images) -> bool:
    """Whether the images go on across their edges, as they do if those are clear."""
    for axis in (1, 2):
        edges = np.take(images.intensity, [-3, -2, -1, 0, 1, 2], axis)
        jumps = np.mean(np.diff(edges, axis=axis) ** 2, tuple({0, 1, 2} - {axis}))
        if jumps[2] > _SEAM * np.delete(jumps, 2).mean() + 1e-10:
            return False
    return True


def fringe_width(optics: Propagation) -> float:
    """Over how many pixels a point is spread at the farthest plane."""
    spread = np.max(np.abs(optics.distances)) * optics.wavelength * optics.magnification
    return float(spread / np.min(optics.pixel) ** 2)


def busiest_part(images: Images, size: int) -> Images:
    """The square of this size, or what fits of it, in which the images vary most."""
    if max(images.intensity.shape[1:]) <= 1.25 * size:
        return images
    rows, columns = (min(n, size) for n in images.intensity.shape[1:])
    contrast = np.minimum(np.abs(images.intensity - 1), 0.5).sum(0, dtype=float)
    sums = np.pad(contrast.cumsum(0).cumsum(1), (1, 0))
    sums = sums[rows:] - sums[:-rows]
    sums = sums[:, columns:] - sums[:, :-columns]
    top, left = np.unravel_index(sums.argmax(), sums.shape)
    return images.part(slice(top, top + rows), slice(left, left + columns))


def binned(images: Images, factor: int) -> Images:
    """The means of squares of this many pixels a side."""
    planes, rows, columns = np.array(images.intensity.shape) // [1, factor, factor]

    def mean(values: np.ndarray) -> np.ndarray:
        whole = values[:, : rows * factor, : columns * factor]
        return whole.reshape(planes, rows, factor, columns, factor).mean((2, 4))

    deviations = None if images.deviations is None else mean(images.deviations) / factor
    return images._replace(
        intensity=mean(images.intensity),
        missing=mean(images.missing) > 0,
        deviations=deviations,
        noise=images.noise / factor,
    )


def grid_for(images: Images, optics: Propagation) -> Shape:
    """The images' shape, with a margin if they are not periodic."""
    shape = images.intensity.shape[1:]
    if is_periodic(images):
        return shape
    margins = (np.clip(fringe_width(optics), _LEAST_MARGIN, max(n / 4, 32)) for n in shape)
    return tuple(
        scipy.fft.next_fast_len(int(n + margin), True)
        for n, margin in zip(shape, margins, strict=True)
    )


def problem_of(images: Images, optics: Propagation) -> Problem:
    """The images are at the start of its grid. Any further pixels are an unmeasured margin, into
    which the fringes of the sample run, and from which those of its surroundings come.
    """
    shape, grid = images.intensity.shape[1:], grid_for(images, optics)
    widths = [(0, 0), *((0, whole - n) for whole, n in zip(grid, shape, strict=True))]
    missing = np.pad(images.missing, widths, constant_values=True)
    return problem(
        intensity=np.pad(images.intensity, widths),
        missing=missing,
        noise=None if images.deviations is None else np.pad(images.deviations, widths),
        real=False,
        detector=_MENDED,
        operator=optics.replace(shape=grid),
    )

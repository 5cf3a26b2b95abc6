"""From a camera's counts to a problem: normalised, with its noise, and with room at its edges."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxphase._problem import checks, values
from jaxphase._problem.problem import Problem, problem
from jaxphase._util.arrays import Shape, as_mask, is_concrete
from jaxphase.operators import Propagation

# A jump across the edge of an image that is this many times its neighbours' shows a cut.
_SEAM = 1.6
_LEAST_MARGIN = 16
# Integers that scatter less than this share of Poisson's law are no counts, unless they are
# too faint to tell.
_TOO_QUIET, _FAINT = 0.7, 0.1
# The noise is judged where the intensity is above this share of the mean.
_DARK = 0.1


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

    def part(self, rows: slice, columns: slice) -> "Images":
        window = np.s_[:, rows, columns]
        deviations = None if self.deviations is None else self.deviations[window]
        intensity, missing = self.intensity[window], self.missing[window]
        return self._replace(intensity=intensity, missing=missing, deviations=deviations)


def normalized(intensities: Any, flat: Any, missing: Any, noise: Any) -> Images:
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
    unusable = np.ma.getmaskarray(intensities)
    counts = counts.reshape(-1, *counts.shape[-2:])
    unusable = unusable.reshape(counts.shape)
    if missing is not None:
        unusable = unusable | as_mask("missing", missing, counts.shape[:1], counts.shape[1:])
    illumination = np.ones(()) if flat is None else _illumination(flat, counts.shape)
    unusable = values.with_saturated(counts, unusable | (illumination <= 0))
    dtype = values.working_dtype(counts)
    counts = np.where(unusable, 0, counts).astype(float)
    checks.check_values("intensities", counts, unusable, 2)

    illumination = np.where(unusable, 1, illumination)
    measured = np.maximum(np.sum(~unusable, (1, 2), keepdims=True), 1)
    means = np.sum(counts / illumination, (1, 2), keepdims=True) / measured
    if not (means > 0).all():
        raise ValueError(f"plane {np.argmin(means)} holds no light; leave it out.")
    intensity = np.where(unusable, 1, np.maximum(counts, 0) / (illumination * means))
    is_lit = ~unusable & (intensity > _DARK)
    estimate = _scatter(np.sqrt(intensity), is_lit)
    deviations = _deviations(counts, noise)
    level = 1.0 if flat is None else float(means.flat[0])
    if deviations is not None:
        deviations = np.where(unusable, 0, deviations / (illumination * means))
        typical = float(np.median((deviations / (2 * np.sqrt(intensity + deviations)))[is_lit]))
        if noise is not None or typical > _FAINT or estimate > _TOO_QUIET * typical:
            return Images(intensity.astype(dtype), unusable, deviations, typical, level)
    return Images(intensity.astype(dtype), unusable, None, estimate, level)


def _illumination(flat: Any, shape: Shape) -> np.ndarray:
    """The flat field, with 0 where it is masked."""
    field = np.where(np.ma.getmaskarray(flat), 0, values.as_values("flat", flat)).astype(float)
    if field.shape not in (shape, shape[1:]):
        raise ValueError(f"flat has shape {field.shape}; pass one of shape {shape[1:]} or {shape}.")
    if not np.isfinite(field).all() or np.mean(field > 0) < 0.5:
        raise ValueError("flat must be finite and mostly positive; pass an image with no sample.")
    return field


def _deviations(counts: np.ndarray, noise: Any) -> np.ndarray | None:
    if noise is None or (isinstance(noise, str) and noise.lower() == "poisson"):
        are_counts = noise is not None or np.array_equal(counts, np.rint(counts))
        return np.sqrt(np.maximum(counts, 0) + 0.5) if are_counts else None
    given, _ = values.as_deviations(noise, counts.shape[:1], counts.shape[1:], None, counts.dtype)
    return given[:, None, None] if given.ndim == 1 else given


def _scatter(amplitude: np.ndarray, is_lit: np.ndarray) -> float:
    """The noise that the finest detail shows. Fine fringes make it too large."""
    detail = np.diff(np.diff(np.where(is_lit, amplitude, np.nan), 2, axis=1), 2, axis=2) / 6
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


def problem_of(images: Images, optics: Propagation) -> Problem:
    """The images are at the start of its grid. Any further pixels are an unmeasured margin, into
    which the fringes of the sample run, and from which those of its surroundings come.
    """
    shape = grid = images.intensity.shape[1:]
    if not is_periodic(images):
        margins = (np.clip(fringe_width(optics), _LEAST_MARGIN, max(n / 2, 32)) for n in shape)
        grid = tuple(_fast_length(n + margin) for n, margin in zip(shape, margins, strict=True))
    widths = [(0, 0), *((0, whole - n) for whole, n in zip(grid, shape, strict=True))]
    missing = np.pad(images.missing, widths, constant_values=True)
    return problem(
        intensity=np.pad(images.intensity, widths),
        missing=missing if missing.any() else None,
        noise=None if images.deviations is None else np.pad(images.deviations, widths),
        real=False,
        operator=optics.replace(shape=grid),
    )


def _fast_length(least: float) -> int:
    """The next length that an FFT is fast for."""
    factors = (1, 3, 5, 9, 15, 25, 27)
    return min(odd * 2 ** max(2, math.ceil(math.log2(least / odd))) for odd in factors)

"""The distance of an image from its sample, by the rings in its spectrum.

At each frequency a thin sample interferes with its twin, in phase or against it as `cos(2 z chi)`,
where `z chi` is the phase of the propagation. That holds whether the sample absorbs or delays.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage

from jaxphase.operators import Propagation
from jaxphase.optics._images import Images, busiest_part

# Spreads, as `wavelength * z / pixel^2`: the least that is tried, and the most, in image widths.
_NEAREST, _FARTHEST = 6.0, 3.5
# The share by which one spread exceeds the last, and the rings' bins.
_STEP, _BINS = 0.004, 4096
# Beyond about this many cycles a pixel, a camera shows few fringes.
_BAND = 0.3
# A focus is clear if its rings are this many times as strong as those of other distances near it.
CLEAR = 3.8


class Focus(NamedTuple):
    """A distance, and how far its rings stand out."""

    distance: float
    clearness: float


def focus_of(
    image: np.ndarray,
    pixel: np.ndarray,
    wavelength: float,
    within: tuple[float, float] = (0, np.inf),
) -> Focus:
    """That of one normalised image, whose pixels have this size at the sample."""
    unit = float(pixel.prod()) / wavelength
    phases, radii, ripples, counts = _ring_profile(image, pixel, wavelength)
    spreads = np.exp(np.arange(np.log(_NEAREST), np.log(_FARTHEST * max(image.shape)), _STEP))
    # Fringes that leave the image make no rings, and the first is lost in the sample's spectrum.
    weights = np.exp(
        -((2 * spreads[:, None] * radii / min(image.shape)) ** 2) - (radii / _BAND) ** 2
    )
    weights *= (turns := spreads[:, None] * phases) > 1.5
    sums = np.hypot(*((weights * wave(2 * turns)) @ ripples for wave in (np.cos, np.sin)))
    strengths = sums / np.sqrt(weights**2 @ counts + 1e-9)
    usual = scipy.ndimage.median_filter(strengths, int(1 / _STEP), mode="mirror")
    # White noise has a median strength of about 1.5.
    clearness = strengths / np.maximum(usual, 1.5)
    is_peak = strengths == scipy.ndimage.maximum_filter(strengths, 25, mode="nearest")
    is_peak[[0, -1]] = False
    is_peak &= (spreads * unit > within[0]) & (spreads * unit < within[1])
    best = np.argmax(is_peak * clearness)
    return Focus(float(spreads[best] * unit), float(is_peak[best] * clearness[best]))


def _ring_profile(
    image: np.ndarray, pixel: np.ndarray, wavelength: float
) -> tuple[np.ndarray, ...]:
    """Each ring's phase at a spread of 1, its frequency, its excess of power, and its size."""
    amplitude, grid = (
        np.sqrt(image) - np.sqrt(image).mean(),
        [scipy.fft.next_fast_len(n * 4 // 3) for n in image.shape],
    )
    tapers = (
        np.sin(np.pi / 2 * np.minimum((n / 2 - abs(np.arange(n) + 0.5 - n / 2)) / (0.15 * n), 1))
        ** 2
        for n in image.shape
    )
    powers = np.log(abs(scipy.fft.fft2(amplitude * np.outer(*tapers), grid)) ** 2 + 1e-12)
    side = np.sqrt(pixel.prod())
    squares = np.add.outer(
        *((np.fft.fftfreq(n) * side / it) ** 2 for n, it in zip(grid, pixel, strict=True))
    )
    is_used = squares < min(0.25, 0.9 * (side / wavelength) ** 2)
    rings = (np.sqrt(squares[is_used]) * 2 * (count := min(_BINS, 4 * max(grid)))).astype(int)
    sums, counts = (np.bincount(rings, it, count) for it in (powers[is_used], None))
    smooth = [scipy.ndimage.gaussian_filter1d(1.0 * it, count / 20) for it in (sums, counts)]
    radii = (np.arange(len(sums)) + 0.5) / (2 * count)
    cosines = np.sqrt(np.maximum(1 - (wavelength / side * radii) ** 2, 0))
    ripples = sums - counts * smooth[0] / np.maximum(smooth[1], 1e-9)
    return tuple(
        it.astype(np.float32)
        for it in (2 * np.pi * radii**2 / (1 + cosines), radii, ripples, counts)
    )


def focus_of_each(
    images: Images, optics: Propagation, reach: float | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Each plane's distance and clearness; with a `reach`, within that factor of the stated one."""
    zoom, wavelength = (float(np.asarray(it)) for it in (optics.magnification, optics.wavelength))
    pixel, sizes = np.resize(optics.pixel, 2) / zoom, np.abs(optics.distances) / zoom
    found = [
        focus_of(
            image, pixel, wavelength, (0, np.inf) if reach is None else (size / reach, size * reach)
        )
        for image, size in zip(busiest_part(images, 1024).intensity, sizes, strict=True)
    ]
    distances, clearness = np.transpose(found)
    return distances * zoom, clearness

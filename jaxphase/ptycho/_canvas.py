"""Where the frames lie on the array that the solver works on, and what is first on it."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxphase._backend.machine import require_device_memory
from jaxphase._util.arrays import Shape
from jaxphase.ptycho._depth import THIN, Depth
from jaxphase.ptycho._scan import Scan, field_of_view
from jaxphase.ptycho._source import FrameSource, given_layout
from jaxphase.ptycho._state import ScanState, fresh_state

# Room for positions to move: in pixels, and as a share of the scan.
_MARGIN = 6, 0.02
# The object, its momentum, its sums and their copies.
_BYTES_PER_PIXEL = 128


class StageMap(NamedTuple):
    """Takes positions as they were given to true ones, in the same unit."""

    matrix: np.ndarray
    offset: np.ndarray

    def __call__(self, positions: np.ndarray) -> np.ndarray:
        return positions @ self.matrix.T + self.offset


def stage_of(scan: Scan, matrix: np.ndarray) -> StageMap:
    """The stage that turns about the middle of the scan, or about a microscope's axis."""
    pivot = np.zeros(2) if scan.kind == "fourier" else scan.positions.mean(0)
    return StageMap(matrix, pivot - matrix @ pivot)


def fitted_stage(given: np.ndarray, true: np.ndarray, before: np.ndarray) -> StageMap:
    """The affine map that is best. Along a direction that was not scanned it stays as `before`."""
    steps, moves = given - given.mean(0), true - true.mean(0)
    change = np.linalg.lstsq(steps, moves - steps @ before.T, rcond=0.05)[0].T
    return StageMap(before + change, true.mean(0) - (before + change) @ given.mean(0))


class Canvas(NamedTuple):
    """The solver's object is larger than the answer, so that positions can move."""

    shape: Shape
    # Where in the scan, in pixels, a patch lies whose corner is the canvas's.
    origin: np.ndarray
    view: tuple[Shape, ...]

    def corners(self, positions: np.ndarray, unit: np.ndarray) -> np.ndarray:
        """True positions on the canvas."""
        return positions / unit - self.origin

    def answer(self, array: np.ndarray) -> np.ndarray:
        """The part of an array of the canvas's shape that is kept."""
        rows, columns = (slice(*bounds) for bounds in self.view)
        return array[..., rows, columns]


def _fast_size(least: float) -> int:
    """The first size from `least` on that transforms quickly. Few sizes mean little compiling."""
    odds = (1, 3, 5) if least < 256 else (1, 3, 5, 9, 15)
    return min(odd * 2 ** max(1, math.ceil(math.log2(least / odd))) for odd in odds)


def canvas_for(scan: Scan, positions: np.ndarray) -> Canvas:
    """The canvas for these true positions."""
    corners, frame = positions / scan.unit, np.array(scan.frame_shape)
    margin = np.ceil(_MARGIN[0] + _MARGIN[1] * np.ptp(corners, axis=0)).astype(int)
    if scan.kind == "fourier":
        kept = np.array(scan.object_shape)
        sizes = np.maximum(kept, 2 * np.ceil(abs(corners).max(0) + margin) + frame).astype(int)
        origin, first = frame // 2 - sizes // 2, sizes // 2 - kept // 2
    else:
        lowest, shape = field_of_view(corners, scan.frame_shape)
        kept, origin, first = np.array(shape), lowest - margin, margin
        sizes = np.array([_fast_size(n) for n in kept + 2 * margin])
    _require_room(sizes)
    view = tuple((int(start), int(start + n)) for start, n in zip(first, kept, strict=True))
    return Canvas(tuple(map(int, sizes)), origin, view)


def _require_room(sizes: Any) -> None:
    require_device_memory(
        _BYTES_PER_PIXEL * math.prod(map(float, sizes)),
        f"an object of {sizes[0]:,} x {sizes[1]:,} pixels",
        "check the unit of the positions, any that lie far out, and the upsampling",
    )


def round_canvas(scan: Scan, radius: float) -> Canvas:
    """A canvas about position 0, which holds positions within `radius` however they are turned."""
    frame = np.array(scan.frame_shape)
    shape = tuple(_fast_size(n) for n in 2 * (radius / scan.unit + _MARGIN[0]) + frame)
    _require_room(shape)
    return Canvas(shape, frame // 2 - np.array(shape) // 2, tuple((0, n) for n in shape))


def first_state(
    source: FrameSource, canvas: Canvas, probe: np.ndarray, corners: np.ndarray, depth: Depth = THIN
) -> ScanState:
    """The state before any step."""
    object_ = first_object(source, canvas)
    object_ = object_ if depth.slices == 1 else np.stack([object_] * depth.slices)
    return fresh_state(object_, probe, corners, descan=source.descan, gap=depth.gap)


def first_object(source: FrameSource, canvas: Canvas) -> np.ndarray:
    """Clear glass; or for a Fourier scan, the spectrum of the images that are lit most directly."""
    scan = source.scan
    if scan.kind != "fourier":
        return np.ones(canvas.shape, np.complex64)
    image = np.sqrt(given_layout(source.mean, scan.kind, False))
    image *= np.sqrt(np.sort(source.levels)[-3:].mean() / np.mean(image**2))
    spectrum = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(image), norm="ortho"))
    return centred_in(spectrum, canvas.shape).astype(np.complex64)


def centred_in(array: np.ndarray, shape: Shape) -> np.ndarray:
    """The array cut or padded with zeros to `shape`, about its middle pixel."""
    out, common = np.zeros(shape, array.dtype), np.minimum(shape, array.shape)

    def middle(sizes: Shape) -> tuple[slice, ...]:
        starts = np.array(sizes) // 2 - common // 2
        return tuple(slice(start, start + n) for start, n in zip(starts, common, strict=True))

    out[middle(shape)] = array[middle(array.shape)]
    return out

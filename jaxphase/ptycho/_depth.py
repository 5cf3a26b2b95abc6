"""A thick object: whether the frames ask for one, and how it is sliced.

Depths are `wavelength * z / pixel^2` here. A negative thickness stands for the object's twin.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft

from jaxphase.ptycho._source import FrameSource, frequencies_from, squared_frequencies
from jaxphase.ptycho._state import MISSING, ScanState, at_rest

MOST_SLICES = 8
# The share of the light that sets the depth of field, and how many slices are in one at first.
_BAND, _SLICES_IN_A_DEPTH = 0.9, 1.0
# The depths that are tried on each side, and the frames that try them.
_DEPTHS, _MOST_FRAMES = 9, 80
# A slice is asked for if it would explain this share of the misfit.
_ASKED = 0.03


class Depth(NamedTuple):
    """From the first slice to the last, and how many there are."""

    thickness: float
    slices: int

    @property
    def gap(self) -> float:
        """From one slice to the next."""
        return self.thickness / max(self.slices - 1, 1)


THIN = Depth(0.0, 1)


def _squares(source: FrameSource) -> np.ndarray:
    return squared_frequencies(source.scan.frame_shape, source.scan.unit, source.centre)


def _squared_band(source: FrameSource) -> float:
    if source.scan.kind != "far":
        return 1 / 16
    squares = _squares(source).ravel()
    order = np.argsort(squares)
    light = np.cumsum(source.mean.ravel()[order])
    return float(max(squares[order][np.searchsorted(light, _BAND * light[-1])], 4 / squares.size))


def sliced(source: FrameSource, thickness: float, slices: int | None) -> Depth:
    """With as many slices as were asked for, or else as the beam's depth of field needs."""
    needed = 1 + np.ceil(_SLICES_IN_A_DEPTH * abs(thickness) * _squared_band(source))
    return Depth(thickness, slices or int(np.clip(needed, 3, MOST_SLICES - 2)))


def with_slices(state: ScanState, count: int) -> ScanState:
    """The same thickness in more slices. Each old one is shared by the two that are nearest."""
    logarithms = np.log(np.asarray(state.object) + 1e-6)
    places = np.linspace(0, count - 1, len(logarithms))
    shares = (1 - abs(np.arange(count)[:, None] - places)).clip(0)
    object_ = np.exp(np.tensordot(shares, logarithms, 1)).astype(np.complex64)
    gap = np.float32(float(state.gap) * (len(logarithms) - 1) / (count - 1))
    return at_rest(state._replace(object=object_, gap=gap))


def asked_for(
    source: FrameSource, state: ScanState, rows: np.ndarray, is_sure: bool
) -> tuple[float, float] | None:
    """The depths between which these frames ask for more than their thin object, if they do.

    At each depth, half of the frames say what a further slice would be, and the others test it.
    """
    band = _squared_band(source)
    farthest = min(4 / band, min(source.scan.frame_shape) / (2 * band**0.5))
    steps = np.linspace(-1, 1, 2 * _DEPTHS + 1)
    depths = farthest * steps * abs(steps) ** 0.75
    state = ScanState(*(None if it is None else np.asarray(it) for it in state))
    places = state.positions[rows]
    rows = rows[np.argsort(np.hypot(*(places - places.mean(0)).T))[:_MOST_FRAMES]]
    corners, waves, changes = _residuals(source, state, rows)
    gains = np.zeros(len(depths))
    for number, depth in enumerate(depths):
        propagator = np.exp(-1j * np.pi * depth * _squares(source)).astype(np.complex64)
        there, wanted = (scipy.fft.ifft2(it * propagator, norm="ortho") for it in (waves, changes))
        pulls, light = np.zeros((2, *state.object.shape), complex), np.zeros(state.object.shape)
        for j, (row, column) in enumerate(corners):
            window = np.s_[row : row + len(there[j]), column : column + len(there[j].T)]
            pulls[j % 2][window] += there[j].conj() * wanted[j]
            light[window] += abs(there[j]) ** 2
        shared = (pulls[0].conj() * pulls[1]).real / (light + 0.02 * light.max())
        gains[number] = 4 * shared.sum() / np.sum(abs(changes) ** 2)
    # What all depths share is the thin object's overfitting.
    gains -= max(gains[_DEPTHS], np.delete(gains, _DEPTHS).min())
    if not gains.max() > _ASKED:
        return (-farthest / 8, farthest / 8) if is_sure else None
    asked = depths[gains > 0.7 * gains.max()]
    return min(asked.min(), 0.0), max(asked.max(), 0.0)


def _residuals(source: FrameSource, state: ScanState, rows: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each frame's corner, the first mode's far field, and the change that would fit the frame."""
    shape = source.scan.frame_shape
    corners = np.rint(state.positions[rows]).clip(0, np.subtract(state.object.shape, shape))
    ramps = np.tensordot(state.positions[rows] - corners, frequencies_from(shape, np.zeros(2)), 1)
    probes = scipy.fft.ifft2(scipy.fft.fft2(state.probe) * np.exp(-2j * np.pi * ramps)[:, None])
    windows = np.lib.stride_tricks.sliding_window_view(state.object, shape)
    descan = np.zeros((len(rows), 2)) if state.descan is None else state.descan[rows]
    tilts = np.tensordot(descan / shape, np.indices(shape), 1)
    patches = windows[*corners.astype(int).T] * np.exp(2j * np.pi * tilts)
    waves = scipy.fft.fft2((probes * patches[:, None]).astype(np.complex64), norm="ortho")
    measured, root = source.intensity(rows), source.noise.root
    expected = state.gains[rows, None, None] * np.sum(abs(waves) ** 2, 1) + state.background
    is_seen = measured > MISSING
    factors = is_seen * (root(measured) / root(expected) - 1)
    return corners.astype(int), waves[:, 0], waves[:, 0] * factors.astype(np.float32)

"""How the stage lies against the detector, from the frames alone.

Two facts show it. Under a curved beam a frame is a shadow of the object, which moves as the stage
does. And under any beam the frames' centres of mass are the gradient of a field, which has no curl.
"""

from typing import NamedTuple

import numpy as np

from jaxphase.ptycho._probes import aspect, beam_frequencies
from jaxphase.ptycho._source import FrameSource
from jaxphase.ptycho._state import MISSING

MIRROR = np.diag([1.0, -1.0])
_PAIRS, _PLANE_POINTS, _ANGLES, _LENGTHS = 3, 7, 120, 70


def turn(angle: float) -> np.ndarray:
    """The rotation by this many radians, from the row axis toward the column axis."""
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def square_symmetries() -> list[np.ndarray]:
    """The eight ways to swap and flip two axes."""
    turns = [np.round(turn(quarter * np.pi / 2)) + 0.0 for quarter in range(4)]
    return turns + [matrix @ MIRROR for matrix in turns]


def _steps(source: FrameSource, rows: np.ndarray) -> np.ndarray:
    return source.scan.positions[rows] / np.sqrt(source.scan.unit.prod())


def _neighbours(points: np.ndarray, count: int) -> np.ndarray:
    """The nearest points of each, itself first."""
    return np.argsort(np.linalg.norm(points[:, None] - points[None], axis=2), 1)[:, :count]


class Parallax(NamedTuple):
    """The shadow moves by `rate * orientation @ step`: in frequency, or a near field's pixels."""

    orientation: np.ndarray
    rate: float


def _contrast(source: FrameSource, rows: np.ndarray) -> np.ndarray:
    """What differs from frame to frame, within the bright field."""
    frames = source.intensity(rows)
    seen, frames = frames > MISSING, np.maximum(frames, 0)
    frames /= frames.mean((1, 2), keepdims=True) + 1e-20
    if source.scan.kind == "fourier":
        return seen * (frames - 1)
    mean = frames.sum(0) / np.maximum(seen.sum(0), 1)
    if source.descan is not None:
        mean = (usual := source.usual(rows)) / usual.mean((1, 2), keepdims=True)
    return seen * (frames - mean) / (mean + 0.3 * np.sum(mean**2) / np.sum(mean))


def _read_off(maps: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """The sum over periodic maps, each interpolated at its own shift: `(..., maps, 2)`."""
    whole = np.floor(shifts).astype(int)
    rest, total = shifts - whole, np.zeros(shifts.shape[:-1])
    for corner in np.ndindex(2, 2):
        index = (whole + corner) % maps.shape[1:]
        weight = np.prod(np.where(corner, rest, 1 - rest), -1)
        total += weight * maps[np.arange(len(maps)), index[..., 0], index[..., 1]]
    return total.sum(-1)


def parallax(source: FrameSource, rows: np.ndarray) -> Parallax:
    """The motion that best carries each of these frames onto its neighbours."""
    scan, points = source.scan, _steps(source, rows)
    spectra = np.fft.rfft2(_contrast(source, rows))
    power = np.mean(abs(spectra) ** 2, 0) + 1e-20
    # Partial whitening sharpens the peaks, and leaves out what is only noise.
    weight = np.maximum(power - np.quantile(power, 0.2), 0) / (power + 1e-4 * power.max()) ** 1.5
    near = _neighbours(points, _PAIRS + 1)
    pairs = np.unique(np.sort([(i, j) for i, *others in near for j in others], 1), axis=0)
    steps = points[pairs[:, 1]] - points[pairs[:, 0]]
    crossed = spectra[pairs[:, 0]] * spectra[pairs[:, 1]].conj() * weight
    maps = np.fft.irfft2(crossed, scan.frame_shape)

    to_pixels = 1 / aspect(scan) if scan.kind == "near" else aspect(scan) * scan.frame_shape
    step = np.median(np.hypot(*steps.T)) * to_pixels.mean() + 1e-9
    rates = np.geomspace(0.2, 0.45 * min(scan.frame_shape), _LENGTHS) / step

    def scores(orientations: np.ndarray, rates: np.ndarray) -> np.ndarray:
        shifts = np.einsum("oab,pb->opa", orientations, steps) * to_pixels
        return np.array([_read_off(maps, rate * shifts) for rate in rates])

    half = np.array([turn(angle) for angle in np.arange(_ANGLES // 2) * 2 * np.pi / _ANGLES])
    orientations = np.concatenate([half, half @ MIRROR, -half, -half @ MIRROR])
    coarse = scores(orientations, rates)
    # What frames share without moving peaks at no shift, and is the same for opposite motions.
    odd = coarse - np.roll(coarse, _ANGLES, 1)
    best = np.argmax(odd.max(0))
    rate = rates[np.argmax(coarse[:, best] + odd[:, best])]
    orientations = (
        np.array([turn(a) for a in np.radians(np.linspace(-4, 4, 17))]) @ orientations[best]
    )
    rates = rate * np.geomspace(0.8, 1.25, 31)
    fine = scores(orientations, rates)
    at = np.unravel_index(np.argmax(fine), fine.shape)
    return Parallax(orientations[at[1]], float(rates[at[0]]))


def curl_free(source: FrameSource, rows: np.ndarray) -> list[np.ndarray]:
    """The best orientation with and without a mirror, the better first. Their signs are open."""
    points, frequencies = _steps(source, rows), beam_frequencies(source.mean)
    frames = source.intensity(rows)
    frames = np.where(frames <= MISSING, source.mean, frames)
    centres = np.einsum("jrc,arc->ja", frames, frequencies) / frames.sum((1, 2))[:, None]
    near = _neighbours(points, _PLANE_POINTS)
    offsets = points[near] - points[near].mean(1, keepdims=True)
    slopes = (np.linalg.pinv(offsets, 0.05) @ (centres / aspect(source.scan))[near]).swapaxes(1, 2)
    slopes -= slopes.mean(0)
    turns = np.array([turn(angle) for angle in np.radians(np.arange(-90, 90))])
    found = []
    for options in (turns, turns @ MIRROR):
        turned = np.einsum("jab,ocb->ojac", slopes, options)
        curls = np.sum((turned[..., 0, 1] - turned[..., 1, 0]) ** 2, 1)
        found.append((curls.min(), options[np.argmin(curls)]))
    return [orientation for _, orientation in sorted(found, key=lambda pair: pair[0])]

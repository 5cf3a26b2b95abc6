"""Sums over many atoms by FFT, at a cost that is nearly linear in their number.

Each atom is drawn on a grid as a Gaussian, with some extra width that keeps it from aliasing and is
divided out again (Ten Eyck, 1977). Slopes are read off a map with the same Gaussians
(Agarwal, 1978).
"""

from collections.abc import Iterator

import numpy as np
import scipy.fft

from jaxphase.crystals._frame import Data
from jaxphase.crystals._grids import quick_size

_SAMPLES_PER_SPACING = 2.7
# The least variance of a Gaussian, over the squared resolution; and its reach in deviations.
_LEAST_VARIANCE, _REACH = 0.065, 3.9
_BLOCK = 2**18


class Gridding:
    """Between point atoms with isotropic motion, and their transform at the data's reflections."""

    def __init__(self, data: Data, least_u: float) -> None:
        self._frame = frame = data.frame
        lengths = np.linalg.norm(frame.basis, axis=0)
        self._grid = np.array(
            [quick_size(_SAMPLES_PER_SPACING * n / data.resolution) for n in lengths]
        )
        self._extra = max(_LEAST_VARIANCE * data.resolution**2 - least_u, 0)
        images = data.hkl @ frame.group.rotations
        # The real transform holds half of the reflections; the others are their conjugates.
        self._is_held = images[..., 2] >= 0
        held = np.where(self._is_held[..., None], images, -images) % self._grid
        self._half = (*self._grid[:2], self._grid[2] // 2 + 1)
        self._places = np.ravel_multi_index(tuple(np.moveaxis(held, -1, 0)), self._half)
        self._counts = np.where(images[..., 2] == 0, 1, 0.5)
        sharpening = (
            np.exp(2 * np.pi**2 * self._extra * data.squares) * frame.volume / self._grid.prod()
        )
        self._turns = np.exp(2j * np.pi * frame.group.shifts @ data.hkl.T) * sharpening

    def _windows(self, sites: np.ndarray, u: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """Some atoms, the samples near each, the way to those in two parts, and the Gaussians."""
        steps = (self._frame.basis / self._grid).astype(np.float32)
        variances = (u + self._extra).astype(np.float32)
        # Atoms of like width share a window.
        classes = np.ceil(4 * np.log2(variances) / 2) / 2
        for size in np.unique(classes):
            radius = _REACH * 2 ** (size / 2) + 0.3 * np.linalg.norm(steps, axis=0).max()
            spans = np.ceil(radius * np.linalg.norm(np.linalg.inv(steps), axis=1)).astype(int)
            offsets = np.indices(2 * spans + 1).reshape(3, -1).T - spans
            offsets = offsets[np.linalg.norm(offsets @ steps.T, axis=1) < radius]
            around, atoms = offsets.astype(np.float32) @ steps.T, np.flatnonzero(classes == size)
            for chosen in np.array_split(atoms, -(-len(atoms) * len(offsets) // _BLOCK)):
                exact = sites[chosen] % 1 * self._grid
                nearest = np.rint(exact).astype(int)
                rest = (nearest - exact).astype(np.float32) @ steps.T
                samples = np.zeros((len(chosen), len(offsets)), int)
                for axis, n in enumerate(self._grid):
                    line = (nearest[:, axis, None] + np.arange(-spans[axis], spans[axis] + 1)) % n
                    samples = samples * n + line[:, offsets[:, axis] + spans[axis]]
                squares = np.sum(rest**2, 1)[:, None] + 2 * rest @ around.T + np.sum(around**2, 1)
                width = variances[chosen, None]
                bells = np.exp(squares / (-2 * width)) * (2 * np.pi * width) ** -1.5
                yield chosen, samples, rest, around, squares, bells

    def transform(self, sites: np.ndarray, u: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The sum of `weight * exp(-2 pi^2 u / d^2 + 2 pi i h x)` over all copies of atoms."""
        density = np.zeros(self._grid.prod(), np.float32)
        for chosen, samples, *_, bells in self._windows(sites, u):
            np.add.at(density, samples.ravel(), (bells * np.float32(weights[chosen, None])).ravel())
        values = scipy.fft.rfftn(density.reshape(self._grid)).ravel()[self._places]
        return np.sum(np.where(self._is_held, values.conj(), values) * self._turns, 0)

    def slopes(self, sites: np.ndarray, u: np.ndarray, pull: np.ndarray) -> np.ndarray:
        """Those of `Re(vdot(pull, transform))` at a weight of 1: in weight, u, x, y and z."""
        terms = pull * self._turns.conj() * self._counts
        spectrum = np.zeros(np.prod(self._half), np.complex64)
        np.add.at(
            spectrum,
            self._places,
            np.where(self._is_held, terms.conj(), terms).astype(np.complex64),
        )
        values = scipy.fft.irfftn(spectrum.reshape(self._half), self._grid, norm="forward").ravel()
        found = np.zeros((5, len(sites)))
        for chosen, samples, rest, around, squares, bells in self._windows(sites, u):
            products, width = bells * values[samples], u[chosen] + self._extra
            found[0, chosen] = total = products.sum(1)
            found[1, chosen] = np.sum(products * squares, 1) / (2 * width**2) - 1.5 * total / width
            found[2:, chosen] = (products @ around + rest * total[:, None]).T / width
        return found

"""Maps that hold a few right atoms, from which a large cell can grow.

A vector between two heavier atoms leaves two images of the structure in the minimum of the
Patterson map and its copy shifted by that vector. A protein with no such atoms, or too many light
ones, still has a helix or a disulphide, and that can be placed as a whole.
"""

import functools
import itertools
from collections.abc import Callable, Iterator

import numpy as np

from jaxphase.crystals import _fragments
from jaxphase.crystals._extension import FINEST, Extension
from jaxphase.crystals._frame import Data, density
from jaxphase.crystals._grids import on_grid, quick_size
from jaxphase.crystals._peaks import highest_maxima
from jaxphase.crystals._placing import Placement, Placer

# Builds a map on the extension's grid, from the reflections that may be used.
Seed = Callable[[np.ndarray], np.ndarray]

_SHORTEST_VECTOR, _MOST_VECTORS = 1.8, 400
# So many vectors come before each fragment; which is tried in so many orientations and places.
_VECTORS_BETWEEN, _ORIENTATIONS, _PLACEMENTS = 4, 40, 6


def seeds(data: Data, extension: Extension, has_group: bool) -> Iterator[Seed]:
    """Seeds with no end, the cheapest first; or none, if the Patterson map has no peak."""
    vectors = itertools.cycle(
        functools.partial(_superposed, data, extension, vector)
        for vector in _strongest_vectors(data, extension)
    )
    if has_group and data.frame.may_be_protein:
        for fragment in _fragments.usual():
            yield from itertools.islice(vectors, _VECTORS_BETWEEN)
            for placement in Placer(data, fragment).best(_ORIENTATIONS, _PLACEMENTS):
                yield functools.partial(_drawn, data, extension, placement)
    yield from vectors


def _strongest_vectors(data: Data, extension: Extension) -> list[np.ndarray]:
    """The highest peaks of the Patterson map, each once for all its copies."""
    frame = data.frame
    sharpened = np.nan_to_num(data.normalized**2 - 1) * (data.squares < FINEST**-2)
    fine = tuple(quick_size(1.4 * n) for n in extension.grid)
    patterson = np.fft.fftn(on_grid(data.whole, sharpened[data.source], fine)).real
    peaks = highest_maxima(patterson, 2 * frame.group.order * _MOST_VECTORS)[0]
    rotations = np.concatenate([frame.group.rotations, -frame.group.rotations])
    vectors: list[np.ndarray] = []
    for vector in peaks[frame.distances(peaks) > _SHORTEST_VECTOR]:
        gaps = (rotations @ vector)[:, None] - np.reshape(vectors, (1, -1, 3))
        if len(vectors) < _MOST_VECTORS and not np.any(frame.distances(gaps) < 0.4):
            vectors.append(vector)
    return vectors


def _superposed(
    data: Data, extension: Extension, vector: np.ndarray, used: np.ndarray
) -> np.ndarray:
    grid = extension.grid
    indices = [np.fft.fftfreq(n, 1 / n) for n in grid[:2]] + [np.arange(grid[2] // 2 + 1)]
    ramps = np.ix_(*(np.exp(2j * np.pi * h * x) for h, x in zip(indices, vector, strict=True)))
    patterson = extension.sizes((data.normalized**2 - 1) * used)
    copies = patterson, patterson * ramps[0] * ramps[1] * ramps[2]
    return np.minimum(*(np.fft.irfftn(copy, grid, (0, 1, 2)) for copy in copies)).clip(0)


def _drawn(data: Data, extension: Extension, placement: Placement, used: np.ndarray) -> np.ndarray:
    hkl = data.hkl[used & (data.squares < FINEST**-2)]
    factors = sum(
        np.exp(2j * np.pi * hkl @ copy.T) @ placement.z
        for copy in data.frame.group.images(placement.sites)
    )
    return density(data.frame, hkl, np.asarray(factors), extension.grid)

"""Phases for a large cell, from a superposition of the Patterson map with its own shifted copy.

A vector between two heavier atoms leaves two images of the structure in the minimum of those maps.
Rius's iteration (Acta Cryst. A77, 2021) then favours one: it keeps only the highest peaks of the
map of `E - mean(E)`, which has the atoms of the map of `E` and less of its ripple.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxphase._core.arrays import Shape, power, times
from jaxphase._engine import kept
from jaxphase.crystals._frame import Data
from jaxphase.crystals._grids import on_grid, quick_size
from jaxphase.crystals._peaks import highest_maxima

# In angstroms: the grid's spacing, the finest data that are used, and the shortest vector.
_SPACING, FINEST, _SHORTEST = 0.46, 0.95, 1.8
# Cubic angstroms for each peak that is kept.
_VOLUME_PER_PEAK = 28.0
# Troughs that are this many deviations deep are flipped.
_DEEP = 2.5
_MOST_VECTORS = 400


def _dilated(values: Array) -> Array:
    """The largest of the 27 values around each."""
    for axis in range(3):
        values = jnp.maximum(
            values, jnp.maximum(jnp.roll(values, 1, axis), jnp.roll(values, -1, axis))
        )
    return values


def _around_peaks(values: Array, count: Array) -> Array:
    """Whether each sample touches one of about `count` highest peaks."""
    heights = jnp.where(values == _dilated(values), values, 0)

    def halved(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bounds[0] + bounds[1]) / 2
        is_low = jnp.sum(heights > middle) > count
        return jnp.where(is_low, middle, bounds[0]), jnp.where(is_low, bounds[1], middle)

    level = lax.fori_loop(0, 9, halved, (jnp.zeros((), values.dtype), 6 * jnp.std(values)))[0]
    return _dilated(heights > level)


def _iterated(sizes: Array, start: Array, count: Array, steps: Array) -> Array:
    """The map of peaks after so many steps. `sizes` are E in `rfftn`'s layout, and 0 if unknown."""
    excess = jnp.where(
        sizes > 0, sizes - jnp.sum(sizes) / jnp.sum(sizes > 0).astype(sizes.dtype), 0
    )

    def with_sizes(values: Array, wanted: Array) -> Array:
        spectrum = jnp.fft.rfftn(values)
        return jnp.fft.irfftn(
            times(spectrum, wanted * lax.rsqrt(power(spectrum) + 1e-30)), start.shape
        )

    def step(_: int, peaks: Array) -> Array:
        density = with_sizes(peaks, sizes)
        signs = jnp.where(density > 0, 1, jnp.where(density < -_DEEP * jnp.std(density), -1, 0))
        signs = signs.astype(density.dtype)
        sharp = signs * with_sizes(signs * density, excess)
        return jnp.where(_around_peaks(sharp, count), sharp, 0)

    return lax.fori_loop(0, steps, step, start)


class Superposition:
    """Runs from the strongest vectors of the Patterson map, one after the other."""

    def __init__(self, data: Data) -> None:
        self._data, frame = data, data.frame
        lengths = np.linalg.norm(frame.basis, axis=0)
        self.grid: Shape = tuple(2 * quick_size(n / _SPACING / 2.04) for n in lengths)
        self._is_coarse = data.squares < FINEST**-2
        sharpened = np.nan_to_num(data.normalized**2 - 1) * self._is_coarse
        self._patterson = self._half(sharpened)
        fine = tuple(quick_size(1.4 * n) for n in self.grid)
        patterson = np.fft.fftn(on_grid(data.whole, sharpened[data.source], fine)).real
        vectors = highest_maxima(patterson, 2 * frame.group.order * _MOST_VECTORS)[0]
        self._vectors: list[np.ndarray] = []
        rotations = np.concatenate([frame.group.rotations, -frame.group.rotations])
        for vector in vectors[frame.distances(vectors) > _SHORTEST]:
            gaps = (rotations @ vector)[:, None] - np.reshape(self._vectors, (1, -1, 3))
            if len(self._vectors) < _MOST_VECTORS and not np.any(frame.distances(gaps) < 0.4):
                self._vectors.append(vector)

    @property
    def has_vectors(self) -> bool:
        """Whether the Patterson map has any peak to start from."""
        return bool(self._vectors)

    def _half(self, values: np.ndarray) -> np.ndarray:
        whole = on_grid(self._data.whole, values[self._data.source].astype(np.float32), self.grid)
        return whole[..., : self.grid[2] // 2 + 1]

    def run(self, number: int, used: np.ndarray, steps: int) -> np.ndarray:
        """The map from the vector of this rank."""
        frequencies = [np.fft.fftfreq(n, 1 / n) for n in self.grid[:2]] + [
            np.arange(self.grid[2] // 2 + 1)
        ]
        vector = self._vectors[number % len(self._vectors)]
        ramps = np.ix_(
            *(np.exp(2j * np.pi * h * shift) for h, shift in zip(frequencies, vector, strict=True))
        )
        sizes = self._half(np.nan_to_num(self._data.normalized) * used * self._is_coarse)
        patterson = self._patterson * (sizes > 0)
        copies = (patterson, patterson * ramps[0] * ramps[1] * ramps[2])
        start = np.minimum(*(np.fft.irfftn(copy, self.grid, (0, 1, 2)) for copy in copies))
        count = np.int32(max(self._data.frame.volume / _VOLUME_PER_PEAK, 4))
        return np.asarray(
            kept.call(_iterated, sizes, np.float32(start.clip(0)), count, np.int32(steps))
        )

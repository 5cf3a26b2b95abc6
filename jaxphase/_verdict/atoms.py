"""Whether a density is a crystal's: made of atoms, which alone explain the magnitudes.

The brightest pixels of a false fit can match the data almost as well as those of the answer. Its
peaks, as points with three unknowns each, cannot.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxphase._backend.dft import Transform
from jaxphase._problem.frequencies import envelope, informative, mean, radius
from jaxphase._problem.model import Model
from jaxphase._util.arrays import count, nonzero

# An atom is a peak with this share of the highest, and covers at least this many pixels.
_FAINTEST, _FEWEST_PIXELS = 0.18, 4
# The correlation of magnitudes that the atoms must reach, and the values needed for each of them.
_CONVINCING, _VALUES_PER_ATOM = 0.93, 9
# Points are spread over these samples of a grid that is twice as fine, with this deviation.
_PATCH, _SPREAD = np.arange(-3, 4), 0.9


def explains_by_atoms(model: Model, x: Array) -> Array:
    """For the box `x` of a periodic image."""
    correlation, values_per_atom = atomic_fit(model, x)
    return (correlation > _CONVINCING) & (values_per_atom > _VALUES_PER_ATOM)


def atomic_fit(model: Model, x: Array) -> tuple[Array, Array]:
    """The correlation of the peaks' magnitudes with the data's, and the values for each peak."""
    assert isinstance(model.transform, Transform)
    most = max(1, (model.sparsity or x.size) // _FEWEST_PIXELS)
    places, heights = _peaks(_twice_as_fine(model.project(model.lift(x)).box), most)
    predicted = model.transform.arrange(_magnitudes(places, heights, x.shape))
    radii = radius(model)
    weight, fall = informative(model, radii), envelope(model, radii)
    # Faint frequencies are mostly noise.
    weight *= jnp.minimum(fall**2 / nonzero(mean(weight, fall**2)), 1)
    a, b = (sizes - mean(weight, sizes) for sizes in (predicted, model.amplitude / fall))
    correlation = mean(weight, a * b) * lax.rsqrt(mean(weight, a * a) * mean(weight, b * b) + 1e-30)
    return correlation, jnp.sum(weight) / 2 / nonzero(count(heights > 0, weight.dtype))


def _frequency_indices(n: int) -> np.ndarray:
    return np.rint(np.fft.fftfreq(n) * n).astype(np.int32)


def _twice_as_fine(x: Array) -> Array:
    spectrum = jnp.fft.fft2(x)
    fine = jnp.zeros([2 * n for n in x.shape], spectrum.dtype)
    return jnp.fft.ifft2(fine.at[np.ix_(*map(_frequency_indices, x.shape))].set(spectrum)).real


def _peaks(x: Array, most: int) -> tuple[Array, Array]:
    """The places, between the samples, and heights of the highest maxima; faint ones have 0."""
    highest = x
    for axis in range(2):
        highest = jnp.maximum(highest, jnp.maximum(*(jnp.roll(highest, s, axis) for s in (1, -1))))
    heights, at = lax.top_k(jnp.where(x >= highest, x, 0).ravel(), min(most, x.size))
    tops, places = heights, []
    for axis, index in enumerate(jnp.unravel_index(at, x.shape)):
        before, after = (jnp.roll(x, s, axis).ravel()[at] for s in (1, -1))
        offset = jnp.clip((after - before) / (2 * nonzero(2 * tops - before - after)), -0.5, 0.5)
        places.append(index.astype(x.dtype) + offset)
        heights += offset * (after - before) / 4
    heights = heights / nonzero(jnp.max(heights))
    return jnp.stack(places), jnp.where(heights > _FAINTEST, heights, 0)


def _magnitudes(places: Array, heights: Array, grid: tuple[int, ...]) -> Array:
    """Those of points at these places of the fine grid, at the frequencies of `grid`."""
    dtype, fine = heights.dtype, [2 * n for n in grid]
    near = jnp.rint(places)[..., None] + _PATCH.astype(dtype)[None, None]
    shares = jnp.exp(-((near - places[..., None]) ** 2) / (2 * _SPREAD**2))
    rows, columns = (
        places_along.astype(jnp.int32) % n for places_along, n in zip(near, fine, strict=True)
    )
    values = heights[:, None, None] * shares[0][:, :, None] * shares[1][:, None]
    spread = jnp.zeros(fine, dtype).at[rows[:, :, None], columns[:, None]].add(values)
    sizes = jnp.abs(jnp.fft.fft2(spread)[np.ix_(*map(_frequency_indices, grid))])
    down, across = (np.exp((np.pi * _SPREAD * np.fft.fftfreq(n)) ** 2 / 2) for n in grid)
    return sizes * np.outer(down, across).astype(dtype)

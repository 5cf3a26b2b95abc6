"""What a model's magnitudes show by themselves: how they fall off, and the autocorrelation."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxphase._backend.dft import Spectrum, Transform
from jaxphase._problem.model import Model
from jaxphase._util.arrays import nonzero

_FITTING_STEPS = 6
# The most by which the envelope's logarithm may leave that of the rms magnitude.
_RANGE = 9.0


def radius(model: Model) -> Array:
    """The size of each frequency, in cycles a sample; 0 for an operator that has no such thing."""
    dtype, transform = model.scale.dtype, model.transform
    if not isinstance(transform, Transform):
        return jnp.zeros_like(model.amplitude)
    ndim, squares = len(transform.grid), jnp.zeros(transform.grid, dtype)
    axes = [jnp.asarray(f, dtype) for f in np.ix_(*map(np.fft.fftfreq, transform.grid))]
    for row in np.eye(ndim, dtype=dtype) if model.lattice is None else model.lattice:
        squares += sum(row[axis] * axes[axis] for axis in range(ndim)) ** 2
    return transform.arrange(jnp.sqrt(squares))


def informative(model: Model, radii: Array) -> Array:
    """`model.weight` without the zero frequency, which is often huge and shows no positions."""
    return jnp.where(radii > 0, model.weight, 0) if model.transform.is_fourier else model.weight


def mean(weight: Array, values: Array) -> Array:
    """The weighted mean; 0 if nothing has weight."""
    return jnp.sum(weight * values) / nonzero(jnp.sum(weight))


def envelope(model: Model, radii: Array) -> Array:
    """The rms magnitude at each radius, as a Gaussian times a power law.

    It is the most likely one for speckle, whose intensities are exponentially distributed.
    """
    weight = informative(model, radii)
    intensity = model.amplitude**2
    typical = mean(weight, intensity) + 1e-20
    terms = [jnp.ones_like(radii)]
    for term in (jnp.log(radii + 0.02), radii**2):
        for earlier in terms:
            term -= earlier * mean(weight, term * earlier)
        terms.append(term * lax.rsqrt(mean(weight, term**2) + 1e-6))

    def fitted(values: Array) -> Array:
        return sum((term * mean(weight, term * values) for term in terms), jnp.zeros_like(radii))

    def scored(_: int, logs: Array) -> Array:
        return logs + fitted(jnp.minimum(intensity / typical * jnp.exp(-logs), 10) - 1)

    logs = lax.fori_loop(0, _FITTING_STEPS, scored, fitted(jnp.log(intensity / typical + 1e-4)))
    return jnp.sqrt(typical) * jnp.exp(jnp.clip(logs / 2, -_RANGE, _RANGE))


def autocorrelation(model: Model) -> Array:
    """On the whole grid, and without its peak at lag 0, so that missing bins leave no ripples."""
    assert isinstance(model.transform, Transform)
    return lags_of(model.transform, jnp.where(model.weight > 0, model.amplitude**2 - 1, 0))


def lags_of(transform: Transform, intensity: Array) -> Array:
    """The inverse DFT, on the whole grid, of real values that are laid out like a spectrum."""
    whole = transform.widened()
    turn = whole.phase()
    parts = (intensity * jnp.asarray(part, intensity.dtype) for part in (turn.real, turn.imag))
    return whole.inverse(Spectrum(*parts))

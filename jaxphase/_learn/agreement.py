"""How well an estimate's phases agree with the truth's, with every frequency counting alike.

A plain overlap is mostly that of the lowest frequencies, which any blob of the right size gets.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxphase._core.arrays import power, times
from jaxphase._model import build_model
from jaxphase._model.frequencies import envelope, informative, mean, radius
from jaxphase._problems.problem import Problem, is_fourier
from jaxphase._similarity import likeness
from jaxphase.operators._dft import Spectrum, WholeFFT


def agreement_with(problem: Problem, truth: Array) -> Callable[[Array], Array]:
    """The function that gives an answer's agreement, at its best shift, reversal and phase."""
    if not is_fourier(problem):
        return lambda x: likeness(jnp, x[None], truth[None], problem)[0]
    transform = WholeFFT(problem.grid, problem.grid, problem.real)
    model = build_model(problem, True, transform)
    radii = radius(model)
    measured, fall = informative(model, radii), envelope(model, radii)
    fall *= lax.rsqrt(mean(measured, fall**2) + 1e-20)
    weight = measured * jnp.minimum(3 * fall, 1) / fall**2

    def unit(x: Array) -> Array:
        spectrum = transform.forward(times(x, 1 / model.scale))
        spectrum *= lax.rsqrt(jnp.sum(weight * spectrum.power) + 1e-20)
        return lax.complex(spectrum.re, spectrum.im)

    wanted = times(unit(truth), weight)
    frequencies = [np.fft.fftfreq(n)[:m] for n, m in zip(problem.grid, wanted.shape, strict=True)]

    def at_best_shift(crossed: Array) -> Array:
        each = times(lax.stop_gradient(crossed), 1 / transform.multiplicity())
        sizes = jnp.abs(transform.inverse(Spectrum(each.real, each.imag)))
        angles = sum(
            jnp.asarray(2 * np.pi * own, sizes.dtype) * shift
            for own, shift in zip(np.ix_(*frequencies), _peak(sizes), strict=True)
        )
        total = jnp.sum(crossed * lax.complex(jnp.cos(angles), jnp.sin(angles)))
        return jnp.sqrt(power(total.real if problem.real else total) + 1e-12)

    def agreement(x: Array) -> Array:
        own = unit(x)
        return jnp.maximum(at_best_shift(wanted * own), at_best_shift(wanted * own.conj()))

    return agreement


def _peak(values: Array) -> list[Array]:
    """Where a periodic array is largest, between the samples."""
    at, places = jnp.unravel_index(jnp.argmax(values), values.shape), []
    for axis, n in enumerate(values.shape):
        before, top, after = (
            values[(*at[:axis], (at[axis] + step) % n, *at[axis + 1 :])] for step in (-1, 0, 1)
        )
        bend = jnp.maximum(2 * top - before - after, 1e-20)
        places.append(at[axis].astype(values.dtype) + (after - before) / (2 * bend))
    return places

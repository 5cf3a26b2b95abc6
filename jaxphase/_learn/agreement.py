"""How well an estimate's phases agree with the truth's, with every frequency counting alike.

A plain overlap is mostly that of the lowest frequencies, which any blob of the right size gets.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxphase._backend.dft import WholeFFT
from jaxphase._backend.dft.base import fftn
from jaxphase._problem.build import build_model
from jaxphase._problem.data import is_fourier
from jaxphase._problem.frequencies import envelope, informative, mean, radius
from jaxphase._problem.problem import Problem
from jaxphase._problem.similarity import likeness
from jaxphase._util.alignment import best_shift
from jaxphase._util.arrays import power, times


def agreement(problem: Problem, x: Array, truth: Array) -> Array:
    """That of `x`, at its best shift, reversal and phase."""
    if not is_fourier(problem):
        return likeness(jnp, x[None], truth[None], problem)[0]
    # The whole spectrum, in its plain order.
    transform = WholeFFT(problem.grid, problem.grid, False)
    model = build_model(problem, True, transform)
    radii = radius(model)
    measured, fall = informative(model, radii), envelope(model, radii)
    fall *= lax.rsqrt(mean(measured, fall**2) + 1e-20)
    weight = measured * jnp.minimum(3 * fall, 1) / fall**2

    def whitened(signal: Array) -> Array:
        spectrum = fftn(times(signal, 1 / model.scale))
        return times(spectrum, lax.rsqrt(jnp.sum(weight * power(spectrum)) + 1e-20))

    wanted, found = times(whitened(truth), weight), whitened(x)
    crossed = jnp.stack([wanted * found, wanted * found.conj()])
    peaks = best_shift(jnp, crossed, refinements=1)[1] * model.size
    return jnp.sqrt(jnp.max(power(peaks)) + 1e-12)

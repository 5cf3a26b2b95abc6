"""Decide, from the data alone, whether a signal is the answer."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import xlogy

from jaxphase._core.arrays import count, nonzero, rescaled, root
from jaxphase._core.status import Status
from jaxphase._model import Model, Signal

# Residuals up to here are rounding: that of single precision, or of six printed digits.
ROUNDING = 2e-5
# How many standard errors the misfit's variance may exceed the noise's by, and limits on that.
_TOLERATED_ERRORS = 2.8
_LEAST_EXCESS, _MOST_EXCESS = 1.25, 3.0
# What a fit within the noise must gain over chance for each unknown, in nats, beyond naming its
# position. Wrong signals reach the first, rarely the second, and almost never the third.
_PLAUSIBLE, _CONVINCING, _DECISIVE = 0.5, 1.6, 2.5
# One wrong entry in K adds about 1 / K to the relative misfit, which must stand out from the noise.
_MOST_MISFIT_PER_ENTRY = 0.7
# With more nonzeros than this, an answer is judged as a dense one.
_MOST_SPARSE = 64


class Verdict(NamedTuple):
    """`plausible` answers become solutions if found twice; `decisive` ones need no second look."""

    status: Array
    plausible: Array
    decisive: Array


def judge(model: Model, x: Signal, noise: Array | None, unsolved: Array, unique: bool) -> Verdict:
    """The status of `x`, or `unsolved` if nothing speaks for it.

    `noise` is in the user's units. With `unique`, even an exact fit must have fewer unknowns than
    the data have independent values.
    """
    dtype = model.scale.dtype
    weights = jnp.sum(model._weights, 0)
    amplitude, intensity = (
        jnp.sum(model._weights * model._amplitudes**n, 0) / nonzero(weights) for n in (1, 2)
    )
    # For a real signal, half the difference of I[j] and I[-j] is noise, and as large as the
    # noise in their mean.
    paired = jnp.where(jnp.min(model._weights, 0) > 0, weights, 0)
    half_gap = (model._amplitudes[0] - model._amplitudes[-1]) / 2
    asymmetry = 2 * half_gap * amplitude
    _, (brightness, misfit, amplitude_misfit) = _means(
        weights,
        intensity,
        (x.spectrum.power - intensity) ** 2,
        (root(x.spectrum.power) - amplitude) ** 2,
    )
    pairs, (gap, second, fourth) = _means(paired, half_gap**2, asymmetry**2, asymmetry**4)

    nonzeros = count(x.box != 0, dtype)
    unknowns = nonzeros * (1 if model.real else 2)
    values = jnp.sum(jnp.max(model._weights, 0))
    freedom = jnp.maximum(values - unknowns, 1)
    misfit *= values / freedom
    asymmetric = gap > (ROUNDING / 4) ** 2
    if noise is None:
        known, variance = asymmetric, second
        # Noise that grows with the intensity is in effect sampled by fewer entries.
        evenness = jnp.minimum(1, 3 * variance**2 / nonzero(fourth))
        error = (2 / freedom + 4 / nonzero(pairs)) / nonzero(evenness)
    else:
        known, error = jnp.asarray(True), 2 / freedom
        variance = rescaled(noise, 1 / model.scale, 2) ** 2 * jnp.where(asymmetric, 0.5, 1)
    excess = jnp.clip(jnp.exp(_TOLERATED_ERRORS * jnp.sqrt(error)), _LEAST_EXCESS, _MOST_EXCESS)
    within_noise = known & (misfit <= excess * variance)
    # The brightest entries decide that test, so the faint ones get a say too.
    within_noise &= ~asymmetric | (amplitude_misfit <= 3 * excess * gap)
    if len(model.shape) > 1:
        # Image solvers fit amplitudes, which leaves the few bright intensities far from even noise.
        expected = gap
        if noise is not None:
            deviation = rescaled(noise, 1 / model.scale, 2)
            scatter = _amplitude_error(x.spectrum.power, deviation, jnp.where(asymmetric, 2, 1))
            (expected,) = _means(weights, scatter)[1]
        fits_amplitudes = amplitude_misfit * values / freedom <= _LEAST_EXCESS * expected
        within_noise |= known & fits_amplitudes & (nonzeros > _MOST_SPARSE)

    # In 1-D the autocorrelation has only as many lags as the signal spans.
    if len(model.shape) == 1:
        used = x.box != 0
        span = (len(used) - jnp.argmax(used[::-1]) - jnp.argmax(used)).astype(dtype)
        values = jnp.minimum(values, span * (1 if model.real else 2))
    size = jnp.asarray(math.prod(model.shape), dtype)
    size = size if model.mask is None else count(model.mask, dtype)
    empty = size - nonzeros
    positions = xlogy(size, size) - xlogy(nonzeros, nonzeros) - xlogy(empty, empty)
    chance, floor = brightness**2, jnp.where(within_noise, variance, 0) + ROUNDING**2
    gain = (values - unknowns) / 2 * jnp.log(chance / jnp.maximum(misfit, floor))
    evidence = jnp.where(values > unknowns, (gain - positions) / nonzero(unknowns), 0)
    blurred = misfit * nonzeros > _MOST_MISFIT_PER_ENTRY * chance * jnp.sqrt(freedom / 48)
    evidence = jnp.where(blurred & (2 * nonzeros < size) & (nonzeros <= _MOST_SPARSE), 0, evidence)
    convincing = evidence > _CONVINCING

    exact = model.residual(x) <= ROUNDING
    determined = (values > unknowns) | (nonzeros <= 2) | (not unique)
    status = jnp.where(convincing & ~known, Status.UNVERIFIED, unsolved)
    status = jnp.where(within_noise, jnp.where(convincing, Status.SOLVED, Status.AMBIGUOUS), status)
    status = jnp.where(exact, jnp.where(determined, Status.SOLVED, Status.AMBIGUOUS), status)
    solved = status == Status.SOLVED
    plausible = solved | (within_noise & ~exact & (evidence > _PLAUSIBLE))
    return Verdict(status.astype(jnp.int32), plausible, solved & (exact | (evidence > _DECISIVE)))


def _amplitude_error(intensity: Array, deviation: Array, readings: Array) -> Array:
    """The mean squared error of an amplitude averaged over readings with noise on the intensity."""
    nodes, shares = np.polynomial.hermite_e.hermegauss(6)
    shares = (shares / shares.sum()).tolist()
    errors = [
        root(jnp.maximum(intensity + node * deviation, 0)) - root(intensity)
        for node in nodes.tolist()
    ]
    bias, square = (
        sum(share * error**n for share, error in zip(shares, errors, strict=True)) for n in (1, 2)
    )
    return bias**2 + (square - bias**2) / readings.astype(intensity.dtype)


def _means(weights: Array, *terms: Array) -> tuple[Array, Array]:
    """The total weight and the weighted mean of each term, in one reduction."""
    sums = (
        jnp.stack([weights, *(weights * term for term in terms)]).reshape(len(terms) + 1, -1).sum(1)
    )
    return sums[0], sums[1:] / nonzero(sums[0])

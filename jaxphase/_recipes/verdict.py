"""Decide, from the data alone, whether a signal is the answer."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import xlogy

from jaxphase._core.arrays import count, nonzero, pad_to, power, root
from jaxphase._core.status import Status
from jaxphase._engine.plan import Claim
from jaxphase._model import Model, Signal
from jaxphase._noise import Gaussian
from jaxphase._problems.problem import Problem

# Residuals up to here are rounding: that of single precision, or of six printed digits.
ROUNDING = 2e-5
# How many standard errors the misfit's variance may exceed the noise's by, and limits on that.
_TOLERATED_ERRORS = 2.8
_LEAST_EXCESS, _MOST_EXCESS = 1.25, 3.0
# Beside the typical variance, that of the most exact reading that counts in full.
_MOST_EXACT = 0.3
# An image this near its noise is believed once another run finds it too.
_CONFIRMABLE_EXCESS = 2.0
# What a fit within the noise must gain over chance for each unknown, in nats, beyond naming its
# position. Wrong signals reach the first, rarely the second, and almost never the third.
_PLAUSIBLE, _CONVINCING, _DECISIVE = 0.5, 1.6, 2.5
# One wrong entry in K adds about 1 / K to the relative misfit, which must stand out from the noise.
_MOST_MISFIT_PER_ENTRY = 0.7
# With more nonzeros than this, and no stated sparsity, an answer is judged as a dense one.
_MOST_SPARSE = 64
# Solutions to find where the support looks like a convolution, or much of the band is lost.
_FINDS_IF_STRUCTURED, _FINDS_IF_NARROW = 24, 5
# The distance within which two answers are one: exact, noisy and sparse, noisy and dense.
_EXACT_REACH, _SPARSE_REACH, _DENSE_REACH = 0.015, 0.2, 0.17


class _Fit(NamedTuple):
    """How a fit stands to the noise."""

    within: Array
    # Within reach of the noise, for an image that is found twice.
    near: Array
    known: Array
    # The squared error of the intensities, and their noise, over what chance would give.
    misfit: Array
    floor: Array
    deviance: Array
    # How many of the independent values are not drowned in noise.
    values: Array


def judge(
    problem: Problem,
    model: Model,
    x: Signal,
    unsolved: Array,
    each: int,
    counted: bool,
    searching: bool,
) -> tuple[Array, Claim]:
    """The status of `x`, or `unsolved` if nothing speaks for it, and what it still needs.

    A nonzero has `each` unknowns. If `counted`, no prior narrows the choice, so the unknowns must
    be fewer than the data's independent values. Only if `searching` can other attempts confirm or
    rival an answer.
    """
    dtype, sizes = model.scale.dtype, power(x.box)
    is_fourier = model.transform.is_fourier
    independent = jnp.minimum(jnp.max(model.weights, 0), 1)
    measured = jnp.sum(independent)
    used = sizes > (0 if model.sparsity else 1e-8 * jnp.max(sizes))
    nonzeros = count(used, dtype)
    size = jnp.asarray(math.prod(model.shape), dtype)
    size = size if model.mask is None else count(model.mask, dtype)
    dense = (nonzeros > _MOST_SPARSE) | (2 * nonzeros >= size) & (not is_fourier or x.box.ndim > 1)
    dense &= model.sparsity is None or (model.sparsity > _MOST_SPARSE and x.box.ndim > 1)
    unknowns = nonzeros * each
    freedom = jnp.maximum(measured - unknowns, 1)
    fit = _fit(problem, model, x, independent, freedom, dense)

    values = fit.values
    if is_fourier and len(model.shape) == 1 and each == (1 if model.real else 2):
        # In 1-D the autocorrelation has only as many lags as the signal spans.
        span = (len(used) - jnp.argmax(used[::-1]) - jnp.argmax(used)).astype(dtype)
        values = jnp.minimum(values, span * (1 if model.real else 2))
    empty = size - nonzeros
    positions = xlogy(size, size) - xlogy(nonzeros, nonzeros) - xlogy(empty, empty)
    floor = jnp.where(fit.within, fit.floor, 0) + ROUNDING**2
    gain = (values - unknowns) / -2 * jnp.log(jnp.maximum(fit.misfit, floor))
    evidence = jnp.where(values > unknowns, (gain - positions) / nonzero(unknowns), 0)
    blurred = fit.misfit * nonzeros > _MOST_MISFIT_PER_ENTRY * jnp.sqrt(freedom / 48)
    evidence = jnp.where(blurred & (2 * nonzeros < size) & ~dense, 0, evidence)
    convincing = evidence > _CONVINCING

    residual = model.residual(x)
    exact = residual <= ROUNDING
    determined = (values > unknowns) | (nonzeros <= 2 * is_fourier) | (not counted)
    status = jnp.where(convincing & ~fit.known, Status.UNVERIFIED, unsolved)
    status = jnp.where(fit.within, jnp.where(convincing, Status.SOLVED, Status.AMBIGUOUS), status)
    status = jnp.where(exact, jnp.where(determined, Status.SOLVED, Status.AMBIGUOUS), status)
    if counted and model.sparsity is None:
        status = jnp.where(
            measured <= unknowns, jnp.where(determined, status, Status.AMBIGUOUS), status
        )
    solved = status == Status.SOLVED
    hopeful = jnp.where(dense, fit.near & (values > unknowns), fit.within & (evidence > _PLAUSIBLE))

    finds = jnp.where(solved & (exact | (evidence > _DECISIVE) & ~dense), 1, 2)
    unique = jnp.asarray(True)
    if searching and model.sparsity and is_fourier:
        # Faint echoes change the magnitudes so little that a fit with them can pass for exact.
        finds = jnp.where(exact & (residual > ROUNDING / 5), 2, finds)
        narrow = ~exact & (fit.values < 0.7 * model.size / len(model.weights))
        finds = jnp.where(narrow, _FINDS_IF_NARROW, finds)
        finds = jnp.where(_looks_convolved(used, nonzeros) & ~dense, _FINDS_IF_STRUCTURED, finds)
        unique = ~_is_evenly_spaced(sizes, nonzeros) if sizes.ndim == 1 else unique
        finds = jnp.where(unique, finds, _FINDS_IF_STRUCTURED)
    price = 2 * jnp.log(size) + 2
    cost = jnp.where(exact, residual, fit.deviance) + price * nonzeros
    return status.astype(jnp.int32), Claim(
        solved | (hopeful & ~exact),
        finds.astype(jnp.int32),
        jnp.where(exact, _EXACT_REACH, jnp.where(dense, _DENSE_REACH, _SPARSE_REACH)).astype(dtype),
        jnp.where(dense, jnp.inf, cost),
        unique,
    )


def _fit(
    problem: Problem, model: Model, x: Signal, independent: Array, freedom: Array, dense: Array
) -> _Fit:
    noise, fitted, measured = model.noise, x.spectrum.power, jnp.sum(independent)
    no = jnp.asarray(False)
    if noise is None:
        weights = independent if model.emphasis is None else independent * model.emphasis[0]
        intensity = model.amplitude**2
        brightness, misfit = _means(weights, intensity, (fitted - intensity) ** 2)
        misfit *= measured / freedom / nonzero(brightness**2)
        return _Fit(no, no, no, misfit, misfit * 0, misfit * 0, measured)

    # Symmetrised data repeat one reading, so merging the two halves no variance.
    gaps = jnp.min(model.weights, 0) * (model.amplitudes[0] - model.amplitudes[-1]) ** 2
    repeats = jnp.where(jnp.sum(gaps) > measured * ROUNDING**2 / 4, 1.0, len(model.weights))
    repeats = repeats.astype(fitted.dtype)
    variance = noise.variance(fitted) * repeats
    # No fit follows the few readings that are far more exact than the rest, so those count less.
    followed = jnp.minimum(noise.amplitude_variance() / (_MOST_EXACT * noise.typical_variance()), 1)
    (deviance,) = _means(independent * followed, noise.deviance(fitted) / repeats) * measured
    uncertainty = jnp.zeros_like(deviance)
    if problem.estimate is not None:
        uncertainty = problem.estimate.uncertainty
    known = jnp.isfinite(uncertainty)
    error = jnp.sqrt(2 / freedom + jnp.where(known, uncertainty, 0))
    excess = jnp.clip(jnp.exp(_TOLERATED_ERRORS * error), _LEAST_EXCESS, _MOST_EXCESS)

    # A bin counts as far as its noise leaves the speckle visible.
    useful = independent / (1 + noise.variance(jnp.ones_like(fitted)) ** 2)
    brightness, misfit, floor = _means(
        useful, noise.intensity, (fitted - noise.intensity) ** 2, variance
    )
    chance = nonzero(brightness**2)
    ratio = deviance / freedom
    if model.sparsity is None or model.sparsity > _MOST_SPARSE:
        # Image solvers fit amplitudes, which leaves the bright intensities far from their noise.
        scatter = _amplitude_ratio(noise, fitted, variance, independent)
        # Nor do they take out all of the noise that their unknowns could.
        ratio = jnp.where(dense, jnp.minimum(scatter * jnp.sqrt(measured / freedom), ratio), ratio)
    values = jnp.where(dense, measured, jnp.minimum(measured, 1.02 * jnp.sum(useful)))
    near = ratio <= jnp.where(known, _CONFIRMABLE_EXCESS, excess)
    misfit *= measured / freedom
    return _Fit(ratio <= excess, near, known, misfit / chance, floor / chance, deviance, values)


def _amplitude_ratio(noise: Gaussian, fitted: Array, variance: Array, weights: Array) -> Array:
    """The squared error of the amplitudes, over what the noise on the intensities would give."""
    nodes, shares = np.polynomial.hermite_e.hermegauss(6)
    deviation, amplitude = jnp.sqrt(variance), root(fitted)
    expected = jnp.zeros_like(fitted)
    for node, share in zip(nodes.tolist(), (shares / shares.sum()).tolist(), strict=True):
        expected += share * (root(fitted + node * deviation) - amplitude) ** 2
    weights = weights * noise.trust(4 * noise.typical_variance())
    found, wanted = _means(weights, (amplitude - root(noise.intensity)) ** 2, expected)
    return found / jnp.maximum(wanted, 1e-30)


def _looks_convolved(used: Array, nonzeros: Array) -> Array:
    """Whether every entry has a partner at one and the same lag, as chance would not arrange.

    Echoes and evenly spaced pulses do. Reversing one factor of a convolution keeps its magnitudes.
    """
    axes, shape = tuple(range(used.ndim)), tuple(2 * n for n in used.shape)
    used = pad_to(used, shape)
    pairs = jnp.fft.irfftn(power(jnp.fft.rfftn(used.astype(nonzeros.dtype))), shape).ravel()
    lag = jnp.stack(jnp.unravel_index(jnp.argmax(pairs[1:]) + 1, shape))
    partnered = jnp.roll(used, lag, axes) | jnp.roll(used, -lag, axes)
    by_chance = (1 - (1 - jnp.minimum(nonzeros * 2**used.ndim / used.size, 1)) ** 2) ** nonzeros
    return jnp.all(partnered | ~used) & (nonzeros > 2) & (by_chance < 0.002)


def _is_evenly_spaced(sizes: Array, nonzeros: Array) -> Array:
    """Whether the entries fill a lattice, on which they are a dense signal with many solutions.

    A symmetric one is let through, since it may have no other.
    """
    at, used = jnp.arange(len(sizes), dtype=sizes.dtype), sizes > 0
    first, last = jnp.min(jnp.where(used, at, jnp.inf)), jnp.max(jnp.where(used, at, 0))
    places = (at - first) * (nonzeros - 1) / nonzero(last - first)
    on_lattice = jnp.all(~used | (jnp.abs(places - jnp.rint(places)) < 1e-4))
    leans = jnp.abs(jnp.sum(sizes * (2 * at - first - last))) > 1e-2 * jnp.sum(sizes)
    return on_lattice & leans & (nonzeros > 2)


def _means(weights: Array, *terms: Array) -> Array:
    """The weighted mean of each term, in one reduction."""
    sums = (
        jnp.stack([weights, *(weights * term for term in terms)]).reshape(len(terms) + 1, -1).sum(1)
    )
    return sums[1:] / nonzero(sums[0])

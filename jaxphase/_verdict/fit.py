"""How a fit stands to the noise, and to chance."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxphase._problem.model import Model, Signal
from jaxphase._problem.noise import Gaussian
from jaxphase._problem.problem import Problem
from jaxphase._util.arrays import nonzero, root
from jaxphase._verdict.rules import RULES

# Residuals up to here are rounding: that of single precision, or of six printed digits.
ROUNDING = 2e-5
# No amplitude is known more finely than this.
_FINEST = 1e-7
# Beside the typical variance, that of the most exact reading that counts in full.
_MOST_EXACT = 0.3
# With more nonzeros than this, and no stated sparsity, an answer is judged as a dense one.
MOST_SPARSE = 64


class Fit(NamedTuple):
    """How a fit stands to the noise."""

    within: Array
    # Within reach of the noise, for an image that is found twice.
    near: Array
    known: Array
    # The squared error of the intensities, and their noise, over what chance would give.
    misfit: Array
    floor: Array
    # The variance of the intensities, over that of speckle.
    contrast: Array
    deviance: Array
    # How many of the independent values are not drowned in noise.
    values: Array
    # That of each amplitude: by the noise, or by the misfit where that is larger.
    variance: Array


def fit_of(
    problem: Problem, model: Model, x: Signal, independent: Array, freedom: Array, dense: Array
) -> Fit:
    """How the signal `x` fits, with `freedom` of the `independent` values left over."""
    noise, fitted, measured = model.noise, x.spectrum.power, jnp.sum(independent)
    no = jnp.asarray(False)
    emphasis = 1 if model.emphasis is None else model.emphasis[0] + 1e-12
    (unexplained,) = _means(independent, emphasis * (root(fitted) - model.amplitude) ** 2)
    unexplained = (unexplained * measured / freedom + _FINEST**2) / emphasis + 0 * fitted
    if noise is None:
        weights = independent if model.emphasis is None else independent * model.emphasis[0]
        intensity = model.amplitude**2
        brightness, squares, misfit = _means(
            weights, intensity, intensity**2, (fitted - intensity) ** 2
        )
        misfit *= measured / freedom / nonzero(brightness**2)
        contrast = squares / nonzero(brightness**2) - 1
        return Fit(no, no, no, misfit, misfit * 0, contrast, misfit * 0, measured, unexplained)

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
    excess = jnp.clip(
        jnp.exp(RULES.tolerated_errors * error),
        RULES.least_tolerated_excess,
        RULES.most_tolerated_excess,
    )

    # A bin counts as far as its noise leaves the speckle visible.
    useful = independent / (1 + noise.variance(jnp.ones_like(fitted)) ** 2)
    brightness, squares, misfit, floor = _means(
        useful, noise.intensity, noise.intensity**2, (fitted - noise.intensity) ** 2, variance
    )
    chance = nonzero(brightness**2)
    ratio = deviance / freedom
    if model.sparsity is None or model.sparsity > MOST_SPARSE:
        # Image solvers fit amplitudes, which leaves the bright intensities far from their noise.
        scatter = _amplitude_ratio(noise, fitted, variance, independent)
        # Nor do they take out all of the noise that their unknowns could.
        ratio = jnp.where(dense, jnp.minimum(scatter * jnp.sqrt(measured / freedom), ratio), ratio)
    values = jnp.where(dense, measured, jnp.minimum(measured, 1.02 * jnp.sum(useful)))
    near = ratio <= jnp.where(known, RULES.confirmable_excess, excess)
    misfit *= measured / freedom
    scatter = variance / (4 * fitted + 2 * jnp.sqrt(variance)) * jnp.maximum(ratio, 1)
    return Fit(
        ratio <= excess,
        near,
        known,
        misfit / chance,
        floor / chance,
        squares / chance - 1,
        deviance,
        values,
        jnp.where(known | (ratio <= excess), scatter + _FINEST**2, unexplained),
    )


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


def _means(weights: Array, *terms: Array) -> Array:
    """The weighted mean of each term, in one reduction."""
    sums = (
        jnp.stack([weights, *(weights * term for term in terms)]).reshape(len(terms) + 1, -1).sum(1)
    )
    return sums[1:] / nonzero(sums[0])

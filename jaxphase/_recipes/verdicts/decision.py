"""Decide, from the data alone, whether a signal is the answer: named tests, then one decision."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import xlogy

from jaxphase._core.arrays import count, nonzero, power
from jaxphase._core.status import Status
from jaxphase._engine.parts import Claim
from jaxphase._model import Model, Signal
from jaxphase._problems.problem import Problem
from jaxphase._recipes.verdicts import patterns
from jaxphase._recipes.verdicts.fit import MOST_SPARSE, ROUNDING, Fit, fit_of

# What a fit within the noise must gain over chance for each unknown, in nats, beyond naming its
# position. Wrong signals reach the first, rarely the second, and almost never the third.
_PLAUSIBLE, _CONVINCING, _DECISIVE = 0.5, 1.6, 2.5
# One wrong entry in K adds about 1 / K to the relative misfit, which must stand out from the noise.
_MOST_MISFIT_PER_ENTRY = 0.7
# Solutions to find where the support looks like a convolution, or much of the band is lost.
_FINDS_IF_STRUCTURED, _FINDS_IF_NARROW = 24, 5
# The distance within which two answers are one: exact, noisy and sparse, noisy and dense.
_EXACT_REACH, _SPARSE_REACH, _DENSE_REACH = 0.015, 0.2, 0.17
# With more unknowns than values, a residual under this shows only that anything can be fitted.
CLOSE = 0.02
_CHANCE_ZEROS = 1.1


class _Counts(NamedTuple):
    """What an answer spends, and what the data offer."""

    used: Array
    nonzeros: Array
    unknowns: Array
    places: Array
    measured: Array
    dense: Array

    @property
    def freedom(self) -> Array:
        return jnp.maximum(self.measured - self.unknowns, 1)


def _counted(model: Model, x: Array, each: int, independent: Array) -> _Counts:
    dtype, sizes = model.scale.dtype, power(x)
    used = sizes > (0 if model.sparsity else 1e-8 * jnp.max(sizes))
    nonzeros = count(used, dtype)
    places = jnp.asarray(math.prod(model.shape), dtype)
    places = places if model.mask is None else count(model.mask, dtype)
    is_full = (2 * nonzeros >= places) & (not model.transform.is_fourier or x.ndim > 1)
    may_be_dense = model.sparsity is None or (model.sparsity > MOST_SPARSE and x.ndim > 1)
    dense = ((nonzeros > MOST_SPARSE) | is_full) & may_be_dense
    return _Counts(used, nonzeros, nonzeros * each, places, jnp.sum(independent), dense)


def _values(model: Model, counts: _Counts, fit: Fit, each: int) -> Array:
    """How many numbers the answer had to get right."""
    used, per_sample = counts.used, 1 if model.real else 2
    if not (model.transform.is_fourier and used.ndim == 1 and each == per_sample):
        return fit.values
    # In 1-D the autocorrelation has only as many lags as the signal spans.
    span = (len(used) - jnp.argmax(used[::-1]) - jnp.argmax(used)).astype(fit.values.dtype)
    return jnp.minimum(fit.values, span * per_sample)


def _evidence(counts: _Counts, fit: Fit, values: Array) -> Array:
    """What the fit gains over chance, in nats for each unknown, beyond naming their positions."""
    _, nonzeros, unknowns, places, _, dense = counts
    empty = places - nonzeros
    positions = xlogy(places, places) - xlogy(nonzeros, nonzeros) - xlogy(empty, empty)
    floor = jnp.where(fit.within, fit.floor, 0) + ROUNDING**2
    # Data with less contrast than speckle are half explained by any one strong entry.
    chance = jnp.where((nonzeros > 2) & ~dense, jnp.clip(fit.contrast / 0.7, 1e-3, 1), 1)
    gain = (values - unknowns) / -2 * jnp.log(jnp.maximum(fit.misfit, floor) / chance)
    blurred = fit.misfit * nonzeros > _MOST_MISFIT_PER_ENTRY * jnp.sqrt(counts.freedom / 48)
    is_void = (values <= unknowns) | (blurred & (2 * nonzeros < places) & ~dense)
    return jnp.where(is_void, 0, (gain - positions) / nonzero(unknowns))


def decide(
    problem: Problem,
    model: Model,
    x: Signal,
    unsolved: Array,
    each: int,
    has_prior: bool,
    searching: bool,
) -> tuple[Array, Claim]:
    """The status of `x`, or `unsolved` if nothing speaks for it, and what it still needs.

    A nonzero has `each` unknowns. Unless a prior narrows the choice, they must be fewer than the
    data's independent values. Only if `searching` can other attempts confirm or rival an answer.
    """
    is_fourier, independent = model.transform.is_fourier, jnp.minimum(jnp.max(model.weights, 0), 1)
    counts = _counted(model, x.box, each, independent)
    nonzeros, unknowns, dense = counts.nonzeros, counts.unknowns, counts.dense
    fit = fit_of(problem, model, x, independent, counts.freedom, dense)
    values, residual = _values(model, counts, fit, each), model.residual(x)
    evidence = _evidence(counts, fit, values)

    exact, convincing = residual <= ROUNDING, evidence > _CONVINCING
    # Of the countless exact fits of dense 1-D data, some have a few zeros by chance.
    margin = _CHANCE_ZEROS if is_fourier and x.box.ndim == 1 and model.sparsity is None else 1
    determined = (values > margin * unknowns) | (nonzeros <= 2 * is_fourier) | has_prior
    too_free = ~determined & (counts.measured <= unknowns) & (model.sparsity is None)
    status = _first_that_holds(
        (exact & determined, Status.SOLVED),
        (exact | (too_free & (fit.within | (residual < CLOSE))), Status.AMBIGUOUS),
        (fit.within & convincing, Status.SOLVED),
        (fit.within, Status.AMBIGUOUS),
        (convincing & ~fit.known, Status.UNVERIFIED),
        otherwise=unsolved,
    )
    solved = status == Status.SOLVED
    hopeful = jnp.where(dense, fit.near & (values > unknowns), fit.within & (evidence > _PLAUSIBLE))

    structured = narrow = faint = repeats = jnp.asarray(False)
    if searching and model.sparsity and is_fourier:
        # Faint echoes change the magnitudes so little that a fit with them can pass for exact.
        faint = exact & (residual > ROUNDING / 5)
        narrow = ~exact & (fit.values < 0.7 * model.size / len(model.weights))
        structured = patterns.looks_convolved(counts.used, nonzeros) & ~dense
        repeats = exact & patterns.cancels_itself(x.box)
        if x.box.ndim == 1:
            repeats |= patterns.is_evenly_spaced(power(x.box), nonzeros)
    finds = _first_that_holds(
        (repeats | structured, _FINDS_IF_STRUCTURED),
        (narrow, _FINDS_IF_NARROW),
        (solved & ~faint & (exact | (evidence > _DECISIVE) & ~dense), 1),
        otherwise=2,
    )
    reach = jnp.where(exact, _EXACT_REACH, jnp.where(dense, _DENSE_REACH, _SPARSE_REACH))
    cost = jnp.where(exact, residual, fit.deviance) + (2 * jnp.log(counts.places) + 2) * nonzeros
    plausible, cost = solved | (hopeful & ~exact), jnp.where(dense, jnp.inf, cost)
    return status, Claim(plausible, finds, reach.astype(cost.dtype), cost, ~repeats)


def _first_that_holds(*cases: tuple[Array, int], otherwise: Array | int) -> Array:
    chosen = jnp.asarray(otherwise, jnp.int32)
    for holds, value in reversed(cases):
        chosen = jnp.where(holds, jnp.int32(value), chosen)
    return chosen

"""Whether a fit could be a coincidence, judged by counting and from the answer's own pattern.

Fourier magnitudes say no more than the signal's autocorrelation does. So they can determine an
answer only if that holds more information than the answer itself. Entries that are crowded, lie
on a lattice or cancel each other give few lags, whatever support and sparsity the user allowed.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import xlogy

from jaxphase._backend.dft import Transform
from jaxphase._backend.dft.base import fftn
from jaxphase._problem.coefficients import OfCoefficients
from jaxphase._problem.frequencies import lags_of
from jaxphase._problem.model import Model, Signal
from jaxphase._util.arrays import count, inner, nonzero, pad_to, power
from jaxphase._verdict.echoes import lag_lengths
from jaxphase._verdict.fit import MOST_SPARSE, ROUNDING, Fit
from jaxphase._verdict.rules import RULES
from jaxphase.operators._base import probe
from jaxphase.priors import Prior

# The misfit below which an image's entries and lags are not counted.
_HAZE = 1e-3
# The lags, in samples, that make up the smooth envelope of a spectrum.
_ENVELOPE_LAGS = 3.0


class Counts(NamedTuple):
    """What an answer spends, and what the data offer."""

    used: Array
    nonzeros: Array
    unknowns: Array
    # The samples that the support allows, and the independent values among the data.
    places: Array
    measured: Array
    # Whether the answer is an image, and not a few entries.
    dense: Array

    @property
    def freedom(self) -> Array:
        return jnp.maximum(self.measured - self.unknowns, 1)


def counted(
    model: Model, x: Array, coordinates: int, constraint: Prior | None, independent: Array
) -> Counts:
    """For the box `x`, whose entries have this many free `coordinates` besides their values."""
    dtype, sizes = model.scale.dtype, power(x)
    used = sizes > (0 if model.sparsity else 1e-8 * jnp.max(sizes))
    nonzeros = count(used, dtype)
    unknowns = nonzeros * (coordinates + (1 if model.real else 2))
    if constraint is not None:
        # A projection keeps the share of a random move that is its rank's share.
        move = jnp.where(used, probe(x.shape, x.dtype), 0)
        unknowns *= inner(move, constraint.allowed_move(x, move)) / nonzero(inner(move, move))
    places = jnp.asarray(math.prod(model.shape), dtype)
    places = places if model.mask is None else count(model.mask, dtype)
    is_full = (2 * nonzeros >= places) & (not model.transform.is_fourier or x.ndim > 1)
    may_be_dense = model.sparsity is None or (model.sparsity > MOST_SPARSE and x.ndim > 1)
    dense = ((nonzeros > MOST_SPARSE) | is_full) & may_be_dense
    return Counts(used, nonzeros, unknowns, places, jnp.sum(independent), dense)


def _resolved_misfit(fit: Fit) -> Array:
    """The misfit, or the noise if it is larger: nothing is learned from fitting noise."""
    return jnp.maximum(fit.misfit, jnp.where(fit.within, fit.floor, 0) + ROUNDING**2)


def over_chance(counts: Counts, fit: Fit) -> Array:
    """What the fit gains over chance, in nats for each unknown, beyond naming their positions."""
    _, nonzeros, unknowns, places, _, dense = counts
    empty = places - nonzeros
    positions = xlogy(places, places) - xlogy(nonzeros, nonzeros) - xlogy(empty, empty)
    # Data with less contrast than speckle are half explained by any one strong entry.
    chance = jnp.where((nonzeros > 2) & ~dense, jnp.clip(fit.contrast / 0.7, 1e-3, 1), 1)
    gain = (fit.values - unknowns) / -2 * jnp.log(_resolved_misfit(fit) / chance)
    blurred = fit.misfit * nonzeros > RULES.most_misfit_per_entry * jnp.sqrt(counts.freedom / 48)
    is_void = (fit.values <= unknowns) | (blurred & (2 * nonzeros < places) & ~dense)
    return jnp.where(is_void, 0, (gain - positions) / nonzero(unknowns))


class Pattern(NamedTuple):
    """What an answer's own pattern says of other signals with its magnitudes."""

    # Whether the autocorrelation holds enough to single the answer out.
    suffices: Array
    # Whether it does so narrowly, so that a search should look further.
    is_thin: Array


def pattern_of(model: Model, x: Signal, counts: Counts, fit: Fit, coordinates: int) -> Pattern:
    """Only the DFT has lags. Any other operator is judged by its counts and its Jacobian."""
    transform, signal, no = model.transform, x.box, jnp.asarray(False)
    if isinstance(model.transform, OfCoefficients):
        transform, signal = model.transform.inner, model.transform.signal(signal)
    if not isinstance(transform, Transform):
        return Pattern(~no, no)

    intensity = power(fftn(pad_to(signal, transform.grid)))
    autocorrelation = jnp.fft.ifftn(intensity)
    lengths = lag_lengths(transform.grid).astype(intensity.dtype)
    lags = jnp.where(lengths > 0, power(autocorrelation), 0)
    misfit = _resolved_misfit(fit) * nonzero(jnp.mean(intensity)) ** 2
    window = np.exp(-((lengths / _ENVELOPE_LAGS) ** 2) / 2).astype(autocorrelation.dtype)
    envelope = transform.arrange(jnp.abs(jnp.fft.fftn(autocorrelation * window)))
    clarity = _clarity(model, envelope, misfit)
    band = jnp.sum(model.weight * clarity) / model.size

    sizes = power(x.box)
    # The numbers that each lag holds: spikes between the samples show in its position too.
    parts = coordinates + (1 if model.real else 2)
    share = counts.unknowns / nonzero(counts.nonzeros)

    # In nats. Lag 0 fixes the largest entry, and each other lag stands twice.
    variance = misfit / model.size
    held = parts / 4 * jnp.sum(jnp.log1p(lags / variance))
    if model.kept is None:
        held *= band
    else:
        # Where a part of the band is lost, each lag spreads over its neighbours.
        spread = power(lags_of(transform, clarity * x.spectrum.power))
        held = jnp.minimum(held, band * parts / 4 * jnp.sum(jnp.log1p(spread / variance)))
    spent = jnp.sum(jnp.log1p(sizes / variance)) - jnp.log1p(jnp.max(sizes) / variance)
    surplus = held - share / 2 * spent

    # A faint haze around an image changes its magnitudes so little that it must not count.
    is_image = counts.dense & (signal.ndim > 1)
    faintest = 4 * jnp.maximum(misfit, jnp.where(is_image, _HAZE, 0)) / model.size

    def visible(squares: Array) -> Array:
        return jnp.sum(squares / (squares + faintest))

    entries, samples, distinct = visible(sizes), visible(power(signal)), visible(lags) / 2
    crowding = jnp.clip(1 - (distinct + 0.5) / jnp.maximum(samples * (samples - 1) / 2, 0.5), 0, 1)
    (few, many), (most, least) = RULES.lags_per_entry, RULES.surplus_per_unknown
    shortage = jnp.clip((many - distinct / nonzero(entries)) / (many - few), 0, 1)
    needed = (
        crowding * (RULES.least_surplus + (least + (most - least) * shortage) * share * entries) - 1
    )
    suffices = jnp.where(is_image, parts * distinct > share * entries, surplus > needed)
    is_thin = surplus < needed + RULES.thin_surplus * crowding
    is_thin |= (distinct < RULES.fewest_lags) & (shortage > 0) & (crowding > 0.3)
    return Pattern(suffices | (counts.nonzeros <= 1), is_thin & ~is_image)


def _clarity(model: Model, envelope: Array, misfit: Array) -> Array:
    """For each frequency, the share of a typical one's information that its noise leaves."""
    if model.noise is not None:
        variance = jnp.maximum(model.noise.variance(envelope), misfit)
    else:
        variance = misfit if model.emphasis is None else misfit / (model.emphasis[0] + 1e-12)
    clarity = jnp.log1p(envelope**2 / variance) / jnp.log1p(1 / misfit)
    return jnp.where(model.weight > 0, jnp.minimum(clarity, 1.2), 0)

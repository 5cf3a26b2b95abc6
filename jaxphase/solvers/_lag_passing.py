"""Message passing on the autocorrelation, for a long sparse signal in half of its grid.

The longest lags join only the signal's two ends, so each is a sum of very few products. In the
spectrum that knowledge is spread thin. Here every lag has a variance of its own: the ends settle
first, and each stretch that is known makes the next a linear problem, until the two fronts meet.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxphase._problem.frequencies import autocorrelation, mean
from jaxphase._problem.model import Model, Signal
from jaxphase._util.numerics import random_bits
from jaxphase.solvers._base import Solver

# All is in units of the rms entry. The constants were evolved on 80 entries in 512 samples.
_DAMPING, _PRECISION_DAMPING = 0.38, 0.18
# A lag's variance is inflated, as its terms are too few for a Gaussian, and has a floor. A share
# of its own squared error is added, so that one wrong entry does not spoil its neighbours.
_INFLATIONS, _FLOOR, _ROBUSTNESS = (1.7, 2.9), 0.01, 0.02
# How much of its own last message an entry takes out, and how much of its own value it forgets.
_REACTION, _FORGETTING = 1.2, 0.02
# The mean and the variance of an entry's modulus: for entries of like size, and of any size.
_LAWS = (1.05, 0.015), (0.0, 0.8)
_FIRST_NORM = 0.08
# The last lag is the last one above rounding, and above this many deviations of the noise.
_ROUNDING, _SIGNIFICANT = 1e-5, 5.0


class _Fixed(NamedTuple):
    lags: Array
    floor: Array
    # 1 for the lags that join two places of the signal.
    used: Array
    log_odds: Array
    level: Array
    spread: Array
    inflation: Array


class LagPassingState(NamedTuple):
    fixed: _Fixed
    x: Array
    variance: Array
    slow_x: Array
    # For each lag, its error over its variance, and the reciprocal of that variance.
    pull: Array
    precision: Array


class LagPassing(Solver):
    """For real 1-D signals, with all magnitudes measured. It follows Parker and Schniter's (2016)
    passing for bilinear models. A restart draws its law of entries, and how bold it is.
    """

    def init(self, model: Model, start: Signal, key: Array) -> LagPassingState:
        dtype, count, n = model.scale.dtype, model.entries, model.size
        lags, noise = autocorrelation(model) * count, jnp.zeros_like(count)
        if model.noise is not None:
            noise = mean(model.weight, model.noise.variance(model.noise.intensity)) * count**2 / n
        lag = np.minimum(np.arange(n), n - np.arange(n)).astype(np.int32)
        shown = jnp.abs(lags) > _ROUNDING * count + _SIGNIFICANT * jnp.sqrt(noise)
        last = jnp.max(jnp.where(shown & (lag < model.shape[0]), lag, 0))
        # The signal is shifted so that it begins at the first sample.
        place = jnp.arange(model.shape[0], dtype=jnp.int32)
        inside, is_end = place <= last, (place == 0) | (place == last)
        share = jnp.minimum(count / (last + 1).astype(dtype), 0.9)
        log_odds = jnp.where(is_end, 30, jnp.where(inside, jnp.log(share / (1 - share)), -jnp.inf))

        law, boldness = (random_bits(key, 2) >> 8).astype(dtype) / 2**24
        level, spread = jnp.asarray(_LAWS, dtype)[(law * len(_LAWS)).astype(jnp.int32)]
        inflation = _INFLATIONS[0] + (_INFLATIONS[1] - _INFLATIONS[0]) * boldness
        used = jnp.asarray((lag > 0) & (lag <= last), dtype)
        fixed = _Fixed(lags, _FLOOR + noise, used, log_odds, level, spread, inflation)

        x = jnp.where(inside, start.box * (_FIRST_NORM * jnp.sqrt(count)), 0)
        end = jnp.sqrt(jnp.abs(lags[last]))
        x = x.at[0].set(end).at[last].set(end * jnp.sign(lags[last]))
        variance = jnp.where(is_end, 0.05, jnp.where(inside, share, 0))
        spectrum = jnp.fft.rfft(variance + x * x, n)
        precision = used / (jnp.abs(jnp.fft.irfft(spectrum * spectrum.conj(), n)) + 0.1)
        return LagPassingState(fixed, x, variance, x, jnp.zeros_like(lags), precision)

    def step(self, model: Model, state: LagPassingState, k: Array) -> LagPassingState:
        fixed, x, n = state.fixed, state.x, model.size
        values, squares, doubts = jnp.fft.rfft(jnp.stack([x, x * x, state.variance]), n)
        crossed = squares * doubts.conj()
        products = values * values.conj(), crossed + crossed.conj(), doubts * doubts.conj()
        of_means, of_one, of_both = jnp.fft.irfft(jnp.stack(products), n)
        of_one, of_both = jnp.maximum(of_one, 0), jnp.maximum(of_both, 0)
        error = fixed.lags - of_means + _REACTION * of_one * state.pull
        variance = (of_one + of_both) * fixed.inflation + fixed.floor + _ROBUSTNESS * error**2
        pull = state.pull + _DAMPING * (fixed.used * error / variance - state.pull)
        precision = state.precision + _PRECISION_DAMPING * (fixed.used / variance - state.precision)

        slow = state.slow_x + _DAMPING * (x - state.slow_x)
        spectra = jnp.fft.rfft(jnp.stack([precision, pull]))
        spectra *= jnp.fft.rfft(jnp.stack([slow * slow, slow]), n)
        sureness, field = jnp.fft.irfft(spectra, n)[:, : len(x)]
        sureness = jnp.maximum(sureness, 1e-3)
        field += slow * sureness * (1 - _FORGETTING)
        return LagPassingState(
            fixed, *_posterior(model, fixed, field, sureness), slow, pull, precision
        )

    def estimate(self, model: Model, state: LagPassingState, k: Array) -> Array:
        return state.x / jnp.sqrt(model.entries)


def _posterior(model: Model, fixed: _Fixed, field: Array, sureness: Array) -> tuple[Array, Array]:
    """The mean and the variance of entries whose log-likelihood is `field x - sureness x^2 / 2`."""
    signs = np.array([[1]] if model.nonnegative else [[1], [-1]], field.dtype)
    precision = sureness + 1 / fixed.spread
    means = (field[None] + signs * fixed.level / fixed.spread) / precision[None]
    prior = fixed.log_odds - jnp.log(precision * fixed.spread * len(signs) ** 2) / 2
    odds = prior[None] + (means**2 * precision[None] - fixed.level**2 / fixed.spread) / 2
    shares = jax.nn.softmax(jnp.pad(odds, ((0, 1), (0, 0))), 0)[:-1]
    x = jnp.sum(shares * means, 0)
    return x, jnp.maximum(jnp.sum(shares * (means**2 + 1 / precision[None]), 0) - x * x, 0)

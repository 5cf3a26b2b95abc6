"""From a rough train of spikes to the best one: a fit with swaps and pruning."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxphase._problem import trains
from jaxphase._problem.model import Model
from jaxphase._problem.problem import Problem
from jaxphase._problem.trains import Fitted, Train, signal_of
from jaxphase._search.parts import Refinement
from jaxphase._search.refinements.polish import bin_weights, polish, posed
from jaxphase._util.arrays import nonzero, power, select, take, times
from jaxphase._util.numerics import random_bits
from jaxphase._util.pytree import static
from jaxphase._verdict.fit import ROUNDING
from jaxphase.solvers import Solver
from jaxphase.solvers._peaks import even_weights

_FIT_STEPS, _SWAPS = 10, 10
# What an attempt's fits cost, in steps.
FITTING_COST = _FIT_STEPS * (_SWAPS + 4)
# Up to this many spikes, runs are short, and it is the fit that must search.
FEW = 6
_PLAIN_ATTEMPTS, _SNAPPED_ROUNDS = 8, 6


def _closed_up(train: Train, spike: Array) -> Train:
    """A spike and its nearest neighbour, moved together. A narrow band sees little but the
    moment of an opposite pair, so a fit hardly feels how far apart they are.
    """
    positions, amplitudes = train
    distances = jnp.sum((positions - positions[spike][None]) ** 2, 1).at[spike].set(jnp.inf)
    pair = jnp.stack([spike, jnp.argmin(distances).astype(spike.dtype)])
    middle, mean = jnp.mean(positions[pair], 0)[None], jnp.mean(amplitudes[pair])
    factor = jnp.clip(jnp.sqrt(jnp.min(distances)), 1, 4)
    closer = middle + (positions[pair] - middle) / factor
    stronger = mean + times(amplitudes[pair] - mean, factor)
    return Train(positions.at[pair].set(closer), amplitudes.at[pair].set(stronger))


def _shaken(train: Train, attempt: Array) -> Train:
    """Runs keep finding the same false fit, so later attempts move one or two spikes beside
    others, where a close pair would hide, and give them all one size.
    """
    count, ndim = train.positions.shape
    bits = random_bits(jax.random.key(attempt), 6 + 2 * ndim) >> 8
    positions, amplitudes = train.positions, trains.evened(train.amplitudes, 1.0)
    for draws in bits.astype(jnp.int32).reshape(2, -1):
        moved, host = draws[0] % count, draws[1] % count
        sign = (draws[2] % 2 * 2 - 1).astype(amplitudes.dtype)
        step = (draws[3:] % 2 * 2 - 1).astype(positions.dtype)
        positions = positions.at[moved].set(positions[host] + step)
        amplitudes = amplitudes.at[moved].set(amplitudes[host] * sign)
    return select(
        (attempt >= _PLAIN_ATTEMPTS) & (attempt % 4 > 2 * (count > FEW)),
        Train(positions, amplitudes),
        train,
    )


def _improved(model: Model, train: Train, attempt: Array, alike: bool) -> Fitted:
    """Fit; then move the least needed spike to where the data ask for one, again and again."""
    weights, count = even_weights(model), len(train.amplitudes)
    train = train if model.nonnegative else _shaken(train, attempt)
    enough = (ROUNDING / 4) ** 2 * jnp.sum(weights * model.weight * model.amplitude**2)

    def proposal(now: Fitted, turn: Array) -> Train:
        positions, amplitudes = now.train
        draw = (turn * 7 + attempt * 13) % count
        leaving = jnp.argsort(jnp.where(amplitudes == 0, -1, now.support))[
            (turn // 4 + attempt // 3) % min(count, 3)
        ]
        spectrum = trains.spectrum_of(model, now.train)
        pull = times(spectrum, model.amplitude * lax.rsqrt(power(spectrum) + 1e-12) - 1)
        wanted = take(trains.peaks(model, pull, weights, 2), turn // 2 % 2)
        # Every other turn splits a spike, since two that are close show as one peak.
        half, reach = amplitudes[draw] / 2, 0.5 + ((turn + attempt) % 3).astype(weights.dtype) / 2
        beside = Train(positions[draw] + reach, half)
        splits = (turn % 2 == 1) & (draw != leaving.astype(draw.dtype)) & (half != 0)
        entering = select(splits, beside, wanted._replace(amplitudes=2 * wanted.amplitudes))
        amplitudes = amplitudes.at[draw].multiply(
            jnp.where(splits, 0.5, 1).astype(amplitudes.dtype)
        )
        positions = positions.at[draw].add(jnp.where(splits, -reach, 0))
        swapped = Train(
            positions.at[leaving].set(entering[0]), amplitudes.at[leaving].set(entering[1])
        )
        return select(turn % 5 == 2, _closed_up(now.train, draw), swapped)

    def swap(carry: tuple[Fitted, Array, Array]) -> tuple[Fitted, Array, Array]:
        now, turn, settling = carry
        train = select(settling, now.train, proposal(now, turn))
        new = trains.fit(model, train, weights, _FIT_STEPS, alike)
        return select(new.misfit < now.misfit, new, now), turn + 1, new.misfit < now.misfit / 2

    first = Fitted(train, jnp.full_like(enough, jnp.inf), jnp.zeros(count, enough.dtype))
    return lax.while_loop(
        lambda carry: (
            (carry[0].misfit > enough) & (carry[1] <= _SWAPS + 4 * carry[2].astype(jnp.int32))
        ),
        swap,
        (first, jnp.int32(-1), jnp.asarray(True)),
    )[0]


def _pruned(model: Model, train: Train, alike: bool) -> Train:
    """The most likely fit, without the spikes that the data can do without."""
    weights = None if model.noise is not None else bin_weights(model)
    values = jnp.sum(model.weight) / len(model.weights)
    each = len(model.shape) + (1 if model.real else 2)
    price = (each + 1) * jnp.log(values) + 4

    def prune(carry: tuple[Fitted, Array, Array]) -> tuple[Fitted, Array, Array]:
        now, is_first, _ = carry
        amplitudes = now.train.amplitudes
        used = jnp.sum((amplitudes != 0).astype(values.dtype))
        fewer = jnp.where(is_first, amplitudes, amplitudes.at[jnp.argmin(now.support)].set(0))
        new = trains.fit(model, now.train._replace(amplitudes=fewer), weights, _FIT_STEPS, alike)
        variance = now.misfit / jnp.maximum(values - each * used, 1)
        exact = model.residual(signal_of(model, new.train)) < ROUNDING / 2
        accepted = is_first | (used > 1) & (exact | (new.misfit - now.misfit < price * variance))
        return select(accepted, new, now), jnp.asarray(False), accepted

    first = Fitted(train, jnp.zeros_like(values), jnp.zeros(len(train.amplitudes), values.dtype))
    yes = jnp.asarray(True)
    return lax.while_loop(lambda carry: carry[2], prune, (first, yes, yes))[0].train


def _placed(model: Model, train: Train, centered: bool) -> Train:
    """Shifted to the start of the box, or to its middle if `centered`, and in order."""
    (positions, amplitudes), columns = train, []
    used = amplitudes != 0
    for axis, (n, box) in enumerate(zip(model.transform.grid, model.shape, strict=True)):
        along = positions[:, axis] % n
        if model.mask is None:
            # The first spike is the one from which all the others lie nearest.
            spans = jnp.max(jnp.where(used[None], (along[None] - along[:, None]) % n, 0), 1)
            first = jnp.argmin(jnp.where(used, spans, jnp.inf))
            along = (along - along[first]) % n
            along += jnp.maximum(box - 1 - spans[first], 0) // 2 if centered else 0
        columns.append(jnp.where(used, along, 0))
    order = jnp.argsort(jnp.where(used, columns[0], jnp.inf))
    lead = amplitudes[order[0]]
    amplitudes = amplitudes[order] * times(lead.conj(), 1 / nonzero(jnp.abs(lead)))
    return Train(jnp.stack(columns, 1)[order], amplitudes)


class SpikeFit(Refinement):
    """Its drafts and answers are trains, with spikes of one modulus if `alike`."""

    alike: bool = static(False)

    def draft(self, solver: Solver, model: Model, state: Any, k: Array) -> tuple[Train, Array]:
        return state.best, jnp.minimum(state.best_misfit, 0)

    def refined(
        self, problem: Problem, model: Model, x: Train, attempt: Array
    ) -> tuple[Model, Any, Array]:
        train = _fitted(model, x, attempt, self.alike, problem.centered)
        return model, train, jnp.int32(FITTING_COST)


class SnappedSpikeFit(SpikeFit):
    """For spikes on the grid whose high frequencies are lost: only continuous moves find them."""

    def refined(
        self, problem: Problem, model: Model, x: Train, attempt: Array
    ) -> tuple[Model, Array, Array]:
        train = _fitted(model, x, attempt, False, False)
        angles = 2 * np.pi * train.positions
        common = times(
            lax.complex(jnp.cos(angles), jnp.sin(angles)), power(train.amplitudes)[:, None]
        )
        offsets = jnp.angle(jnp.sum(common, 0)) / (2 * np.pi)
        train = train._replace(positions=jnp.rint(train.positions - offsets[None]))
        train = trains.fit(model, train, even_weights(model), _FIT_STEPS, False, pinned=True).train
        box, steps = polish(model, signal_of(model, train).box, _SNAPPED_ROUNDS, roams=False)
        return model, posed(problem, model, box), steps + FITTING_COST


def _fitted(model: Model, train: Train, attempt: Array, alike: bool, centered: bool) -> Train:
    train = _improved(model, train, attempt, alike).train
    return _placed(model, _pruned(model, train, alike), centered)

"""The search for spikes between the samples: RRR on peaks, then a fit with swaps and pruning."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxphase._core.arrays import nonzero, power, root, select, take, times
from jaxphase._core.hashing import random_bits
from jaxphase._core.pytree import static
from jaxphase._core.status import Status
from jaxphase._engine.loops import Lanes
from jaxphase._engine.plan import Candidate, Work
from jaxphase._model import Model, Signal, build_model
from jaxphase._problems.problem import Problem, has_support
from jaxphase._recipes import spike_fit
from jaxphase._recipes.attempt import GrowingPlan, JudgedPlan
from jaxphase._recipes.polish import bin_weights, polish
from jaxphase._recipes.sparse import posed
from jaxphase._recipes.spike_fit import Fitted, Train
from jaxphase._recipes.verdict import ROUNDING
from jaxphase.operators._dft import Spectrum, WholeFFT
from jaxphase.solvers import Solver

_FIT_STEPS, _SWAPS = 10, 10
# What an attempt's fits cost, in steps.
FITTING_COST = _FIT_STEPS * (_SWAPS + 4)
# Up to this many spikes, runs are short, and it is the fit that must search.
FEW = 6
_EVENNESS, _PLAIN_ATTEMPTS = 0.7, 8
# RRR's step, and a leak that keeps the iterate bounded where no train fits exactly.
_BETA, _LEAK = 0.6, 0.03


class _State(NamedTuple):
    spectrum: Array
    weights: Array
    evenness: Array
    best: Train
    best_misfit: Array


def _weights(model: Model) -> Array:
    """Evenly, as far as the transfer function and the noise allow."""
    weights = (model.weight > 0).astype(model.scale.dtype)
    if model.emphasis is not None:
        weights *= model.emphasis[0] / (model.emphasis[0] + 1e-3)
    return weights if model.noise is None else weights * model.noise.trust(0.05)


class PeakRRR(Solver):
    """RRR between the magnitudes and trains of spikes, whose projection is to pick the peaks.

    Half of the runs guess that the spikes are of like size, which is much faster when they are.
    """

    alike: bool = static(False)

    def init(self, model: Model, start: Signal, key: Array) -> _State:
        dtype, count = model.scale.dtype, model.sparsity or 1
        spectrum = lax.complex(start.spectrum.re, start.spectrum.im)
        spectrum = times(spectrum, model.amplitude / nonzero(jnp.abs(spectrum)))
        evenness = (jax.random.key_data(key)[0] % 2).astype(dtype) * _EVENNESS
        train = Train(
            jnp.zeros((count, len(model.shape)), dtype), jnp.zeros(count, start.box.dtype)
        )
        unknown = jnp.full_like(model.scale, jnp.inf)
        return _State(
            spectrum, _weights(model), evenness * 0 + 1 if self.alike else evenness, train, unknown
        )

    def step(self, model: Model, state: _State, k: Array) -> _State:
        train = spike_fit.peaks(model, state.spectrum, state.weights, model.sparsity or 1)
        train = train._replace(amplitudes=spike_fit.evened(train.amplitudes, state.evenness))
        sparse = spike_fit.spectrum_of(model, train)
        reflected = 2 * sparse - state.spectrum
        projected = times(reflected, model.amplitude * lax.rsqrt(power(reflected) + 1e-12))
        spectrum = (
            state.spectrum + _BETA * (projected - sparse) + _LEAK * (projected - state.spectrum)
        )
        size, weights = root(power(sparse)), state.weights * model.weight
        # Peaks of a wandering iterate have the wrong scale, which the fit will mend.
        misfit = -jnp.sum(weights * size * model.amplitude) * lax.rsqrt(
            jnp.sum(weights * size**2) + 1e-12
        )
        best = select(misfit < state.best_misfit, (train, misfit), (state.best, state.best_misfit))
        return _State(spectrum, state.weights, state.evenness, *best)


def _signal(model: Model, train: Train) -> Signal:
    """The spectrum of the spikes, with each at its nearest sample in the box."""
    spectrum = spike_fit.spectrum_of(model, train)
    at = jnp.rint(train.positions).astype(jnp.int32)
    index = tuple(at[:, axis] % n for axis, n in enumerate(model.transform.grid))
    whole = jnp.zeros(model.transform.grid, train.amplitudes.dtype).at[index].add(train.amplitudes)
    return Signal(whole[tuple(map(slice, model.shape))], Spectrum(spectrum.real, spectrum.imag))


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
    positions, amplitudes = train.positions, spike_fit.evened(train.amplitudes, 1.0)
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
    weights, count = _weights(model), len(train.amplitudes)
    train = train if model.nonnegative else _shaken(train, attempt)
    enough = (ROUNDING / 4) ** 2 * jnp.sum(weights * model.weight * model.amplitude**2)

    def proposal(now: Fitted, turn: Array) -> Train:
        positions, amplitudes = now.train
        draw = (turn * 7 + attempt * 13) % count
        leaving = jnp.argsort(jnp.where(amplitudes == 0, -1, now.support))[
            (turn // 4 + attempt // 3) % min(count, 3)
        ]
        spectrum = spike_fit.spectrum_of(model, now.train)
        pull = times(spectrum, model.amplitude * lax.rsqrt(power(spectrum) + 1e-12) - 1)
        wanted = take(spike_fit.peaks(model, pull, weights, 2), turn // 2 % 2)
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
        new = spike_fit.fit(model, train, weights, _FIT_STEPS, alike)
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
        new = spike_fit.fit(model, now.train._replace(amplitudes=fewer), weights, _FIT_STEPS, alike)
        variance = now.misfit / jnp.maximum(values - each * used, 1)
        exact = model.residual(_signal(model, new.train)) < ROUNDING / 2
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
        own = positions[:, axis] % n
        if model.mask is None:
            # The first spike is the one from which all the others lie nearest.
            spans = jnp.max(jnp.where(used[None], (own[None] - own[:, None]) % n, 0), 1)
            first = jnp.argmin(jnp.where(used, spans, jnp.inf))
            own = (own - own[first]) % n
            own += jnp.maximum(box - 1 - spans[first], 0) // 2 if centered else 0
        columns.append(jnp.where(used, own, 0))
    order = jnp.argsort(jnp.where(used, columns[0], jnp.inf))
    lead = amplitudes[order[0]]
    amplitudes = amplitudes[order] * times(lead.conj(), 1 / nonzero(jnp.abs(lead)))
    return Train(jnp.stack(columns, 1)[order], amplitudes)


class SpikePlan(GrowingPlan):
    """Its candidates' `state` is the positions and amplitudes, in the user's layout and units."""

    solver: PeakRRR
    slow_lanes = 8

    def model(self, problem: Problem) -> Model:
        return build_model(problem, transform=WholeFFT(problem.grid, problem.box, problem.real))

    def finish(self, work: Work, lanes: Lanes) -> tuple[Candidate, Array]:
        misfits = lanes.states.best_misfit
        trains = take(lanes.states.best, (jnp.arange(len(misfits)), jnp.argmin(misfits, 1)))
        steps = lanes.steps.at[:, 0].add(FITTING_COST)
        fitted = jax.vmap(functools.partial(_improved, alike=self.solver.alike))(
            lanes.models, trains, work.attempts
        )
        return jax.vmap(self.from_train)(work.problems, lanes.models, fitted.train, steps), misfits

    def from_train(self, problem: Problem, model: Model, train: Train, steps: Array) -> Candidate:
        """An attempt's candidate."""
        train = _placed(model, _pruned(model, train, self.solver.alike), problem.centered)
        usable = problem.valid & jnp.any(problem.amplitude > 0)
        train = select(usable, train, jax.tree.map(jnp.zeros_like, train))
        grid = model.transform.grid
        whole = model.replace(transform=WholeFFT(grid, grid, model.real), mask=None)
        signal = _signal(whole, train)
        found = self.judged(problem, whole, signal, jnp.int32(Status.OUT_OF_STEPS), steps)
        # A fit that spills over the support is no answer, however close.
        box = np.asarray(model.shape, train.positions.dtype)[None]
        fits = jnp.all(train.positions < box + 0.5) | (
            not has_support(problem) or model.mask is not None
        )
        solved = found.status == Status.SOLVED.value
        positions = (train.positions + model.origin.astype(box.dtype)[None]) % np.asarray(
            grid, box.dtype
        )[None]
        return found._replace(
            x=whole.answer(whole.transform.inverse(signal.spectrum)),
            status=jnp.where(solved & ~fits, np.int32(Status.AMBIGUOUS), found.status),
            score=jnp.where(solved & fits, found.score * 1e-6, found.score),
            final=found.final | (solved & fits & (found.claim.finds == 1)),
            state=(
                jnp.where(train.amplitudes[:, None] != 0, positions, 0),
                times(train.amplitudes, model.scale),
            ),
        )

    def unknowns_per_entry(self, model: Model) -> int:
        return super().unknowns_per_entry(model) + len(model.shape)


class SnappedSpikePlan(SpikePlan):
    """For spikes on the grid whose high frequencies are lost: only continuous moves find them."""

    polish_rounds: ArrayLike = 6

    def from_train(self, problem: Problem, model: Model, train: Train, steps: Array) -> Candidate:
        train = _placed(model, _pruned(model, train, False), False)
        angles = 2 * np.pi * train.positions
        common = times(
            lax.complex(jnp.cos(angles), jnp.sin(angles)), power(train.amplitudes)[:, None]
        )
        offsets = jnp.angle(jnp.sum(common, 0)) / (2 * np.pi)
        train = train._replace(positions=jnp.rint(train.positions - offsets[None]))
        train = spike_fit.fit(model, train, _weights(model), _FIT_STEPS, False, pinned=True).train
        model, x, steps = self.refined(problem, model, _signal(model, train).box, steps)
        return self.conclude(problem, model, x, jnp.int32(Status.OUT_OF_STEPS), steps)

    def refine(self, problem: Problem, model: Model, x: Array) -> tuple[Model, Array, Array]:
        x, steps = polish(model, x, self.polish_rounds, roams=False)
        return model, posed(problem, model, x), steps

    def unknowns_per_entry(self, model: Model) -> int:
        return JudgedPlan.unknowns_per_entry(self, model)

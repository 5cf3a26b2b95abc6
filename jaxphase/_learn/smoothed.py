"""A loss whose gradient is informative, for problems whose signals are known.

Plain backpropagation through a run is swamped by chaos, and from random starts few runs have any
success to learn from. So in training, and only there:

- the projection is smoothed, less and less;
- a run, which may also roam, is mixed with the truth, just enough for a fair share to succeed;
- the gradient fades as it goes back through the steps, and the loss looks in along the way.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxphase._core.arrays import is_key, nonzero, norm, times
from jaxphase._engine.loops import scan_steps
from jaxphase._learn.agreement import agreement_with
from jaxphase._learn.examples import Example
from jaxphase._learn.objective import Objective
from jaxphase._model import Model, Signal
from jaxphase._similarity import likeness
from jaxphase.operators._dft import Spectrum
from jaxphase.solvers._base import Dynamics, Solver, solver_model

_DISCOUNT = 0.85
_LOOKS = 4
# Once all runs succeed, these terms still ask for accuracy.
_ACCURACY, _SCALE = 0.01, 30.0
_SMOOTHING = (0.2, 0.1)
# The share of runs whose gradient is left unclipped.
_UNCLIPPED = 0.8
_CHECKPOINT_ABOVE = 2**17
# The hint that every other whole run gets, so that a family with no successes can be judged too.
_JUDGING_HELP = 0.15
_GOLDEN_RATIO = (5**0.5 - 1) / 2


class Aims(NamedTuple):
    """What counts as success in training, and how much help is given towards it."""

    # The overlaps at which a run gets half of a step's credit, each with that step's width.
    credits: tuple[tuple[float, float], ...]
    # The same for relative errors, on a logarithmic scale.
    fine_credits: tuple[float, ...]
    # The overlap of a success: at least, and once the best runs show that so much can be had.
    enough: tuple[float, float]
    wanted_success: float
    first_help: float
    least_help: float


_OF_SCHEDULES = Aims(((0.8, 0.08),), (), (0.8, 0.8), 0.1, 0.4, 0.1)
# These are for whitened overlaps, which are lower.
_OF_DYNAMICS = Aims(((0.5, 0.12), (0.75, 0.08)), (0.2, 0.05), (0.7, 0.98), 0.3, 0.3, 0.0)
# Asked for an accuracy that they cannot have, dynamics grow unstable.
_OF_ROUGH_DYNAMICS = _OF_DYNAMICS._replace(fine_credits=(), enough=(0.7, 0.7))


def aims_of(solver: Solver) -> Aims:
    """The aims that suit this kind of solver."""
    if not isinstance(solver, Dynamics):
        return _OF_SCHEDULES
    return _OF_DYNAMICS if solver.can_be_exact() else _OF_ROUGH_DYNAMICS


def conditions(update: int, updates: int, help_: float, dtype: np.dtype) -> np.ndarray:
    """This update's smoothing and help, and how far into the roaming that help comes."""
    smoothing = _SMOOTHING[0] * (_SMOOTHING[1] / _SMOOTHING[0]) ** (update / updates)
    return np.array([smoothing, help_, update * _GOLDEN_RATIO % 1], dtype)


def adjusted(aims: Aims, help_: float, overlaps: np.ndarray) -> float:
    """The next update's help: more while runs fail, and less while they succeed."""
    overlaps = np.nan_to_num(overlaps)
    success = np.mean(overlaps > np.clip(2 * overlaps.max() - 1, *aims.enough))
    return float(np.clip(help_ + 0.04 * (aims.wanted_success - success), aims.least_help, 0.95))


def _faded(leaf: Any) -> Any:
    if is_key(leaf) or not jnp.issubdtype(jnp.result_type(leaf), jnp.inexact):
        return leaf
    return _DISCOUNT * leaf + (1 - _DISCOUNT) * lax.stop_gradient(leaf)


def _hinted(solver: Solver, model: Model, truth: Array, now: Any, roaming: int, key: Array) -> Any:
    """The state of a run that has roamed, and has come near the truth as if by chance."""
    (start, key), (_, help_, when) = model.random_start(key), now
    draw = (jax.random.key_data(key)[0] % 1024).astype(help_.dtype) / 1024
    share = help_ + (draw - 0.5) * jnp.minimum(help_, 1 - help_)
    rest, truth = jnp.sqrt(1 - share**2), model.start(truth).box

    def mixed(x: Array) -> Signal:
        return model.lift(times(truth, share / nonzero(norm(truth))) + times(x, rest))

    if not roaming:
        return solver.init(model, mixed(start.box), key)
    fixed, still = lax.stop_gradient((solver, model))

    def turned(state: Any) -> Any:
        # Only the phases move. A hint of some size would teach a solver to keep quiet and wait.
        own, true = state.y.spectrum, still.lift(truth).spectrum
        new = own * (rest * _over_size(own)) + true * (share * _over_size(true))
        new *= _over_size(new) / _over_size(own)
        return state._replace(y=still.with_spectrum(state.y, new))

    def roam(k: Array, state: Any) -> Any:
        if isinstance(solver, Dynamics):
            state = lax.cond(k == (when * roaming).astype(k.dtype), turned, lambda own: own, state)
        return fixed.step(still, state, k)

    state = lax.fori_loop(jnp.int32(0), jnp.int32(roaming), roam, fixed.init(still, start, key))
    if isinstance(solver, Dynamics):
        return state
    x = fixed.estimate(still, state, jnp.int32(roaming))
    return solver.init(model, mixed(times(x, 1 / nonzero(norm(x)))), key)


def _over_size(spectrum: Spectrum) -> Array:
    return lax.rsqrt(spectrum.power + 1e-20)


def run_loss(
    objective: Objective, offsets: Array, now: Any, example: Example, key: Array
) -> tuple[Array, Array]:
    """The loss of one run, and its last overlap with the truth."""
    solver = objective.coordinates.solver(offsets)
    model = solver_model(example.problem, solver).replace(smoothing=now[0])
    looks, aims = min(_LOOKS, objective.steps), aims_of(solver)
    length, opening = divmod(objective.steps, looks)

    def advanced(state: Any, first: Array | int, count: int) -> Any:
        def step(state: Any, k: Array) -> tuple[Any, None]:
            return solver.step(model, jax.tree.map(_faded, state), first + k), None

        if isinstance(solver, Dynamics):
            # Its runs are short, but storing what a step computes is slower than repeating it.
            return scan_steps(jax.checkpoint(step, prevent_cse=False), state, count, False)[0]
        return scan_steps(step, state, count, objective.steps * model.size > _CHECKPOINT_ABOVE)[0]

    def look(state: Any, first: Array) -> tuple[Any, Array]:
        state = advanced(state, first, length)
        scored = solver.output if isinstance(solver, Dynamics) else solver.estimate
        return state, model.answer(scored(model, state, first + length))

    state = _hinted(solver, model, example.truth, now, objective.roaming, key)
    state = advanced(state, 0, opening) if opening else state
    _, answers = lax.scan(look, state, opening + length * jnp.arange(looks, dtype=jnp.int32))
    if isinstance(solver, Dynamics):
        overlaps = jax.vmap(agreement_with(example.problem, example.truth))(answers)
    else:
        overlaps = likeness(jnp, answers, example.truth[None], example.problem)
    credits = [jax.nn.sigmoid((overlaps - half) / width) for half, width in aims.credits]
    squared_errors = jnp.maximum(1 - overlaps**2, 1e-6)
    credits += [half**2 / (half**2 + squared_errors) for half in aims.fine_credits]
    success = jnp.mean(jnp.stack(credits), 0)
    early = jnp.mean(success[:-1]) if looks > 1 else success[-1]
    loss = 1 - (success[-1] + early) / 2
    if not isinstance(solver, Dynamics):
        # The overlap is blind to scale, but the answer must not be.
        growth = jnp.log(norm(times(answers[-1], 1 / model.scale)) + 1e-6)
        error = jnp.log1p(jnp.maximum(1 - overlaps[-1], 0) * 1e4) + _SCALE * growth**2
        loss += _ACCURACY * lax.stop_gradient(success[-1]) * error
    return loss, overlaps[-1]


def backpropagated(shared: tuple[Objective, Any], examples: Example) -> tuple[Array, Array, Array]:
    """For each run of each problem: its loss, its last overlap, and its gradient."""
    objective, (offsets, now) = shared
    of_run = jax.value_and_grad(run_loss, 1, has_aux=True)

    def of_problem(example: Example) -> Any:
        return jax.vmap(lambda key: of_run(objective, offsets, now, example, key))(
            objective.keys(example)
        )

    (losses, overlaps), gradients = jax.vmap(of_problem)(examples)
    return losses, overlaps, gradients


def whole_runs(shared: tuple[Objective, Array], examples: Example) -> tuple[Array, Array]:
    """For each problem: the loss of unsmoothed runs, and the success of those with no hint."""
    objective, offsets = shared
    helps = _JUDGING_HELP * objective.hints * (np.arange(objective.restarts) % 2)
    enough = aims_of(objective.coordinates.start).enough[0]

    def of_problem(example: Example) -> tuple[Array, Array]:
        def of_run(help_: Any, key: Array) -> tuple[Array, Array]:
            return run_loss(objective, offsets, (None, help_, jnp.zeros(())), example, key)

        losses, overlaps = jax.vmap(of_run)(helps.astype(offsets.dtype), objective.keys(example))
        share = jnp.mean((overlaps[::2] > enough).astype(losses.dtype))
        is_labelled = jnp.any(example.truth != 0)
        return jnp.mean(jnp.nan_to_num(losses, nan=1)), jnp.where(is_labelled, share, jnp.nan)

    return jax.vmap(of_problem)(examples)


def mean_loss(objective: Objective, offsets: Array, now: Array, examples: Example) -> Array:
    """The loss of a batch, for optimisers that search along a line."""

    def of_problem(example: Example) -> Array:
        return jax.vmap(lambda key: run_loss(objective, offsets, now, example, key)[0])(
            objective.keys(example)
        )

    return jnp.nanmean(jax.vmap(of_problem)(examples))


def clipped_mean(gradients: np.ndarray) -> np.ndarray:
    """The mean of the runs' gradients. The few huge ones say nothing of the rest, and are cut."""
    flat = gradients.reshape(len(gradients), -1)
    sizes = np.sqrt(np.einsum("ij,ij->i", flat, flat))
    if not (usable := np.isfinite(sizes)).any():
        return np.zeros(gradients.shape[1:], gradients.dtype)
    limit = np.quantile(sizes[usable], _UNCLIPPED)
    weights = np.minimum(1, limit / np.maximum(sizes[usable], 1e-30)) / len(flat)
    return (weights @ flat[usable]).reshape(gradients.shape[1:]).astype(gradients.dtype)

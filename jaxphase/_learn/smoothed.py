"""A loss whose gradient is informative, for problems whose signals are known.

Plain backpropagation through a run is swamped by chaos, and from random starts few runs have any
success to learn from. So in training, and only there:

- the projection is smoothed, less and less;
- a start is mixed with the truth, just enough for a fair share of runs to succeed;
- the gradient fades as it goes back through the steps, and the loss looks in along the way.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxphase._core.arrays import is_key, nonzero, norm, times
from jaxphase._engine.loops import scan_steps
from jaxphase._learn.examples import Example
from jaxphase._learn.objective import Objective
from jaxphase._model import build_model
from jaxphase._similarity import overlap
from jaxphase.priors._base import needs_whole_grid

_DISCOUNT = 0.85
_LOOKS = 4
# The overlap with the truth at which a run is half a success, and the width of that step.
_HALFWAY, _WIDTH = 0.8, 0.08
# Once all runs succeed, these terms still ask for accuracy.
_ACCURACY, _SCALE = 0.01, 30.0
_SMOOTHING = (0.2, 0.1)
_WANTED_SUCCESS, FIRST_HELP, _HELP_RANGE = 0.1, 0.4, (0.1, 0.95)
# The share of runs whose gradient is left unclipped.
_UNCLIPPED = 0.8
_CHECKPOINT_ABOVE = 2**17


def conditions(progress: float, help_: float, dtype: np.dtype) -> np.ndarray:
    """The smoothing at this point of the training, and the starts' overlap with the truth."""
    return np.array([_SMOOTHING[0] * (_SMOOTHING[1] / _SMOOTHING[0]) ** progress, help_], dtype)


def adjusted(help_: float, success: float) -> float:
    """The next update's overlap: more while runs fail, and less while they succeed."""
    return float(np.clip(help_ + 0.04 * (_WANTED_SUCCESS - success), *_HELP_RANGE))


def _faded(leaf: Any) -> Any:
    if is_key(leaf) or not jnp.issubdtype(jnp.result_type(leaf), jnp.inexact):
        return leaf
    return _DISCOUNT * leaf + (1 - _DISCOUNT) * lax.stop_gradient(leaf)


def run_loss(
    objective: Objective, offsets: Array, now: Array, example: Example, key: Array
) -> tuple[Array, Array]:
    """The loss of one run, and whether it has all but succeeded."""
    solver, (smoothing, help_) = objective.coordinates.solver(offsets), now
    model = build_model(example.problem, needs_whole_grid(solver)).replace(smoothing=smoothing)
    noise, key = model.random_start(key)
    draw = (jax.random.key_data(key)[0] % 1024).astype(help_.dtype) / 1024
    share = help_ + (draw - 0.5) * jnp.minimum(help_, 1 - help_)
    truth = model.start(example.truth).box
    start = times(truth, share / nonzero(norm(truth))) + times(noise.box, jnp.sqrt(1 - share**2))
    looks = min(_LOOKS, objective.steps)
    length, opening = divmod(objective.steps, looks)

    def advanced(state: Any, first: Array | int, count: int) -> Any:
        def step(state: Any, k: Array) -> tuple[Any, None]:
            return solver.step(model, jax.tree.map(_faded, state), first + k), None

        return scan_steps(step, state, count, objective.steps * model.size > _CHECKPOINT_ABOVE)[0]

    def look(state: Any, first: Array) -> tuple[Any, Array]:
        state = advanced(state, first, length)
        return state, model.answer(solver.estimate(model, state, first + length))

    state = solver.init(model, model.lift(start), key)
    state = advanced(state, 0, opening) if opening else state
    _, answers = lax.scan(look, state, opening + length * jnp.arange(looks, dtype=jnp.int32))
    overlaps = overlap(jnp, answers, example.truth[None], example.problem)
    success = jax.nn.sigmoid((overlaps - _HALFWAY) / _WIDTH)
    accuracy = lax.stop_gradient(success[-1]) * jnp.log1p(jnp.maximum(1 - overlaps[-1], 0) * 1e4)
    # The overlap is blind to scale, but the answer must not be.
    growth = jnp.log(norm(times(answers[-1], 1 / model.scale)) + 1e-6)
    accuracy += lax.stop_gradient(success[-1]) * _SCALE * growth**2
    early = jnp.mean(success[:-1]) if looks > 1 else success[-1]
    loss = 1 - (success[-1] + early) / 2 + _ACCURACY * accuracy
    return loss, overlaps[-1] > _HALFWAY


def backpropagated(shared: tuple[Objective, Any], examples: Example) -> tuple[Array, Array, Array]:
    """For each run of each problem: its loss, whether it succeeded, and its gradient."""
    objective, (offsets, now) = shared
    of_run = jax.value_and_grad(run_loss, 1, has_aux=True)

    def of_problem(example: Example) -> Any:
        return jax.vmap(lambda key: of_run(objective, offsets, now, example, key))(
            objective.keys(example)
        )

    (losses, successes), gradients = jax.vmap(of_problem)(examples)
    return losses, successes, gradients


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

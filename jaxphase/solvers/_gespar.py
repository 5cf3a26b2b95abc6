"""GESPAR: greedy swaps around damped Gauss-Newton."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxphase._problem.model import Model, Signal
from jaxphase._util.arrays import nonzero, norm, select, times
from jaxphase.solvers._base import Solver, require_fourier
from jaxphase.solvers._wirtinger import halve_while

_NEWTON_STEPS = 100
_HALVINGS = 24
# The authors' 1e-4, relative to the norm of their signals.
_SMALLEST_MOVE = 1e-5


class GesparState(NamedTuple):
    weights: Array
    indices: Array
    values: Array
    step_size: Array
    newton_steps: Array
    best: Array
    best_objective: Array
    finished: Array


class GESPAR(Solver):
    """Shechtman, Beck and Eldar's local search on `sum(w (abs(F x)^2 - c^2)^2) / (2 n)`.

    Each `w` is 1 or 2 at random. The first index of the support is pinned, and the start's
    largest entries give the other `sparsity - 1`. A step is one damped Gauss-Newton step on those
    indices. Once they converge, the smallest unpinned entry is swapped for the index of largest
    gradient; the run stops when a swap does not improve. The problem must have a `sparsity`.
    """

    objective_degree = 4

    def init(self, model: Model, start: Signal, key: Array) -> GesparState:
        require_fourier(self, model)
        if model.sparsity is None:
            raise ValueError("GESPAR needs the problem's sparsity; pass sparsity=K to problem().")
        coins = jax.random.bernoulli(key, jnp.float32(0.5), model.transform.grid)
        weights = model.weights * model.transform.sides(coins.astype(model.scale.dtype) + 1)
        allowed = _allowed(model)
        ranks = jnp.where(allowed, jnp.abs(start.box).ravel(), -1).at[allowed.argmax()].set(jnp.inf)
        indices = lax.top_k(ranks, model.sparsity)[1]
        # In a batch, a problem of lower sparsity has places to spare. They point beyond the box.
        indices = jnp.where(_in_use(model), indices, allowed.size)
        values = _gather(start.box, indices)
        values = times(values, 1 / nonzero(norm(values)))
        one = jnp.ones_like(model.scale)
        best = _scatter(model, indices, values)
        return GesparState(
            weights, indices, values, one, jnp.int32(0), best, one * jnp.inf, jnp.asarray(False)
        )

    def step(self, model: Model, state: GesparState, k: Array) -> GesparState:
        model = model.replace(weights=state.weights)
        x, step_size = _gauss_newton(model, state)
        values = _gather(x.box, state.indices)
        newton_steps = state.newton_steps + 1
        moving = state._replace(values=values, step_size=step_size, newton_steps=newton_steps)
        converged = (norm(values - state.values) < _SMALLEST_MOVE) | (newton_steps >= _NEWTON_STEPS)
        return select(state.finished, state, select(converged, _swap(model, moving, x), moving))

    def estimate(self, model: Model, state: GesparState, k: Array) -> Array:
        current = _scatter(model, state.indices, state.values)
        x = jnp.where(jnp.isinf(state.best_objective), current, state.best)
        return model.constrain(jnp.where(jnp.sum(x) < 0, -x, x) if model.nonnegative else x)

    def objective(self, model: Model, state: GesparState, k: Array) -> Array:
        x = model.lift(self.estimate(model, state, k))
        return model.replace(weights=state.weights).intensity_misfit(x)

    def progress(self, model: Model, before: GesparState, after: GesparState, k: Array) -> Array:
        return jnp.where(after.finished, jnp.zeros_like(model.scale), jnp.inf)


def _allowed(model: Model) -> Array:
    return jnp.ones(math.prod(model.shape), bool) if model.mask is None else model.mask.ravel()


def _in_use(model: Model) -> Array:
    return jnp.arange(model.sparsity, dtype=model.scale.dtype) < model.entries


def _gather(x: Array, indices: Array) -> Array:
    return x.ravel().at[indices].get(mode="fill", fill_value=0)


def _scatter(model: Model, indices: Array, values: Array) -> Array:
    flat = jnp.zeros(math.prod(model.shape), values.dtype)
    return flat.at[indices].set(values, mode="drop").reshape(model.shape)


def _gauss_newton(model: Model, state: GesparState) -> tuple[Signal, Array]:
    x = model.lift(_scatter(model, state.indices, state.values))
    units = jnp.eye(len(state.indices), dtype=state.values.dtype)
    units = units if model.real else jnp.concatenate([units, 1j * units])
    atoms = jax.vmap(lambda unit: model.lift(_scatter(model, state.indices, unit)).spectrum)(units)
    jacobian = 2 * (atoms.re * x.spectrum.re[None] + atoms.im * x.spectrum.im[None])
    jacobian = jacobian.reshape(len(units), -1)
    weights = jnp.sum(model.intensity_weights(), 0).reshape(1, -1)
    errors = jnp.sum(model.intensity_weights() * model.intensity_errors(x), 0).ravel()
    with jax.default_matmul_precision("highest"):
        normal = (jacobian * weights) @ jacobian.T
        # A ridge at rounding level fixes the directions that the data leave free.
        ridge = 8 * jnp.finfo(normal.dtype).eps * nonzero(jnp.trace(normal))
        normal += ridge * jnp.eye(len(units), dtype=normal.dtype)
        solution = _solve_positive(normal, jacobian @ errors)
        change = jnp.nan_to_num(solution).astype(units.dtype) @ units
    direction = model.lift(_scatter(model, state.indices, change))

    # A shorter step counts as converged anyway, and all restarts wait for the longest search.
    smallest = jnp.maximum(_SMALLEST_MOVE / nonzero(norm(change)), 2.0**-_HALVINGS)
    value, smallest = model.intensity_misfit(x), jnp.where(state.finished, 1, smallest)

    def too_long(t: Array) -> Array:
        return (model.intensity_misfit(x - direction * t) > value) & (t > smallest)

    step_size = halve_while(too_long, jnp.minimum(2 * state.step_size, 1))
    return x - direction * step_size, step_size


def _solve_positive(matrix: Array, target: Array) -> Array:
    """Gauss-Jordan elimination, which vectorises over restarts; LAPACK takes them one by one."""

    def eliminate(i: Array, rows: Array) -> Array:
        pivot = rows[i] / rows[i, i]
        is_pivot = (jnp.arange(len(rows)) == i)[:, None]
        return jnp.where(is_pivot, pivot[None], rows - jnp.outer(rows[:, i], pivot))

    return lax.fori_loop(0, len(target), eliminate, jnp.column_stack([matrix, target]))[:, -1]


def _swap(model: Model, state: GesparState, x: Signal) -> GesparState:
    objective = model.intensity_misfit(x)
    improved = objective < state.best_objective
    outside = _allowed(model).at[state.indices].set(False, mode="drop")
    entering = jnp.argmax(jnp.where(outside, jnp.abs(model.intensity_gradient(x)).ravel(), -1))
    leaving = jnp.argmin(
        jnp.where(_in_use(model), jnp.abs(state.values), jnp.inf).at[0].set(jnp.inf)
    )
    return GesparState(
        state.weights,
        state.indices.at[leaving].set(entering.astype(state.indices.dtype)),
        state.values.at[leaving].set(0),
        jnp.ones_like(state.step_size),
        jnp.int32(0),
        jnp.where(improved, x.box, state.best),
        jnp.minimum(objective, state.best_objective),
        ~improved | ~outside.any() | (model.entries == 1),
    )

"""Proximal Wirtinger flow."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxphase._problem.model import Model, Signal
from jaxphase._util.arrays import inner, power, rescaled, times
from jaxphase.priors import Prior
from jaxphase.solvers._base import Solver, never

_FIRST_STEP = 0.125
_SMALLEST_STEP = 2.0**-60
_LARGEST_STEP = 2.0**10


def halve_while(too_long: Callable[[Array], Array], first: Array) -> Array:
    """The first of `first`, `first / 2`, ... that is not `too_long`."""

    # The test is carried: in a mapped loop's condition it could round two ways and never end.
    def halve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        t = carry[0] / 2
        return t, too_long(t)

    return lax.while_loop(lambda carry: carry[1], halve, (2 * first, jnp.asarray(True)))[0]


class WirtingerState(NamedTuple):
    x: Signal
    step_size: Array
    objective: Array


class WirtingerFlow(Solver):
    """Proximal gradient descent on `f(x) + g(x)`, `f(x) = norm(abs(F x)^2 - c^2)^2 / (2 n)`.

    `x[k+1] = prox(x[k] - t grad f(x[k]))`, where `t` starts at twice its last value and halves
    until the quadratic model bounds `f` (after Candes, Li and Soltanolkotabi, with Beck and
    Teboulle's backtracking). It reports this objective, and stops when it changes by less than
    `tol`. Because `f` is quartic, a useful `lam` is far larger than for `Fienup`.
    """

    objective_degree = 4
    progress_degree = 4
    prior: Prior | None = None

    def init(self, model: Model, start: Signal, key: Array) -> WirtingerState:
        x = model.lift(model.constrain(start.box))
        return WirtingerState(x, jnp.full_like(model.scale, _FIRST_STEP), never(model))

    def step(self, model: Model, state: WirtingerState, k: Array) -> WirtingerState:
        gradient = model.intensity_gradient(state.x)
        # The step size is piecewise constant in all its inputs, so it carries no derivative.
        step_size = WirtingerFlow._backtrack(*lax.stop_gradient((self, model, state, gradient)), k)
        x = self._move(model, state.x, gradient, step_size, k)
        penalty = rescaled(model.penalty(self.prior, x.box, k), 1 / model.scale, 2)
        return WirtingerState(x, step_size, model.intensity_misfit(x) + penalty)

    def _move(self, model: Model, x: Signal, gradient: Array, t: Array, k: Array) -> Signal:
        in_user_units = rescaled(t, 1 / model.scale, 2)
        return model.lift(model.prox(self.prior, x.box - times(gradient, t), k, in_user_units))

    def _backtrack(self, model: Model, state: WirtingerState, gradient: Array, k: Array) -> Array:
        value = model.intensity_misfit(state.x)
        # The misfit's own rounding error. Without it a converged run halves its step for ever.
        rounding = 2 * jnp.finfo(value.dtype).eps * (value + jnp.sqrt(value))

        def too_long(t: Array) -> Array:
            x = self._move(model, state.x, gradient, t, k)
            move = x.box - state.x.box
            bound = value + inner(gradient, move) + jnp.sum(power(move)) / (2 * t)
            return ~(model.intensity_misfit(x) <= bound + rounding) & (t > _SMALLEST_STEP)

        return halve_while(too_long, jnp.minimum(2 * state.step_size, _LARGEST_STEP / 2))

    def estimate(self, model: Model, state: WirtingerState, k: Array) -> Array:
        return state.x.box

    def objective(self, model: Model, state: WirtingerState, k: Array) -> Array:
        return state.objective

    def progress(
        self, model: Model, before: WirtingerState, after: WirtingerState, k: Array
    ) -> Array:
        return jnp.abs(before.objective - after.objective)

    def fixed_point_map(self, model: Model, x: Array, k: Array) -> Array:
        signal, t = model.lift(x), jnp.full_like(model.scale, _FIRST_STEP)
        return self._move(model, signal, model.intensity_gradient(signal), t, k).box

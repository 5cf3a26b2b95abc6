"""The solver that finds an object with no support given."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxphase._backend import blocks
from jaxphase._problem.model import Model, Signal
from jaxphase._util.arrays import modulus, nonzero, norm, times
from jaxphase._util.numerics import blur
from jaxphase._util.pytree import Schedule, at_step, schedule
from jaxphase.solvers import _learned
from jaxphase.solvers._base import Solver
from jaxphase.solvers._shrinkwrap import typical_level

_EVERY = 10
_SMOOTHING = 0.5
# The unmeasured power is held to one of these many times the measured at first. While a loose
# support would let it grow without end, the bound rises only as the data keep pressing on it.
_MISSING_POWERS, _RISE = (3.0, 3.0, 15.0, 75.0), 1.06
_PRESSED, _PATIENCE = 0.9, 200
# The start is a noisy ball with one of these radii, as a fraction of the grid.
_START_RADII = (0.2, 0.2, 0.08, 0.035)
_WEIGHTS = {"momentum": 0.08, "reflection": 0.33, "memory": 0.99, "relaxation": -0.27}


class SoftShrinkwrapState(NamedTuple):
    inner: _learned.RelaxedState
    x: Array
    average: Array
    thresholds: Array
    ceiling: Array
    missing_power: Array


class SoftShrinkwrap(Solver):
    """`LearnedFISTAPH`'s step, with a soft threshold that is high only away from the object.

    A hard support never regains what it has cut. Here a sample outside costs `penalty` times the
    object's typical level, and the step's memory pushes it through if the data insist. Values are
    capped at `cap` times that level, which stops the object from collapsing into hot spots.
    "Outside" is where the blurred running average is under `threshold` times its own level.
    """

    penalty: Schedule = schedule(0.7, nonnegative=True)
    threshold: Schedule = schedule(0.13, nonnegative=True)
    sigma: Schedule = schedule(1.0, nonnegative=True)
    lam: Schedule = schedule(0.012, nonnegative=True)
    cap: Schedule = schedule(2.2, nonnegative=True)

    def init(self, model: Model, start: Signal, key: Array) -> SoftShrinkwrapState:
        dtype = model.scale.dtype
        draws = jax.random.key_data(key)[0] >> jnp.array([0, 8], jnp.uint32)
        radius, bound = jnp.asarray([_START_RADII, _MISSING_POWERS], dtype)[[0, 1], draws % 4]
        radius = jnp.maximum(radius, 2 / min(model.transform.grid))
        distance = sum(
            ((lax.broadcasted_iota(dtype, model.shape, axis) - size / 2) / n) ** 2
            for axis, (size, n) in enumerate(zip(model.shape, model.transform.grid, strict=True))
        )
        ball = jnp.where(distance <= radius**2, jax.random.uniform(key, model.shape, dtype), 0)
        x = (ball / nonzero(norm(ball))).astype(start.box.dtype)
        z = model.project(model.lift(x))
        x = jnp.where(ball > 0, z.box, 0)
        return SoftShrinkwrapState(
            _learned.RelaxedState(z, z),
            x,
            jnp.abs(x),
            ball,
            jnp.ones((), dtype),
            bound,
        )

    def step(self, model: Model, state: SoftShrinkwrapState, k: Array) -> SoftShrinkwrapState:
        state = blocks.cond(k % _EVERY == 0, lambda: self._refit(model, state, k), lambda: state)
        y = model.constrain(state.inner.y.box)
        size = modulus(y)
        x = times(y, jnp.clip(size - state.thresholds, 0, state.ceiling) / nonzero(size))
        limited = model.replace(missing_power=state.missing_power)
        return state._replace(inner=_learned.relaxed_step(limited, state.inner, x, **_WEIGHTS), x=x)

    def _refit(self, model: Model, state: SoftShrinkwrapState, k: Array) -> SoftShrinkwrapState:
        penalty, threshold, sigma, lam, cap = (
            at_step(values, k, state.x)
            for values in (self.penalty, self.threshold, self.sigma, self.lam, self.cap)
        )
        average = state.average + _SMOOTHING * (jnp.abs(state.x) - state.average)
        smooth, level = blur(average, sigma), typical_level(average)
        outside = 1 / (1 + (smooth / nonzero(threshold * typical_level(smooth))) ** 4)
        thresholds = level * (lam + penalty * outside)
        hidden = model.energy(state.inner.z.spectrum * (model.weight == 0).astype(level.dtype))
        measured = jnp.sum(model.weight * model.amplitude**2) / model.size
        pressed = (hidden > _PRESSED * state.missing_power * measured) & (k > _PATIENCE)
        bound = state.missing_power * jnp.where(pressed, _RISE, 1)
        return state._replace(
            average=average, thresholds=thresholds, ceiling=cap * level, missing_power=bound
        )

    def estimate(self, model: Model, state: SoftShrinkwrapState, k: Array) -> Array:
        return state.x

"""Solvers that run another on a changed model: half of its support, or a bound on missing power."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxphase._problem.model import Model, Signal
from jaxphase._util.arrays import nonzero
from jaxphase._util.pytree import Schedule, at_step, schedule
from jaxphase.solvers._base import Wrapper


class HalfSupportState(NamedTuple):
    inner: Any
    half: Array


class HalfSupport(Wrapper):
    """Run `solver` on a random half of the support, cut through the start's centre of mass.

    A support that is nearly centrosymmetric admits the object and its twin, and a run can stall
    on a blend of both. A few steps on half of it favour one. Use it as a short stage of a `Chain`:

    >>> import jaxphase as jp
    >>> escape = jp.solvers.HalfSupport(jp.Fienup())
    >>> recipe = jp.Chain([jp.HIO(), escape, jp.HIO()], steps=[100, 10, 200])
    """

    def init(self, model: Model, start: Signal, key: Array) -> HalfSupportState:
        dtype = model.scale.dtype
        normal = jax.random.normal(key, (len(model.shape),), dtype)
        height = jnp.zeros(model.shape, dtype)
        for axis in range(len(model.shape)):
            height += normal[axis] * lax.broadcasted_iota(dtype, model.shape, axis)
        mass = jnp.abs(model.constrain(start.box))
        half = height >= jnp.sum(height * mass) / nonzero(jnp.sum(mass))
        half = half if model.mask is None else half & model.mask
        return HalfSupportState(self.solver.init(model.replace(mask=half), start, key), half)

    def step(self, model: Model, state: HalfSupportState, k: Array) -> HalfSupportState:
        return HalfSupportState(
            self.solver.step(model.replace(mask=state.half), state.inner, k), state.half
        )

    def estimate(self, model: Model, state: HalfSupportState, k: Array) -> Array:
        return self.solver.estimate(model.replace(mask=state.half), state.inner, k)


class LimitMissingPower(Wrapper):
    """Run `solver` with the unmeasured power at most `ratio` times the measured power.

    Behind a beamstop, smooth modes of a loose support are constrained by nothing and can grow
    without bound. This makes `P` scale the unmeasured coefficients down when they pass the limit,
    which is still an exact projection. It has no effect on solvers that do not use `P`.
    """

    ratio: Schedule = schedule(1.0, nonnegative=True)

    def _limited(self, model: Model, k: Array | int) -> Model:
        return model.replace(missing_power=at_step(self.ratio, k, model.scale))

    def init(self, model: Model, start: Signal, key: Array) -> Any:
        return self.solver.init(self._limited(model, 0), start, key)

    def step(self, model: Model, state: Any, k: Array) -> Any:
        return self.solver.step(self._limited(model, k), state, k)

    def estimate(self, model: Model, state: Any, k: Array) -> Array:
        return self.solver.estimate(self._limited(model, k), state, k)

    def forget(self, state: Any) -> Any:
        return self.solver.forget(state)

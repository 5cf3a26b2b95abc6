"""Fienup and Wackerman's escape from the twin image."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxphase._core.arrays import nonzero
from jaxphase._model import Model, Signal
from jaxphase.solvers._base import Wrapper


class State(NamedTuple):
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

    def init(self, model: Model, start: Signal, key: Array) -> State:
        dtype = model.scale.dtype
        normal = jax.random.normal(key, (len(model.shape),), dtype)
        height = jnp.zeros(model.shape, dtype)
        for axis in range(len(model.shape)):
            height += normal[axis] * lax.broadcasted_iota(dtype, model.shape, axis)
        mass = jnp.abs(model.constrain(start.box))
        half = height >= jnp.sum(height * mass) / nonzero(jnp.sum(mass))
        half = half if model.mask is None else half & model.mask
        return State(self.solver.init(model.replace(mask=half), start, key), half)

    def step(self, model: Model, state: State, k: Array) -> State:
        return State(self.solver.step(model.replace(mask=state.half), state.inner, k), state.half)

    def estimate(self, model: Model, state: State, k: Array) -> Array:
        return self.solver.estimate(model.replace(mask=state.half), state.inner, k)

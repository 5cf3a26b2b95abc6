"""A support that follows the estimate."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxphase._backend import blocks
from jaxphase._problem.model import Model, Signal
from jaxphase._util.arrays import as_count, count, nonzero
from jaxphase._util.numerics import blur
from jaxphase._util.pytree import Schedule, at_step, schedule, static
from jaxphase._util.selection import largest
from jaxphase.solvers._base import Wrapper, require_fourier


class ShrinkwrapState(NamedTuple):
    inner: Any
    support: Array


def typical_level(values: Array) -> Array:
    """The mean of non-negative values weighted by themselves: the background does not count."""
    return jnp.sum(values**2) / nonzero(jnp.sum(values))


class Shrinkwrap(Wrapper):
    """Run `solver`, and every so often fit the support to its estimate (Marchesini et al., 2003).

    The problem's support is where it starts, and is never exceeded. The new support is where the
    estimate's modulus, blurred by `sigma` samples, is above `threshold` times its typical level,
    or else its `area` largest samples.

    Two guards prevent a collapse. The level is a weighted mean, which one hot pixel cannot move
    as it moves the maximum; and one update removes at most `shrink_limit` of the support.

    Args:
        solver: the solver to run.
        threshold: a fraction of the typical level.
        sigma: the blur's standard deviation, in samples.
        area: a number of samples, to use instead of `threshold`.
        shrink_limit: a fraction of the current support.
        every: steps between updates.
    """

    threshold: Schedule = schedule(0.2, nonnegative=True)
    sigma: Schedule = schedule(1.5, nonnegative=True)
    area: Schedule | None = schedule(None, nonnegative=True)
    shrink_limit: Schedule = schedule(0.15, nonnegative=True)
    every: int = static(20)

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self)["every"] = as_count("Shrinkwrap's every", self.every)

    def init(self, model: Model, start: Signal, key: Array) -> ShrinkwrapState:
        require_fourier(self, model)
        support = jnp.ones(model.shape, bool) if model.mask is None else model.mask
        return ShrinkwrapState(self.solver.init(model, start, key), support)

    def step(self, model: Model, state: ShrinkwrapState, k: Array) -> ShrinkwrapState:
        due = (k % self.every == 0) & (k > 0)
        state = blocks.cond(due, lambda: self._refit(model, state, k), lambda: state)
        inner = self.solver.step(model.replace(mask=state.support), state.inner, k)
        return ShrinkwrapState(inner, state.support)

    def _refit(self, model: Model, state: ShrinkwrapState, k: Array) -> ShrinkwrapState:
        def now(values: Schedule) -> Array:
            return at_step(values, k, model.scale)

        x = lax.stop_gradient(self.estimate(model, state, k))
        smooth = jnp.abs(blur(jnp.abs(x), now(self.sigma)))
        smooth = smooth if model.mask is None else jnp.where(model.mask, smooth, 0)
        wanted = count(smooth > now(self.threshold) * typical_level(smooth), smooth.dtype)
        wanted = wanted if self.area is None else now(self.area)
        least = (1 - now(self.shrink_limit)) * count(state.support, smooth.dtype)
        size = jnp.clip(jnp.ceil(jnp.maximum(wanted, least)), 1, math.prod(model.shape))
        support = jnp.where(jnp.any(x != 0), largest(smooth, size), state.support)
        return ShrinkwrapState(self.solver.forget(state.inner), support)

    def estimate(self, model: Model, state: ShrinkwrapState, k: Array) -> Array:
        return self.solver.estimate(model.replace(mask=state.support), state.inner, k)

    def forget(self, state: ShrinkwrapState) -> ShrinkwrapState:
        return state._replace(inner=self.solver.forget(state.inner))

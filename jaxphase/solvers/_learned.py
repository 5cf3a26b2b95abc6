"""FISTAPH with a shrinkage curve and relaxation terms to learn."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxphase._problem.model import Model, Signal
from jaxphase._util.arrays import modulus, nonzero, norm, times
from jaxphase._util.pytree import Schedule, at_step, schedule
from jaxphase.priors import L1
from jaxphase.solvers._base import Solver
from jaxphase.solvers._fistaph import momentum_at, paper_momentum
from jaxphase.solvers._relaxed import RelaxedState, relaxed_step


class LearnedFISTAPH(Solver):
    """A family of solvers for `learn` to search. With the defaults it is `FISTAPH(prior)`.

    From `y = z = P(x0)`::

        x  = shrink(y)
        z' = P(x + reflection (x - y))
        y' = z' + momentum (z' - z) + memory (y - x) + relaxation (x - z')

    `shrink` keeps each entry's sign or phase and maps its modulus `t * lam` to `lam` times::

        jump * clip((t - 1) / width, 0, 1) + slope * max(t - 1, 0)
                                           + (tail - slope) * max(t - 1 - knee, 0)

    Soft thresholding is `jump=0`; hard thresholding is `jump=1` with a small `width`. With that,
    `reflection = memory = 1` and no momentum give RRR with `beta = 1 - relaxation`. Only the
    prior's `lam` has units.
    """

    prior: L1
    momentum: Schedule | None = schedule(None)
    reflection: Schedule = schedule(0.0)
    memory: Schedule = schedule(0.0)
    relaxation: Schedule = schedule(0.0)
    jump: Schedule = schedule(0.0)
    width: Schedule = schedule(0.5, nonnegative=True)
    slope: Schedule = schedule(1.0)
    knee: Schedule = schedule(2.0, nonnegative=True)
    tail: Schedule = schedule(1.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.prior, L1):
            raise TypeError(f"LearnedFISTAPH's prior must be priors.L1(lam), not {self.prior!r}.")

    def init(self, model: Model, start: Signal, key: Array) -> RelaxedState:
        z = model.project(start)
        return RelaxedState(z, z)

    def step(self, model: Model, state: RelaxedState, k: Array) -> RelaxedState:
        weights = (
            at_step(w, k, model.scale) for w in (self.reflection, self.memory, self.relaxation)
        )
        x = self._shrink(model, state.y.box, k)
        return relaxed_step(model, state, x, momentum_at(self.momentum, k, model.scale), *weights)

    def estimate(self, model: Model, state: RelaxedState, k: Array) -> Array:
        return self._shrink(model, state.z.box, k)

    def progress(self, model: Model, before: RelaxedState, after: RelaxedState, k: Array) -> Array:
        return norm(before.y.box - after.y.box) + norm(before.z.box - after.z.box)

    def _shrink(self, model: Model, y: Array, k: Array) -> Array:
        lam, jump, width, slope, knee, tail = (
            at_step(values, k, y)
            for values in (self.prior.lam, self.jump, self.width, self.slope, self.knee, self.tail)
        )
        lam = lam / model.scale
        y = model.constrain(y)
        size = modulus(y)
        excess = jnp.maximum(size - lam, 0)
        shrunk = (
            jump * jnp.minimum(excess * (1 / jnp.maximum(width, 1e-6)), lam)
            + slope * excess
            + (tail - slope) * jnp.maximum(excess - knee * lam, 0)
        )
        x = jnp.where(y < 0, -shrunk, shrunk) if model.real else times(y, shrunk / nonzero(size))
        return model.constrain(x)

    def with_schedules(self, steps: int) -> Self:
        return self.replace(momentum=paper_momentum(steps)) if self.momentum is None else self

    def is_entrywise(self) -> bool:
        return True

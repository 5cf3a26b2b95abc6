"""A bound on the power in unmeasured frequencies."""

from typing import Any

from jax import Array

from jaxphase._core.pytree import Schedule, at_step, schedule
from jaxphase._model import Model, Signal
from jaxphase.solvers._base import Wrapper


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

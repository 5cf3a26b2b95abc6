"""A solver whose gradient is not swamped by chaos."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxphase._problem.model import Model, Signal
from jaxphase._util.arrays import is_concrete, is_key
from jaxphase.solvers._base import Solver, Wrapper


class SmoothedSolver(Wrapper):
    """What `smoothed` returns. A `softness` of None leaves the model's projection as it is."""

    softness: Any
    discount: Any

    def _softened(self, model: Model) -> Model:
        if self.softness is None:
            return model
        return model.replace(smoothing=jnp.asarray(self.softness, model.scale.dtype))

    def _faded(self, leaf: Any) -> Any:
        if is_key(leaf) or not jnp.issubdtype(jnp.result_type(leaf), jnp.inexact):
            return leaf
        discount = jnp.asarray(self.discount).astype(jnp.result_type(leaf))
        return discount * leaf + (1 - discount) * lax.stop_gradient(leaf)

    def init(self, model: Model, start: Signal, key: Array) -> Any:
        return self.solver.init(self._softened(model), start, key)

    def step(self, model: Model, state: Any, k: Array) -> Any:
        return self.solver.step(self._softened(model), jax.tree.map(self._faded, state), k)

    def estimate(self, model: Model, state: Any, k: Array) -> Array:
        return self.solver.estimate(self._softened(model), state, k)

    def objective(self, model: Model, state: Any, k: Array) -> Array:
        return self.solver.objective(self._softened(model), state, k)

    @property
    def objective_degree(self) -> int:  # type: ignore[override]
        """That of the solver inside."""
        return self.solver.objective_degree


def smoothed(solver: Solver, softness: ArrayLike = 0.05, discount: ArrayLike = 0.95) -> Solver:
    """The solver as it is best differentiated. Train through this, and solve with the plain one.

    A hard projection makes a run chaotic, so that its true derivative says little of what a
    finite change would do. This one's is biased, but points the right way far more often.

    Args:
        solver: any solver.
        softness: a Fourier coefficient that is under this share of its measured amplitude is only
            partly restored, so that its phase no longer jumps as it passes zero.
        discount: the derivative fades by this factor at each step that it goes back.

    >>> import jaxphase as jp
    >>> jp.training.smoothed(jp.FISTAPH(jp.priors.L1(0.2))).solver.prior
    L1(lam=0.2)
    """
    for name, value in (("softness", softness), ("discount", discount)):
        if is_concrete(value) and not 0 <= value <= 1:  # type: ignore[operator]
            raise ValueError(f"{name} is {value}; pass a number from 0 to 1.")
    return SmoothedSolver(solver, softness, discount)

"""FISTA for phase retrieval."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxphase._problem.model import Model, Signal
from jaxphase._util.arrays import inner, norm, root, times
from jaxphase._util.pytree import Schedule, at_step, is_off, optional_schedule, schedule, static
from jaxphase.priors import L1, Prior
from jaxphase.solvers._base import Solver

# Beyond the trained length. A lambda that vanishes at a fit leaves no ripples for more to stir up.
_CALM_MOMENTUM, _COOLED_MOMENTUM = 0.8, 0.95


class FistaphState(NamedTuple):
    z: Array
    y: Array
    # Each of the rest is carried only by the variant that needs it.
    previous: Array | None
    objective: Array | None
    accepted: Array | None
    age: Array | None
    misfit: Array | None


def momentum_at(momentum: Schedule | None, k: Array, like: Array) -> Array:
    """Entry `k` of a momentum schedule; None is the paper's `max(0, (k - 1) / (k + 2))`."""
    if momentum is not None:
        return at_step(momentum, k, like)
    k = jnp.asarray(k, like.real.dtype)
    return jnp.maximum(k - 1, 0) / (k + 2)


def paper_momentum(steps: int) -> np.ndarray:
    """The paper's momentum for the first `steps` steps."""
    k = np.arange(steps)
    return np.maximum(k - 1, 0) / (k + 2)


def _relative_misfit(model: Model, x: Signal, z: Array) -> Array:
    """That of the prior's `x`; or if the sparsity is known, of its projection `z`, truncated.

    The second is free of the prior's own bias, so it is large only while the support is wrong.
    """
    misfit = root(
        2 * model.distance(x if model.sparsity is None else model.lift(model.truncate(z)))
    )
    # From a rounding, where a logarithm is still safe, up to the misfit of all zeros.
    return jnp.clip(misfit, jnp.finfo(misfit.dtype).eps, 1)


class FISTAPH(Solver):
    """Fienup's iteration with momentum (Pauwels, Beck, Eldar and Sabach, section IV).

    From `y[0] = z[0] = P(x0)`::

        z[k+1] = P(prox(Re y[k]))
        y[k+1] = z[k+1] + a[k] (z[k+1] - z[k])

    The estimate is `prox(Re z)`. It stops when the gradient mapping `y[k] - z[k+1]`, over the
    support's box, has a norm below `tol`.

    Args:
        prior: `g`, on top of the problem's support and sign.
        momentum: `a`; by default `max(0, (k - 1) / (k + 2))`.
        cooling: the prior's weight is multiplied by the last step's relative misfit to this power.
            With 1 it vanishes at an exact fit, which leaves no bias. 0 is the paper.
        printed: use the indices as the paper prints them, one step behind FISTA:
            `y[k+1] = z[k] + a[k] (z[k] - z[k-1])`.
        monotone: reject a step that raises the objective, and take a plain step next.
        adaptive_restart: begin the momentum schedule again when a step goes against it
            (O'Donoghue and Candes's gradient test).

    >>> import jaxphase as jp
    >>> jp.FISTAPH(jp.priors.L1([0.1, 0.2, 0.3]), momentum=0.9).prior
    L1(lam=<3 values: 0.1 to 0.3>)
    """

    descends_later = True

    prior: Prior | None = None
    momentum: Schedule | None = schedule(None)
    cooling: Schedule = optional_schedule()
    printed: bool = static(False)
    monotone: bool = static(False)
    adaptive_restart: bool = static(False)

    def init(self, model: Model, start: Signal, key: Array) -> FistaphState:
        z = model.project(start).box
        misfit = None if is_off(self.cooling) else jnp.ones_like(model.scale)
        return FistaphState(
            z,
            z,
            previous=z if self.printed else None,
            objective=self._objective(model, z, jnp.int32(0), misfit) if self.monotone else None,
            accepted=jnp.asarray(True) if self.monotone else None,
            age=jnp.int32(0) if self.adaptive_restart else None,
            misfit=misfit,
        )

    def step(self, model: Model, state: FistaphState, k: Array) -> FistaphState:
        previous, objective, accepted, age, misfit = state[2:]
        x = model.lift(model.prox(self.prior, state.y, k, self._weight(misfit, k)))
        z = model.project(x).box
        misfit = None if misfit is None else _relative_misfit(model, x, z)
        if objective is not None:
            proposed = self._objective(model, z, k + 1, misfit)
            # A plain step descends by itself, unless the prior has changed: never refuse it.
            accepted = (proposed <= objective) | jnp.all(state.y == state.z)
            z, objective = jnp.where(accepted, z, state.z), jnp.where(accepted, proposed, objective)
        a = momentum_at(self.momentum, k if age is None else age, z)
        if self.trained_steps:
            # The momentum of the last trained step only acts on later ones.
            later = _CALM_MOMENTUM if misfit is None else _COOLED_MOMENTUM
            a = jnp.where(k < self.trained_steps - 1, a, later)
        if age is not None:
            uphill = inner(state.y - z, z - state.z) > 0
            a, age = jnp.where(uphill, 0, a), jnp.where(uphill, 0, age + 1)
        if previous is None:
            y = z + times(z - state.z, a)
        else:
            y, previous = state.z + times(state.z - previous, a), state.z
        y = y if accepted is None else jnp.where(accepted, y, z)
        return FistaphState(z, y, previous, objective, accepted, age, misfit)

    def estimate(self, model: Model, state: FistaphState, k: Array) -> Array:
        return model.prox(self.prior, state.z, k, self._weight(state.misfit, k))

    def progress(self, model: Model, before: FistaphState, after: FistaphState, k: Array) -> Array:
        mapping = norm(before.y - after.z)
        return mapping if after.accepted is None else jnp.where(after.accepted, mapping, jnp.inf)

    def objective(self, model: Model, state: FistaphState, k: Array) -> Array:
        return self._objective(model, state.z, k, state.misfit)

    def _objective(self, model: Model, z: Array, k: Array, misfit: Array | None) -> Array:
        weight = self._weight(misfit, k)
        x = model.prox(self.prior, z, k, weight)
        return model.misfit(model.lift(x)) + weight * model.penalty(self.prior, x, k)

    def _weight(self, misfit: Array | None, k: Array) -> Array | float:
        return (
            1.0 if misfit is None else jnp.exp(at_step(self.cooling, k, misfit) * jnp.log(misfit))
        )

    def with_schedules(self, steps: int) -> Self:
        return self.replace(momentum=paper_momentum(steps)) if self.momentum is None else self

    def fixed_point_map(self, model: Model, x: Array, k: Array) -> Array:
        signal = model.lift(x)
        z = model.project(signal).box
        misfit = None if is_off(self.cooling) else _relative_misfit(model, signal, z)
        return model.prox(self.prior, z, k, self._weight(misfit, k))

    def is_entrywise(self) -> bool:
        return is_off(self.cooling) and (self.prior is None or isinstance(self.prior, L1))

"""Alternating minimisation."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxphase._problem.model import Model, Signal
from jaxphase.priors import L1, Prior
from jaxphase.solvers._base import Solver, never


class FienupState(NamedTuple):
    x: Signal
    objective: Array


class Fienup(Solver):
    """Fienup's alternating minimisation: `x[k+1] = prox(Re P(x[k]))`.

    With no prior this is error reduction, with `L1` the paper's AM L1, and with `L0` its AM L0
    (Pauwels, Beck, Eldar and Sabach, section III). It stops when the objective changes by less
    than `tol`.

    >>> import jaxphase as jp
    >>> jp.Fienup(jp.priors.L1(0.2))
    Fienup(prior=L1(lam=0.2))
    """

    progress_degree = 2
    descends_later = True
    prior: Prior | None = None

    def init(self, model: Model, start: Signal, key: Array) -> FienupState:
        return FienupState(start, never(model))

    def step(self, model: Model, state: FienupState, k: Array) -> FienupState:
        x = model.lift(model.prox(self.prior, model.project(state.x).box, k))
        return FienupState(x, model.misfit(x) + model.penalty(self.prior, x.box, k))

    def estimate(self, model: Model, state: FienupState, k: Array) -> Array:
        return state.x.box

    def objective(self, model: Model, state: FienupState, k: Array) -> Array:
        return state.objective

    def progress(self, model: Model, before: FienupState, after: FienupState, k: Array) -> Array:
        return jnp.abs(before.objective - after.objective)

    def fixed_point_map(self, model: Model, x: Array, k: Array) -> Array:
        return model.prox(self.prior, model.project(model.lift(x)).box, k)

    def is_entrywise(self) -> bool:
        return self.prior is None or isinstance(self.prior, L1)

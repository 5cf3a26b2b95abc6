"""The search for sparse signals: many lanes of learned dynamics, and a polish of the best."""

import math
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxphase._core.arrays import select
from jaxphase._core.pytree import static
from jaxphase._engine import parallel
from jaxphase._engine.layout import footprint, slice_lanes
from jaxphase._engine.loops import suits_lanes_last
from jaxphase._engine.plan import Candidate
from jaxphase._engine.states import transform_for
from jaxphase._model import Model, Signal
from jaxphase._problems.problem import Problem, has_support, is_fourier, samples_of
from jaxphase.solvers._annealer import Portfolio
from jaxphase._recipes.attempt import GrowingPlan, growing_counts
from jaxphase._recipes.canonical import canonical
from jaxphase._recipes.coefficients import OfCoefficients
from jaxphase._recipes.polish import STEPS_PER_ROUND, polish
from jaxphase._recipes.spectral import sparse_spectral_start
from jaxphase._recipes.superposition import superposition_start
from jaxphase.solvers import pretrained
from jaxphase.operators import Fourier, Matrix
from jaxphase.operators._dft import Transform
from jaxphase.operators._inverses import Factored
from jaxphase.priors import Basis
from jaxphase.solvers import Solver

# Below this share of nonzeros on the grid, the settings for thin signals are the better ones.
_THIN = 0.14
# From this many samples, half of the restarts begin from the autocorrelation.
_LARGE_GRID = 384
# Only a team's closest fit is polished, and in a large team a false minimum would always be that.
_TEAM_LANES = 4
_SHORTEST, _LONGEST = 32, 512
# Attempts of each length before the length doubles.
_ATTEMPTS_PER_LENGTH = 16
_POLISH_ROUNDS = 24
# The default budget, in steps times samples of the grid.
_DEFAULT_SAMPLE_STEPS = 5.5e8
# The cap on an unknown sparsity, and the most entries of an image that this search is for.
MOST_ENTRIES = 64


class SparsePlan(GrowingPlan):
    """Its best lane is polished. With a `basis`, it is the coefficients that are sparse."""

    polish_rounds: ArrayLike = _POLISH_ROUNDS
    basis: Basis | None = None
    # The most entries, if that is not the problem's own sparsity.
    entries: int | None = static(None)

    def model(self, problem: Problem) -> Model:
        # About half of the independent magnitudes is the most entries that can be told apart.
        cap = max(1, min(math.prod(problem.box), math.prod(problem.grid) // 4, MOST_ENTRIES))
        model = super().model(problem.replace(sparsity=self.entries or problem.sparsity or cap))
        # A transfer function makes the noise uneven, even if it is only estimated.
        uneven = model.noise is not None and isinstance(problem.operator, Fourier)
        model = model.replace(soft=model.soft or uneven)
        return (
            model
            if self.basis is None
            else model.replace(transform=OfCoefficients(model.transform, self.basis))
        )

    def start(self, model: Model, index: Array, key: Array) -> tuple[Signal, Array]:
        start, key = model.random_start(key)
        if isinstance(model.transform, Factored):
            start = sparse_spectral_start(model, start)
        elif isinstance(model.transform, Transform) and model.size >= _LARGE_GRID:
            start = select(index % 2 == 0, superposition_start(model, key), start)
        return start, key

    def finishing_model(self, problem: Problem, model: Model) -> Model:
        return model if self.transform is None else self.replace(transform=None).model(problem)

    def refine(self, problem: Problem, model: Model, x: Array) -> tuple[Model, Array, Array]:
        return model, *polish(model, x, self.polish_rounds)

    def conclude(
        self, problem: Problem, model: Model, x: Array, unsolved: Array, steps: Array
    ) -> Candidate:
        x = posed(problem, model, x) if self.given_starts is None else x
        return super().conclude(problem, model, x, unsolved, steps)


def posed(problem: Problem, model: Model, x: Array) -> Array:
    """The box `x`, in a fixed pose if it is free to move."""
    free_to_move = isinstance(model.transform, Transform) and model.mask is None
    return canonical(x, problem.centered) if free_to_move else x


def _portfolio(problem: Problem, entries: int | None) -> Portfolio:
    kind = "" if problem.real else "complex-"
    if problem.real and is_fourier(problem) and problem.ndim > 1:
        kind = "image-"
    elif (
        problem.real
        and (entries or MOST_ENTRIES) < _THIN * samples_of(problem)
        and samples_of(problem) > 192
    ):
        kind = "thin-"
    elif problem.real and is_fourier(problem) and not has_support(problem):
        kind = "whole-"
    # With no support, entries of one size are by far the harder to find.
    members = "spread", "level", *["level"] * (kind == "whole-")
    return Portfolio(parallel.stack([pretrained(kind + own) for own in members]), entries is None)


def default_budget(problem: Problem) -> int:
    """Steps that take a few seconds, and enough for a fair try on a large grid."""
    return max(20_000, int(_DEFAULT_SAMPLE_STEPS / max(footprint(problem), 64)))


def sparse_plan(
    problem: Problem,
    budget: int,
    restarts: int | None,
    solver: Solver | None = None,
    basis: Basis | None = None,
    entries: int | None = None,
    **shared: Any,
) -> SparsePlan:
    """A search that spends at most `budget` steps on each problem."""
    room = max(slice_lanes(problem), 4 * isinstance(problem.operator, Matrix))
    lanes = min(_TEAM_LANES, room, restarts or _TEAM_LANES, max(1, budget // 128))
    rounds = min(_POLISH_ROUNDS, budget // 2 // STEPS_PER_ROUND)
    solver = solver or _portfolio(problem, entries or problem.sparsity)
    lengths = (own, own) if (own := solver.planned_steps()) else (_SHORTEST, _LONGEST)
    transform = transform_for(problem, solver, suits_lanes_last(solver, room) and basis is None)
    return SparsePlan(
        solver=solver,
        transform=None if transform == transform_for(problem, solver) else transform,
        is_light=is_fourier(problem) and samples_of(problem) < _LARGE_GRID,
        polish_rounds=np.int32(rounds),
        basis=basis,
        entries=entries,
        **growing_counts(
            budget, lanes, lengths, _ATTEMPTS_PER_LENGTH, rounds * STEPS_PER_ROUND, restarts
        ),
        **shared,
    )

"""The search for sparse signals: many lanes of learned dynamics, and a polish of the best."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxphase._core.arrays import take
from jaxphase._core.pytree import static
from jaxphase._engine import parallel
from jaxphase._engine.layout import footprint, slice_lanes
from jaxphase._engine.loops import suits_lanes_last
from jaxphase._model import Model, Signal
from jaxphase._problems.problem import Problem
from jaxphase._recipes.attempt import GrowingPlan, growing_counts
from jaxphase._recipes.canonical import canonical
from jaxphase._recipes.coefficients import OfCoefficients
from jaxphase._recipes.polish import STEPS_PER_ROUND, polish
from jaxphase._recipes.spectral import sparse_spectral_start
from jaxphase._recipes.trained import shipped
from jaxphase.operators import Fourier, Matrix
from jaxphase.operators._dft import Transform
from jaxphase.operators._inverses import Factored
from jaxphase.priors import Basis
from jaxphase.solvers import LearnedFISTAPH, Solver

# Trained by `python -m bench.train_schedules`, on signals whose entries have an rms of 1.
SCHEDULES = ("spread", "level")
_TEAM_LANES = 16
_SHORTEST, _LONGEST = 32, 1024
# Attempts of each length before the length doubles.
_ATTEMPTS_PER_LENGTH = 32
_POLISH_ROUNDS = 24
# The default budget, in steps times samples of the grid.
_DEFAULT_SAMPLE_STEPS = 5.5e8
# The cap on an unknown sparsity, and the most entries of an image that this search is for.
MOST_ENTRIES = 64


class Explorer(LearnedFISTAPH):
    """`LearnedFISTAPH` whose estimate is unshrunk: the polish makes the final choice."""

    def estimate(self, model: Model, state: Any, k: Array) -> Array:
        return model.constrain(state.z.box)


class _State(NamedTuple):
    member: Explorer
    inner: Any


class Portfolio(Solver):
    """Each restart draws one of `members`, and a guess at the size of the signal's entries.

    No one setting suits all signals, and the right one is faster by far than a compromise, so
    mixing them costs a small factor and assumes nothing.
    """

    members: Explorer
    # Whether the model's sparsity is only this search's own cap.
    blind: bool = static()

    def init(self, model: Model, start: Signal, key: Array) -> _State:
        # The key is itself random bits, and drawing from it would be slow to compile.
        digits = jax.random.key_data(key)[0] >> jnp.array([0, 10, 20], jnp.uint32)
        choice, doubt, depth = (digits % 1024).astype(model.scale.dtype) / 1024
        members = jax.tree.map(lambda leaf: jnp.asarray(leaf, model.scale.dtype), self.members)
        member = take(members, (choice * len(SCHEDULES)).astype(jnp.int32))
        # A stated sparsity may be an overestimate, so some restarts distrust it.
        octaves = depth * jnp.where(doubt < (1.0 if self.blind else 0.25), 2.0, 0.0)
        entry = model.scale * jnp.sqrt(2**octaves / (model.sparsity or 1))
        member = member.replace(prior=member.prior.replace(lam=member.prior.lam * entry))
        return _State(member, member.init(model, start, key))

    def step(self, model: Model, state: _State, k: Array) -> _State:
        return state._replace(inner=state.member.step(model, state.inner, k))

    def estimate(self, model: Model, state: _State, k: Array) -> Array:
        return state.member.estimate(model, state.inner, k)

    def is_entrywise(self) -> bool:
        return True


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
        return start, key

    def refine(self, problem: Problem, model: Model, x: Array) -> tuple[Model, Array, Array]:
        return model, *polished(problem, model, x, self.polish_rounds, self.given_starts is None)


def polished(
    problem: Problem,
    model: Model,
    x: Array,
    rounds: ArrayLike,
    posed: bool = True,
    roams: bool = True,
) -> tuple[Array, Array]:
    """The polished box, if `posed` in its one fixed pose where it is free to move, and the steps."""
    x, steps = polish(model, x, rounds, roams)
    free_to_move = isinstance(model.transform, Transform) and model.mask is None
    return canonical(x, problem.centered) if posed and free_to_move else x, steps


def _members() -> Explorer:
    return parallel.stack([shipped(name) for name in SCHEDULES])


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
    room = max(slice_lanes(problem, narrow=True), 4 * isinstance(problem.operator, Matrix))
    lanes = min(_TEAM_LANES, room, restarts or _TEAM_LANES, max(1, budget // 128))
    rounds = min(_POLISH_ROUNDS, budget // 2 // STEPS_PER_ROUND)
    solver = solver or Portfolio(_members(), not (entries or problem.sparsity))
    lengths = (own, own) if (own := solver.planned_steps()) else (_SHORTEST, _LONGEST)
    return SparsePlan(
        solver=solver,
        # On a short grid, the polish would lose what the lanes gain.
        wide=suits_lanes_last(solver, lanes) and math.prod(problem.grid) > 192 and basis is None,
        polish_rounds=np.int32(rounds),
        basis=basis,
        entries=entries,
        **growing_counts(
            budget, lanes, lengths, _ATTEMPTS_PER_LENGTH, rounds * STEPS_PER_ROUND, restarts
        ),
        **shared,
    )

"""The search for sparse signals: many lanes of learned dynamics, and a polish of the best."""

import functools
import importlib.resources
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxphase._core.archive import load
from jaxphase._core.arrays import namespace, take
from jaxphase._core.pytree import static
from jaxphase._engine import parallel
from jaxphase._engine.layout import slice_lanes
from jaxphase._engine.loops import suits_lanes_last
from jaxphase._model import Model, Signal
from jaxphase._problems.problem import Problem, is_fourier
from jaxphase._recipes.attempt import JudgedPlan
from jaxphase._recipes.canonical import canonical
from jaxphase._recipes.polish import STEPS_PER_ROUND, polish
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
# Bins whose amplitudes have more variance than this barely steer the search.
_SEARCH_UNCERTAINTY = 0.3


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


class SparsePlan(JudgedPlan):
    """Attempts that grow longer, so that easy problems end early and hard ones waste little."""

    polish_rounds: Any = _POLISH_ROUNDS

    def length(self, attempts: Any) -> Any:
        xp = namespace(attempts, self.steps)
        doublings = xp.minimum(attempts // _ATTEMPTS_PER_LENGTH, _LONGEST.bit_length())
        return xp.minimum(_SHORTEST << doublings, self.steps)

    def model(self, problem: Problem) -> Model:
        # About half of the independent magnitudes is the most entries that can be told apart.
        cap = max(1, min(math.prod(problem.box), math.prod(problem.grid) // 4, MOST_ENTRIES))
        model = super().model(problem.replace(sparsity=problem.sparsity or cap))
        if model.noise is not None and (model.soft or problem.operator is not None):
            return model.trusting(model.noise.trust(_SEARCH_UNCERTAINTY))
        return model

    def refine(self, problem: Problem, model: Model, x: Array) -> tuple[Model, Array, Array]:
        x, steps = polish(model, x, self.polish_rounds)
        free_to_move = is_fourier(problem) and model.mask is None and self.given_starts is None
        return model, canonical(x, problem.centered) if free_to_move else x, steps


@functools.cache
def _members() -> Explorer:
    folder = importlib.resources.files("jaxphase") / "_recipes" / "trained"
    members = []
    for name in SCHEDULES:
        with importlib.resources.as_file(folder / f"{name}.npz") as path:
            members.append(load(path))
    return parallel.stack(members)


def default_budget(problem: Problem) -> int:
    """Steps that take a few seconds, and enough for a fair try on a large grid."""
    return max(20_000, int(_DEFAULT_SAMPLE_STEPS / max(math.prod(problem.grid), 64)))


def sparse_plan(problem: Problem, budget: int, restarts: int | None, **shared: Any) -> SparsePlan:
    """A search that spends at most `budget` steps on each problem."""
    lanes = min(
        _TEAM_LANES,
        slice_lanes(problem, narrow=True),
        restarts or _TEAM_LANES,
        max(1, budget // 128),
    )
    rounds = min(_POLISH_ROUNDS, budget // 2 // STEPS_PER_ROUND)
    polishing = rounds * STEPS_PER_ROUND
    longest = min(_LONGEST, (budget - polishing) // lanes)
    attempts, length = 0, _SHORTEST
    while length < longest and budget >= _ATTEMPTS_PER_LENGTH * (lanes * length + polishing):
        attempts += _ATTEMPTS_PER_LENGTH
        budget -= _ATTEMPTS_PER_LENGTH * (lanes * length + polishing)
        length *= 2
    attempts += max(1, budget) // max(1, lanes * min(length, longest) + polishing)
    solver = Portfolio(_members(), problem.sparsity is None)
    return SparsePlan(
        solver=solver,
        restarts=np.int32(min(attempts * lanes, restarts or 2**31 - 1, 2**31 - 1)),
        steps=np.int32(longest),
        lanes=lanes,
        # On a short grid, the polish would lose what the lanes gain.
        wide=suits_lanes_last(solver, lanes) and math.prod(problem.grid) > 192,
        polish_rounds=np.int32(rounds),
        **shared,
    )

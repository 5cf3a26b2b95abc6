"""What `solve` runs when it is given no solver. The choice rests on shapes and flags alone."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxphase._engine.plan import Plan
from jaxphase._problems.problem import Problem, has_support
from jaxphase._recipes import sparse
from jaxphase._recipes.attempt import JudgedPlan
from jaxphase._recipes.unsupported import REFINING_STEPS, UnsupportedPlan
from jaxphase.priors import L0
from jaxphase.solvers import FISTAPH, HIO, RAAR, RRR, Chain, Fienup, HalfSupport, Solver
from jaxphase.solvers._soft_shrinkwrap import SoftShrinkwrap

# On a larger grid, an image of unknown sparsity is not also tried as a sparse one.
_LARGEST_BLIND_GRID = 128 * 128
# On a larger grid, a recipe takes fewer restarts.
_LARGE_GRID = 512 * 512


class Part(NamedTuple):
    """One stage of a recipe: `make(problem, budget, restarts, **shared)` gives its plan."""

    name: str
    make: Callable[..., Plan]
    default_budget: int


class Request(NamedTuple):
    """The arguments of `solve`, checked. `given` counts the starts in `x0`."""

    key: Any
    restarts: int | None
    budget: int | None
    tol: Any
    stops_early: bool
    given: int


def untuned_plans(problem, request, solver, prior):
    key, restarts, budget, tol, stops_early, given = request
    shared = dict(key=key, tol=tol, stops_early=False, untuned=True, ends_when_solved=stops_early)
    parts = _parts(problem)
    whole = sum(part.default_budget for part in parts)
    plans = []
    if given:
        plans.append(_from_given_starts(problem, given, budget, **shared))
        budget = None if budget is None else budget // 2
    for part in parts:
        share = part.default_budget * (whole if budget is None else budget) // whole
        plans.append(part.make(problem, share, restarts, **shared))
    names = ["refinement of x0"] * bool(given) + [part.name for part in parts]
    return plans, "; then ".join(names)


def _parts(problem: Problem) -> list[Part]:
    samples = math.prod(problem.grid)
    search = Part("sparse search", sparse.sparse_plan, sparse.default_budget(problem))

    def repeated(name: str, build: Callable[..., Plan], steps: int, runs: int) -> Part:
        """Runs of `steps` steps: as many as the budget holds, or one that is shorter."""

        def make(problem: Problem, budget: int, restarts: int | None, **shared: Any) -> Plan:
            count = min(max(1, budget // steps), restarts or 2**31 - 1, 2**31 - 1)
            return build(min(steps, budget), restarts=np.int32(count), lanes=1, **shared)

        return Part(name, make, steps * (runs if samples <= _LARGE_GRID else max(2, runs // 3)))

    dense = repeated("HIO with twin escape, RAAR and FISTAPH", _dense_plan, 900, 6)
    if problem.ndim == 1:
        return [search] if problem.sparsity else [search, dense]
    if problem.sparsity and problem.sparsity <= sparse.MOST_ENTRIES:
        return [search]
    if problem.sparsity:
        return [
            repeated("RRR and error reduction", partial(_crystal_plan, problem.sparsity), 8000, 6)
        ]
    also_sparse = [search] * (samples <= _LARGEST_BLIND_GRID)
    if has_support(problem):
        return [dense, *also_sparse]
    parts = [
        repeated("soft shrinkwrap with positivity", partial(_unsupported_plan, True), 1600, 10)
    ]
    if not problem.nonnegative:
        parts.append(
            repeated("soft shrinkwrap without it", partial(_unsupported_plan, False), 1600, 6)
        )
    return parts + also_sparse


def _chained(stages: list[tuple[Solver, float]], steps: int, **shared: Any) -> Plan:
    lengths = [max(1, int(steps * share)) for _, share in stages]
    lengths[-1] = max(1, steps - sum(lengths[:-1]))
    solver = Chain([solver for solver, _ in stages], lengths)
    return JudgedPlan(solver=solver, steps=np.int32(steps), **shared)


def _dense_plan(steps: int, **shared: Any) -> Plan:
    stages = [(HIO(), 0.12), (HalfSupport(HIO()), 0.012), (HIO(), 0.35), (RAAR(), 0.3)]
    return _chained([*stages, (FISTAPH(adaptive_restart=True), 0.2)], steps, **shared)


def _crystal_plan(sparsity: int, steps: int, **shared: Any) -> Plan:
    return _chained([(RRR(), 0.99), (Fienup(L0(sparsity)), 0.01)], steps, **shared)


def _unsupported_plan(positive: bool, steps: int, **shared: Any) -> Plan:
    refining = min(REFINING_STEPS, steps // 2)
    solver = SoftShrinkwrap() if positive else SoftShrinkwrap(1.5, threshold=0.17, sigma=1.3)
    return UnsupportedPlan(
        solver=solver,
        steps=np.int32(steps - refining),
        positive=positive,
        refining_steps=np.int32(refining),
        **shared,
    )


def _from_given_starts(problem: Problem, given: int, budget: int | None, **shared: Any) -> Plan:
    """A local method from each of the user's starts, with at most half of the budget."""
    steps = 300 if budget is None else min(300, budget // (2 * given))
    counts: dict[str, Any] = {
        "restarts": np.int32(given),
        "given_starts": np.int32(given),
        "lanes": 1,
    }
    if problem.ndim == 1 or 0 < (problem.sparsity or 0) <= sparse.MOST_ENTRIES:
        return sparse.sparse_plan(problem, 2 * steps, 1, **shared).replace(
            steps=np.int32(0), **counts
        )
    solver = Fienup(L0(problem.sparsity)) if problem.sparsity else FISTAPH(adaptive_restart=True)
    return JudgedPlan(solver=solver, steps=np.int32(steps), **counts, **shared)

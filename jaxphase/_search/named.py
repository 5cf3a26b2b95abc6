"""The stages of a search to which the user gives a solver, or starts."""

import numpy as np

from jaxphase._problem.data import has_support, is_fourier
from jaxphase._problem.problem import Problem
from jaxphase._search import dense, sparse
from jaxphase._search.judges import PreferenceVerdict
from jaxphase._search.parts import Allowance, equal_lengths
from jaxphase._search.plan import Plan
from jaxphase._search.stages import Budget, Stage
from jaxphase._search.views import MOST_ENTRIES
from jaxphase._util.pytree import nodes
from jaxphase.priors import L0, L1, L0Penalty, Prior, TotalVariation
from jaxphase.priors._sum import Sum
from jaxphase.solvers import Fienup, Solver

# The fewest steps that a run that locks on, with its refinement, is reckoned to take.
_SHORTEST_LOCK = 64


def may_be_crystal(problem: Problem) -> bool:
    """Whether this is a periodic, non-negative image of many entries."""
    is_periodic = is_fourier(problem) and problem.ndim == 2 and not has_support(problem)
    return is_periodic and problem.nonnegative and (problem.sparsity or 0) > MOST_ENTRIES


def _is_sparse(problem: Problem) -> bool:
    if problem.sparsity is None:
        return is_fourier(problem) and problem.ndim == 1
    return problem.ndim == 1 or problem.sparsity <= 4 * MOST_ENTRIES


def inside_the_search(problem: Problem, solver: Solver) -> Stage:
    """A user's solver in the place of the shipped ones."""
    name, prior = f"search with {type(solver).__name__}", getattr(solver, "prior", None)
    is_sparse = _is_sparse(problem) and isinstance(prior, L0 | L1 | L0Penalty | Sum | None)
    is_sparse &= not any(isinstance(node, TotalVariation) for node in nodes(prior))
    ends = (steps, steps) if (steps := solver.planned_steps()) else (128, 2048)
    dense_steps = max(dense.short_rrr(problem).scaled(0.3).steps, 4 * ends[0])
    locks_on = getattr(solver, "locks_on", False)
    if locks_on and may_be_crystal(problem) and not is_sparse:
        return dense.atoms(problem, solver)._replace(name=name)
    if locks_on and is_sparse and problem.sparsity is not None:
        stage = sparse.search(problem, solver).scaled(0.025)
        return _until_locked(stage._replace(name=name), 2, sparse.POLISH_STEPS)
    if is_sparse and not locks_on:
        return sparse.search(problem, solver)._replace(name=name)

    def plan(budget: Budget) -> Plan:
        if not locks_on:
            return dense.growing_runs(problem, budget, solver, ends, prior, 8).replace(watched=True)
        runs = dense.growing_runs(problem, budget, solver, (0, 0))
        is_undetermined = is_fourier(problem) and problem.ndim == 1
        return runs.replace(judge=PreferenceVerdict()) if is_undetermined else runs

    if locks_on:
        return _until_locked(Stage(name, dense_steps // 3, plan), 4, dense.DESCENT_STEPS)
    return Stage(name, dense_steps, plan)


def _until_locked(stage: Stage, parts: int, refining_steps: int) -> Stage:
    """Single runs that end when they lock on, which is when a refinement pays.

    That takes at most `refining_steps`, and one of this many `parts` of the budget.
    """

    def plan(budget: Budget) -> Plan:
        extra = min(budget.steps // parts, refining_steps)
        restarts = np.int32(budget.starts(budget.steps // _SHORTEST_LOCK))
        return stage.plan(budget).replace(
            lengths=budget.growing(1, (96, 384), 8, extra).replace(restarts=restarts),
            allowance=Allowance(np.int32(min(budget.steps, 2**30)), np.int32(extra)),
            lanes=1,
            stops_early=True,
            watched=False,
            lane_cost=4,
        )

    return stage._replace(plan=plan)


def from_given_starts(
    problem: Problem, given: int, budget: int | None, prior: Prior | None
) -> Plan:
    """A local method from each of the user's starts, with at most half of the budget."""
    steps = 400 if budget is None else min(400, budget // (2 * given))
    has_few = problem.ndim == 1 or (problem.sparsity or 0) <= MOST_ENTRIES
    if prior is None and _is_sparse(problem) and has_few:
        plan = sparse.search(problem).plan(Budget(2 * steps, 1))
        plan = plan.replace(refinement=plan.refinement.replace(poses=False))
    else:
        plan = dense.growing_runs(problem, Budget(4 * steps, 1), Fienup(), (0, 0), prior)
    return plan.replace(lengths=equal_lengths(given, 0), given_starts=np.int32(given), lanes=1)

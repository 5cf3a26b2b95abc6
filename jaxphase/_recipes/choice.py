"""What `solve` runs when it searches. The choice rests on shapes and flags alone."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from jaxphase import operators
from jaxphase._engine.jobs import Job, Request
from jaxphase._engine.parts import equal_lengths
from jaxphase._engine.plan import Plan
from jaxphase._problems.problem import Problem, has_support, is_fourier, samples_of
from jaxphase._recipes import plans, stages
from jaxphase._recipes.budgets import Budget
from jaxphase._recipes.stages import Stage, atoms, image, long_rrr, off_grid, short_rrr, sparse
from jaxphase._recipes.views import MOST_ENTRIES
from jaxphase.priors import (
    L0,
    L1,
    Basis,
    InBasis,
    L0Penalty,
    Matrix,
    Modulus,
    NonNegative,
    Prior,
    TotalVariation,
)
from jaxphase.priors._sum import Sum
from jaxphase.solvers import Fienup, Solver

# On a larger grid, a signal of unknown sparsity is not also tried as a sparse one.
_LARGEST_BLIND_GRID = 128 * 128
_MOST_SPIKES_OFF_GRID = 24
# With no more entries than this, or fewer samples, the sparse search beats passing on the lags.
_FEW, _LONG = 24, 128


def _is_narrowed(p: Problem) -> bool:
    """Whether this is a few spikes, of whose band a part may be lost."""
    is_narrowed = p.missing is not None or p.operator is not None
    return is_narrowed and 0 < (p.sparsity or 0) <= _MOST_SPIKES_OFF_GRID


def _has_ends(p: Problem) -> bool:
    """Whether this is a long sparse signal whose autocorrelation is known, with no overlap."""
    is_whole = p.missing is None and p.operator is None and 2 * p.box[0] <= p.grid[0] + 1
    is_long = p.ndim == 1 and p.box[0] >= _LONG
    return is_whole and is_long and p.real and _FEW < (p.sparsity or 0) <= p.box[0] / 3


def _may_be_crystal(p: Problem) -> bool:
    is_periodic = is_fourier(p) and p.ndim == 2 and not has_support(p)
    return is_periodic and p.nonnegative and (p.sparsity or 0) > MOST_ENTRIES


def _maybe_sparse(p: Problem) -> list[Stage]:
    """The last resort of an image, where it is affordable."""
    stage = sparse(p)._replace(is_last_resort=True)
    if p.sparsity:
        return [stage * 0.3] * (p.sparsity <= 4 * MOST_ENTRIES)
    return [stage] * (samples_of(p) <= _LARGEST_BLIND_GRID)


def _says_only_sparse(p: Problem, prior: Prior) -> bool:
    inner, basis = (prior.prior, prior.basis) if isinstance(prior, InBasis) else (prior, None)
    return isinstance(inner, L0 | L1 | L0Penalty) and (basis is None or _is_plain(p, basis))


# The first kind that a problem is of gives its stages. A factor is a share of the usual steps.
Table = tuple[tuple[Callable[..., Any], Callable[..., list[Stage]]], ...]
# fmt: off
_UNTUNED: Table = (
    (lambda p: p.sparsity and isinstance(p.operator, operators.Matrix),
        lambda p: [stages.message_passing(p), short_rrr(p) * 0.15]),
    (lambda p: p.sparsity and not is_fourier(p),
        lambda p: [sparse(p)]),
    (lambda p: isinstance(p.operator, operators.STFT),
        lambda p: [stages.spectrogram(p)]),
    (lambda p: not is_fourier(p),
        lambda p: [short_rrr(p)]),
    (_is_narrowed,
        lambda p: [sparse(p) * 0.05, off_grid(p) * (1 / 3), sparse(p) * 0.3]),
    (_has_ends,
        lambda p: [sparse(p) * 0.02, stages.from_the_ends(p), sparse(p) * 0.7]),
    (lambda p: p.ndim == 1 and p.sparsity,
        lambda p: [sparse(p)]),
    (lambda p: p.ndim == 1,
        lambda p: [sparse(p), image(p)]),
    (lambda p: p.sparsity and p.sparsity <= MOST_ENTRIES,
        lambda p: [sparse(p) * 0.1, long_rrr(p) * 0.3, sparse(p) * 0.7]),
    (_may_be_crystal,
        lambda p: [atoms(p) * 1.5, long_rrr(p) * 0.4, *_maybe_sparse(p)]),
    (lambda p: p.sparsity,
        lambda p: [long_rrr(p), *_maybe_sparse(p)]),
    (has_support,
        lambda p: [image(p), stages.smoothed_starts(p), *_maybe_sparse(p)]),
    (lambda p: True,
        lambda p: [*stages.unsupported(p), *_maybe_sparse(p)]),
)
_WITH_PRIOR: Table = (
    (_says_only_sparse,
        lambda p, prior: [stages.sparse_coefficients(p, prior) * 0.5, short_rrr(p, prior) * 0.1]),
    (lambda p, _: not is_fourier(p) or p.ndim == 1 or p.sparsity,
        lambda p, prior: [short_rrr(p, prior) * (0.02 if _is_variation(prior) else 0.3)]),
    (lambda _, prior: isinstance(prior, Modulus),
        lambda p, prior: [short_rrr(p, prior) * 0.25]),
    (lambda p, prior: not _is_variation(prior),
        lambda p, prior: [image(p, prior)]),
    (lambda p, _: has_support(p),
        lambda p, prior: [stages.smooth_image(p, prior)]),
    (lambda p, _: True,
        stages.unsupported),
)
# fmt: on


def _is_variation(prior: Prior) -> bool:
    return isinstance(prior, TotalVariation)


def with_prior_as_facts(problem: Problem, prior: Prior | None) -> tuple[Problem, Prior | None]:
    """The problem with what `prior` says of sign and sparsity, and what remains of the prior."""
    terms = prior.terms if isinstance(prior, Sum) else (prior,)
    if not all(isinstance(term, L0 | NonNegative) for term in terms) or not (
        problem.real or isinstance(prior, L0)
    ):
        return problem, prior
    limits = [term.k for term in terms if isinstance(term, L0)]
    limits += [problem.sparsity] if problem.sparsity else []
    sparsity = min(*limits, math.prod(problem.box)) if limits else None
    positive = problem.nonnegative or any(isinstance(term, NonNegative) for term in terms)
    return problem.replace(sparsity=sparsity, nonnegative=positive), None


def search_job(
    problem: Problem, request: Request, solver: Solver | None, prior: Prior | None
) -> Job:
    """The stages for this kind of problem, and their description."""
    if solver is not None:
        chosen = [_around(problem, solver)]
    else:
        table, facts = (_UNTUNED, [problem]) if prior is None else (_WITH_PRIOR, [problem, prior])
        chosen = next(of for is_kind, of in table if is_kind(*facts))(*facts)
    made = _plans(problem, request, chosen, prior)
    # Another width of slice would round otherwise, and a longer search would not extend a shorter.
    by_default = request._replace(budget=None)
    usual = made if request.budget is None else _plans(problem, by_default, chosen, prior)
    ends = request.stops_early
    shared = {"tol": request.tol, "is_search": True, "ends_when_solved": ends}
    names = ["refinement of x0"] * bool(request.given) + [stage.name for stage in chosen]
    # A stage that came before must not run the same starts again, and so confirm its own answer.
    keys = (request.key + np.uint32(names[:i].count(name) << 24) for i, name in enumerate(names))
    made = [
        plan.replace(stops_early=plan.stops_early and ends, key=key, **shared)
        for plan, key in zip(made, keys, strict=True)
    ]
    return Job(made, "; then ".join(names), attempts=tuple(int(plan.attempts) for plan in usual))


def _plans(
    problem: Problem, request: Request, chosen: list[Stage], prior: Prior | None
) -> list[Plan]:
    steps, made = request.budget, []
    if request.given:
        made.append(_from_given_starts(problem, request.given, steps, prior))
        steps = None if steps is None else steps // 2
    for stage, share in zip(chosen, _shares(chosen, steps), strict=True):
        made.append(stage.plan(problem, Budget(share, request.restarts)))
    return made


def _shares(chosen: list[Stage], budget: int | None) -> list[int]:
    """The stages share a budget as they do their usual steps.

    A last resort has many cheap steps, so of a small budget it gets little until the others have
    their usual ones.
    """
    usual = sum(stage.steps for stage in chosen)
    if budget is None:
        return [stage.steps for stage in chosen]
    main = sum(stage.steps for stage in chosen if not stage.is_last_resort)
    for_main = max(main * budget // usual, min(main, budget * 3 // 4))
    return [
        budget - for_main if stage.is_last_resort else stage.steps * for_main // main
        for stage in chosen
    ]


def _is_plain(problem: Problem, basis: Basis) -> bool:
    """Whether the coefficients are all of the signal, and free of other constraints."""
    is_square = not isinstance(basis, Matrix) or len(set(np.shape(basis.columns))) == 1
    is_square &= not isinstance(basis, Matrix) or problem.ndim == 1
    return is_square and problem.mask is None and not (problem.nonnegative or problem.sparsity)


def _is_sparse(problem: Problem) -> bool:
    if problem.sparsity is None:
        return is_fourier(problem) and problem.ndim == 1
    return problem.ndim == 1 or problem.sparsity <= 4 * MOST_ENTRIES


def _around(problem: Problem, solver: Solver) -> Stage:
    """A user's solver in the place of the shipped ones."""
    name, prior = f"search with {type(solver).__name__}", getattr(solver, "prior", None)
    is_sparse = _is_sparse(problem) and isinstance(prior, L0 | L1 | L0Penalty | Sum | None)
    ends = (steps, steps) if (steps := solver.planned_steps()) else (128, 2048)
    dense_steps = max((short_rrr(problem) * 0.3).steps, 4 * ends[0])
    if getattr(solver, "locks_on", False):
        if _may_be_crystal(problem) and not is_sparse:
            return Stage(name, partial(plans.crystal, solver=solver), atoms(problem).steps)
        is_sparse &= problem.sparsity is not None
        plan = partial(plans.locking, solver=solver, is_sparse=is_sparse)
        return Stage(name, plan, (sparse(problem) * 0.025).steps if is_sparse else dense_steps // 3)
    if is_sparse:
        return sparse(problem, solver=solver)._replace(name=name)
    plan = partial(plans.dense, solver=solver, ends=ends, prior=prior, most_lanes=8, watched=True)
    return Stage(name, plan, dense_steps)


def _from_given_starts(
    problem: Problem, given: int, budget: int | None, prior: Prior | None
) -> Plan:
    """A local method from each of the user's starts, with at most half of the budget."""
    steps = 400 if budget is None else min(400, budget // (2 * given))
    has_few = problem.ndim == 1 or (problem.sparsity or 0) <= MOST_ENTRIES
    if prior is None and _is_sparse(problem) and has_few:
        plan = plans.sparse(problem, Budget(2 * steps, 1))
        plan = plan.replace(refinement=plan.refinement.replace(poses=False))
    else:
        plan = plans.dense(problem, Budget(4 * steps, 1), Fienup(), (0, 0), prior)
    return plan.replace(lengths=equal_lengths(given, 0), given_starts=np.int32(given), lanes=1)

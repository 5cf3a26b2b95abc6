"""What `solve` runs when it searches. The choice rests on shapes and flags alone."""

import math

import numpy as np

from jaxphase import operators
from jaxphase._problem.data import has_support, is_fourier, samples_of
from jaxphase._problem.problem import Problem
from jaxphase._run.jobs import SolveOptions
from jaxphase._search import dense, named, sparse
from jaxphase._search.plan import Plan
from jaxphase._search.search import StagedSearch
from jaxphase._search.stages import Budget, Stage, shares_of
from jaxphase._search.views import MOST_ENTRIES
from jaxphase.priors import (
    L0,
    L1,
    InBasis,
    L0Penalty,
    Matrix,
    Modulus,
    NonNegative,
    Prior,
    TotalVariation,
)
from jaxphase.priors._sum import Sum
from jaxphase.solvers import Solver

# On a larger grid, a signal of unknown sparsity is not also tried as a sparse one.
_LARGEST_BLIND_GRID = 128 * 128
_MOST_SPIKES_OFF_GRID = 24
# With no more entries than this, or fewer samples, the sparse search beats passing on the lags.
_FEW, _LONG = 24, 128
_HISTORY_POINTS = 129


def _stages(problem: Problem, prior: Prior | None) -> list[Stage]:
    """The first row that fits a problem gives its stages."""
    if prior is not None:
        return _with_a_prior(problem, prior)
    if not is_fourier(problem):
        return _under_another_operator(problem)
    if problem.sparsity:
        return _with_a_sparsity(problem)
    if problem.ndim == 1:
        return [sparse.search(problem), dense.image(problem)]
    if has_support(problem):
        return [dense.image(problem), dense.smoothed_starts(problem), *_last_resort(problem)]
    return [*dense.unsupported(problem), *_last_resort(problem)]


def _under_another_operator(problem: Problem) -> list[Stage]:
    if problem.sparsity and isinstance(problem.operator, operators.Matrix):
        return [sparse.message_passing(problem), dense.short_rrr(problem).scaled(0.15)]
    if problem.sparsity:
        return [sparse.search(problem)]
    if isinstance(problem.operator, operators.STFT):
        return [dense.spectrogram(problem)]
    return [dense.short_rrr(problem)]


def _with_a_sparsity(problem: Problem) -> list[Stage]:
    search, rrr = sparse.search(problem), dense.long_rrr(problem)
    if _has_lost_frequencies(problem):
        off_grid = sparse.off_grid(problem, snapped=True)
        return [search.scaled(0.05), off_grid.scaled(1 / 3), search.scaled(0.3)]
    if _shows_its_ends(problem):
        return [search.scaled(0.02), sparse.from_the_ends(problem), search.scaled(0.7)]
    if problem.ndim == 1:
        return [search]
    if (problem.sparsity or 0) <= MOST_ENTRIES:
        return [search.scaled(0.1), rrr.scaled(0.3), search.scaled(0.7)]
    if named.may_be_crystal(problem):
        return [dense.atoms(problem).scaled(1.5), rrr.scaled(0.4), *_last_resort(problem)]
    return [rrr, *_last_resort(problem)]


def _with_a_prior(problem: Problem, prior: Prior) -> list[Stage]:
    rrr = dense.short_rrr(problem, prior)
    if _says_only_sparse(problem, prior):
        return [sparse.of_coefficients(problem, prior).scaled(0.5), rrr.scaled(0.1)]
    if not is_fourier(problem) or problem.ndim == 1 or problem.sparsity:
        return [rrr.scaled(0.02 if isinstance(prior, TotalVariation) else 0.3)]
    if isinstance(prior, Modulus):
        return [rrr.scaled(0.25)]
    if not isinstance(prior, TotalVariation):
        return [dense.image(problem, prior)]
    if has_support(problem):
        return [dense.smooth_image(problem, prior)]
    return dense.unsupported(problem, prior)


def _has_lost_frequencies(problem: Problem) -> bool:
    """Whether this is a few spikes, of whose band a part may be lost."""
    is_narrowed = problem.missing is not None or problem.operator is not None
    return is_narrowed and (problem.sparsity or 0) <= _MOST_SPIKES_OFF_GRID


def _shows_its_ends(problem: Problem) -> bool:
    """Whether this is a long sparse signal whose autocorrelation is known, with no overlap."""
    length = problem.box[0]
    is_whole = problem.missing is None and problem.operator is None
    is_long = problem.ndim == 1 and _LONG <= length <= (problem.grid[0] + 1) / 2
    return is_whole and is_long and problem.real and _FEW < (problem.sparsity or 0) <= length / 3


def _last_resort(problem: Problem) -> list[Stage]:
    """An image may be sparse after all. That is tried where it is affordable."""
    stage = sparse.search(problem)._replace(is_last_resort=True)
    if problem.sparsity:
        return [stage.scaled(0.3)] if problem.sparsity <= 4 * MOST_ENTRIES else []
    return [stage] if samples_of(problem) <= _LARGEST_BLIND_GRID else []


def _says_only_sparse(problem: Problem, prior: Prior) -> bool:
    """Whether few entries, or few of a whole set of coefficients, are all that is known."""
    if not isinstance(prior, InBasis):
        return isinstance(prior, L0 | L1 | L0Penalty)
    is_whole = not isinstance(prior.basis, Matrix) or (
        problem.ndim == 1 and len(set(np.shape(prior.basis.columns))) == 1
    )
    is_free = problem.mask is None and not (problem.nonnegative or problem.sparsity)
    return isinstance(prior.prior, L0 | L1 | L0Penalty) and is_whole and is_free


def with_prior_as_facts(problem: Problem, prior: Prior | None) -> tuple[Problem, Prior | None]:
    """The problem with what `prior` says of sign and sparsity, and what remains of the prior."""
    terms = prior.terms if isinstance(prior, Sum) else (prior,)
    are_facts = all(isinstance(term, L0 | NonNegative) for term in terms)
    if not are_facts or not (problem.real or isinstance(prior, L0)):
        return problem, prior
    limits = [int(term.within(problem.sparsity).most) for term in terms if isinstance(term, L0)]
    limits += [problem.sparsity] if problem.sparsity else []
    sparsity = min(*limits, math.prod(problem.box)) if limits else None
    positive = problem.nonnegative or any(isinstance(term, NonNegative) for term in terms)
    return problem.replace(sparsity=sparsity, nonnegative=positive), None


def search_job(
    problem: Problem, options: SolveOptions, solver: Solver | None, prior: Prior | None
) -> tuple[StagedSearch, str]:
    """The plans for this kind of problem, and their description."""
    stages = [named.inside_the_search(problem, solver)] if solver else _stages(problem, prior)
    plans = _plans(problem, options, stages, prior)
    # Another width of slice would round otherwise, and a longer search would not extend a shorter.
    by_default = options._replace(budget=None)
    usual = plans if options.budget is None else _plans(problem, by_default, stages, prior)
    names = ["refinement of x0"] * bool(options.given) + [stage.name for stage in stages]
    # A stage that came before must not run the same starts again, and so confirm its own answer.
    keys = (options.key + np.uint32(names[:i].count(name) << 24) for i, name in enumerate(names))
    plans = [
        plan.replace(
            key=key,
            tol=options.tol,
            stops_early=plan.stops_early and options.stops_early,
            ends_when_solved=options.stops_early,
            history_points=_HISTORY_POINTS * options.history,
        )
        for plan, key in zip(plans, keys, strict=True)
    ]
    attempts = tuple(int(plan.attempts) for plan in usual)
    return StagedSearch(tuple(plans), attempts, mends=prior is None), "; then ".join(names)


def _plans(
    problem: Problem, options: SolveOptions, stages: list[Stage], prior: Prior | None
) -> list[Plan]:
    steps, plans = options.budget, []
    if options.given:
        plans.append(named.from_given_starts(problem, options.given, steps, prior))
        steps = None if steps is None else steps // 2
    for stage, share in zip(stages, shares_of(stages, steps), strict=True):
        plans.append(stage.plan(Budget(share, options.restarts)))
    return plans

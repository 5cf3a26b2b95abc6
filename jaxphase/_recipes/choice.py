"""What `solve` runs when it searches. The choice rests on shapes and flags alone."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxphase import operators
from jaxphase._engine.jobs import Job, Request
from jaxphase._engine.layout import footprint, slice_lanes
from jaxphase._engine.plan import Plan
from jaxphase._problems.problem import Problem, has_support, is_fourier, samples_of
from jaxphase._recipes import sparse, spike_search
from jaxphase._recipes.attempt import growing_counts
from jaxphase._recipes.crystals import crystal_plan, may_be_crystal
from jaxphase._recipes.dense import dense_plan, image_solver
from jaxphase._recipes.message_passing import MessagePassing
from jaxphase._recipes.spectrogram import SpectrogramPlan
from jaxphase.solvers import pretrained
from jaxphase._recipes.unsupported import FoundSupportPlan, unsupported_plan
from jaxphase.priors import (
    L0,
    L1,
    Basis,
    InBasis,
    L0Penalty,
    Matrix,
    NonNegative,
    Prior,
    TotalVariation,
)
from jaxphase.priors._sum import Sum
from jaxphase.solvers import RRR, Fienup, Solver

# On a larger grid, a signal of unknown sparsity is not also tried as a sparse one.
_LARGEST_BLIND_GRID = 128 * 128
# On a larger grid, a recipe takes fewer restarts.
_LARGE_GRID = 512 * 512
_MOST_SPIKES_OFF_GRID = 24
_IMAGE_STEPS, _FINISHING_STEPS = 720, 400


class Part(NamedTuple):
    """One stage of a recipe: `make(problem, budget, restarts, **shared)` gives its plan."""

    name: str
    make: Callable[..., Plan]
    default_budget: int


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
        parts = [_around(problem, solver)]
    elif prior is not None:
        parts = _with_prior(problem, prior)
    else:
        parts = _fourier(problem) if is_fourier(problem) else _other_operators(problem)
    shared = {
        "key": request.key,
        "tol": request.tol,
        "stops_early": False,
        "untuned": True,
        "ends_when_solved": request.stops_early,
    }
    whole, budget, plans = sum(part.default_budget for part in parts), request.budget, []
    if request.given:
        plans.append(_from_given_starts(problem, request.given, budget, prior, **shared))
        budget = None if budget is None else budget // 2
    for part in parts:
        share = part.default_budget * (whole if budget is None else budget) // whole
        plans.append(part.make(problem, share, request.restarts, **shared))
    names = ["refinement of x0"] * bool(request.given) + [part.name for part in parts]
    return Job(plans, "; then ".join(names))


def _sparse(problem: Problem, share: float = 1.0, **options: Any) -> Part:
    budget = int(share * sparse.default_budget(problem))
    return Part("sparse search", partial(sparse.sparse_plan, **options), budget)


def _runs(problem: Problem, count: int) -> int:
    return count if samples_of(problem) <= _LARGE_GRID else max(2, count // 3)


def _images(problem: Problem, prior: Prior | None = None, **options: Any) -> Part:
    def make(problem: Problem, budget: int, restarts: int | None, **shared: Any) -> Plan:
        steps = max(1, min(_IMAGE_STEPS, budget - min(_FINISHING_STEPS, budget // 4)))
        solver = image_solver(steps, None if isinstance(prior, TotalVariation) else prior)
        return dense_plan(
            problem, budget, restarts, solver, (steps, steps), prior, **options, **shared
        )

    budget = (_IMAGE_STEPS + _FINISHING_STEPS) * _runs(
        problem, 4 if isinstance(prior, TotalVariation) else 6
    )
    return Part("HIO with twin escape, RAAR and FISTAPH", make, budget)


def _reflections(problem: Problem, prior: Prior | None = None, share: float = 1.0) -> Part:
    solver = RRR(prior=None if isinstance(prior, TotalVariation) else prior)
    make = partial(dense_plan, solver=solver, lengths=(64, 16_384), prior=prior, most_lanes=8)
    name = "RRR and FISTAPH" if is_fourier(problem) else "spectral starts, RRR and FISTAPH"
    return Part(name, make, int(share * max(4000, 1e9 / max(footprint(problem), 1024))))


def _crystals(problem: Problem, share: float = 1.0) -> Part:
    make = partial(dense_plan, solver=RRR(), lengths=(500, 8000))
    return Part("RRR and FISTAPH", make, int(share * 8000 * _runs(problem, 6)))


def _unsupported(problem: Problem, prior: Prior | None = None) -> list[Part]:
    def part(positive: bool, name: str, runs: int) -> Part:
        make = partial(unsupported_plan, positive=positive, prior=prior)
        return Part(name, make, 2000 * _runs(problem, runs))

    parts = [part(True, "soft shrinkwrap with positivity", 10)]
    parts += [part(False, "soft shrinkwrap without it", 6)] * (not problem.nonnegative)
    last = _images(problem, prior, kind=FoundSupportPlan)
    return [*parts, Part("HIO on the support found", last.make, last.default_budget * 2 // 3)]


def _fourier(problem: Problem) -> list[Part]:
    if not problem.sparsity:
        also_sparse = [_sparse(problem)] * (
            problem.ndim == 1 or samples_of(problem) <= _LARGEST_BLIND_GRID
        )
        if problem.ndim == 1:
            return [*also_sparse, _images(problem)]
        return ([_images(problem)] if has_support(problem) else _unsupported(problem)) + also_sparse
    narrowed = problem.missing is not None or problem.operator is not None
    if narrowed and problem.sparsity <= _MOST_SPIKES_OFF_GRID:
        off_grid = partial(spike_plan, kind=spike_search.SnappedSpikePlan)
        rest = [
            Part("spikes off the grid", off_grid, spike_budget(problem) // 3),
            _sparse(problem, 0.3),
        ]
        return [_sparse(problem, 0.05), *rest]
    if problem.ndim == 1:
        return [_sparse(problem)]
    # Each suits some of these problems, so both get a turn on either side of the boundary.
    if problem.sparsity <= sparse.MOST_ENTRIES:
        return [_sparse(problem, 0.1), _crystals(problem, 0.3), _sparse(problem, 0.7)]
    atoms = Part("learned dynamics for atoms", crystal_plan, _crystals(problem).default_budget)
    parts = [atoms, _crystals(problem, 0.4)] if may_be_crystal(problem) else [_crystals(problem)]
    return parts + [_sparse(problem, 0.3)] * (problem.sparsity <= 4 * sparse.MOST_ENTRIES)


def _other_operators(problem: Problem) -> list[Part]:
    if problem.sparsity and isinstance(problem.operator, operators.Matrix):
        solver = MessagePassing(trained_steps=80)
        passing = _sparse(problem, solver=solver, watched=True)._replace(name="message passing")
        # It assumes unrelated entries in the matrix, which RRR does not.
        return [passing, _reflections(problem, share=0.15)]
    if problem.sparsity:
        return [_sparse(problem)]
    if not isinstance(problem.operator, operators.STFT):
        return [_reflections(problem)]

    def make(problem: Problem, budget: int, restarts: int | None, **shared: Any) -> Plan:
        steps, solver = np.int32(min(budget, 2**26)), pretrained("spectrogram")
        counts: dict[str, Any] = {"steps": steps, "restarts": np.int32(1), "lanes": 1}
        return SpectrogramPlan(solver=solver.replace(steps=steps), **counts, **shared)

    steps = int(np.clip(2e7 / samples_of(problem), 128, 512))
    return [Part("phase-gradient start and learned Griffin-Lim", make, steps)]


def _with_prior(problem: Problem, prior: Prior) -> list[Part]:
    inner, basis = (prior.prior, prior.basis) if isinstance(prior, InBasis) else (prior, None)
    if isinstance(inner, L0 | L1 | L0Penalty) and (basis is None or _is_plain(problem, basis)):
        # These only say that few entries are nonzero, so the answer is fitted with no bias.
        entries = min(inner.k, math.prod(problem.box)) if isinstance(inner, L0) else None
        return [
            _sparse(problem, 0.5, basis=basis, entries=entries),
            _reflections(problem, prior, 0.1),
        ]
    if not is_fourier(problem) or problem.ndim == 1 or problem.sparsity:
        return [_reflections(problem, prior, 0.02 if isinstance(prior, TotalVariation) else 0.3)]
    if has_support(problem) or not isinstance(prior, TotalVariation):
        return [_images(problem, prior)]
    return _unsupported(problem, prior)


def _is_plain(problem: Problem, basis: Basis) -> bool:
    """Whether the coefficients are all of the signal, and free of other constraints."""
    is_square = not isinstance(basis, Matrix) or len(set(np.shape(basis.columns))) == 1
    is_square &= not isinstance(basis, Matrix) or problem.ndim == 1
    return is_square and problem.mask is None and not (problem.nonnegative or problem.sparsity)


def _is_sparse(problem: Problem) -> bool:
    if problem.sparsity is None:
        return is_fourier(problem) and problem.ndim == 1
    return problem.ndim == 1 or problem.sparsity <= 4 * sparse.MOST_ENTRIES


def _around(problem: Problem, solver: Solver) -> Part:
    """A user's solver in the place of the shipped ones."""
    name, prior = f"search with {type(solver).__name__}", getattr(solver, "prior", None)
    if _is_sparse(problem) and (prior is None or isinstance(prior, L0 | L1 | L0Penalty | Sum)):
        return _sparse(problem, solver=solver, watched=True)._replace(name=name)
    lengths = (own, own) if (own := solver.planned_steps()) else (128, 2048)
    make = partial(
        dense_plan, solver=solver, lengths=lengths, prior=prior, most_lanes=8, watched=True
    )
    return Part(name, make, max(_reflections(problem, share=0.3).default_budget, 4 * lengths[0]))


def spike_budget(problem: Problem) -> int:
    """Steps of the search for spikes off the grid that take some seconds."""
    return max(8000, int(2e8 / max(samples_of(problem), 128)))


def spike_plan(
    problem: Problem,
    budget: int,
    restarts: int | None,
    kind: type[spike_search.SpikePlan] = spike_search.SpikePlan,
    alike: bool = False,
    **shared: Any,
) -> Plan:
    """Attempts of a few runs and one fit."""
    lengths = 64, 512 if (problem.sparsity or 1) > spike_search.FEW else 64
    lanes = max(1, min(4, slice_lanes(problem), restarts or 4, budget // 400))
    counts = growing_counts(
        budget,
        lanes,
        lengths,
        16,
        spike_search.FITTING_COST,
        restarts,
    )
    return kind(solver=spike_search.PeakRRR(alike), **counts, **shared)


def _from_given_starts(
    problem: Problem, given: int, budget: int | None, prior: Prior | None, **shared: Any
) -> Plan:
    """A local method from each of the user's starts, with at most half of the budget."""
    steps = 400 if budget is None else min(400, budget // (2 * given))
    plan: Plan
    if (
        prior is None
        and _is_sparse(problem)
        and (problem.ndim == 1 or (problem.sparsity or 0) <= sparse.MOST_ENTRIES)
    ):
        plan = sparse.sparse_plan(problem, 2 * steps, 1, **shared).replace(steps=np.int32(0))
    else:
        plan = dense_plan(problem, 4 * steps, 1, Fienup(), (0, 0), prior, **shared)
    return plan.replace(restarts=np.int32(given), given_starts=np.int32(given), lanes=1)

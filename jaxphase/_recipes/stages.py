"""The stages that a search is made of, each with its name and its usual number of steps."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxphase._engine.layout import footprint
from jaxphase._engine.plan import Plan
from jaxphase._problems.problem import Problem, is_fourier, samples_of
from jaxphase._recipes import plans
from jaxphase._recipes.budgets import Budget
from jaxphase.priors import L0, InBasis, Prior, TotalVariation
from jaxphase.solvers import RRR
from jaxphase.solvers._message_passing import MessagePassing

# On a grid of more samples, a stage takes fewer restarts.
_MOST_SAMPLES_FOR_ALL_RUNS = 512 * 512
# The sparse search's steps times samples of the grid: a few seconds.
_SPARSE_WORK = 5.5e8


class Stage(NamedTuple):
    """`plan(problem, budget)` says how it runs."""

    name: str
    plan: Callable[[Problem, Budget], Plan]
    steps: int
    # Whether it runs only on the chance that the problem is of another kind than it seems.
    is_last_resort: bool = False

    def __mul__(self, share: Any) -> "Stage":  # type: ignore[override]
        return self._replace(steps=int(share * self.steps))


def _runs(problem: Problem, count: int) -> int:
    return count if samples_of(problem) <= _MOST_SAMPLES_FOR_ALL_RUNS else max(2, count // 3)


def sparse(problem: Problem, **options: Any) -> Stage:
    """The sparse search, with enough steps for a fair try on a large grid too."""
    steps = max(20_000, int(_SPARSE_WORK / max(footprint(problem), 64)))
    return Stage("sparse search", partial(plans.sparse, **options), steps)


def sparse_coefficients(problem: Problem, prior: Prior) -> Stage:
    """For a prior that only says that few entries are nonzero, so the fit has no bias."""
    inner, basis = (prior.prior, prior.basis) if isinstance(prior, InBasis) else (prior, None)
    entries = min(inner.k, math.prod(problem.box)) if isinstance(inner, L0) else None
    return sparse(problem, basis=basis, entries=entries)


def message_passing(problem: Problem) -> Stage:
    """For a sparse signal under a matrix of unrelated entries."""
    return sparse(problem, solver=MessagePassing(trained_steps=80))._replace(name="message passing")


def from_the_ends(problem: Problem) -> Stage:
    """For a long sparse signal in half of its grid. A step costs about ten of the sparse search."""
    steps = max(2000, sparse(problem).steps // 16)
    return Stage("message passing on the lags", plans.from_the_ends, steps)


def off_grid(problem: Problem) -> Stage:
    """Continuous positions, for some seconds."""
    steps = max(8000, int(2e8 / max(samples_of(problem), 128)))
    return Stage("spikes off the grid", plans.snapped, steps)


def image(problem: Problem, prior: Prior | None = None) -> Stage:
    """For an image in a known support."""
    runs = _runs(problem, 4 if isinstance(prior, TotalVariation) else 6)
    steps = (plans.IMAGE_STEPS + plans.DESCENT_STEPS) * runs
    return Stage("HIO with twin escape, RAAR and FISTAPH", partial(plans.image, prior=prior), steps)


def smooth_image(problem: Problem, prior: TotalVariation) -> Stage:
    """For a piecewise-smooth image in a known support."""
    name, plan = "RRR with a cooling total variation", partial(plans.smooth_image, prior=prior)
    return Stage(name, plan, plans.SMOOTH_IMAGE_STEPS * _runs(problem, 24))


def smoothed_starts(problem: Problem) -> Stage:
    """For a photograph on which HIO stagnates."""
    name = "RRR from a cooling total variation"
    return Stage(name, plans.smoothed_starts, plans.SMOOTHED_START_STEPS * _runs(problem, 6))


def short_rrr(problem: Problem, prior: Prior | None = None) -> Stage:
    """Teams of RRR that begin with short runs."""
    solver = RRR(prior=None if isinstance(prior, TotalVariation) else prior)
    plan = partial(plans.dense, solver=solver, ends=(64, 16_384), prior=prior, most_lanes=8)
    name = "RRR and FISTAPH" if is_fourier(problem) else "spectral starts, RRR and FISTAPH"
    return Stage(name, plan, int(max(4000, 1e9 / max(footprint(problem), 1024))))


def long_rrr(problem: Problem) -> Stage:
    """Single long runs of RRR."""
    plan = partial(plans.dense, solver=RRR(), ends=(500, 8000))
    return Stage("RRR and FISTAPH", plan, 8000 * _runs(problem, 6))


def atoms(problem: Problem) -> Stage:
    """For a crystal."""
    return Stage("learned dynamics for atoms", plans.crystal, long_rrr(problem).steps)


def unsupported(problem: Problem, prior: Prior | None = None) -> list[Stage]:
    """Find a support at low resolution, then search within it."""

    def stage(positive: bool, name: str, runs: int) -> Stage:
        plan = partial(plans.unsupported, positive=positive, prior=prior)
        return Stage(name, plan, plans.UNSUPPORTED_STEPS * _runs(problem, runs))

    stages = [stage(True, "soft shrinkwrap with positivity", 10)]
    stages += [stage(False, "soft shrinkwrap without it", 8)] * (not problem.nonnegative)
    last, steps = partial(plans.image_on_found_support, prior=prior), image(problem, prior).steps
    return [*stages, Stage("HIO on the support found", last, steps * 2 // 3)]


def spectrogram(problem: Problem) -> Stage:
    """For an STFT."""
    steps = int(np.clip(2e7 / samples_of(problem), 128, 512))
    return Stage("phase-gradient start and learned Griffin-Lim", plans.spectrogram, steps)

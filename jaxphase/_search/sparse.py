"""The stages that look for a few nonzero entries."""

import functools
import math
from typing import Any

import numpy as np

from jaxphase._backend import parallel
from jaxphase._backend.layout import slice_lanes
from jaxphase._problem.data import footprint, has_support, is_fourier, samples_of
from jaxphase._problem.problem import Problem
from jaxphase._run.loop import suits_lanes_last
from jaxphase._run.states import transform_for
from jaxphase._search import starts, views
from jaxphase._search.judges import SpikeVerdict
from jaxphase._search.plan import Plan
from jaxphase._search.refinements import polish, spikes
from jaxphase._search.stages import Budget, Stage
from jaxphase._verdict.judge import Verdict
from jaxphase.priors import L0, Basis, InBasis, Prior
from jaxphase.solvers import Solver, pretrained
from jaxphase.solvers._annealer import Portfolio
from jaxphase.solvers._lag_passing import LagPassing
from jaxphase.solvers._message_passing import MessagePassing
from jaxphase.solvers._peaks import PeakRRR

# The sparse search's steps times samples of the grid: a few seconds.
_USUAL_WORK = 5.5e8
# Below this share of nonzeros on the grid, the settings for thin signals are the better ones.
_THIN = 0.14
# Only a team's closest fit is polished, and in a large team a false minimum would always be that.
_TEAM_LANES = 4
_POLISH_ROUNDS = 24
POLISH_STEPS = _POLISH_ROUNDS * polish.STEPS_PER_ROUND


def search(
    problem: Problem,
    solver: Solver | None = None,
    basis: Basis | None = None,
    entries: int | None = None,
) -> Stage:
    """Teams of short runs, and a polish of each team's best.

    With a `basis`, it is the coefficients that are sparse, and there are at most `entries`.
    """

    def plan(budget: Budget) -> Plan:
        lanes = budget.lanes(problem, _TEAM_LANES, 128)
        rounds = min(_POLISH_ROUNDS, budget.steps // 2 // polish.STEPS_PER_ROUND)
        chosen = solver or _portfolio(problem, entries or problem.sparsity)
        ends = (steps, steps) if (steps := chosen.planned_steps()) else (32, 512)
        is_wide = suits_lanes_last(chosen, slice_lanes(footprint(problem))) and basis is None
        transform = transform_for(problem, chosen, is_wide)
        return Plan(
            chosen,
            budget.growing(lanes, ends, 16, rounds * polish.STEPS_PER_ROUND),
            Verdict(),
            views.Sparse(basis, entries),
            polish.Polish(np.int32(rounds)),
            lanes=lanes,
            start=starts.sparse_start,
            transform=None if transform == transform_for(problem, chosen) else transform,
            watched=solver is not None,
            is_light=is_fourier(problem) and samples_of(problem) < starts.LEAST_SUPERPOSED,
        )

    # The floor gives a large grid a fair try too.
    return Stage("sparse search", max(20_000, int(_USUAL_WORK / max(footprint(problem), 64))), plan)


def _portfolio(problem: Problem, entries: int | None) -> Portfolio:
    """The shipped annealers that suit this problem."""
    is_real_dft, samples = problem.real and is_fourier(problem), samples_of(problem)
    kind = "" if problem.real else "complex-"
    if is_real_dft and problem.ndim > 1:
        kind = "image-"
    elif problem.real and (entries or views.MOST_ENTRIES) < _THIN * samples and samples > 192:
        kind = "thin-"
    elif is_real_dft and not has_support(problem):
        kind = "whole-"
    return Portfolio(_annealers(kind), entries is None)


@functools.cache
def _annealers(kind: str) -> Any:
    # With no support, entries of one size are by far the harder to find.
    members = "spread", "level", *["level"] * (kind == "whole-")
    return parallel.stack([pretrained(kind + name) for name in members])


def of_coefficients(problem: Problem, prior: Prior) -> Stage:
    """For a prior that only says that few entries are nonzero, so the fit has no bias."""
    inner, basis = (prior.prior, prior.basis) if isinstance(prior, InBasis) else (prior, None)
    entries = min(int(inner.most), math.prod(problem.box)) if isinstance(inner, L0) else None
    return search(problem, basis=basis, entries=entries)


def message_passing(problem: Problem) -> Stage:
    """For a sparse signal under a matrix of unrelated entries."""
    return search(problem, MessagePassing(trained_steps=80))._replace(name="message passing")


def from_the_ends(problem: Problem) -> Stage:
    """For a long sparse signal in half of its grid. A step costs about ten of the sparse search."""

    def plan(budget: Budget) -> Plan:
        rounds = min(_POLISH_ROUNDS // 2, budget.steps // 2 // polish.STEPS_PER_ROUND)
        return Plan(
            LagPassing(),
            budget.growing(1, (160, 640), 8, rounds * polish.STEPS_PER_ROUND),
            Verdict(),
            view=views.Sparse(),
            refinement=polish.Polish(np.int32(rounds)),
            lane_cost=4,
        )

    return Stage("message passing on the lags", max(2000, search(problem).steps // 16), plan)


def off_grid(problem: Problem, alike: bool = False, snapped: bool = False) -> Stage:
    """For spikes between the samples: attempts of a few runs and one fit, for some seconds.

    If `snapped`, the spikes must end on the grid.
    """

    def plan(budget: Budget) -> Plan:
        ends = 64, 512 if (problem.sparsity or 1) > spikes.FEW else 64
        lanes = budget.lanes(problem, _TEAM_LANES, 400)
        return Plan(
            PeakRRR(alike),
            budget.growing(lanes, ends, 16, spikes.FITTING_COST),
            Verdict() if snapped else SpikeVerdict(searching=False),
            views.OffGrid(),
            lanes=lanes,
            refinement=spikes.SnappedSpikeFit() if snapped else spikes.SpikeFit(alike),
            lane_cost=8,
        )

    return Stage("spikes off the grid", max(8000, int(2e8 / max(samples_of(problem), 128))), plan)

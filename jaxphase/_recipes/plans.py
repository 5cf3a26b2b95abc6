"""The plan of each kind of stage: its solver, start, refinement, score and lengths."""

import numpy as np

from jaxphase._engine import parallel
from jaxphase._engine.layout import slice_lanes
from jaxphase._engine.loops import suits_lanes_last
from jaxphase._engine.parts import Allowance, Lengths, View, equal_lengths
from jaxphase._engine.plan import Plan
from jaxphase._engine.states import transform_for
from jaxphase._problems.problem import Problem, has_support, is_fourier, samples_of
from jaxphase._recipes import starts, views
from jaxphase._recipes.budgets import Budget
from jaxphase._recipes.refinements import descent, polish, spikes
from jaxphase._recipes.refinements.loosening import Loosening
from jaxphase._recipes.refinements.smoothing import Smoothing, Unsmoothing
from jaxphase._recipes.verdicts.judges import (
    CrystalVerdict,
    PreferenceVerdict,
    SmoothVerdict,
    SpikeVerdict,
    Verdict,
)
from jaxphase._recipes.verdicts.score import Score, SmoothScore
from jaxphase._recipes.views import MOST_ENTRIES
from jaxphase.priors import Basis, Prior, TotalVariation
from jaxphase.priors._base import hard_constraint
from jaxphase.solvers import HIO, RAAR, Chain, HalfSupport, Solver, pretrained
from jaxphase.solvers._annealer import Portfolio
from jaxphase.solvers._base import Dynamics
from jaxphase.solvers._griffin_lim import SCHEDULE_LENGTH
from jaxphase.solvers._lag_passing import LagPassing
from jaxphase.solvers._peaks import PeakRRR
from jaxphase.solvers._smoothing import CoolingRRR
from jaxphase.solvers._soft_shrinkwrap import SoftShrinkwrap

# Below this share of nonzeros on the grid, the settings for thin signals are the better ones.
_THIN = 0.14
# Only a team's closest fit is polished, and in a large team a false minimum would always be that.
_TEAM_LANES = 4
_POLISH_ROUNDS, _DESCENT_ROUNDS = 24, 20
IMAGE_STEPS, DESCENT_STEPS = 720, _DESCENT_ROUNDS * descent.STEPS_PER_ROUND
# With no support: steps of the search, of HIO on the support that it found, and of each descent.
_SEARCH_STEPS, _LOOSENING_STEPS, _SHORT_DESCENT = 1540, 60, 90
UNSUPPORTED_STEPS = _SEARCH_STEPS + _LOOSENING_STEPS + 2 * _SHORT_DESCENT
_COOLING_STEPS, _SMOOTHING_STEPS, _EXACT_STEPS = 260, 100, 700
SMOOTH_IMAGE_STEPS = _COOLING_STEPS + _SMOOTHING_STEPS + _EXACT_STEPS
SMOOTHED_START_STEPS = _COOLING_STEPS + _EXACT_STEPS + DESCENT_STEPS
# HIO fits a little closer by filling a beamstop with nonsense, so it must fit much closer to win.
_HANDICAP_OF_HIO = 1.25
# The fewest steps that a run that locks on, with its refinement, is reckoned to take.
_SHORTEST_LOCK = 64
# Atoms have tails beyond their brightest pixels, so a longer descent would only polish a bias.
_LEAST_GAIN_OF_ATOMS = 0.3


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


def sparse(
    problem: Problem,
    budget: Budget,
    solver: Solver | None = None,
    basis: Basis | None = None,
    entries: int | None = None,
) -> Plan:
    """Teams of short runs, and a polish of each team's best."""
    lanes = budget.lanes(problem, _TEAM_LANES, 128)
    rounds = min(_POLISH_ROUNDS, budget.steps // 2 // polish.STEPS_PER_ROUND)
    chosen = solver or _portfolio(problem, entries or problem.sparsity)
    ends = (steps, steps) if (steps := chosen.planned_steps()) else (32, 512)
    is_wide = suits_lanes_last(chosen, slice_lanes(problem)) and basis is None
    transform = transform_for(problem, chosen, is_wide)
    return Plan(
        chosen,
        budget.growing(lanes, ends, 16, rounds * polish.STEPS_PER_ROUND),
        Verdict(),
        lanes,
        views.Sparse(basis, entries),
        starts.sparse_start,
        polish.Polish(np.int32(rounds)),
        transform=None if transform == transform_for(problem, chosen) else transform,
        watched=solver is not None,
        is_light=is_fourier(problem) and samples_of(problem) < starts.LEAST_SUPERPOSED,
    )


def from_the_ends(problem: Problem, budget: Budget) -> Plan:
    """Single runs of message passing on the lags, each with a polish."""
    rounds = min(_POLISH_ROUNDS // 2, budget.steps // 2 // polish.STEPS_PER_ROUND)
    return Plan(
        LagPassing(),
        budget.growing(1, (160, 640), 8, rounds * polish.STEPS_PER_ROUND),
        Verdict(),
        view=views.Sparse(),
        refinement=polish.Polish(np.int32(rounds)),
        lane_cost=4,
    )


def dense(
    problem: Problem,
    budget: Budget,
    solver: Solver,
    ends: tuple[int, int],
    prior: Prior | None = None,
    most_lanes: int = 1,
    watched: bool = False,
) -> Plan:
    """Runs that double in length between `ends`, and a descent in which `prior` acts."""
    lanes = budget.lanes(problem, most_lanes, 2 * ends[0] + 1)
    rounds = min(_DESCENT_ROUNDS, budget.steps // 4 // descent.STEPS_PER_ROUND)
    return Plan(
        solver,
        budget.growing(lanes, ends, 2, rounds * descent.STEPS_PER_ROUND),
        Verdict(Score(prior), hard_constraint(prior)),
        lanes,
        start=starts.dense_start,
        refinement=descent.Descent(np.int32(rounds), prior, spares_fits=_has_learned(solver)),
        watched=watched,
    )


def _has_learned(solver: Solver) -> bool:
    return isinstance(solver, Dynamics) or solver.trained_steps is not None


def locking(problem: Problem, budget: Budget, solver: Solver, is_sparse: bool) -> Plan:
    """Single runs that end when they lock on, which is when a refinement pays."""
    plan = sparse(problem, budget, solver) if is_sparse else dense(problem, budget, solver, (0, 0))
    extra = min(budget.steps // 2, _POLISH_ROUNDS * polish.STEPS_PER_ROUND)
    extra = extra if is_sparse else min(budget.steps // 4, DESCENT_STEPS)
    lengths = budget.growing(1, (96, 384), 8, extra)
    lengths = lengths.replace(restarts=np.int32(budget.starts(budget.steps // _SHORTEST_LOCK)))
    plan = plan.replace(allowance=Allowance(np.int32(min(budget.steps, 2**30)), np.int32(extra)))
    if not is_sparse and is_fourier(problem) and problem.ndim == 1:
        plan = plan.replace(judge=PreferenceVerdict())
    return plan.replace(lengths=lengths, lanes=1, stops_early=True, watched=False, lane_cost=4)


def crystal(problem: Problem, budget: Budget, solver: Solver | None = None) -> Plan:
    """Runs of dynamics that know atoms. A young run finds them sooner than one that has settled."""
    rounds = min(4, budget.steps // 4 // descent.STEPS_PER_ROUND)
    return Plan(
        solver or pretrained("atoms"),
        budget.growing(1, (128, 256), 2, rounds * descent.STEPS_PER_ROUND),
        CrystalVerdict(),
        view=views.Atoms() if solver is None else View(),
        refinement=descent.Descent(np.int32(rounds), least_gain=_LEAST_GAIN_OF_ATOMS),
        stops_early=True,
        lane_cost=4,
    )


def _image_solver(steps: int, prior: Prior | None = None) -> Chain:
    """HIO, an escape from the twin image, HIO again, and RAAR."""
    hio = HIO(prior=prior)
    stages = [(hio, 0.15), (HalfSupport(hio), 0.015), (hio, 0.45), (RAAR(prior=prior), 0.385)]
    return Chain([own for own, _ in stages], [max(1, int(steps * share)) for _, share in stages])


def image(problem: Problem, budget: Budget, prior: Prior | None = None) -> Plan:
    """For an image in a known support."""
    steps = max(1, min(IMAGE_STEPS, budget.steps - min(DESCENT_STEPS, budget.steps // 4)))
    solver = _image_solver(steps, None if isinstance(prior, TotalVariation) else prior)
    return dense(problem, budget, solver, (steps, steps), prior)


def smooth_image(problem: Problem, budget: Budget, prior: TotalVariation) -> Plan:
    """Many short runs: one that is caught stays caught, and the score tells which are."""
    finish, exact = min(_SMOOTHING_STEPS, budget.steps // 4), min(_EXACT_STEPS, budget.steps // 32)
    return Plan(
        CoolingRRR(),
        budget.growing(1, (_COOLING_STEPS, _COOLING_STEPS), 1, finish + exact),
        SmoothVerdict(SmoothScore(prior)),
        refinement=Smoothing(np.int32(finish), np.int32(exact), prior),
    )


def smoothed_starts(problem: Problem, budget: Budget) -> Plan:
    """Total variation finds the large shapes. It has no part in the answer, nor in its score."""
    share = min(1.0, budget.steps / SMOOTHED_START_STEPS)
    cooling, exact = max(1, int(share * _COOLING_STEPS)), int(share * _EXACT_STEPS)
    rounds = np.int32(share * _DESCENT_ROUNDS)
    return Plan(
        CoolingRRR(),
        budget.growing(1, (cooling, cooling), 1, exact + int(rounds) * descent.STEPS_PER_ROUND),
        Verdict(),
        refinement=Unsmoothing(np.int32(exact), descent.Descent(rounds)),
        enough_attempts=np.int32(0),
    )


def image_on_found_support(problem: Problem, budget: Budget, prior: Prior | None) -> Plan:
    """The same, on the support of the best answer so far."""
    score = Score(prior, counts_area=True, handicap=_HANDICAP_OF_HIO)
    return image(problem, budget, prior).replace(
        view=views.FoundSupport(),
        judge=Verdict(score, hard_constraint(prior)),
        enough_attempts=np.int32(0),
    )


def unsupported(problem: Problem, budget: Budget, positive: bool, prior: Prior | None) -> Plan:
    """As many whole attempts as the budget holds, or one that is shorter."""
    share = min(1.0, budget.steps / UNSUPPORTED_STEPS)
    rounds = np.int32(share * (_SHORT_DESCENT - 30) / descent.STEPS_PER_ROUND)
    restarts, longest = budget.starts(budget.steps // UNSUPPORTED_STEPS), int(share * _SEARCH_STEPS)
    # Only with positivity does a run go on to fill the beamstop, which is slow.
    shortest = longest if positive else longest // 2
    return Plan(
        SoftShrinkwrap() if positive else SoftShrinkwrap(1.5, threshold=0.17, sigma=1.3),
        Lengths(*map(np.int32, (restarts, longest, shortest, 4))),
        Verdict(Score(prior, counts_area=True), hard_constraint(prior)),
        view=views.Coarse(positive),
        refinement=Loosening(np.int32(share * _LOOSENING_STEPS), descent.Descent(rounds, prior)),
        enough_attempts=np.int32(2),
    )


def spectrogram(problem: Problem, budget: Budget) -> Plan:
    """One run."""
    solver = pretrained("spectrogram").replace(steps=np.int32(min(budget.steps, SCHEDULE_LENGTH)))
    return Plan(solver, equal_lengths(1, min(budget.steps, 2**30)), Verdict())


def off_grid(problem: Problem, budget: Budget, alike: bool = False) -> Plan:
    """For spikes between the samples: attempts of a few runs and one fit."""
    ends = 64, 512 if (problem.sparsity or 1) > spikes.FEW else 64
    lanes = budget.lanes(problem, _TEAM_LANES, 400)
    return Plan(
        PeakRRR(alike),
        budget.growing(lanes, ends, 16, spikes.FITTING_COST),
        SpikeVerdict(searching=False),
        lanes,
        views.OffGrid(),
        refinement=spikes.SpikeFit(alike),
        lane_cost=8,
    )


def snapped(problem: Problem, budget: Budget) -> Plan:
    """The same, for spikes that must end on the grid."""
    return off_grid(problem, budget).replace(refinement=spikes.SnappedSpikeFit(), judge=Verdict())

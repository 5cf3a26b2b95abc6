"""The stages that look for images, waves, crystals and sounds."""

import numpy as np

from jaxphase._backend.layout import device_lanes
from jaxphase._problem.data import footprint, is_fourier, samples_of
from jaxphase._problem.problem import Problem
from jaxphase._search import starts, views
from jaxphase._search.judges import CrystalVerdict, Merit, SmoothMerit, SmoothVerdict
from jaxphase._search.parts import Lengths, View, equal_lengths
from jaxphase._search.plan import Plan
from jaxphase._search.refinements.descent import STEPS_PER_ROUND, Descent
from jaxphase._search.refinements.loosening import Loosening
from jaxphase._search.refinements.smoothing import Smoothing, Unsmoothing
from jaxphase._search.stages import Budget, Stage
from jaxphase._verdict.judge import Verdict
from jaxphase.priors import Prior, TotalVariation
from jaxphase.priors._base import hard_constraint
from jaxphase.solvers import HIO, RAAR, RRR, Chain, HalfSupport, Solver, pretrained
from jaxphase.solvers._base import Dynamics
from jaxphase.solvers._griffin_lim import SCHEDULE_LENGTH
from jaxphase.solvers._smoothing import CoolingRRR
from jaxphase.solvers._soft_shrinkwrap import SoftShrinkwrap

# On a grid of more samples, a stage takes fewer restarts.
_MOST_SAMPLES_FOR_ALL_RUNS = 512 * 512
_MOST_WIDENING = 8
_IMAGE_STEPS, _DESCENT_ROUNDS = 720, 20
DESCENT_STEPS = _DESCENT_ROUNDS * STEPS_PER_ROUND
# With no support: steps of the search, of HIO on the support that it found, and of each descent.
_SHRINKWRAP_STEPS, _LOOSENING_STEPS, _SHORT_DESCENT = 1540, 60, 90
_UNSUPPORTED_STEPS = _SHRINKWRAP_STEPS + _LOOSENING_STEPS + 2 * _SHORT_DESCENT
_COOLING_STEPS, _SMOOTHING_STEPS, _EXACT_STEPS = 260, 100, 700
# HIO fits a little closer by filling a beamstop with nonsense, so it must fit much closer to win.
_HANDICAP_OF_HIO = 1.25
# Atoms have tails beyond their brightest pixels, so a longer descent would only polish a bias.
_LEAST_GAIN_OF_ATOMS = 0.3


def _runs(problem: Problem, count: int) -> int:
    """An accelerator takes more runs side by side, in much the same time."""
    usual = count if samples_of(problem) <= _MOST_SAMPLES_FOR_ALL_RUNS else max(2, count // 3)
    return max(usual, min(device_lanes(footprint(problem)), _MOST_WIDENING * count))


def growing_runs(
    problem: Problem,
    budget: Budget,
    solver: Solver,
    ends: tuple[int, int],
    prior: Prior | None = None,
    most_lanes: int = 1,
) -> Plan:
    """Runs that double in length between `ends`, and a descent in which `prior` acts."""
    lanes = budget.lanes(problem, most_lanes, 2 * ends[0] + 1)
    rounds = min(_DESCENT_ROUNDS, budget.steps // 4 // STEPS_PER_ROUND)
    has_learned = isinstance(solver, Dynamics) or solver.trained_steps is not None
    return Plan(
        solver,
        budget.growing(lanes, ends, 2, rounds * STEPS_PER_ROUND),
        Verdict(Merit(prior), hard_constraint(prior)),
        lanes=lanes,
        start=starts.dense_start,
        refinement=Descent(np.int32(rounds), prior, spares_fits=has_learned),
    )


def short_rrr(problem: Problem, prior: Prior | None = None) -> Stage:
    """Teams of RRR that begin with short runs."""

    def plan(budget: Budget) -> Plan:
        solver = RRR(prior=None if isinstance(prior, TotalVariation) else prior)
        return growing_runs(problem, budget, solver, (64, 16_384), prior, most_lanes=8)

    name = "RRR and FISTAPH" if is_fourier(problem) else "spectral starts, RRR and FISTAPH"
    return Stage(name, int(max(4000, 1e9 / max(footprint(problem), 1024))), plan)


def long_rrr(problem: Problem) -> Stage:
    """Single long runs of RRR."""

    def plan(budget: Budget) -> Plan:
        return growing_runs(problem, budget, RRR(), (500, 8000))

    return Stage("RRR and FISTAPH", 8000 * _runs(problem, 6), plan)


def atoms(problem: Problem, solver: Solver | None = None) -> Stage:
    """Runs of dynamics that know atoms. A young run finds them sooner than one that has settled."""

    def plan(budget: Budget) -> Plan:
        rounds = min(4, budget.steps // 4 // STEPS_PER_ROUND)
        return Plan(
            solver or pretrained("atoms"),
            budget.growing(1, (128, 256), 2, rounds * STEPS_PER_ROUND),
            CrystalVerdict(),
            view=views.Atoms() if solver is None else View(),
            refinement=Descent(np.int32(rounds), least_gain=_LEAST_GAIN_OF_ATOMS),
            stops_early=True,
            lane_cost=4,
        )

    return Stage("learned dynamics for atoms", long_rrr(problem).steps, plan)


def image(problem: Problem, prior: Prior | None = None) -> Stage:
    """For an image in a known support: HIO, an escape from the twin image, HIO again, and RAAR."""
    is_variation = isinstance(prior, TotalVariation)

    def plan(budget: Budget) -> Plan:
        steps = max(1, min(_IMAGE_STEPS, budget.steps - min(DESCENT_STEPS, budget.steps // 4)))
        inner = None if is_variation else prior
        hio = HIO(prior=inner)
        lengths = [max(1, int(steps * share)) for share in (0.15, 0.015, 0.45, 0.385)]
        chain = Chain([hio, HalfSupport(hio), hio, RAAR(prior=inner)], lengths)
        return growing_runs(problem, budget, chain, (steps, steps), prior)

    steps = (_IMAGE_STEPS + DESCENT_STEPS) * _runs(problem, 4 if is_variation else 6)
    return Stage("HIO with twin escape, RAAR and FISTAPH", steps, plan)


def smooth_image(problem: Problem, prior: TotalVariation) -> Stage:
    """Many short runs: one that is caught stays caught, and the score tells which are."""

    def plan(budget: Budget) -> Plan:
        finish = min(_SMOOTHING_STEPS, budget.steps // 4)
        exact = min(_EXACT_STEPS, budget.steps // 32)
        return Plan(
            CoolingRRR(),
            budget.growing(1, (_COOLING_STEPS, _COOLING_STEPS), 1, finish + exact),
            SmoothVerdict(SmoothMerit(prior)),
            refinement=Smoothing(np.int32(finish), np.int32(exact), prior),
        )

    steps = (_COOLING_STEPS + _SMOOTHING_STEPS + _EXACT_STEPS) * _runs(problem, 24)
    return Stage("RRR with a cooling total variation", steps, plan)


def smoothed_starts(problem: Problem) -> Stage:
    """For a photograph on which HIO stagnates.

    Total variation finds its large shapes, and has no part in the answer or in its score.
    """
    whole_attempt = _COOLING_STEPS + _EXACT_STEPS + DESCENT_STEPS

    def plan(budget: Budget) -> Plan:
        share = min(1.0, budget.steps / whole_attempt)
        cooling, exact = int(share * _COOLING_STEPS), int(share * _EXACT_STEPS)
        rounds = int(share * _DESCENT_ROUNDS)
        return Plan(
            CoolingRRR(),
            budget.growing(1, (cooling, cooling), 1, exact + rounds * STEPS_PER_ROUND),
            Verdict(),
            refinement=Unsmoothing(np.int32(exact), Descent(np.int32(rounds))),
            enough_attempts=np.int32(0),
        )

    return Stage("RRR from a cooling total variation", whole_attempt * _runs(problem, 6), plan)


def unsupported(problem: Problem, prior: Prior | None = None) -> list[Stage]:
    """Find a support at low resolution, then search within it."""
    stages = [_shrinkwrap(problem, prior, positive=True)]
    if not problem.nonnegative:
        stages.append(_shrinkwrap(problem, prior, positive=False))
    return [*stages, _on_found_support(problem, prior)]


def _shrinkwrap(problem: Problem, prior: Prior | None, positive: bool) -> Stage:
    """As many whole attempts as the budget holds, or one that is shorter."""

    def plan(budget: Budget) -> Plan:
        share = min(1.0, budget.steps / _UNSUPPORTED_STEPS)
        rounds = np.int32(share * (_SHORT_DESCENT - 30) / STEPS_PER_ROUND)
        restarts = budget.starts(budget.steps // _UNSUPPORTED_STEPS)
        longest = int(share * _SHRINKWRAP_STEPS)
        # Only with positivity does a run go on to fill the beamstop, which is slow.
        shortest = longest if positive else longest // 2
        return Plan(
            SoftShrinkwrap() if positive else SoftShrinkwrap(1.5, threshold=0.17, sigma=1.3),
            Lengths(*map(np.int32, (restarts, longest, shortest, 4))),
            Verdict(Merit(prior, counts_area=True), hard_constraint(prior)),
            view=views.Coarse(positive),
            refinement=Loosening(np.int32(share * _LOOSENING_STEPS), Descent(rounds, prior)),
            enough_attempts=np.int32(2),
        )

    name = "soft shrinkwrap with positivity" if positive else "soft shrinkwrap without it"
    return Stage(name, _UNSUPPORTED_STEPS * _runs(problem, 10 if positive else 8), plan)


def _on_found_support(problem: Problem, prior: Prior | None) -> Stage:
    """The stage for an image, on the support of the best answer so far."""
    usual = image(problem, prior)

    def plan(budget: Budget) -> Plan:
        score = Merit(prior, counts_area=True, handicap=_HANDICAP_OF_HIO)
        return usual.plan(budget).replace(
            view=views.FoundSupport(),
            judge=Verdict(score, hard_constraint(prior)),
            enough_attempts=np.int32(0),
        )

    return Stage("HIO on the support found", usual.steps * 2 // 3, plan)


def spectrogram(problem: Problem) -> Stage:
    """One run, for an STFT."""

    def plan(budget: Budget) -> Plan:
        steps = np.int32(min(budget.steps, SCHEDULE_LENGTH))
        solver = pretrained("spectrogram").replace(steps=steps)
        return Plan(solver, equal_lengths(1, min(budget.steps, 2**30)), Verdict())

    steps = int(np.clip(2e7 / samples_of(problem), 128, 512))
    return Stage("phase-gradient start and learned Griffin-Lim", steps, plan)

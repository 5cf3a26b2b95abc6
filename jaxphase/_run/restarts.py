"""The paper's protocol: run every restart of one solver, keep the closest fit, and judge it."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxphase._backend import layout, parallel
from jaxphase._backend.executors import Executor
from jaxphase._backend.programs import Part, run_whole
from jaxphase._problem.build import build_model
from jaxphase._problem.data import footprint, samples_of, signal_dtype
from jaxphase._problem.problem import Problem
from jaxphase._run.jobs import Group, Job, SolveOptions
from jaxphase._run.loop import Chosen, Runs, Work, suits_lanes_last
from jaxphase._run.result import Result
from jaxphase._run.states import box_of, resumable_kinds, transform_for
from jaxphase._util.arrays import AnyArray, is_concrete, over_rows, picked, select, take
from jaxphase._util.pytree import static
from jaxphase._verdict.claims import Candidate, Ending, carried, no_candidates, with_history
from jaxphase._verdict.judge import Verdict
from jaxphase._verdict.mirrors import allowed_for
from jaxphase._verdict.outcome import Outcome, outcome_of, with_rival
from jaxphase._verdict.screening import screened
from jaxphase.priors._base import hard_constraint, needs_whole_grid
from jaxphase.solvers import Solver

_DEFAULT_STEPS, _DEFAULT_RESTARTS = 1000, 100
# On a CPU, the default restarts have no more samples than this in all.
_DEFAULT_SAMPLES = 102_400
_RECORDED_RESTARTS = 1024
# A longer run's history skips steps.
_MOST_POINTS = 2048
# Up to this many samples over all runs, compiling takes far longer than all but the loop.
_LIGHT_SAMPLES = 2**18
# In samples times steps: some ten milliseconds, which repay the way to the host and back.
_LEAST_OFFLOADED_WORK = 2**23
# The step counts of more attempts than this could overflow when they are added up.
_MOST_IN_A_WAVE = 2**14


class Restarts(Job):
    """`count` runs of up to `steps` steps for each problem."""

    runs: Runs
    verdict: Verdict
    steps: Any
    count: int = static()

    def of_group(
        self, executor: Executor, batch: Problem, group: Group, needed: ArrayLike
    ) -> Outcome:
        laid_out = self._layout(batch, executor.mesh)
        # A wave gives each problem of the group this many attempts.
        each = layout.evenly(self._attempts, min(laid_out.attempts, _MOST_IN_A_WAVE))
        problems, _ = executor.call(screened, group.problems, static=(False,))
        group = group._replace(problems=problems)
        like = functools.partial(_unjudged, self.runs.solver, problems)
        judge = Part(_judge_of(needs_whole_grid(self.runs.solver)), self.runs.is_light)
        judged = executor.mapper(judge, self.verdict, like, laid_out)

        def best_of_wave(wave: ArrayLike) -> Chosen:
            work = executor.call(_work, self, group, needed, wave, static=(each,))
            chosen = executor.attempts(self.runs, work, laid_out)
            return executor.call(_best_of_each, self, work, chosen, static=(each,))

        best = executor.fold(-(-self._attempts // each), best_of_wave, _better)
        return executor.call(_outcome, problems, best, judged((problems, best.x, best.ending)))

    @property
    def recorded(self) -> int:
        return min(self.count, _RECORDED_RESTARTS)

    @property
    def _attempts(self) -> int:
        return -(-self.count // self.runs.lanes)

    def _layout(self, problems: Problem, mesh: Mesh | None) -> layout.Layout:
        sizes = footprint(problems), self.runs.lanes, self._attempts, problems.batch[0]
        return layout.of_restarts(*sizes, mesh)

    def sizes(self, problems: Problem, mesh: Mesh | None) -> tuple[int, int]:
        laid_out = self._layout(problems, mesh)
        return laid_out.group, layout.lanes_at_once(laid_out, self.runs.lanes, mesh)

    def least_offloaded(self, problems: Problem) -> int:
        work = self.count * int(self.steps) * footprint(problems)
        # A power of two, so that a slightly longer run compiles nothing new.
        return 2 ** (_LEAST_OFFLOADED_WORK // max(work, 1)).bit_length()

    def rehearsal(self, group: Group) -> Chosen:
        work = _work(jnp, 1, self, group, jnp.ones(1, bool), jnp.int32(0))
        return _best_of_each(jnp, 1, self, work, run_whole(self.runs, work))

    def blank(self, group: Group) -> Outcome:
        best = take(self.rehearsal(take(group, slice(1))), np.zeros(group.problems.batch, int))
        found = with_history(jnp, no_candidates(jnp, group.problems), best.history)
        return outcome_of(
            jnp, found._replace(state=best.state), found.x, restart_residuals=best.residuals
        )


def restarts_of(
    problem: Problem, solver: Solver, options: SolveOptions, earlier: Result | None
) -> tuple[Restarts, tuple[Any, ...]]:
    """The job that these options ask for, and the states that its runs go on from, if any."""
    samples = footprint(problem)
    usual = max(1, _DEFAULT_SAMPLES // samples_of(problem), layout.device_lanes(samples))
    count = options.restarts or options.given or min(usual, _DEFAULT_RESTARTS)
    steps = (solver.planned_steps() or _DEFAULT_STEPS) if options.budget is None else options.budget
    if solver.trained_steps and not solver.descends_later:
        steps = min(steps, solver.trained_steps)
    lanes = _even_lanes(layout.slice_lanes(samples), count)
    transform = transform_for(problem, solver, wide=suits_lanes_last(solver, lanes))
    resumed: tuple[Any, ...] = ()
    kinds = {} if earlier is None else resumable_kinds(problem, solver)
    if earlier is not None and count == 1 and earlier.state_kind in kinds:
        transform = kinds[earlier.state_kind]
        resumed = parallel.to_host(earlier.state) if is_concrete(earlier) else earlier.state
    runs = Runs(
        solver,
        lanes=lanes,
        key=options.key,
        tol=options.tol,
        stops_early=options.stops_early,
        given_starts=np.int32(options.given) if options.given else None,
        resumes=bool(resumed),
        history_points=(min(steps, _MOST_POINTS) + 1) * options.history,
        transform=transform,
        watched=True,
        is_light=problem.batch[0] * count * samples <= _LIGHT_SAMPLES,
    )
    verdict = Verdict(constraint=hard_constraint(solver), searching=False)
    return Restarts(runs, verdict, np.int32(steps), count), resumed


def _even_lanes(most: int, restarts: int) -> int:
    """Lanes to an attempt, such that the last attempt is nearly full too."""
    attempts = -(-restarts // most)
    # Two attempts keep two cores busy, once each has enough work to repay a thread.
    attempts += attempts % 2 if restarts > 1 and 4 * restarts > most else 0
    return -(-restarts // attempts)


def _work(
    xp: ModuleType, each: int, job: Restarts, group: Group, needed: AnyArray, wave: AnyArray
) -> Work:
    """The attempts of one wave: `each` for every problem, in a row."""
    rows, turn = np.divmod(np.arange(len(needed) * each, dtype=np.int32), each)
    lanes, attempts = job.runs.lanes, xp.asarray(wave * each + turn)
    whole, rest = divmod(job.count, lanes)
    runs = xp.where(attempts < whole, lanes, xp.where(attempts == whole, rest, 0))
    runs = xp.where(needed[rows], runs, 0).astype(np.int32)
    problems, resumed = take((group.problems, group.resumed), rows)
    starts = job.runs.starts_of(xp, group.starts, rows, attempts)
    return Work(problems, attempts, runs, xp.full(len(rows), job.steps), starts, resumed)


def _best_of_each(xp: ModuleType, each: int, job: Restarts, work: Work, chosen: Chosen) -> Chosen:
    """From a row for each attempt of a wave to one for each problem."""
    ran, chosen = jax.tree.map(
        lambda a: a.reshape(len(a) // each, each, *a.shape[1:]), (work.runs > 0, chosen)
    )
    best = picked(chosen, xp.argmin(xp.where(ran, chosen.ending.drafted, np.inf), 1))
    spent = xp.where(ran[..., None], chosen.ending.spent, 0).sum(1, dtype=np.int32)
    attempt, lane = np.divmod(np.arange(job.recorded, dtype=np.int32), job.runs.lanes)
    turn = attempt - work.attempts[0]
    residuals = chosen.residuals[:, xp.clip(turn, 0, each - 1), lane]
    residuals = xp.where(((turn >= 0) & (turn < each))[None], residuals, np.inf)
    return best._replace(ending=best.ending._replace(spent=carried(xp, spent)), residuals=residuals)


def _better(xp: ModuleType, old: Chosen, new: Chosen) -> Chosen:
    best = select(new.ending.drafted < old.ending.drafted, new, old)
    ending = best.ending._replace(spent=carried(xp, old.ending.spent + new.ending.spent))
    return best._replace(ending=ending, residuals=xp.minimum(old.residuals, new.residuals))


def _unjudged(solver: Solver, problems: Problem) -> tuple[Problem, Any, Ending]:
    """What the verdict will be given, in shape. With it, that compiles while the runs do."""
    none = no_candidates(np, problems)
    x = np.zeros(problems.batch + box_of(problems, solver), signal_dtype(problems))
    return problems, x, Ending(none.status, none.final, none.residual, none.spent)


@functools.cache
def _judge_of(whole_grid: bool) -> Callable[[Verdict, Any], Candidate]:
    def judge(verdict: Verdict, rows: tuple[Problem, Any, Ending]) -> Candidate:
        def of_one(problem: Problem, x: Any, ending: Ending) -> Candidate:
            return verdict.candidate(problem, build_model(problem, whole_grid), x, ending)

        return over_rows(of_one)(*rows)

    return judge


def _outcome(xp: ModuleType, problems: Problem, best: Chosen, found: Candidate) -> Outcome:
    found = with_history(xp, found._replace(state=best.state), best.history)
    found = allowed_for(xp, problems, found, mends=False)
    return outcome_of(xp, *with_rival(xp, problems, found), restart_residuals=best.residuals)

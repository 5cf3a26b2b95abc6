"""Run the queue to its end from the host, with a thread on every core."""

import functools
import math
import threading
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxphase._backend import parallel
from jaxphase._backend.machine import aligned
from jaxphase._problem.data import samples_of
from jaxphase._search import programs, queue
from jaxphase._search.layout import in_slices, joined, lay_out
from jaxphase._search.parts import Screen
from jaxphase._search.plan import Plan, Work, run_whole
from jaxphase._search.queue import Group, Standing
from jaxphase._util.arrays import take
from jaxphase._util.messages import Progress
from jaxphase._verdict.outcome import Outcome, screened_run

# The first stretch between looks for an interrupt, in samples times steps; later ones are timed.
_FIRST_STRETCH = 2**24
_STRETCH_SECONDS = 0.2


def run_on_host(
    attempts: tuple[int, ...],
    recorded: int,
    mesh: Mesh | None,
    screen: Screen,
    plans: tuple[Plan, ...],
    everything: Group,
    show: bool = False,
) -> Outcome:
    """`run_traced`'s answer, with every core busy, progress reports, and prompt interrupts."""
    pairs = zip(plans, attempts, strict=True)
    layouts = [lay_out(everything.problems, plan, count, mesh, False) for plan, count in pairs]
    (total,), size = everything.problems.batch, max(layout.group for layout in layouts)
    report = Progress("solve", show)

    def run(first: int, group: Group) -> Standing:
        standing = queue.opening(np, plans[0], group.problems, recorded)
        for number, (plan, layout) in enumerate(zip(plans, layouts, strict=True)):
            standing = standing._replace(attempted=standing.attempted * 0)
            rounds = _Rounds(plan, mesh)
            while (waiting := queue.unfinished(plan, standing)).any():
                work, rows = queue.assign(np, plan, group, standing, layout.slices * layout.teams)
                before = np.where(waiting, standing.attempted / plan.attempts, 1).sum()
                share = work.active.sum() / plan.attempts

                def tell(part: float = 0.0) -> None:
                    done = (number * len(waiting) + before + part * share) / len(plans)  # noqa: B023
                    report.update((first + done) / total)

                outcome = joined(rounds.run(in_slices(work, layout), tell))
                standing = standing._replace(best=queue.with_state(np, standing.best, outcome[0]))
                standing = queue.merge(np, plan, group, standing, work, rows, outcome)
                tell(1.0)
        return standing

    whole: Any = None
    for first in range(0, total, size):
        rows = slice(first, first + size)
        parts = screened_run(np, screen, take(everything, rows), functools.partial(run, first))
        if whole is None:
            whole = jax.tree.map(lambda leaf: aligned((total, *leaf.shape[1:]), leaf.dtype), parts)
        for leaf, part in zip(jax.tree.leaves(whole), jax.tree.leaves(parts), strict=True):
            leaf[rows] = part
    report.finish(f"{np.sum(whole.best.status == 0):,} of {total:,} solved")
    return whole


class _Rounds:
    """Runs the rounds of one plan. They all have one shape, so its programs are looked up once."""

    def __init__(self, plan: Plan, mesh: Mesh | None) -> None:
        self._plan, self._mesh, self._packed = plan, mesh, programs.packed(plan)
        self._programs: programs.Programs | None = None

    def run(self, slices: Work, tell: Callable[[float], None]) -> Any:
        """The outcome of every slice. It calls `tell` with the share of the steps that are done."""
        if self._mesh is not None:
            return parallel.map_on_mesh(run_whole, self._plan, slices, self._mesh)
        columns, structure = jax.tree.flatten(slices)

        def work_of(index: int) -> programs.Packed:
            return programs.Packed([leaf[index] for leaf in columns], structure)

        if self._programs is None:
            self._programs = programs.programs(self._plan, work_of(0).unpacked())
        compiled, plan = self._programs, self._packed
        steps, reached = int(slices.steps[0, 0]), np.zeros(len(slices.active))
        samples = self._plan.lanes * slices.active.shape[1] * samples_of(slices.problems)

        def run_slice(index: int, cancelled: threading.Event) -> Any:
            work, until, stretch = work_of(index), 0, max(1, _FIRST_STRETCH // samples)
            lanes = compiled.begin(plan, work)
            while until < steps and not cancelled.is_set():
                until, began = min(until + stretch, steps), time.perf_counter()
                lanes = compiled.advance(plan, lanes, programs.packed(np.int32(until)))
                if until == steps or int(lanes.unpacked().clock) < until:
                    break
                pace = _STRETCH_SECONDS / (time.perf_counter() - began)
                stretch, reached[index] = math.ceil(stretch * min(max(pace, 0.5), 4)), until
            if cancelled.is_set():
                return None
            programs.compile_conclusion(compiled, plan, work)
            outcome = lanes
            for part in compiled.conclusion:
                outcome = part.jitted(plan, work, outcome)
            outcome, reached[index] = parallel.to_host(outcome), steps
            return outcome

        busy = np.flatnonzero(slices.active.any(1))
        outcomes = parallel.map_on_threads(
            run_slice,
            list(busy),
            lambda: tell(reached[busy].mean() / max(steps, 1)),
            lambda: programs.compile_conclusion(compiled, plan, work_of(0)),
        )
        # Idle slices come last, and the merge ignores whatever stands in for them.
        idle = len(slices.active) - len(busy)
        return parallel.stack(outcomes + outcomes[:1] * idle).unpacked()

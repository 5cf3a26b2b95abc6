"""Run the queue to its end: from the host, on all cores, or inside one traced program."""

import functools
import math
import threading
import time
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from jaxphase._core.arrays import select, take
from jaxphase._core.memory import aligned
from jaxphase._core.progress import Progress
from jaxphase._core.status import Status
from jaxphase._engine import parallel, programs, queue, tally
from jaxphase._engine.layout import Layout, lay_out
from jaxphase._engine.parts import Candidate, Screen
from jaxphase._engine.plan import Plan, Work, run_whole
from jaxphase._engine.queue import Group, Standing
from jaxphase._problems.problem import samples_of

# The first stretch between looks for an interrupt, in samples times steps; later ones are timed.
_FIRST_STRETCH = 2**24
_STRETCH_SECONDS = 0.2
_EXPLAINED = Status.SOLVED, Status.UNVERIFIED, Status.AMBIGUOUS


class Stage(NamedTuple):
    """Stages run in turn, each on the problems that the ones before left unsolved."""

    plan: Plan
    layout: Layout


class Outcome(NamedTuple):
    """Where each problem ends. The `extras` are fields of a `Result`."""

    best: Candidate
    residuals: Any
    extras: dict[str, Any]


def _screened_run(
    xp: ModuleType, screen: Screen, group: Group, run: Callable[[Group], Standing]
) -> Outcome:
    """Screening makes many arrays the size of its data, so it too works a group at a time."""
    problems, suspect = screen.screened(xp, group.problems)
    best, _, residuals, counts = run(group._replace(problems=problems))
    if counts is not None:
        best, rivals, agreement = tally.settled(xp, problems, counts, best)
    built = screen.rival(xp, problems, best, best.status == Status.SOLVED.value)
    has_rival = _is_present(built)
    status = xp.where(has_rival, np.int32(Status.AMBIGUOUS), best.status)
    extras = {}
    if counts is not None:
        first = select(has_rival, built, rivals[:, 0])
        has_rival = _is_present(first)
        rivals = xp.concatenate([first[:, None], rivals[:, 1:]], 1)
        outliers = xp.zeros(problems.amplitude.shape, bool)
        if suspect is not None:
            outliers = screen.outliers(xp, group.problems, suspect, best.x)
        extras = {"rivals": rivals, "agreement": agreement, "outliers": outliers}
    # Nothing bounds the error of an answer that has a rival, or that explains nothing.
    is_bounded = ~has_rival & xp.isin(status, np.array(_EXPLAINED, np.int32))
    extras["uncertainty"] = xp.where(is_bounded, best.uncertainty, np.inf)
    return Outcome(best._replace(status=status), residuals, extras)


def _is_present(signals: Any) -> Any:
    return (signals != 0).reshape(len(signals), -1).any(1)


def _opening(xp: ModuleType, plan: Plan, group: Group, recorded: int) -> Standing:
    best = queue.no_candidates(xp, group.problems)
    size = len(best.final)
    residuals = xp.full((size, recorded), np.inf, best.residual.dtype) if recorded else None
    counts = tally.empty(xp, group.problems) if plan.is_search else None
    return Standing(best, xp.zeros(size, np.int32), residuals, counts)


def _split(work: Work, layout: Layout) -> Work:
    return jax.tree.map(lambda a: a.reshape(layout.slices, layout.teams, *a.shape[1:]), work)


def _join(outcome: Any) -> Any:
    return jax.tree.map(lambda a: a.reshape(a.shape[0] * a.shape[1], *a.shape[2:]), outcome)


def run_traced(
    attempts: tuple[int, ...],
    recorded: int,
    mesh: Mesh | None,
    screen: Screen,
    plans: tuple[Plan, ...],
    everything: Group,
) -> Outcome:
    """Where each problem of a flat batch ends.

    Under `vmap`, mapped problems join the batch. A mapped `while_loop` would instead keep every
    problem running until the hardest is done.
    """
    run = functools.partial(_run_groups, attempts, recorded, mesh, screen)
    mappable = jax.custom_batching.custom_vmap(lambda plans, group: run(plans, group))

    @mappable.def_vmap
    def mapped(size: int, batched: Any, plans: Any, group: Group) -> Any:
        def stretch(leaf: jax.Array, has_axis: bool) -> jax.Array:
            return leaf if has_axis else jnp.broadcast_to(leaf, (size, *leaf.shape))

        group = jax.tree.map(stretch, group, batched[1])
        if not any(jax.tree.leaves(batched[0])):
            outputs = jax.tree.map(
                lambda leaf: leaf.reshape(size, len(leaf) // size, *leaf.shape[1:]),
                mappable(plans, _join(group)),
            )
        else:
            both = jax.tree.map(stretch, plans, batched[0]), group
            in_turn = plans[0].is_search or mesh is not None
            outputs = lax.map(lambda one: run(*one), both) if in_turn else jax.vmap(run)(*both)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return mappable(plans, everything)


def _run_groups(
    attempts: tuple[int, ...],
    recorded: int,
    mesh: Mesh | None,
    screen: Screen,
    plans: tuple[Plan, ...],
    everything: Group,
) -> Outcome:
    pairs = zip(plans, attempts, strict=True)
    layouts = [lay_out(everything.problems, plan, count, mesh, True) for plan, count in pairs]
    (total,), size = everything.problems.batch, max(layout.group for layout in layouts)

    def run_stage(plan: Plan, layout: Layout, group: Group, standing: Standing) -> Standing:
        def attempt(standing: Standing) -> tuple[Work, Any, Any]:
            work, rows = queue.assign(jnp, plan, group, standing, layout.slices * layout.teams)
            return (
                work,
                rows,
                _join(parallel.map_slices(run_whole, plan, _split(work, layout), mesh)),
            )

        if not plan.is_search:
            like = jax.eval_shape(attempt, standing)[2][0]
            standing = standing._replace(best=queue.with_state(jnp, standing.best, like))
        return lax.while_loop(
            lambda now: queue.unfinished(plan, now).any(),
            lambda now: queue.merge(jnp, plan, group, now, *attempt(now)),
            standing,
        )

    @jax.jit
    def run_group(group: Group, needed: jax.Array) -> Outcome:
        def run(group: Group) -> Standing:
            standing = _opening(jnp, plans[0], group, recorded)
            standing = standing._replace(best=standing.best._replace(final=~needed))
            for plan, layout in zip(plans, layouts, strict=True):
                standing = standing._replace(attempted=jnp.zeros_like(standing.attempted))
                standing = run_stage(plan, layout, group, standing)
            return standing

        return _screened_run(jnp, screen, group, run)

    return _in_groups(run_group, everything, total, size)


def _in_groups(function: Callable[..., Any], rows: Any, total: int, size: int) -> Any:
    """`function(group, needed)` on each `size` rows, written straight into the whole result.

    The last group overlaps the one before it. It runs first, with no need of the rows they share.
    """

    def group_at(first: Any) -> tuple[Any, jax.Array]:
        start = jnp.minimum(first, total - size)
        group = jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, start, size), rows)
        return group, start + jnp.arange(size, dtype=jnp.int32) >= first

    def filled(whole: Any, first: jax.Array) -> tuple[Any, None]:
        start, parts = jnp.minimum(first, total - size), function(*group_at(first))
        put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return jax.tree.map(put, whole, parts), None

    if size == total:
        return function(rows, jnp.ones(size, bool))
    like = jax.eval_shape(function, *group_at(jnp.int32(0)))
    whole = jax.tree.map(lambda leaf: jnp.zeros((total, *leaf.shape[1:]), leaf.dtype), like)
    return lax.scan(filled, whole, jnp.arange(0, total, size, dtype=jnp.int32), reverse=True)[0]


def run_on_host(
    stages: Sequence[Stage],
    screen: Screen,
    everything: Group,
    recorded: int,
    mesh: Mesh | None,
    show: bool,
) -> Outcome:
    """`run_traced`'s answer, with every core busy, progress reports, and prompt interrupts."""
    (total,), size = everything.problems.batch, max(stage.layout.group for stage in stages)
    report = Progress("solve", show)

    def run(first: int, group: Group) -> Standing:
        standing = _opening(np, stages[0].plan, group, recorded)
        for number, (plan, layout) in enumerate(stages):
            standing = standing._replace(attempted=standing.attempted * 0)
            while (waiting := queue.unfinished(plan, standing)).any():
                work, rows = queue.assign(np, plan, group, standing, layout.slices * layout.teams)
                before = np.where(waiting, standing.attempted / plan.attempts, 1).sum()
                share = work.active.sum() / plan.attempts

                def tell(part: float = 0.0) -> None:
                    done = (number * len(waiting) + before + part * share) / len(stages)  # noqa: B023
                    report.update((first + done) / total)

                outcome = _join(_run_round(plan, _split(work, layout), mesh, tell))
                standing = standing._replace(best=queue.with_state(np, standing.best, outcome[0]))
                standing = queue.merge(np, plan, group, standing, work, rows, outcome)
                tell(1.0)
        return standing

    whole: Any = None
    for first in range(0, total, size):
        rows = slice(first, first + size)
        parts = _screened_run(np, screen, take(everything, rows), functools.partial(run, first))
        if whole is None:
            whole = jax.tree.map(lambda leaf: aligned((total, *leaf.shape[1:]), leaf.dtype), parts)
        for leaf, part in zip(jax.tree.leaves(whole), jax.tree.leaves(parts), strict=True):
            leaf[rows] = part
    report.finish(f"{np.sum(whole.best.status == 0):,} of {total:,} solved")
    return whole


def _run_round(plan: Plan, slices: Work, mesh: Mesh | None, tell: Any) -> Any:
    if mesh is not None:
        return parallel.map_on_mesh(run_whole, plan, slices, mesh)
    steps, reached = int(slices.steps[0, 0]), np.zeros(len(slices.active))
    first = take(slices, 0)
    own, layout = programs.programs(plan, first), jax.tree.structure(first)
    shared, columns = programs.packed(plan), jax.tree.leaves(slices)
    samples = plan.lanes * len(first.active) * samples_of(first.problems)

    def work_of(index: int) -> programs.Packed:
        return programs.Packed([leaf[index] for leaf in columns], layout)

    def run(index: int, cancelled: threading.Event) -> Any:
        work, until, stretch = work_of(index), 0, max(1, _FIRST_STRETCH // samples)
        lanes = own.begin(shared, work)
        while until < steps and not cancelled.is_set():
            until, began = min(until + stretch, steps), time.perf_counter()
            lanes = own.advance(shared, lanes, programs.packed(np.int32(until)))
            if until == steps or int(lanes.unpacked().clock) < until:
                break
            pace = _STRETCH_SECONDS / (time.perf_counter() - began)
            stretch, reached[index] = math.ceil(stretch * min(max(pace, 0.5), 4)), until
        if cancelled.is_set():
            return None
        programs.compile_conclusion(own, shared, work)
        outcome = lanes
        for part in own.conclusion:
            outcome = part.jitted(shared, work, outcome)
        outcome, reached[index] = parallel.to_host(outcome), steps
        return outcome

    busy = np.flatnonzero(slices.active.any(1))
    outcomes = parallel.map_on_threads(
        run,
        list(busy),
        lambda: tell(reached[busy].mean() / max(steps, 1)),
        lambda: programs.compile_conclusion(own, shared, work_of(0)),
    )
    # Idle slices come last, and the merge ignores whatever stands in for them.
    return parallel.stack(outcomes + outcomes[:1] * (len(slices.active) - len(busy))).unpacked()

"""Run the queue to its end inside one traced program."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh

from jaxphase._backend import parallel
from jaxphase._search import queue
from jaxphase._search.layout import Layout, in_slices, joined, lay_out
from jaxphase._search.parts import Screen
from jaxphase._search.plan import Plan, Work, run_whole
from jaxphase._search.queue import Group, Standing
from jaxphase._verdict.outcome import Outcome, screened_run


def run_traced(
    attempts: tuple[int, ...],
    recorded: int,
    mesh: Mesh | None,
    screen: Screen,
    plans: tuple[Plan, ...],
    everything: Group,
) -> Outcome:
    """Where each problem of a flat batch ends, if each plan is laid out for so many `attempts`."""
    pairs = zip(plans, attempts, strict=True)
    layouts = [lay_out(everything.problems, plan, count, mesh, True) for plan, count in pairs]
    (total,), size = everything.problems.batch, max(layout.group for layout in layouts)

    def run_stage(plan: Plan, layout: Layout, group: Group, standing: Standing) -> Standing:
        def attempt(standing: Standing) -> tuple[Work, Any, Any]:
            work, rows = queue.assign(jnp, plan, group, standing, layout.slices * layout.teams)
            return (
                work,
                rows,
                joined(parallel.map_slices(run_whole, plan, in_slices(work, layout), mesh)),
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
            standing = queue.opening(jnp, plans[0], group.problems, recorded)
            standing = standing._replace(best=standing.best._replace(final=~needed))
            for plan, layout in zip(plans, layouts, strict=True):
                standing = standing._replace(attempted=jnp.zeros_like(standing.attempted))
                standing = run_stage(plan, layout, group, standing)
            return standing

        return screened_run(jnp, screen, group, run)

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

"""From a request's plans to where its problems end, on the host or under tracing."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from jaxphase._backend import kept, offload, parallel
from jaxphase._backend.machine import require_memory
from jaxphase._problem.data import signal_dtype
from jaxphase._problem.problem import Problem
from jaxphase._saving.schema import home_of
from jaxphase._search import queue
from jaxphase._search.host import run_on_host
from jaxphase._search.layout import footprint, joined, lay_out
from jaxphase._search.parts import Screen
from jaxphase._search.plan import Plan
from jaxphase._search.queue import Group
from jaxphase._search.traced import run_traced
from jaxphase._util.arrays import as_key, is_concrete, key_words, namespace, take
from jaxphase._util.pytree import nodes
from jaxphase._verdict.outcome import Outcome, blank_outcome
from jaxphase.priors import Custom

# Arrays the size of the grid that one run may hold at once, temporaries included.
_ARRAYS_PER_RUN = 32
# In samples times steps: some ten milliseconds, which repay the way to the host and back.
_LEAST_OFFLOADED_WORK = 2**23


class SolveOptions(NamedTuple):
    """The arguments of `solve`, checked. `given` counts the starts in `x0`."""

    key: Any
    restarts: int | None
    budget: int | None
    tol: Any
    stops_early: bool
    given: int
    history: bool = False


class Job(NamedTuple):
    """Plans to run in turn, their description, and what is kept of their runs."""

    plans: list[Plan]
    recipe: str
    state_kind: str = ""
    recorded: int = 0
    resumed: tuple[Any, ...] = ()
    # The attempts of each plan that the lanes are laid out for, if not its own.
    attempts: tuple[int, ...] = ()


def raw_key(key: Any, spent: Any = None) -> Any:
    """The words of a user's key. Going on after `spent` steps must not repeat failed restarts."""
    # JAX would compile a program to say the same.
    is_seed = isinstance(key, int) and 0 <= key < 2**31
    is_seed &= jax.config.values["jax_default_prng_impl"] == "threefry2x32"
    if spent is None and (key is None or is_seed):
        return np.array([0, key or 0], np.uint32)
    key = as_key(key)
    if spent is not None:
        xp = namespace(spent)
        key = jax.random.fold_in(key, xp.max(xp.asarray(spent)).astype(np.uint32))
    return key_words(key)


def run(
    job: Job, screen: Screen, group: Group, mesh: Mesh | None, progress: bool, on_host: bool
) -> Outcome:
    """Run every plan on a flat batch."""
    attempts = job.attempts or tuple(int(plan.attempts) for plan in job.plans)
    pairs = zip(job.plans, attempts, strict=True)
    layouts = [lay_out(group.problems, plan, n, mesh, not on_host) for plan, n in pairs]
    at_once = parallel.core_count() if mesh is None else mesh.size
    widths = (
        plan.lanes * layout.teams * min(layout.slices, at_once)
        for plan, layout in zip(job.plans, layouts, strict=True)
    )
    _require_room(group.problems, max(widths), job.recorded)
    plans = tuple(job.plans)
    if on_host:
        plans = parallel.to_host(plans)
        return run_on_host(attempts, job.recorded, mesh, screen, plans, group, progress)
    static = attempts, job.recorded, mesh, _smallest_offloaded_batch(job, group, mesh)
    return kept.call(_run_under_tracing, screen, plans, group, static=static)


def _smallest_offloaded_batch(job: Job, group: Group, mesh: Mesh | None) -> int | None:
    """From this many problems the host is the faster; None if it cannot be used."""
    leaves = jax.tree.leaves((job.plans, group))
    is_sharded = any(not jax.typeof(leaf).sharding.mesh.empty for leaf in leaves)
    if mesh is not None or is_sharded or not offload.is_available():
        return None
    plan = job.plans[0]
    if plan.is_search or plan.ends_when_solved:
        return 1
    work = int(plan.lengths.restarts) * int(plan.lengths.longest) * footprint(group.problems)
    # A power of two, so that a slightly longer run compiles nothing new.
    return 2 ** (_LEAST_OFFLOADED_WORK // max(work, 1)).bit_length()


def _run_under_tracing(
    attempts: tuple[int, ...],
    recorded: int,
    mesh: Mesh | None,
    offloaded_from: int | None,
    screen: Screen,
    plans: tuple[Plan, ...],
    everything: Group,
) -> Outcome:
    """Under `vmap`, mapped problems join the batch.

    A mapped `while_loop` would instead keep every problem running until the hardest is done.
    """
    pure = functools.partial(run_traced, attempts, recorded, mesh, screen)
    on_host = functools.partial(run_on_host, attempts, recorded, mesh, screen)

    def pays(problems: int) -> bool:
        return offloaded_from is not None and problems >= offloaded_from

    @jax.custom_batching.custom_vmap
    def mappable(plans: tuple[Plan, ...], group: Group) -> Outcome:
        if not pays(group.problems.batch[0]) or (like := _shapes(plans, group, recorded)) is None:
            return pure(plans, group)
        return offload.offloaded(pure, on_host, like, plans, group)

    @mappable.def_vmap
    def mapped(size: int, batched: Any, plans: Any, group: Group) -> Any:
        def stretch(leaf: jax.Array, has_axis: bool) -> jax.Array:
            return leaf if has_axis else jnp.broadcast_to(leaf, (size, *leaf.shape))

        group = jax.tree.map(stretch, group, batched[1])
        if not any(jax.tree.leaves(batched[0])):
            outputs = jax.tree.map(
                lambda leaf: leaf.reshape(size, len(leaf) // size, *leaf.shape[1:]),
                mappable(plans, joined(group)),
            )
        else:
            both = jax.tree.map(stretch, plans, batched[0]), group
            if plans[0].is_search or mesh is not None or pays(group.problems.batch[1]):
                outputs = lax.map(lambda one: mappable(*one), both)
            else:
                outputs = jax.vmap(pure)(*both)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return mappable(plans, everything)


def _shapes(plans: tuple[Plan, ...], group: Group, recorded: int) -> Outcome | None:
    """Those of the outcome; or None if the user's code holds traced values that are no leaves.

    That code is traced here and now, so that its errors reach the user as they are.
    """
    first, state = plans[0], ()
    for plan in plans:
        if not plan.is_search or _has_users_code((plan, group.problems.operator)):
            program, state = jax.make_jaxpr(_rehearsal, return_shape=True)(plan, group)
            if not is_concrete(program.consts):
                return None

    def blank(plan: Plan, problems: Problem) -> Outcome:
        room = jax.tree.map(lambda a: jnp.zeros((*problems.batch, *a.shape[1:]), a.dtype), state)
        standing = queue.opening(jnp, plan, problems, recorded)
        return blank_outcome(problems, standing._replace(best=standing.best._replace(state=room)))

    return jax.eval_shape(blank, first, group.problems)


def _rehearsal(plan: Plan, group: Group) -> tuple[Any, ...]:
    """The state that one attempt keeps. Where no user's code is in it, it is not concluded."""
    group = take(group, slice(1))
    work, _ = queue.assign(jnp, plan, group, queue.opening(jnp, plan, group.problems, 0), 1)
    lanes = plan.advance(plan.begin(work), work.steps[0])
    if plan.ends_when_solved or _has_users_code((plan, group.problems.operator)):
        return plan.conclude(work, lanes)[0].state
    return plan.choose(work, lanes).state


def _has_users_code(tree: Any) -> bool:
    return any(home_of(type(node)) is None or isinstance(node, Custom) for node in nodes(tree))


def _require_room(problem: Problem, runs: int, recorded: int) -> None:
    (total,) = problem.batch
    values = (10 * total + _ARRAYS_PER_RUN * runs) * footprint(problem) + 2 * total * recorded
    require_memory(
        values * signal_dtype(problem).itemsize,
        f"solving {total:,} problem(s) on a grid of {problem.grid}",
        "solve fewer at a time, or crop or bin the data",
    )

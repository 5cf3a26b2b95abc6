"""From a request's plans to where its problems end, on the host or under tracing."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from jaxphase._core.arrays import as_key, key_words, namespace
from jaxphase._core.memory import require_memory
from jaxphase._engine import drivers, kept, parallel
from jaxphase._engine.layout import footprint, lay_out
from jaxphase._engine.parts import Screen
from jaxphase._engine.plan import Plan
from jaxphase._engine.queue import Group
from jaxphase._problems.problem import Problem, signal_dtype

# Arrays the size of the grid that one run may hold at once, temporaries included.
_ARRAYS_PER_RUN = 32


class Request(NamedTuple):
    """The arguments of `solve`, checked. `given` counts the starts in `x0`."""

    key: Any
    restarts: int | None
    budget: int | None
    tol: Any
    stops_early: bool
    given: int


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
) -> drivers.Outcome:
    """Run every plan on a flat batch."""
    attempts = job.attempts or tuple(int(plan.attempts) for plan in job.plans)
    pairs = zip(job.plans, attempts, strict=True)
    layouts = [lay_out(group.problems, plan, n, mesh, not on_host) for plan, n in pairs]
    at_once = parallel.core_count() if mesh is None else mesh.size
    widths = (
        plan.lanes * own.teams * min(own.slices, at_once)
        for plan, own in zip(job.plans, layouts, strict=True)
    )
    _require_room(group.problems, max(widths), job.recorded)
    if not on_host:
        static = attempts, job.recorded, mesh
        return kept.call(drivers.run_traced, screen, tuple(job.plans), group, static=static)
    stages = list(map(drivers.Stage, parallel.to_host(job.plans), layouts))
    return drivers.run_on_host(stages, screen, group, job.recorded, mesh, progress)


def _require_room(problem: Problem, runs: int, recorded: int) -> None:
    (total,) = problem.batch
    values = (10 * total + _ARRAYS_PER_RUN * runs) * footprint(problem) + 2 * total * recorded
    require_memory(
        values * signal_dtype(problem).itemsize,
        f"solving {total:,} problem(s) on a grid of {problem.grid}",
        "solve fewer at a time, or crop or bin the data",
    )

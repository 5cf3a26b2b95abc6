"""What `solve` has to do for a flat batch, and where that is done: on the host or under tracing."""

import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxphase._backend import closures, executors, kept, offload
from jaxphase._backend.executors import Executor
from jaxphase._backend.layout import ARRAYS_PER_RUN
from jaxphase._backend.machine import require_device_memory
from jaxphase._problem.data import footprint, signal_dtype
from jaxphase._problem.problem import Problem
from jaxphase._saving.schema import home_of
from jaxphase._util.arrays import as_key, key_words, namespace, take
from jaxphase._util.messages import Progress
from jaxphase._util.pytree import Node, nodes
from jaxphase._util.status import Status
from jaxphase._verdict.outcome import Outcome, unanswered
from jaxphase.priors import Custom


class SolveOptions(NamedTuple):
    """The arguments of `solve`, checked. `given` counts the starts in `x0`."""

    key: Any
    restarts: int | None
    budget: int | None
    tol: Any
    stops_early: bool
    given: int
    history: bool = False


class Group(NamedTuple):
    """Problems that share the lanes, with any starts or states that the user gave for them."""

    problems: Problem
    starts: Any
    resumed: tuple[Any, ...]


class Job(Node):
    """The restarts of a named solver, or a search."""

    # Whether some problems take far longer than others.
    ends_unevenly: ClassVar[bool] = False

    @property
    def recorded(self) -> int:
        """For how many restarts of each problem the residual is kept."""
        return 0

    def sizes(self, problems: Problem, mesh: Mesh | None) -> tuple[int, int]:
        """How many problems form a group, and how many runs are in memory at once."""
        raise NotImplementedError

    def of_group(
        self, executor: Executor, batch: Problem, group: Group, needed: ArrayLike
    ) -> Outcome:
        """Where each problem of one `group` of the `batch` ends."""
        raise NotImplementedError

    def rehearsal(self, group: Group) -> Any:
        """Calls every part that can fail, or that is the user's, for one problem under tracing."""
        raise NotImplementedError

    def blank(self, group: Group) -> Outcome:
        """Anything with the shapes of the outcome, under tracing."""
        raise NotImplementedError

    def least_offloaded(self, problems: Problem) -> int:
        """From this many problems, a compiled program gains by handing the job to the host."""
        return 1

    def run(self, executor: Executor, group: Group) -> Outcome:
        """Where each problem ends. A group at a time bounds the memory."""
        size, _ = self.sizes(group.problems, executor.mesh)
        of_group = functools.partial(self.of_group, executor, group.problems)
        return executor.in_groups(of_group, group, size)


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


def has_users_code(tree: Any) -> bool:
    """Whether a solver, prior or operator in the tree is not the library's own."""
    return any(home_of(type(node)) is None or isinstance(node, Custom) for node in nodes(tree))


def hidden_values(job: Job, group: Group) -> list[Any]:
    """The traced values that the user's code closes over."""
    if not has_users_code((job, group.problems.operator)):
        return []
    return closures.hoisted(type(job).rehearsal, job, take(group, slice(1)))[1]


def on_host(job: Job, group: Group, mesh: Mesh | None, show: bool = False) -> Outcome:
    """The outcome for data that are at hand."""
    _require_room(job, group.problems, mesh)
    progress = Progress("solve", show)
    executor = executors.host(mesh, progress)
    outcome = executor.placed(job).run(executor, group)
    if show:
        solved = np.asarray(outcome.best.status) == Status.SOLVED
        progress.finish(f"{solved.sum():,} of {len(solved):,} solved")
    return outcome


def traced(job: Job, group: Group, mesh: Mesh | None, hides_values: bool = False) -> Outcome:
    """The outcome as a part of the caller's program. It passes no gradient."""
    _require_room(job, group.problems, mesh)
    if hides_values:
        explicit, hidden = closures.hoisted(functools.partial(_pure, mesh), job, group)
        return explicit(lax.stop_gradient(hidden), job, group)
    leaves = jax.tree.leaves((job, group))
    is_sharded = any(not jax.typeof(leaf).sharding.mesh.empty for leaf in leaves)
    can_offload = mesh is None and not is_sharded and offload.is_available()
    least = job.least_offloaded(group.problems) if can_offload else None
    return kept.call(_mappable, job, group, static=(mesh, least))


def _pure(mesh: Mesh | None, job: Job, group: Group) -> Outcome:
    return job.run(executors.Traced(mesh), group)


def _mappable(mesh: Mesh | None, least_offloaded: int | None, job: Job, group: Group) -> Outcome:
    """Under `vmap`, mapped problems join the batch.

    A mapped `while_loop` would instead keep every problem running until the hardest is done.
    """
    pure = functools.partial(_pure, mesh)

    def pays(problems: int) -> bool:
        return least_offloaded is not None and problems >= least_offloaded

    @jax.custom_batching.custom_vmap
    def mappable(job: Job, group: Group) -> Outcome:
        if not pays(group.problems.batch[0]):
            return pure(job, group)
        like = jax.eval_shape(type(job).blank, job, group)
        hosted = functools.partial(on_host, mesh=mesh)
        return offload.offloaded(pure, hosted, unanswered, like, job, group)

    @mappable.def_vmap
    def mapped(size: int, batched: Any, job: Job, group: Group) -> Any:
        def stretch(leaf: jax.Array, has_axis: bool) -> jax.Array:
            return leaf if has_axis else jnp.broadcast_to(leaf, (size, *leaf.shape))

        group = jax.tree.map(stretch, group, batched[1])
        count = group.problems.batch[1]
        if not any(jax.tree.leaves(batched[0])):
            joined = jax.tree.map(lambda a: a.reshape(size * count, *a.shape[2:]), group)
            outputs = mappable(job, joined)
            outputs = jax.tree.map(lambda a: a.reshape(size, count, *a.shape[1:]), outputs)
        else:
            both = jax.tree.map(stretch, job, batched[0]), group
            if job.ends_unevenly or mesh is not None or pays(count):
                outputs = lax.map(lambda one: mappable(*one), both)
            else:
                outputs = jax.vmap(pure)(*both)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return mappable(job, group)


def _require_room(job: Job, problems: Problem, mesh: Mesh | None) -> None:
    (total,), runs = problems.batch, job.sizes(problems, mesh)[1]
    values = (10 * total + ARRAYS_PER_RUN * runs) * footprint(problems) + 2 * total * job.recorded
    require_device_memory(
        values * signal_dtype(problems).itemsize,
        f"solving {total:,} problem(s) on a grid of {problems.grid}",
        "solve fewer at a time, or crop or bin the data",
        1 if mesh is None else mesh.size,
    )

"""Three ways to carry out one job, which is written once against `Executor`.

`Threads` keeps the books in NumPy, and runs a slice on each core. `Device` sends the data to an
accelerator once, and launches programs on them. `Traced` makes the job part of the caller's own.
"""

import functools
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from jaxphase._backend import kept, parallel
from jaxphase._backend.layout import Layout
from jaxphase._backend.machine import aligned, on_cpu
from jaxphase._backend.programs import Part, Programs, Task, prepare, program_of, run_whole
from jaxphase._util.arrays import select, take
from jaxphase._util.messages import Progress

Function = Callable[..., Any]


class Executor:
    """Arguments called `rows` or `work` are trees whose leaves share a first axis."""

    def __init__(self, mesh: Mesh | None = None) -> None:
        self.mesh = mesh

    def call(self, function: Function, *args: Any, static: tuple[Any, ...] = ()) -> Any:
        """`function(xp, *static, *args)`, where `xp` is NumPy or `jax.numpy`."""
        raise NotImplementedError

    def attempts(self, task: Task, work: Any, layout: Layout) -> Any:
        """The task's conclusion for each row of work."""
        raise NotImplementedError

    def mapper(self, part: Part, shared: Any, like: Function, layout: Layout) -> Function:
        """`part.function(shared, rows)` as a function of rows that are shaped as `like()` is."""
        raise NotImplementedError

    def repeat(self, goes_on: Function, body: Function, state: Any) -> Any:
        """A `while` loop."""
        raise NotImplementedError

    def fold(self, count: int, produce: Function, merge: Function) -> Any:
        """`produce(0)` to `produce(count - 1)`, merged in turn by `call(merge, old, new)`."""
        raise NotImplementedError

    def in_groups(self, function: Function, rows: Any, size: int) -> Any:
        """`function(group, needed)` on each `size` rows. Rows that only fill up are not needed."""
        raise NotImplementedError

    def expect(self, span: Callable[[], tuple[float, float]]) -> None:
        """Say what shares of the group will be done before and after the next attempts."""


def _length(rows: Any) -> int:
    return len(jax.tree.leaves(rows)[0])


def _in_slices(rows: Any, teams: int, multiple: int) -> Any:
    """The rows with an axis of slices first, filled up with the last row."""
    count = _length(rows)
    slices = -(-count // (teams * multiple)) * multiple
    if slices * teams > count:
        rows = take(rows, np.arange(slices * teams).clip(max=count - 1))
    return jax.tree.map(lambda leaf: leaf.reshape(slices, teams, *leaf.shape[1:]), rows)


def _as_rows(slices: Any, count: int) -> Any:
    return jax.tree.map(lambda a: a.reshape(len(a) * a.shape[1], *a.shape[2:])[:count], slices)


class Traced(Executor):
    """Everything is part of the program that is being traced."""

    def call(self, function: Function, *args: Any, static: tuple[Any, ...] = ()) -> Any:
        return function(jnp, *static, *args)

    def _map(self, function: Function, shared: Any, teams: int, rows: Any) -> Any:
        slices = _in_slices(rows, min(teams, _length(rows)), self.mesh.size if self.mesh else 1)
        return _as_rows(parallel.map_slices(function, shared, slices, self.mesh), _length(rows))

    def attempts(self, task: Task, work: Any, layout: Layout) -> Any:
        return self._map(run_whole, task, layout.teams, work)

    def mapper(self, part: Part, shared: Any, like: Function, layout: Layout) -> Function:
        return functools.partial(self._map, part.function, shared, layout.teams)

    def repeat(self, goes_on: Function, body: Function, state: Any) -> Any:
        return lax.while_loop(goes_on, body, state)

    def fold(self, count: int, produce: Function, merge: Function) -> Any:
        if count == 1:
            return produce(jnp.int32(0))
        traced_once = jax.jit(produce)

        def merged(number: jax.Array, old: Any) -> Any:
            new = traced_once(number)
            return select(number == 0, new, merge(jnp, old, new))

        blank = jax.tree.map(jnp.zeros_like, traced_once.eval_shape(jnp.int32(0)))
        return lax.fori_loop(jnp.int32(0), jnp.int32(count), merged, blank)

    def in_groups(self, function: Function, rows: Any, size: int) -> Any:
        if (total := _length(rows)) == size:
            return function(rows, jnp.ones(size, bool))

        @jax.jit
        def group_at(index: jax.Array) -> Any:
            return function(take(rows, jnp.minimum(index, total - 1)), index < total)

        def filled(whole: Any, index: jax.Array) -> tuple[Any, None]:
            parts = group_at(index)
            return jax.tree.map(lambda a, b: a.at[index].set(b, mode="drop"), whole, parts), None

        indices = jnp.arange(-(-total // size) * size, dtype=jnp.int32).reshape(-1, size)
        like = group_at.eval_shape(indices[0])
        whole = jax.tree.map(lambda leaf: jnp.zeros((total, *leaf.shape[1:]), leaf.dtype), like)
        return lax.scan(filled, whole, indices)[0]


class Host(Executor):
    """Python runs the loops, so it can report progress and answer Ctrl-C, and compiles only what
    is reached.
    """

    def __init__(self, mesh: Mesh | None, progress: Progress) -> None:
        super().__init__(mesh)
        self._progress, self._group, self._span = progress, (0.0, 1.0), (0.0, 1.0)
        self._programs: dict[tuple[int, int], Programs] = {}

    def placed(self, tree: Any) -> Any:
        """The tree, where this executor keeps its arrays."""
        return parallel.to_host(tree)

    def repeat(self, goes_on: Function, body: Function, state: Any) -> Any:
        while goes_on(state):
            state = body(state)
        return state

    def fold(self, count: int, produce: Function, merge: Function) -> Any:
        merged = None
        for number in range(count):
            self._span = number / count, (number + 1) / count
            new = produce(np.int32(number))
            merged = new if merged is None else self.call(merge, merged, new)
        return merged

    def expect(self, span: Callable[[], tuple[float, float]]) -> None:
        if self._progress.enabled:
            self._span = span()

    def _tell(self, share: float) -> None:
        for low, high in (self._span, self._group):
            share = low + share * (high - low)
        self._progress.update(share)

    def _programs_for(self, task: Task, work: Any) -> Programs:
        key = id(task), len(work.runs)
        if key not in self._programs:
            self._programs[key] = Programs(task, work)
        return self._programs[key]


class Threads(Host):
    """For a CPU's cores, or for a mesh, whose processes must all keep the same books."""

    def __init__(self, mesh: Mesh | None, progress: Progress) -> None:
        super().__init__(mesh, progress)
        self._to_prepare: list[tuple[Any, ...]] = []

    def call(self, function: Function, *args: Any, static: tuple[Any, ...] = ()) -> Any:
        return function(np, *static, *args)

    def _on_mesh(self, function: Function, shared: Any, teams: int, rows: Any) -> Any:
        assert self.mesh is not None
        slices = _in_slices(rows, teams, self.mesh.size)
        return _as_rows(parallel.map_on_mesh(function, shared, slices, self.mesh), _length(rows))

    def attempts(self, task: Task, work: Any, layout: Layout) -> Any:
        if self.mesh is not None:
            self._tell(0.0)
            return self._on_mesh(run_whole, task, layout.teams, work)
        sliced = _in_slices(work, layout.teams, 1)
        busy = [take(sliced, index) for index in np.flatnonzero(sliced.runs.any(1))]
        programs, steps = self._programs_for(task, busy[0]), int(work.steps[0])
        reached = np.zeros(len(busy))

        def run(index: int, cancelled: threading.Event) -> Any:
            tell = functools.partial(reached.__setitem__, index)
            outcome = parallel.to_host(programs.run(busy[index], steps, cancelled, tell))
            tell(steps)
            return outcome

        while self._to_prepare:
            prepare(*self._to_prepare.pop())
        outcomes = parallel.map_on_threads(
            run, range(len(busy)), lambda: self._tell(reached.mean() / max(steps, 1))
        )
        # Rows with no runs are ignored, so any outcome may stand in for an idle slice's.
        places = (np.cumsum(sliced.runs.any(1)) - 1).clip(0)
        return _as_rows(parallel.stack([outcomes[place] for place in places]), len(work.runs))

    def mapper(self, part: Part, shared: Any, like: Function, layout: Layout) -> Function:
        teams = min(layout.teams, layout.group)
        if self.mesh is not None:
            return functools.partial(self._on_mesh, part.function, shared, teams)
        first = take(like(), np.zeros(teams, int))
        program = program_of(part, kept.signature((shared, first)))
        # It compiles while the next attempts do.
        self._to_prepare.append((program, shared, first))

        def mapped(rows: Any) -> Any:
            sliced = _in_slices(rows, teams, 1)
            outcomes = parallel.map_on_threads(
                lambda index, _: parallel.to_host(program(shared, take(sliced, index))),
                range(_length(sliced)),
            )
            return _as_rows(parallel.stack(outcomes), _length(rows))

        return mapped

    def in_groups(self, function: Function, rows: Any, size: int) -> Any:
        total, whole = _length(rows), None
        for first in range(0, total, size):
            self._group = first / total, min(first + size, total) / total
            group = take(rows, slice(first, first + size))
            parts = function(group, np.ones(_length(group), bool))
            if whole is None:
                whole = jax.tree.map(lambda a: aligned((total, *a.shape[1:]), a.dtype), parts)
            for leaf, part in zip(jax.tree.leaves(whole), jax.tree.leaves(parts), strict=True):
                leaf[first : first + size] = part
        return whole


class Device(Host):
    """For one accelerator. The books are kept on it too, and the answers stay there."""

    def placed(self, tree: Any) -> Any:
        return jax.device_put(parallel.to_host(tree))

    def call(self, function: Function, *args: Any, static: tuple[Any, ...] = ()) -> Any:
        return kept.call(function, *args, static=(jnp, *static))

    def attempts(self, task: Task, work: Any, layout: Layout) -> Any:
        steps = int(np.asarray(work.steps)[0])
        self._tell(0.0)
        return self._programs_for(task, work).run(
            work, steps, threading.Event(), lambda done: self._tell(done / steps)
        )

    def mapper(self, part: Part, shared: Any, like: Function, layout: Layout) -> Function:
        return functools.partial(kept.call, part.function, shared)

    def in_groups(self, function: Function, rows: Any, size: int) -> Any:
        total, parts = _length(rows), []
        for first in range(0, total, size):
            self._group = first / total, min(first + size, total) / total
            index = np.arange(first, first + size)
            parts.append(
                function(*self.placed((take(rows, index.clip(max=total - 1)), index < total)))
            )
        return parts[0] if total == size else kept.call(_joined, parts, static=(total,))


def _joined(total: int, parts: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[:total], *parts)


def host(mesh: Mesh | None, progress: Progress) -> Host:
    """The executor for data that are at hand."""
    return (Threads if on_cpu() or mesh is not None else Device)(mesh, progress)

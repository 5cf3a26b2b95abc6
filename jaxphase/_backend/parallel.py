"""Run one function on many slices of work: on threads, or on the devices of a mesh.

XLA's CPU backend spreads a small operation badly over cores. Whole slices, each small enough to
stay in one core's cache and each dispatched from its own thread, scale with the core count.
"""

import collections
import concurrent.futures
import contextlib
import contextvars
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxphase._backend import kept
from jaxphase._backend.machine import core_count

Settings = tuple[tuple[Any, Any], ...]

# Every setting that `with jax.NAME(value)` changes for one thread. Two stay with the caller: the
# workers pass host arrays on purpose, and inf marks what is not yet known.
_SCOPED_SETTINGS = [
    setting
    for setting in vars(jax).values()
    if type(setting) is type(jax.debug_nans)
    if not setting.name.startswith(("jax_transfer_guard", "jax_debug_infs"))
]


def require_mesh(mesh: Any) -> None:
    """Raise unless `mesh` is a mesh or None."""
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(
            f"mesh must be a jax.sharding.Mesh, not {mesh!r}; "
            "pass jax.make_mesh((jax.device_count(),), ('work',))."
        )


def current_settings() -> Settings:
    """The JAX settings of this thread, as its `with` blocks have set them."""
    return tuple((setting, setting.value) for setting in _SCOPED_SETTINGS)


@contextlib.contextmanager
def applied(settings: Settings) -> Iterator[None]:
    """Those settings, in another thread or at a later time."""
    with contextlib.ExitStack() as stack:
        for setting, value in settings:
            if setting.value != value:
                stack.enter_context(setting(value))
        yield


def in_thread(function: Callable[[], Any]) -> concurrent.futures.Future:
    """Call on a new thread. Python's pools refuse work once the main script has ended."""
    outcome = concurrent.futures.Future[Any]()

    def call() -> None:
        try:
            outcome.set_result(function())
        except BaseException as error:
            outcome.set_exception(error)

    try:
        threading.Thread(target=call, name="jaxphase").start()
    except RuntimeError:  # By then some versions of Python start no thread either.
        call()
    return outcome


def submit(function: Callable[..., Any], *args: Any) -> concurrent.futures.Future:
    """Call on a new thread, under this thread's JAX settings."""
    settings = current_settings()

    def call() -> Any:
        with applied(settings):
            return function(*args)

    return in_thread(call)


# Set in a thread that works for another, which alone can hear Ctrl-C.
abandoned: contextvars.ContextVar[threading.Event] = contextvars.ContextVar("abandoned")


def map_on_threads(
    function: Callable[[Any, threading.Event], Any],
    items: Iterable[Any],
    while_waiting: Callable[[], None] = lambda: None,
) -> list[Any]:
    """`[function(item, cancelled) for item in items]`. An interrupt sets `cancelled`."""
    waiting, cancelled = collections.deque(enumerate(items)), threading.Event()
    results: list[Any] = [None] * len(waiting)

    def work() -> None:
        while not cancelled.is_set():
            try:
                index, item = waiting.popleft()
            except IndexError:
                return
            results[index] = function(item, cancelled)

    try:
        workers = {submit(work) for _ in range(min(core_count(), len(results)))}
        while workers:
            done, workers = concurrent.futures.wait(workers, 0.2, "FIRST_EXCEPTION")
            for worker in done:
                worker.result()
            if abandoned.get(cancelled).is_set():
                raise KeyboardInterrupt
            while_waiting()
        return results
    finally:
        cancelled.set()


def map_slices(
    function: Callable[[Any, Any], Any], shared: Any, slices: Any, mesh: Mesh | None
) -> Any:
    """`function(shared, slice)` along the leading axis of `slices`, under tracing.

    With a mesh, the axis must divide by its size, and every device ends up with every result.
    """

    def local(shared: Any, slices: Any) -> Any:
        return lax.map(lambda one: function(shared, one), slices)

    if mesh is None:
        return local(shared, slices)
    axes = mesh.axis_names

    def gathered(shared: Any, slices: Any) -> Any:
        return lax.all_gather(local(shared, slices), axes, tiled=True)

    return jax.shard_map(
        gathered,
        mesh=_automatic(mesh),
        in_specs=(PartitionSpec(), PartitionSpec(axes)),
        out_specs=PartitionSpec(),
        check_vma=False,
    )(shared, slices)


def _automatic(mesh: Mesh) -> Mesh:
    return Mesh(mesh.devices, mesh.axis_names, axis_types=(AxisType.Auto,) * len(mesh.axis_names))


def _on_mesh(function: Callable[[Any, Any], Any], mesh: Mesh, shared: Any, slices: Any) -> Any:
    return map_slices(function, shared, slices, mesh)


def map_on_mesh(function: Callable[[Any, Any], Any], shared: Any, slices: Any, mesh: Mesh) -> Any:
    """`map_slices` from and to host arrays, which must be the same in every process."""

    def placed(tree: Any, spec: PartitionSpec) -> Any:
        sharding = NamedSharding(_automatic(mesh), spec)
        return jax.tree.map(
            lambda x: jax.make_array_from_callback(x.shape, sharding, lambda index: x[index]),
            to_host(tree),
        )

    shared, slices = placed(shared, PartitionSpec()), placed(slices, PartitionSpec(mesh.axis_names))
    return to_host(kept.call(_on_mesh, shared, slices, static=(function, mesh)))


def to_host(tree: Any) -> Any:
    """Every leaf as a NumPy array."""
    return jax.tree.map(np.asarray, tree)


def stack(trees: Sequence[Any]) -> Any:
    """Host pytrees, stacked along a new leading axis."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)

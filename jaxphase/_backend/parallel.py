"""Run one function on many slices of work: on threads, or on the devices of a mesh.

XLA's CPU backend spreads a small operation badly over cores. Whole slices, each small enough to
stay in one core's cache and each dispatched from its own thread, scale with the core count.
"""

import concurrent.futures
import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxphase._backend import kept
from jaxphase._backend.machine import count_cores

Settings = tuple[tuple[Any, Any], ...]

# Every setting that `with jax.NAME(value)` changes for one thread. Two stay with the caller: the
# workers pass host arrays on purpose, and inf marks what is not yet known.
_SCOPED_SETTINGS = [
    setting
    for setting in vars(jax).values()
    if type(setting) is type(jax.debug_nans)
    if not setting.name.startswith(("jax_transfer_guard", "jax_debug_infs"))
]


def on_cpu() -> bool:
    """Whether work runs on the CPU by default."""
    chosen = jax.default_device.value
    return (getattr(chosen, "platform", chosen) or jax.default_backend()) == "cpu"


@functools.cache
def _cores(process: int) -> int:
    return count_cores()


def core_count() -> int:
    """The cores that this process may use."""
    return _cores(os.getpid())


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


@functools.cache
def _pool(process: int, client: Any) -> concurrent.futures.ThreadPoolExecutor:
    # A forked child has none of its parent's threads. And offloaded work must not queue behind
    # threads that wait for the program which offloaded it, so each client has its own.
    return concurrent.futures.ThreadPoolExecutor(core_count(), "jaxphase")


def submit(function: Callable[..., Any], *args: Any) -> concurrent.futures.Future:
    """Call on a worker thread, under this thread's JAX settings."""
    settings = current_settings()

    def call() -> Any:
        with applied(settings):
            return function(*args)

    return _pool(os.getpid(), kept.default_client()).submit(call)


def map_on_threads(
    function: Callable[[Any, threading.Event], Any],
    items: Iterable[Any],
    while_waiting: Callable[[], None] = lambda: None,
    meanwhile: Callable[[], None] = lambda: None,
) -> list[Any]:
    """`[function(item, cancelled) for item in items]`. An interrupt sets `cancelled`."""
    cancelled = threading.Event()
    futures = [submit(function, item, cancelled) for item in items]
    try:
        meanwhile()
        while concurrent.futures.wait(futures, 0.2).not_done:
            while_waiting()
        return [future.result() for future in futures]
    finally:
        cancelled.set()
        for future in futures:
            future.cancel()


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

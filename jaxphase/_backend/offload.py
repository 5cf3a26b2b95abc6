"""Let a compiled program on the CPU hand a piece of its work to the host.

A search that is traced whole must compile every stage, needed or not, and runs on one core. The
host compiles only what it runs, and uses all cores. The choice between the two is left until the
program is lowered, so an export, a GPU or a mesh gets the pure one.

The host's programs run on a CPU client of their own. The usual client's threads may all be
waiting for this very work, which would deadlock. JAX has no public way to make a client, so where
that or anything else that is needed here is lacking, the pure program is used.
"""

import dataclasses
import functools
import os
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir

from jaxphase._backend import parallel
from jaxphase._backend.interrupts import interruptible
from jaxphase._backend.machine import on_cpu


@dataclasses.dataclass(frozen=True, eq=False)
class _Task:
    """Two ways to one result, as functions of the leaves of their arguments."""

    pure: Callable[..., Any]
    on_host: Callable[..., Any]
    # What stands for the result after an interrupt.
    blank: Callable[[], Any]
    arguments: Any
    results: tuple[jax.ShapeDtypeStruct, ...]
    settings: parallel.Settings

    def run_pure(self, *leaves: Any) -> list[Any]:
        with parallel.applied(self.settings):
            return jax.tree.leaves(self.pure(*self.arguments.unflatten(leaves)))

    def run_on_host(self, *leaves: Any) -> list[np.ndarray]:
        """On a thread of its own: the calling one may be amid a trace, or under a mesh."""
        with parallel.applied(self.settings), jax.default_device(_spare_device(os.getpid())):
            found = self.on_host(*self.arguments.unflatten(map(np.asarray, leaves)))
        pairs = zip(jax.tree.leaves(found), self.results, strict=True)
        return [np.asarray(leaf, like.dtype) for leaf, like in pairs]

    def run_eagerly(self, *leaves: Any) -> list[Any]:
        def run() -> list[np.ndarray]:
            parallel.abandoned.set(abandoned)
            return self.run_on_host(*leaves)

        abandoned = threading.Event()
        try:
            return jax.device_put(parallel.in_thread(run).result())
        finally:
            abandoned.set()

    def call_back(self, *leaves: Any) -> list[np.ndarray]:
        return interruptible(
            lambda: self.run_on_host(*leaves), lambda: jax.tree.leaves(self.blank())
        )


_making_a_client = threading.Lock()


def _spare_device(process: int) -> Any:
    """A CPU that shares no thread with the user's programs, or None if JAX cannot make one."""
    with _making_a_client:
        return _new_device(process)


@functools.cache
def _new_device(process: int) -> Any:
    try:
        from jaxlib.xla_client import make_cpu_client

        client: Any = make_cpu_client(asynchronous=False, num_devices=1)
        return client.devices()[0]
    except (ImportError, AttributeError, TypeError, RuntimeError):
        return None


def is_available() -> bool:
    """Whether work that is traced here and now can be offloaded."""
    is_plain = on_cpu() and jax.sharding.get_abstract_mesh().empty
    is_plain &= jax.process_count() == 1 and hasattr(mlir, "emit_python_callback")
    return is_plain and _spare_device(os.getpid()) is not None


def offloaded(
    pure: Callable[..., Any],
    on_host: Callable[..., Any],
    blank: Callable[[Any], Any],
    like: Any,
    *args: Any,
) -> Any:
    """`on_host(*args)` on NumPy arrays where that is possible, and otherwise `pure(*args)`.

    Both return a tree with the shapes and dtypes of `like`. It has no gradient. If it is
    interrupted, the program goes on with `blank(like)` until it can raise `KeyboardInterrupt`.
    """
    leaves, arguments = jax.tree.flatten(args)
    shapes, structure = jax.tree.flatten(like)
    task = _Task(
        pure,
        on_host,
        functools.partial(blank, like),
        arguments,
        tuple(shapes),
        parallel.current_settings(),
    )
    return jax.tree.unflatten(structure, _offload.bind(*leaves, task=task))


def _lower_pure(context: Any, *operands: Any, task: _Task) -> Any:
    return mlir.lower_fun(task.run_pure, multiple_results=True)(context, *operands)


def _lower_for_cpu(context: Any, *operands: Any, task: _Task) -> Any:
    module = context.module_context
    is_exported = getattr(getattr(module, "lowering_parameters", None), "for_export", True)
    if is_exported or getattr(getattr(module, "axis_context", None), "num_devices", None) != 1:
        return _lower_pure(context, *operands, task=task)
    # `jax.pure_callback` would copy its arguments on the threads that it keeps waiting.
    return mlir.emit_python_callback(
        context,
        task.call_back,
        None,
        list(operands),
        context.avals_in,
        context.avals_out,
        has_side_effect=False,
        returns_token=False,
    )[0]


def _shapes(*_: Any, task: _Task) -> list[Any]:
    return [jax.typeof(like) for like in task.results]


def _no_derivative(primals: Any, tangents: Any, task: _Task) -> tuple[Any, Any]:
    results = _offload.bind(*primals, task=task)
    return results, [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]


_offload = Primitive("jaxphase_offload")
_offload.multiple_results = True
_offload.def_impl(lambda *leaves, task: task.run_eagerly(*leaves))
_offload.def_abstract_eval(_shapes)
ad.primitive_jvps[_offload] = _no_derivative
mlir.register_lowering(_offload, _lower_pure)
mlir.register_lowering(_offload, _lower_for_cpu, platform="cpu")

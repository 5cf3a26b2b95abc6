"""The compiled programs of an attempt on the host."""

import concurrent.futures
import contextlib
import dataclasses
import functools
import gc
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxphase._backend import kept, parallel
from jaxphase._search.plan import Plan, Work

_LEVEL = "xla_backend_optimization_level"
# XLA's older code generator for the CPU compiles in half the time. Not every version has it.
_OLDER_GENERATOR = {"xla_cpu_use_fusion_emitters": False}


@functools.partial(jax.tree_util.register_dataclass, data_fields=["leaves"], meta_fields=["tree"])
@dataclasses.dataclass(frozen=True)
class Packed:
    """A tree that is already flat. Flattening the library's classes anew would slow every call."""

    leaves: list[Any]
    tree: Any

    def unpacked(self) -> Any:
        """The tree."""
        return self.tree.unflatten(self.leaves)


def packed(tree: Any) -> Packed:
    """The tree, for the programs to take."""
    return Packed(*jax.tree.flatten(tree))


@functools.cache
def _on_packed(method: Callable[..., Any]) -> Callable[..., Packed]:
    @functools.wraps(method)
    def function(*args: Packed) -> Packed:
        return packed(method(*(argument.unpacked() for argument in args)))

    return function


class Programs(NamedTuple):
    """`Plan.begin`, `advance`, and `conclude` in one or more parts, on packed trees."""

    begin: kept.Program
    advance: kept.Program
    conclusion: tuple[kept.Program, ...]


@functools.cache
def _older_generator() -> dict[str, Any]:
    try:
        jax.jit(lambda x: x, compiler_options=_OLDER_GENERATOR)(np.float32(0))
    except (jax.errors.JaxRuntimeError, ValueError):
        return {}
    return _OLDER_GENERATOR


def programs(plan: Plan, work: Work) -> Programs:
    """Less optimisation costs little in code that runs once an attempt, and compiles faster."""
    kind = kept.signature((plan, work))

    def at(level: int | None, method: Any) -> kept.Program:
        level = 0 if jax.config.values.get("jax_disable_most_optimizations") else level
        is_lowered = level is not None and parallel.on_cpu()
        options = _older_generator() | {_LEVEL: level} if is_lowered else {}
        return kept.program(_on_packed(method), kind, compiler_options=options)

    if not plan.is_light:
        return Programs(at(1, Plan.begin), at(None, Plan.advance), (at(1, Plan.conclude),))
    parts = at(0, Plan.choose), at(1, Plan.refine), at(0, Plan.assess)
    return Programs(at(0, Plan.begin), at(None, Plan.advance), parts)


@contextlib.contextmanager
def _uncollected() -> Iterator[None]:
    """Tracing makes many objects and little garbage, so looking for it is wasted time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def compile_conclusion(compiled: Programs, plan: Packed, work: Packed) -> None:
    """It is the most code, so this thread compiles it while the workers compile the rest."""
    with compiled.conclusion[0].first_use() as is_first:
        if not is_first:
            return
        with (
            _uncollected(),
            concurrent.futures.ThreadPoolExecutor(len(compiled.conclusion)) as pool,
        ):
            like, compiling = compiled.begin.jitted.eval_shape(plan, work), []
            for part in compiled.conclusion:
                compiling.append(pool.submit(part.jitted.lower(plan, work, like).compile))
                like = part.jitted.eval_shape(plan, work, like)
        for future in compiling:
            future.result()

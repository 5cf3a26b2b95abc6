"""The compiled programs of an attempt on the host."""

import concurrent.futures
import contextlib
import functools
import gc
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxphase._engine import parallel
from jaxphase._engine.loops import Lanes
from jaxphase._engine.plan import Candidate, Chosen, Plan, Work
from jaxphase._engine.shelf import Shelf

_LEVEL = "xla_backend_optimization_level"
# XLA's older code generator for the CPU compiles in half the time. Not every version has it.
_OLDER_GENERATOR = {"xla_cpu_use_fusion_emitters": False}

_shelves: list[Shelf] = []


class Programs(NamedTuple):
    """`Plan.begin`, `advance`, and `finish` in one or more parts, jitted."""

    begin: Any
    advance: Any
    finish: tuple[Any, ...]


def _begin(plan: Plan, work: Work) -> Lanes:
    return plan.begin(work)


def _advance(plan: Plan, lanes: Lanes, until: jax.Array) -> Lanes:
    return plan.advance(lanes, until)


def _finish(plan: Plan, work: Work, lanes: Lanes) -> tuple[Candidate, jax.Array]:
    return plan.finish(work, lanes)


def _choose(plan: Plan, work: Work, lanes: Lanes) -> Chosen:
    return plan.choose(work, lanes)


def _improve(plan: Plan, work: Work, chosen: Chosen) -> Chosen:
    return plan.improve(work, chosen)


def _judge(plan: Plan, work: Work, chosen: Chosen) -> tuple[Candidate, jax.Array]:
    return plan.judge(work, chosen)


@functools.cache
def _older_generator() -> dict[str, Any]:
    if not parallel.on_cpu():
        return {}
    try:
        jax.jit(lambda x: x, compiler_options=_OLDER_GENERATOR)(np.float32(0))
    except (jax.errors.JaxRuntimeError, ValueError):
        return {}
    return _OLDER_GENERATOR


@functools.cache
def _jitted(function: Any, level: int | None) -> Any:
    options = {} if level is None else _older_generator() | {_LEVEL: level}
    return jax.jit(function, compiler_options=options)


def programs(plan: Plan) -> Programs:
    """Less optimisation costs little in code that runs once an attempt, and compiles faster."""
    unoptimised = jax.config.values.get("jax_disable_most_optimizations")
    advance, little = _jitted(_advance, 0 if unoptimised else None), 0 if unoptimised else 1
    if not plan.is_light:
        return Programs(_jitted(_begin, little), advance, (_jitted(_finish, little),))
    parts = _jitted(_choose, 0), _jitted(_improve, little), _jitted(_judge, 0)
    return Programs(_jitted(_begin, 0), advance, parts)


def _compiled(jitted: Any, *args: Any) -> Any:
    with parallel.compiled_once(jitted, args):
        return _shelves[-1].program(jitted, args)


def call(jitted: Any, *args: Any) -> Any:
    """Run one of the programs from a worker thread, and wait for its result."""
    if _shelves:
        return jax.block_until_ready(_compiled(jitted, *args)(*args))
    return parallel.call(jitted, *args)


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


def compile_finish(plan: Plan, work: Work) -> None:
    """It is the most code, so this thread compiles it while the workers compile the rest."""
    begin, _, parts = programs(plan)
    with parallel.compiled_once(parts, (plan, work)) as is_first:
        if is_first and _shelves:
            like = _compiled(begin, plan, work).out_info
            for part in parts:
                like = _compiled(part, plan, work, like).out_info
        elif is_first:
            with _uncollected(), concurrent.futures.ThreadPoolExecutor(len(parts)) as pool:
                like, compiling = begin.eval_shape(plan, work), []
                for part in parts:
                    compiling.append(pool.submit(part.lower(plan, work, like).compile))
                    like = part.eval_shape(plan, work, like)
            for future in compiling:
                future.result()


@contextlib.contextmanager
def kept_in(folder: Path) -> Iterator[None]:
    """Within this block, on every thread, programs are read from this folder and written to it."""
    _shelves.append(Shelf(folder))
    try:
        yield
    finally:
        _shelves.pop()

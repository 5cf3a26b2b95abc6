"""The three compiled programs of an attempt on the host."""

import contextlib
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxphase._engine import parallel
from jaxphase._engine.loops import Lanes
from jaxphase._engine.plan import Candidate, Plan, Work
from jaxphase._engine.shelf import Shelf

_LEVEL = "xla_backend_optimization_level"
# XLA's older code generator for the CPU compiles in half the time. Not every version has it.
_OLDER_GENERATOR = {"xla_cpu_use_fusion_emitters": False}

_shelves: list[Shelf] = []


class Programs(NamedTuple):
    """`Plan.begin`, `advance` and `finish`, jitted."""

    begin: Any
    advance: Any
    finish: Any


def _begin(plan: Plan, work: Work) -> Lanes:
    return plan.begin(work)


def _advance(plan: Plan, lanes: Lanes, until: jax.Array) -> Lanes:
    return plan.advance(lanes, until)


def _finish(plan: Plan, work: Work, lanes: Lanes) -> tuple[Candidate, jax.Array]:
    return plan.finish(work, lanes)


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
    levels = (0 if plan.begins_lightly else 1), None, 1
    if jax.config.values.get("jax_disable_most_optimizations"):
        levels = 0, 0, 0
    return Programs(*map(_jitted, (_begin, _advance, _finish), levels))


def _compiled(jitted: Any, *args: Any) -> Any:
    with parallel.compiled_once(jitted, args):
        return _shelves[-1].program(jitted, args)


def call(jitted: Any, *args: Any) -> Any:
    """Run one of the programs from a worker thread, and wait for its result."""
    if _shelves:
        return jax.block_until_ready(_compiled(jitted, *args)(*args))
    return parallel.call(jitted, *args)


def compile_finish(plan: Plan, work: Work) -> None:
    """It is the largest, so this thread compiles it while the workers compile the others."""
    begin, _, finish = programs(plan)
    if _shelves:
        _compiled(finish, plan, work, _compiled(begin, plan, work).out_info)
        return
    with parallel.compiled_once(finish, (plan, work)) as is_first:
        if is_first:
            finish.lower(plan, work, begin.eval_shape(plan, work)).compile()


@contextlib.contextmanager
def kept_in(folder: Path) -> Iterator[None]:
    """Within this block, on every thread, programs are read from this folder and written to it."""
    _shelves.append(Shelf(folder))
    try:
        yield
    finally:
        _shelves.pop()

"""The three compiled programs of an attempt on the host."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxphase._engine import parallel
from jaxphase._engine.loops import Lanes
from jaxphase._engine.plan import Candidate, Plan, Work

# Less optimisation costs little in code that runs once an attempt, and shortens the first call.
_LIGHT = {"xla_backend_optimization_level": 1}
# XLA's older code generator for the CPU compiles in half the time. Not every version has it.
_OLDER_GENERATOR = {"xla_cpu_use_fusion_emitters": False}


class Programs(NamedTuple):
    begin: Any
    advance: Any
    finish: Any


def _begin(plan: Plan, work: Work) -> Lanes:
    return plan.begin(work)


def _advance(plan: Plan, lanes: Lanes, until: jax.Array, resumed: bool) -> Lanes:
    return plan.advance(lanes, until, resumed)


def _finish(plan: Plan, work: Work, lanes: Lanes) -> tuple[Candidate, jax.Array]:
    return plan.finish(work, lanes)


def _if_known(options: dict[str, Any]) -> dict[str, Any]:
    try:
        jax.jit(lambda x: x, compiler_options=options)(np.float32(0))
    except (jax.errors.JaxRuntimeError, ValueError):
        return {}
    return options


def programs() -> Programs:
    """`Plan.begin`, `advance` and `finish`, jitted."""
    return _programs(bool(jax.config.values.get("jax_disable_most_optimizations")))


@functools.cache
def _programs(unoptimised: bool) -> Programs:
    older = _if_known(_OLDER_GENERATOR) if parallel.on_cpu() else {}
    quick = older if unoptimised else older | _LIGHT
    return Programs(
        jax.jit(_begin, compiler_options=quick),
        jax.jit(_advance, static_argnums=3, compiler_options=older if unoptimised else {}),
        jax.jit(_finish, compiler_options=quick),
    )


def compile_finish(plan: Plan, work: Work) -> None:
    """It is the largest, so this thread compiles it while the workers compile the others."""
    begin, _, finish = programs()
    with parallel.compiled_once(finish, (plan, work)) as is_first:
        if is_first:
            finish.lower(plan, work, begin.eval_shape(plan, work)).compile()

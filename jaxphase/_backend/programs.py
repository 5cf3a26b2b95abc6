"""The compiled programs of an attempt, for a host that launches them one by one."""

import contextlib
import functools
import gc
import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from jaxphase._backend import blocks, kept, parallel
from jaxphase._backend.machine import on_cpu

_LEVEL = "xla_backend_optimization_level"
# XLA's older code generator for the CPU compiles in half the time. Not every version has it.
_OLDER_GENERATOR = "xla_cpu_use_fusion_emitters", False
# Dividing a program among threads costs more than it saves, where nothing is optimised.
_ONE_MODULE = "xla_cpu_parallel_codegen_split_count", 1
# The first stretch between looks for an interrupt, in samples times steps, on a core and on an
# accelerator. Later ones are timed.
_FIRST_STRETCH = 2**24, 2**32
_STRETCH_SECONDS = 0.2


class Part(NamedTuple):
    """A function that runs once an attempt. If it `is_light`, it is not worth optimising."""

    function: Callable[..., Any]
    is_light: bool


class Task(Protocol):
    """Runs that begin, advance and conclude, for rows of work that have `runs` and `steps`."""

    @property
    def is_light(self) -> bool: ...
    def samples(self, work: Any) -> int: ...
    def begin(self, work: Any) -> Any: ...
    def advance(self, lanes: Any, until: Any) -> Any: ...
    def conclusion(self) -> Sequence[Part]: ...


def run_whole(task: Task, work: Any) -> Any:
    """A slice of work from start to end, under tracing."""
    outcome = task.advance(task.begin(work), work.steps[0])
    for part in task.conclusion():
        outcome = part.function(task, work, outcome)
    return outcome


@functools.cache
def _is_known(option: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda x: x, compiler_options=dict([option]))(np.float32(0))
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True


def program_of(part: Part, kind: Any) -> kept.Program:
    """Less optimisation costs a CPU little in code that runs once, and compiles faster."""
    if not on_cpu():
        return kept.program(part.function, kind, compiler_options={})
    is_light = part.is_light or jax.config.values.get("jax_disable_most_optimizations")
    wanted = [_OLDER_GENERATOR, _ONE_MODULE] if is_light else [_OLDER_GENERATOR]
    options = dict(filter(_is_known, wanted)) | {_LEVEL: int(not is_light)}
    return kept.program(part.function, kind, compiler_options=options)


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


def prepare(program: kept.Program, *like: Any) -> None:
    """Begin to compile a program for arguments like these, on a thread of its own."""
    if program.is_new:
        with _uncollected():
            program.prepare(parallel.submit, *like)


class Programs:
    """Those of one task, for slices of one shape. They compile side by side."""

    def __init__(self, task: Task, work: Any) -> None:
        kind, methods = kept.signature((task, work)), type(task)
        self._task, self._samples = task, task.samples(work)
        self._begin = program_of(Part(methods.begin, task.is_light), kind)
        self._advance = kept.program(methods.advance, kind)
        self._conclusion = [program_of(part, kind) for part in task.conclusion()]
        if all(not program.is_new for program in (self._begin, self._advance, *self._conclusion)):
            return
        with _uncollected():
            # The loop alone is fully optimised, so it takes the longest, and goes first.
            like = self._begin.jitted.eval_shape(task, work)
            prepare(self._advance, task, like, np.int32(0))
            prepare(self._begin, task, work)
            for part in self._conclusion:
                prepare(part, task, work, like)
                like = part.jitted.eval_shape(task, work, like)

    def run(
        self, work: Any, steps: int, cancelled: threading.Event, tell: Callable[[int], None]
    ) -> Any:
        """The outcome of a slice, or None if `cancelled`. It tells how many steps are done."""
        lanes, until = self._begin(self._task, work), 0
        stretch, block = (
            _FIRST_STRETCH[not on_cpu()] / self._samples,
            1 if on_cpu() else blocks.STEPS,
        )
        while until < steps and not cancelled.is_set():
            until, began = min(until + block * math.ceil(stretch / block), steps), time.monotonic()
            lanes = self._advance(self._task, lanes, np.int32(until))
            if until == steps or int(lanes.clock) < until:
                break
            stretch *= min(max(_STRETCH_SECONDS / (time.monotonic() - began + 1e-6), 0.5), 4)
            stretch = max(stretch, 1)
            tell(until)
        if cancelled.is_set():
            return None
        for part in self._conclusion:
            lanes = part(self._task, work, lanes)
        return lanes

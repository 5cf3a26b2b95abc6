"""What a GPU would be asked to do, counted on a CPU that is given a GPU's layout."""

import contextlib
import dataclasses
import time
import tracemalloc
from unittest import mock

import jax
import numpy as np
from jax import lax
from jax.api_util import debug_info
from jax.extend import core

from bench.common import run_parts, timed
from bench.gpu import jobs
from jaxphase._backend import executors, kept
from jaxphase._util.arrays import select
from jaxphase._verdict.claims import STEP_BASE


def _programs_within(equation):
    return [it for it in jax.tree.leaves(equation.params) if hasattr(it, "eqns")]


def _asks(equation):
    """Whether it, or anything within it, makes a GPU send a predicate to the host."""
    inner = (step for program in _programs_within(equation) for step in program.eqns)
    return equation.primitive.name in ("while", "cond") or any(map(_asks, inner))


def _with_waits(program, *args):
    """The outputs of a jaxpr, and how many predicates it reads on the way."""
    jaxpr, waits = getattr(program, "jaxpr", program), np.int32(0)
    values = [*getattr(program, "consts", ()), *args]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], values, strict=True))

    def read(var):
        is_literal = isinstance(var, core.Literal)
        return jax.numpy.asarray(var.val, var.aval.dtype) if is_literal else known[var]

    for equation in jaxpr.eqns:
        outputs, more = _counted(equation, [read(var) for var in equation.invars])
        known.update(zip(equation.outvars, outputs, strict=True))
        waits += more
    return [read(var) for var in jaxpr.outvars], waits


def _counted(equation, args):
    name, params = equation.primitive.name, equation.params
    if not _asks(equation):
        names = [core.Var(var.aval) for var in equation.invars]
        only = [equation.replace(invars=names)]
        about = debug_info("step", _counted, (), {})._replace(arg_names=None, result_paths=None)
        alone = core.Jaxpr([], names, equation.outvars, only, debug_info=about)
        return core.jaxpr_as_fun(core.ClosedJaxpr(alone, []))(*args), 0
    if name == "while":
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

        def goes_on(state):
            return _with_waits(params["cond_jaxpr"], *args[:first], *state)[0][0]

        def turn(carry):
            new, more = _with_waits(params["body_jaxpr"], *args[first:second], *carry[0])
            # Under `vmap` each row has a predicate of its own.
            return select(goes_on(carry[0]), new, carry[0]), carry[1] + more + 1

        return lax.while_loop(lambda now: goes_on(now[0]).any(), turn, (args[second:], np.int32(1)))
    if name == "cond" and params.get("branches_platforms"):
        return _with_waits(params["branches"][-1], *args[1:])
    if name == "cond":
        branches = [lambda it=it: _with_waits(it, *args[1:]) for it in params["branches"]]
        outputs, waits = lax.switch(args[0], branches)
        return outputs, waits + 1
    if name == "scan":
        first, carried = params["num_consts"], params["num_carry"]

        def step(carry, row):
            outputs, waits = _with_waits(params["jaxpr"], *args[:first], *carry, *row)
            return outputs[:carried], (outputs[carried:], waits)

        carry, rows = args[first : first + carried], args[first + carried :]
        carry, (rows, waits) = lax.scan(step, carry, rows, params["length"], params["reverse"])
        return [*carry, *rows], waits.sum(dtype=np.int32)
    return _with_waits(_programs_within(equation)[0], *args)


@dataclasses.dataclass
class Counts:
    launches: int = 0
    uploaded: int = 0
    device_seconds: float = 0.0
    predicates: int = 0
    # Results that Python waits for: whether to go on, and the length or the clock of a round.
    reads: int = 0
    # Steps one after another; and over all lanes, those that there was room for and those of use.
    steps: int = 0
    offered: int = 0
    active: int = 0

    @property
    def steps_a_wait(self):
        return self.steps / (self.predicates + self.reads)


@contextlib.contextmanager
def counted(predicates=False):
    """The `Counts` of all that the library does within, under a GPU's layout."""
    counts, counters = Counts(), {}
    launch, put, attempts = kept.Program.__call__, jax.device_put, executors.Device.attempts

    def sent(function, *args):
        leaves = (leaf for leaf in jax.tree.leaves(args) if isinstance(leaf, np.ndarray))
        counts.uploaded += sum(leaf.nbytes for leaf in leaves)
        outputs, seconds = timed(lambda: function(*args))
        counts.device_seconds += seconds
        return outputs

    def launched(program, *args):
        counts.launches += 1
        counts.reads += program.jitted.__name__ in ("offers_more", "advance")
        if predicates:
            traced = program.jitted.trace(*args)
            counter = jax.jit(lambda *leaves: _with_waits(traced.jaxpr, *leaves)[1])
            leaves = jax.tree.leaves(args[len(args) - len(traced.args_info[0]) :])
            counts.predicates += int(counters.setdefault(program, counter)(*leaves))
        return sent(lambda *args: launch(program, *args), *args)

    def attempted(executor, task, work, layout):
        outcome = attempts(executor, task, work, layout)
        runs, steps = np.asarray(work.runs), int(np.asarray(work.steps)[0])
        spent = np.asarray(getattr(outcome, "ending", outcome).spent) @ [STEP_BASE, 1]
        counts.steps += int((spent - (runs - 1) * steps)[runs > 0].max())
        counts.offered += len(runs) * task.lanes * steps
        counts.active += int(runs.sum()) * steps
        return outcome

    with (
        jobs.gpu_layout(),
        mock.patch.object(kept.Program, "__call__", launched),
        mock.patch.object(jax, "device_put", lambda *args: sent(put, *args)),
        mock.patch.object(executors.Device, "attempts", attempted),
    ):
        yield counts


def batch(count=10_000):
    job = jobs.sparse(count)
    with jobs.gpu_layout():
        job()
        tracemalloc.start()
        job()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    with counted() as counts:
        began, result = time.perf_counter(), job()
        seconds = time.perf_counter() - began
    figures = {
        "solved": int(result.solved.sum()),
        "seconds_on_the_host": seconds - counts.device_seconds,
        "host_megabytes": peak / 1e6,
        "uploaded_over_data": counts.uploaded / job.args[0].amplitude.nbytes,
        "active_share": counts.active / counts.offered,
    }
    yield f"{count:,} sparse problems", figures


def waits():
    cases = {
        "FISTAPH, 1,000 steps": lambda: jobs.steps(1024, 1000),
        "1,000 sparse problems": lambda: jobs.sparse(1000),
        "an image of 128 x 128": lambda: jobs.image(128),
        "three holograms": lambda: jobs.holograms(64),
    }
    for label, make in cases.items():
        job = make()
        with counted(predicates=True) as counts:
            job()
        yield label, {"steps_a_wait": counts.steps_a_wait} | dataclasses.asdict(counts)


def scans():
    with jobs.gpu_layout():
        job = jobs.epoch(64, 144)
    with counted() as counts:
        job()
    yield "an epoch of 144 frames", {"launches": counts.launches, "bytes_up": counts.uploaded}


if __name__ == "__main__":
    run_parts("gpu_layout", __doc__, [batch, waits, scans])

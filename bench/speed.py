"""Step rates, time to an answer, compiling and memory, for sparse 1-D problems."""

import functools
import itertools

import jax
import numpy as np

import jaxphase as jp
from bench import baselines
from bench.common import probe, race, run_parts, sparse_batch
from jaxphase._backend.dft import choose
from jaxphase._util.arrays import take

SOLVER = jp.FISTAPH(jp.priors.L1(0.2))
RESTARTS, STEPS = 1024, 300


def step_rate():
    square = jax.numpy.ones((2048, 2048))
    peak = 2 * 2048**3 / race({"product": lambda: square @ square}, 20)["product"]
    yield "matrix-product peak", {"gflops": peak / 1e9}
    for n in (128, 256, 1024):
        problem = take(sparse_batch(n, n, 12, 1)[0], 0)
        starts = np.random.default_rng(0).normal(size=(RESTARTS, n // 2)).astype(np.float32)
        theirs = functools.partial(
            baselines.batched_fistaph, np.asarray(problem.amplitude), starts, 0.2
        )
        same = jp.unroll(problem, SOLVER, np.pad(starts, ((0, 0), (0, n // 2))), 5).x[:, : n // 2]
        assert np.median(abs(same - theirs(5, 1)).max(1)) < 1e-3, "the baseline must be FISTAPH too"

        ours = functools.partial(jp.solve, solver=SOLVER, restarts=RESTARTS, max_steps=STEPS, tol=0)
        contestants = {
            "jaxphase": functools.partial(ours, problem),
            "jaxphase under jit": functools.partial(jax.jit(ours), problem),
            "scipy, 1 worker": functools.partial(theirs, STEPS, 1),
            "scipy, all workers": functools.partial(theirs, STEPS, -1),
        }
        times = race(contestants, rounds=9 if n < 1024 else 3)
        baseline = min(seconds for name, seconds in times.items() if "scipy" in name)
        figures = {
            "ns_per_step": {name: t / (RESTARTS * STEPS) * 1e9 for name, t in times.items()},
            "ratio": baseline / times["jaxphase"],
            "ratio_under_jit": baseline / times["jaxphase under jit"],
        }
        if operations := getattr(choose((n,), (n // 2,), real=True, wide=True), "cost", None):
            figures["share_of_peak"] = operations * RESTARTS * STEPS / times["jaxphase"] / peak
        yield f"n = {n}", figures


def medians(runs):
    return {key: np.median([run[key] for run in runs]) for key in runs[0]}


def answers():
    for label, plain in (("FISTAPH", False), ("a bare loop", True)):
        runs = [probe("first_named", plain=plain) for _ in range(5)]
        yield f"first answer of {label}, seconds", medians(runs)
    yield "one easy problem, seconds", medians([probe("calls") for _ in range(3)])
    family = {"count": 200, "sparsity": 24, "gaussian": True}
    runs = [probe("search", seed=seed, **family) for seed in range(500_000, 500_005)]
    yield "200 with 24 Gaussian entries", medians(runs)
    yield "recovered of those 1,000", sum(run["right"] for run in runs)


def waits():
    for kind, mode in itertools.product(("sparse", "image"), ("eager", "jit", "jit(vmap)")):
        runs = [probe("waits", kind=kind, mode=mode) for _ in range(3)]
        yield f"32 {kind} problems, {mode}", medians(runs)


def footprint():
    for mode in ("eager", "jit"):
        figures = probe("memory", jitted=mode == "jit")
        yield f"memory over the data's, 100,000 problems, {mode}", figures


if __name__ == "__main__":
    run_parts("speed", __doc__, [step_rate, answers, waits, footprint])

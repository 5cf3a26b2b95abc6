"""Step rates, time to recovery and scaling, for sparse 1-D problems."""

import functools

import jax
import numpy as np

import jaxphase as jp
from bench import baselines
from bench.common import proportion, race, run_parts, sparse_batch, timed
from bench.release import probe
from jaxphase._core.arrays import take
from jaxphase._engine.parallel import core_count
from jaxphase.operators._dft import choose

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
        operations = choose((n,), (n // 2,), real=True, wide=True).cost
        figures["share_of_peak"] = operations * RESTARTS * STEPS / times["jaxphase"] / peak
        yield f"n = {n}", figures


def mesh():
    """Under `jit`, with a device for each core."""
    for n, steps in ((128, 300), (1024, 100)):
        yield (
            f"n = {n}, ns a step",
            probe("now", "step_rate", n=n, steps=steps, devices=core_count()),
        )


def time_to_recovery(count=30):
    """Seconds a problem at K = 12, at the least effort that recovers 90%, solved one at a time."""
    problems, truth = sparse_batch(7001, 128, 12, count)
    singles = [take(problems, i) for i in range(count)]

    def measure(solve):
        solve(singles[0])
        answers, seconds = timed(lambda: [solve(problem).x for problem in singles])
        hits = jp.metrics.recovered(np.array(answers), truth, ndim=1)
        return {"seconds": seconds / count} | proportion(hits)

    yield "untuned solve", measure(jp.solve)
    # GESPAR may fall short of 90% here; its time is then a lower bound.
    gespar = functools.partial(jp.solve, solver=jp.GESPAR(), restarts=400, max_steps=300)
    yield "GESPAR", measure(gespar) | {"restarts": 400}

    rng, seconds = np.random.default_rng(0), 0.0
    runs = [baselines.paper_protocol(np.asarray(p.amplitude, float), 12, 800, rng) for p in singles]
    for restarts in range(1, 801):  # noqa: B007
        answers, spent = timed(lambda: np.array([next(run) for run in runs]))
        seconds, hits = seconds + spent, jp.metrics.recovered(answers, truth, ndim=1)
        if hits.mean() >= 0.9:
            break
    yield "NumPy protocol", {"seconds": seconds / count, "restarts": restarts} | proportion(hits)


def scaling():
    yield (
        "1,000,000 restarts",
        probe("now", "calls", counts=[1], restarts=10**6, max_steps=32, tol=0),
    )
    yield "1,000 problems, then 10,000", probe("now", "calls", counts=[1000, 10_000])


if __name__ == "__main__":
    run_parts("speed", __doc__, [step_rate, mesh, time_to_recovery, scaling])

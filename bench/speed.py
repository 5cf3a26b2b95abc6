"""Step rates, time to recovery, compile time and scaling, for sparse 1-D problems."""

import functools
import json
import subprocess
import sys

import jax
import numpy as np

import jaxphase as jp
from bench import baselines
from bench.common import proportion, race, run_parts, sparse_batch, timed
from jaxphase._core.arrays import take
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
        times = race(contestants, rounds=20 if n < 1024 else 5)
        baseline = min(seconds for name, seconds in times.items() if "scipy" in name)
        figures = {
            "ns_per_step": {name: t / (RESTARTS * STEPS) * 1e9 for name, t in times.items()},
            "ratio": baseline / times["jaxphase"],
            "ratio_under_jit": baseline / times["jaxphase under jit"],
        }
        operations = choose((n,), (n // 2,), real=True, wide=True).cost
        figures["share_of_peak"] = operations * RESTARTS * STEPS / times["jaxphase"] / peak
        yield f"n = {n}", figures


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


FRESH_PROCESS = """
import json, re, time, jax, numpy as np, jaxphase as jp
rng = np.random.default_rng(0)
def make(count):
    x = np.zeros((count, 128), np.float32)
    places = np.argsort(rng.random((count, 64)))[:, :8]
    np.put_along_axis(x, places, rng.uniform(3, 4, (count, 8)) * rng.choice([-1, 1], (count, 8)), 1)
    return jp.problem(amplitude=abs(np.fft.fft(x)).squeeze(), support=64, sparsity=8, ndim=1)
solver, times = jp.FISTAPH(jp.priors.L1(0.2)), []
for problem, options in {calls}:
    began = time.perf_counter()
    result = jax.block_until_ready(jp.solve(problem, **options))
    times.append(time.perf_counter() - began)
# Unlike getrusage's peak, this one is not inherited from the parent.
peak = int(re.search("VmHWM:(.*)kB", open("/proc/self/status").read())[1]) / 1e6
print(json.dumps(dict(seconds=times, peak_gb=peak, solved=float(result.solved.mean()))))
"""


def in_fresh_process(calls):
    program = FRESH_PROCESS.format(calls=calls)
    return json.loads(subprocess.check_output([sys.executable, "-c", program]))


def first_call():
    """Seconds of the first call, which compiles, and of a second with new data."""
    for label, options in (("untuned", ""), ("FISTAPH", "solver=solver, restarts=100")):
        yield label, in_fresh_process(f"[(make(1), dict({options})) for _ in range(2)]")


def scaling():
    """Seconds of a warm-up, a tenth of the work, and all of it."""
    options = "dict(solver=solver, restarts=r, max_steps=32, tol=0)"
    yield (
        "1,000,000 restarts",
        in_fresh_process(f"[(make(1), {options}) for r in (10**5, 10**5, 10**6)]"),
    )
    yield "100,000 problems", in_fresh_process("[(make(p), {}) for p in (1000, 10**4, 10**5)]")


if __name__ == "__main__":
    run_parts("speed", __doc__, [step_rate, time_to_recovery, first_call, scaling])

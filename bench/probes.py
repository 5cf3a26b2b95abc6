"""Measurements that run in a process of their own, on this checkout or on the first release.

They use only what both have: python -P bench/probes.py NAME OPTIONS_AS_JSON
"""

import functools
import json
import re
import sys
import time
from pathlib import Path

import jax
import numpy as np

import jaxphase as jp


def timed(function):
    began = time.perf_counter()
    return jax.block_until_ready(function()), time.perf_counter() - began


def problems(seed, count, n=128, sparsity=8, gaussian=False, support=True):
    rng, box = np.random.default_rng(seed), n // 2 if support else n
    shape, x = (count, sparsity), np.zeros((count, n), np.float32)
    values = (
        rng.normal(size=shape)
        if gaussian
        else rng.uniform(3, 4, shape) * rng.choice([-1, 1], shape)
    )
    np.put_along_axis(x, np.argsort(rng.random((count, box)))[:, :sparsity], values, 1)
    known = {"support": box if support else None, "sparsity": sparsity, "ndim": 1}
    return jp.problem(amplitude=abs(np.fft.fft(x.squeeze())), **known), x


def step_rate(n, restarts=1024, steps=300, rounds=9, devices=1):
    jax.config.update("jax_num_cpu_devices", devices)
    problem, solver = problems(n, 1, n, 12)[0], jp.FISTAPH(jp.priors.L1(0.2))
    solve = functools.partial(jp.solve, solver=solver, restarts=restarts, max_steps=steps, tol=0)
    runs = {
        "eager": functools.partial(solve, problem),
        "jit": functools.partial(jax.jit(solve), problem),
    }
    if devices > 1:
        on_mesh = functools.partial(solve, mesh=jax.make_mesh((devices,), ("work",)))
        runs["jit on a mesh"] = functools.partial(jax.jit(on_mesh), problem)
    times = [[timed(run)[1] for run in runs.values()] for _ in range(rounds + 1)]
    return dict(zip(runs, np.median(times[1:], 0) / (restarts * steps) * 1e9, strict=True))


def search(seed, **family):
    """The untuned solve of a batch, after a call on easy problems that compiles most of it."""
    batch, x = problems(seed, **family)
    jp.solve(batch, max_steps=20_000 * 128 // x.shape[1])
    result, seconds = timed(lambda: jp.solve(batch))
    right = jp.metrics.relative_error(result.x, x, ndim=1) < 0.01
    return {"seconds": seconds, "right": int(right.sum()), "of": len(x)}


def calls(counts, **options):
    """Seconds of each call in turn; the first compiles."""
    if options:
        options |= {"solver": jp.FISTAPH(jp.priors.L1(0.2))}
    batches = [problems(seed, count)[0] for seed, count in enumerate(counts)]
    seconds = [timed(functools.partial(jp.solve, own, **options))[1] for own in batches]
    # Unlike getrusage's peak, this one is not inherited from the parent.
    peak = int(re.search("VmHWM:(.*)kB", Path("/proc/self/status").read_text())[1]) / 1e6
    return {"seconds": seconds, "peak_gb": peak}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](**json.loads(sys.argv[2]))))

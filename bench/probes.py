"""Measurements that run in a process of their own, on this checkout or on the latest release.

They use only what both have: python -P bench/probes.py NAME OPTIONS_AS_JSON
"""

import functools
import json
import os
import re
import sys
import time
from pathlib import Path

import jax
import numpy as np
from scipy import ndimage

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


def calls(count=30):
    """Seconds of the untuned solve of one easy problem: the first, which compiles, and the next."""
    each = [problems(seed, 1)[0] for seed in range(count)]
    seconds = [timed(functools.partial(jp.solve, problem))[1] for problem in each]
    return {"first": seconds[0], "later": np.median(seconds[1:])}


def compiling(ndim):
    """Processor seconds to trace and compile the untuned solve under `jit`."""
    shape, known = ((128,), {"support": 64, "sparsity": 12})
    if ndim == 2:
        shape, known = (32, 32), {"support": 16, "nonnegative": True}
    solve = jax.jit(lambda amplitude: jp.solve(jp.problem(amplitude=amplitude, **known)))
    began = time.process_time()
    solve.lower(np.ones(shape, np.float32)).compile()
    return {"seconds": time.process_time() - began}


def memory(count=100_000):
    """What a batch needs beyond its data and its answers, over the size of the data."""
    amplitude = np.tile(np.float32(problems(0, 1000, sparsity=4)[0].amplitude), (count // 1000, 1))
    known = {"support": 64, "sparsity": 4}
    solver = jp.FISTAPH(jp.priors.L1(0.2))
    solve = functools.partial(jp.solve, solver=solver, restarts=4, max_steps=20)

    def resident(field):
        return 1024 * int(re.search(f"{field}:(.*)kB", Path("/proc/self/status").read_text())[1])

    solve(jp.problem(amplitude=amplitude[:2000], ndim=1, **known))  # Compile.
    before = resident("VmRSS")
    result = solve(jp.problem(amplitude=amplitude, ndim=1, **known))
    answers = sum(leaf.nbytes for leaf in jax.tree.leaves(result))
    figures = {"answers": answers, "eager": resident("VmHWM") - before - answers}
    for name, method in (("jit", solve), ("jit, untuned", jp.solve)):
        mapped = jax.jit(
            jax.vmap(lambda a, method=method: method(jp.problem(amplitude=a, **known)))
        )
        figures[name] = mapped.lower(amplitude).compile().memory_analysis().temp_size_in_bytes
    return {name: size / amplitude.nbytes for name, size in figures.items()}


def pattern(which, seed):
    """The untuned solve of a measured pattern with no support, compiling included."""
    folder, known = Path(os.environ["JAXPHASE_DATA"]), {"real": False, "centered": True}
    if which == "esrf":
        arrays = dict(np.load(folder / "esrf_logo" / "logo.npz"))
    else:
        arrays = {"intensity": np.load(folder / "bragg" / "volume.npy")}
    problem = jp.problem(**arrays | {"support": None}, **known)
    result, seconds = timed(lambda: jp.solve(problem, key=seed))
    figures = {"seconds": seconds, "residual": result.residual, "agreement": result.agreement}
    if which == "esrf":
        reference = jp.solve(jp.problem(**arrays, **known), jp.FISTAPH(), restarts=2, max_steps=300)
        figures["likeness"] = jp.metrics.correlation(result.x, reference.x)
    figures["area"] = np.count_nonzero(result.x)
    return {name: float(value) for name, value in figures.items()}


def elser(folder, name):
    """The problem of one of Elser's instances."""
    half = np.pad(np.loadtxt(folder / "elser" / f"data{name}"), ((0, 0), (0, 1)))
    intensity = jp.files.from_one_sided(half, 128) * 128**2  # The files use the unitary DFT.
    missing = np.arange(128**2).reshape(128, 128) == 0
    return jp.problem(
        intensity=intensity, missing=missing, nonnegative=True, sparsity=8 * int(name[:-1])
    )


def peak_count(x):
    """Local maxima above a fifth of the highest. A solution has exactly one for each atom."""
    x = np.asarray(x)
    return int(np.sum((x == ndimage.maximum_filter(x, 3, mode="wrap")) & (x > x.max() / 5)))


def crystals(names, seed):
    """The untuned solve of some of those. One that is missed counts with the steps that it took."""
    folder, steps, right = Path(os.environ["JAXPHASE_DATA"]), [], 0
    for name in names:
        result = jp.solve(elser(folder, name), max_steps=200_000, key=seed)
        steps.append(int(result.iterations))
        right += peak_count(result.x) == int(name[:-1])
    return {"geometric mean steps": np.exp(np.mean(np.log(steps))), "right": right}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](**json.loads(sys.argv[2]))))

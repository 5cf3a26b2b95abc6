"""Measurements that need a fresh process: python -P bench/probes.py NAME OPTIONS_AS_JSON"""

import functools
import json
import os
import re
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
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


def first_named(plain=False):
    """Seconds to the first answer of FISTAPH from 100 starts, or of the same in `plain` JAX."""
    problem = problems(0, 1, sparsity=12)[0]
    if not plain:
        return {"first": timed(lambda: jp.solve(problem, jp.FISTAPH(jp.priors.L1(0.2))))[1]}

    def step(pair, k):
        x = jnp.sign(pair[1]) * jnp.maximum(abs(pair[1]) - 0.2, 0)
        z = jnp.fft.ifft(problem.amplitude * jnp.sign(jnp.fft.fft(x, 128))).real[:, :64]
        return (z, z + jnp.maximum(k - 1, 0) / (k + 2) * (z - pair[0])), None

    starts = np.float32(np.random.default_rng(0).normal(size=(100, 64)))
    return {"first": timed(lambda: jax.lax.scan(step, (starts, starts), np.arange(1000.0)))[1]}


def waiting_example(kind, count):
    """Magnitudes of `count` easy problems, and what is known of them."""
    if kind == "sparse":
        amplitude = problems(0, count, sparsity=12)[0].amplitude
        return np.asarray(amplitude), {"support": 64, "sparsity": 12, "ndim": 1}
    images = np.random.default_rng(0).random((count, 14, 14), np.float32)
    return abs(np.fft.fft2(images, (32, 32))), {"support": 14, "nonnegative": True, "ndim": 2}


def waits(kind, mode, count=32, rounds=5):
    """Seconds to the first answers of the untuned solve, with nothing cached, and to later ones."""
    amplitude, known = waiting_example(kind, count)

    def solve(amplitude):
        return jp.solve(jp.problem(amplitude=amplitude, **known))

    run = {"eager": solve, "jit": jax.jit(solve), "jit(vmap)": jax.jit(jax.vmap(solve))}[mode]
    result, first = timed(lambda: run(amplitude))
    later = [timed(lambda: run(amplitude))[1] for _ in range(rounds)]
    return {"first": first, "later": np.median(later), "solved": int(result.solved.sum())}


def memory(jitted, count=100_000):
    """What a batch needs beyond its data and its answers, over the size of the data."""
    amplitude = np.tile(np.float32(problems(0, 1000, sparsity=4)[0].amplitude), (count // 1000, 1))
    known = {"support": 64, "sparsity": 4}
    solver = jp.FISTAPH(jp.priors.L1(0.2))
    solve = functools.partial(jp.solve, solver=solver, restarts=4, max_steps=20)
    solve = jax.jit(solve) if jitted else solve

    def resident(field):
        return 1024 * int(re.search(f"{field}:(.*)kB", Path("/proc/self/status").read_text())[1])

    solve(jp.problem(amplitude=amplitude[:2000], ndim=1, **known))  # Compile.
    before = resident("VmRSS")
    result = solve(jp.problem(amplitude=amplitude, ndim=1, **known))
    answers = sum(leaf.nbytes for leaf in jax.tree.leaves(result))
    working = resident("VmHWM") - before - answers
    return {"answers": answers / amplitude.nbytes, "working": working / amplitude.nbytes}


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


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](**json.loads(sys.argv[2]))))

"""Timing, confidence intervals, problems and the results folder, for every benchmark."""

import argparse
import json
import os
import platform
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import scipy.io.wavfile
import scipy.stats

import jaxphase as jp
from jaxphase._backend.machine import core_count
from jaxphase._saving.outputs import atomic_path

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "bench" / "results"


def timed(function):
    """(result, seconds), with the result awaited."""
    began = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - began


def race(functions, rounds=5):
    """Each function's median time after a warm-up. They take turns, so drift hits all alike."""
    times = [{name: timed(f)[1] for name, f in functions.items()} for _ in range(rounds + 1)]
    return {name: float(np.median([row[name] for row in times[1:]])) for name in functions}


def probe(name, **options):
    """The figures of a function of bench/probes.py, from a fresh process."""
    command = [sys.executable, "-P", ROOT / "bench" / "probes.py", name, json.dumps(options)]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    return json.loads(subprocess.check_output(command, env=environment))


def proportion(hits):
    """The rate of True, its count, and its 95% Wilson interval."""
    hits = np.asarray(hits).ravel()
    low, high = scipy.stats.binomtest(int(hits.sum()), hits.size).proportion_ci(method="wilson")
    return {
        "rate": float(hits.mean()),
        "of": hits.size,
        "interval": [float(low), float(high)],
    }


def sparse_batch(key, n, sparsity, count, *, snr=None, family="paper", noise_given=False, **known):
    """(problems, signals) in the paper's setting. `told` overrides the sparsity that is stated."""
    signal_key, noise_key = jax.random.split(jax.random.key(key) if isinstance(key, int) else key)
    positive = known.get("nonnegative", False)
    x = jp.signals.sparse(signal_key, n, sparsity, batch=count, family=family, nonnegative=positive)
    if noise_given:
        known["noise"] = jp.signals.noise_level(jp.signals.measure(x, ndim=1) ** 2, snr, 1)
    amplitude = jp.signals.measure(x, snr=snr, key=noise_key, ndim=1)
    told = known.pop("told", sparsity)
    return jp.problem(amplitude=amplitude, support=n // 2, sparsity=told, ndim=1, **known), x


def data_folder():
    if "JAXPHASE_DATA" not in os.environ:
        raise SystemExit("set JAXPHASE_DATA; docs/benchmarks.md says where the data are published")
    return Path(os.environ["JAXPHASE_DATA"])


def recording(name):
    """One of the recordings, as float32."""
    samples = scipy.io.wavfile.read(data_folder() / "audio" / f"{name}.wav")[1]
    return (samples / np.abs(samples).max()).astype(np.float32)


def machine():
    versions = f"Python {platform.python_version()}, JAX {jax.__version__}"
    return f"{core_count()} cores, {platform.machine()}, {versions}"


def commit():
    """The last commit that changed the library, and whether the library has changed since."""

    def git(*words):
        command = ["git", *words, "--", "jaxphase"]
        return subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout

    last = git("log", "-1", "--format=%h").strip() or "unknown"
    return last + ", with changes" * bool(git("status", "--porcelain"))


def read_json(path):
    return json.loads(path.read_text()) if path.exists() else {}


def write_json(path, contents):
    """One top-level entry a line, with four significant digits."""
    rounded = json.loads(json.dumps(contents), parse_float=lambda text: float(f"{float(text):.4g}"))
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in rounded.items())
    with atomic_path(path) as temporary:
        temporary.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def run_parts(name, description, parts):
    """Run the parts named on the command line, or all. Each yields (label, figures) pairs."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=", ".join(by_name))
    path = RESULTS / f"{name}.json"
    for part in parser.parse_args().parts or by_name:
        fresh = {f"{part}: machine": machine(), f"{part}: commit": commit()}
        for label, figures in by_name[part]():
            print(f"{part}: {label}: {figures}", flush=True)
            fresh[f"{part}: {label}"] = figures
            others = {k: old for k, old in read_json(path).items() if not k.startswith(f"{part}: ")}
            write_json(path, others | fresh)

"""This checkout beside the first release, each in fresh processes that take turns."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

from bench.common import run_parts, sparse_batch, timed

FIRST_RELEASE = "169e62c"
ROOT = Path(__file__).parents[1]
FOLDERS = {"release": ROOT / "build" / FIRST_RELEASE, "now": ROOT}
# No constant was tuned on seeds from here up.
FIRST_SEED = 500_000


def python(version, *arguments, **environment):
    if not FOLDERS[version].exists():
        archive = subprocess.check_output(["git", "archive", FIRST_RELEASE, "jaxphase"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(FOLDERS[version], filter="data")
    environment |= {"PYTHONPATH": str(FOLDERS[version])}
    return subprocess.check_output([sys.executable, "-P", *arguments], env=os.environ | environment)


def probe(version, name, **options):
    return json.loads(python(version, ROOT / "bench" / "probes.py", name, json.dumps(options)))


def medians(measure, rounds):
    """Of `measure(version, round)`, which gives a dict of numbers."""
    runs = [{version: measure(version, i) for version in FOLDERS} for i in range(rounds)]
    return {
        version: {
            key: np.median([run[version][key] for run in runs], 0).tolist()
            for key in runs[0][version]
        }
        for version in FOLDERS
    }


def step_rate():
    for n in (128, 256, 1024):
        steps = 300 if n < 1024 else 100
        yield (
            f"n = {n}",
            medians(lambda own, _, n=n, steps=steps: probe(own, "step_rate", n=n, steps=steps), 3),
        )


def time_to_solution():
    family = {"count": 200, "sparsity": 24, "gaussian": True}
    for seed in range(FIRST_SEED, FIRST_SEED + 5):
        yield f"seed {seed}", {own: probe(own, "search", seed=seed, **family) for own in FOLDERS}


def first_answer():
    yield "untuned", medians(lambda own, _: probe(own, "calls", counts=[1, 1]), 5)
    with tempfile.TemporaryDirectory() as folder:
        np.save(data := Path(folder, "data.npy"), sparse_batch(1, 128, 12, 1)[0].amplitude[0])
        flags = ["--amplitude", "--support", "64", "--sparsity", "12", "--quiet"]
        command = ["-m", "jaxphase", "solve", data, *flags, "-o", Path(folder, "answer.npz")]

        def run(version, _):
            return {
                "seconds": timed(
                    lambda: python(version, *command, JAXPHASE_CACHE=f"{folder}/cache")
                )[1]
            }

        run("now", None)
        yield "a repeated command", medians(run, 3)


def frontier():
    for family in (
        {"sparsity": 32, "gaussian": True, "count": 30},
        {"sparsity": 40, "gaussian": True, "count": 6},
        {"sparsity": 64, "n": 1024, "count": 20},
        {"sparsity": 96, "n": 1024, "count": 6},
        {"sparsity": 20, "n": 8192, "count": 10},
        {"sparsity": 100, "n": 8192, "count": 4},
        {"sparsity": 24, "support": False, "count": 20},
    ):
        yield str(family), {own: probe(own, "search", seed=FIRST_SEED, **family) for own in FOLDERS}


if __name__ == "__main__":
    run_parts("release", __doc__, [step_rate, time_to_solution, first_answer, frontier])

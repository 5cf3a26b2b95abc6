"""For maintainers: this checkout beside the latest release, in fresh processes that take turns."""

import io
import subprocess
import tarfile

import numpy as np

from bench.common import ROOT, probe, run_parts

RELEASE = "d750506"
FOLDERS = {"release": ROOT / "build" / RELEASE, "now": ROOT}


def medians(name, rounds, **options):
    """Of a probe's figures. Where it takes a seed, each round has another."""
    if not FOLDERS["release"].exists():
        archive = subprocess.check_output(["git", "archive", RELEASE, "jaxphase"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(FOLDERS["release"], filter="data")
    runs = {version: [] for version in FOLDERS}
    for number in range(rounds):
        seed = {"seed": options["seed"] + number} if "seed" in options else {}
        for version, folder in FOLDERS.items():
            runs[version].append(probe(name, folder, **options | seed))
    return {
        version: {key: float(np.median([run[key] for run in rounds])) for key in rounds[0]}
        for version, rounds in runs.items()
    }


def speed():
    for n, steps in ((128, 300), (256, 300), (1024, 100)):
        yield f"n = {n}, ns a step", medians("step_rate", 1, n=n, steps=steps)
    yield "one easy problem", medians("calls", 3)
    family = {"count": 200, "sparsity": 24, "gaussian": True}
    yield "200 with 24 Gaussian entries", medians("search", 3, seed=500_000, **family)


def footprint():
    for ndim in (1, 2):
        yield f"compiling, {ndim}-D", medians("compiling", 1, ndim=ndim)
    yield "memory", medians("memory", 1)


def patterns():
    for name in ("esrf", "bragg"):
        yield name, medians("pattern", 1, which=name, seed=100)


def crystals():
    """Elser's instances from 300 atoms up, but for the four that the release does not solve."""
    names = {f"{n}{grade}" for n in (300, 315, 330, 345, 360, 375, 385, 400) for grade in "EMH"}
    names = sorted(names - {"345H", "360H", "385H", "400H"})
    yield f"{len(names)} instances", medians("crystals", 1, names=names, seed=100)


if __name__ == "__main__":
    run_parts("release", __doc__, [speed, footprint, patterns, crystals])

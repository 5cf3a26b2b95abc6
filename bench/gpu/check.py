"""Compare a GPU's answers with the CPU's, and time it beside PyTorch: `make gpu-check`.

With no GPU it runs small, and the CPU with a GPU's layout stands in.
"""

import contextlib
import os
import sys

# PyTorch needs a part of the card too.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

import jax
import numpy as np

import jaxphase as jp
from bench.common import RESULTS, commit, machine, race, write_json
from bench.gpu import baselines, jobs

HAS_GPU = jax.default_backend() != "cpu"
on_the_card = contextlib.nullcontext if HAS_GPU else jobs.gpu_layout


def _apart(ours, theirs):
    ours, theirs = np.asarray(ours), np.asarray(theirs)
    return float(np.linalg.norm(ours - theirs) / np.linalg.norm(theirs))


def _errors(ours, theirs, ndim):
    x, reference = np.asarray(ours.x), np.asarray(theirs.x)
    is_same = np.array_equal(ours.status, theirs.status)
    return float(np.max(jp.metrics.relative_error(x, reference, ndim=ndim))) if is_same else np.inf


# Each job, how far apart two of its results are, and how far they may be. Long runs are chaotic, so
# those are compared by what they reach.
ANSWERS = {
    "FISTAPH, 8 steps": (lambda: jobs.steps(64, 8), lambda a, b: _apart(a.x, b.x), 1e-3),
    "sparse search": (lambda: jobs.sparse(8), lambda a, b: _errors(a, b, 1), 1e-3),
    "image": (lambda: jobs.image(32), lambda a, b: _errors(a, b, 2), 1e-2),
    "spectrogram": (
        lambda: jobs.spectrogram(4096),
        lambda a, b: abs(float(a.residual) - float(b.residual)),
        1e-2,
    ),
    "epoch": (lambda: jobs.epoch(32, 36), lambda a, b: _apart(a[0].object, b[0].object), 1e-3),
    "holograms": (lambda: jobs.holograms(32), lambda a, b: _apart(a.x, b.x), 1e-2),
    "mask": (lambda: jobs.hologram(64), lambda a, b: _apart(a.efficiency, b.efficiency), 2e-2),
    "training": (lambda: jobs.update(8), lambda a, b: _apart(a[0].mean(), b[0].mean()), 2e-2),
}


def answers():
    for name, (make, distance, most) in ANSWERS.items():
        with on_the_card():
            ours = make()()
        with jax.default_device(jax.devices("cpu")[0]):
            apart = distance(ours, make()())
        yield name, {"apart": apart, "allowed": most, "agrees": bool(apart <= most)}


def _raced(ours, theirs, count=1):
    times = race({"ours": ours, "theirs": theirs}, 3)
    return {
        "jaxphase": times["ours"] / count,
        "pytorch": times["theirs"] / count,
        "ratio": times["theirs"] / times["ours"],
    }


def _sized(on_gpu, on_cpu):
    return on_gpu if HAS_GPU else on_cpu


def step_time(bandwidth):
    restarts, steps = _sized((65_536, 320), (64, 32))
    job = jobs.steps(restarts, steps)
    problem = job.args[0]
    starts = np.random.default_rng(0).normal(size=(restarts, 64)).astype(np.float32)
    same = jp.unroll(problem, jobs.FISTAPH, np.pad(starts[:8], ((0, 0), (0, 64))), 5).x[:, :64]
    theirs = baselines.fistaph(problem.amplitude, starts[:8], 0.2, 5)().cpu().numpy()
    assert np.median(abs(same - theirs).max(1)) < 1e-3, "the baseline must be FISTAPH too"
    figures = _raced(
        job, baselines.fistaph(problem.amplitude, starts, 0.2, steps), restarts * steps
    )
    # At the least, a step reads and writes two arrays of 64 numbers.
    return figures | {"share_of_bandwidth": 4 * 64 * 4 / figures["jaxphase"] / bandwidth}


def times():
    values = jax.numpy.ones(_sized(2**28, 2**22))
    doubled = jax.jit(lambda x: 2 * x)
    bandwidth = 2 * values.nbytes / race({"copy": lambda: doubled(values)}, 9)["copy"]
    yield "bandwidth", {"gigabytes_a_second": bandwidth / 1e9}
    yield "a step of FISTAPH, n = 128", step_time(bandwidth)

    job = jobs.sparse(count := _sized(100_000, 8))
    theirs = baselines.sparse_search(job.args[0].amplitude, 12, _sized(65_536, 256))
    found = {"solved": int(job().solved.sum()), "fitted_by_pytorch": theirs()}
    yield f"{count:,} problems with K = 12", _raced(job, theirs) | found

    n, restarts = _sized((512, 32), (32, 2))
    job = jobs.hio(n, restarts)
    theirs = baselines.hio(job.args[0].amplitude, job.args[0].box[0], restarts, 128)
    yield f"{restarts} runs of 128 steps of HIO, {n} x {n}", _raced(job, theirs)

    size, frames = _sized((128, 1024), (32, 36))
    scan = jobs.scan(size, frames)
    theirs = baselines.epoch(np.asarray(scan.intensity), scan.positions, scan.probe)
    yield (
        f"an epoch of {frames} frames of {size} x {size}",
        _raced(jobs.epoch(size, frames), theirs),
    )

    job = jobs.update(restarts := _sized(64, 8))
    problems, truth, _ = job.args[0]
    theirs = baselines.update(problems.amplitude, truth, restarts, 24)
    yield f"a training update, {32 * restarts:,} runs of 24 steps", _raced(job, theirs)


def _shown(name, figures):
    cells = (
        f"{key} {value:.3g}" if type(value) is float else f"{key} {value}"
        for key, value in figures.items()
    )
    print(f"{name:<48}{', '.join(cells)}", flush=True)
    return figures


def main():
    card = jax.devices()[0].device_kind
    if HAS_GPU and baselines.DEVICE == "cpu":
        return "JAX sees a GPU but PyTorch does not; install PyTorch's CUDA build."
    print(f"{card}; {machine()}" + "; with no GPU, the times mean nothing" * (not HAS_GPU))
    print("\nAnswers, beside the CPU's")
    compared = {name: _shown(name, figures) for name, figures in answers()}
    print("\nSeconds. The ratio is PyTorch's time over jaxphase's.")
    with on_the_card():
        timed = {name: _shown(name, figures) for name, figures in times()}
    if HAS_GPU:
        about = {"card": card, "machine": machine(), "commit": commit()}
        write_json(RESULTS / "gpu_check.json", about | compared | timed)
    differing = [name for name, figures in compared.items() if not figures["agrees"]]
    return f"these differ from the CPU's: {', '.join(differing)}" if differing else 0


if __name__ == "__main__":
    sys.exit(main())

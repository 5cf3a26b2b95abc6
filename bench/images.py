"""Images and volumes: the measured ESRF pattern, simulated objects, and the peers' speed."""

import functools
import importlib.metadata
import importlib.util
import resource

import numpy as np

import jaxphase as jp
from bench.common import data_folder, proportion, race, run_parts, timed
from bench.objects import KINDS, make_pattern


def esrf(**changes):
    with np.load(data_folder() / "esrf_logo" / "logo.npz") as data:
        arrays = dict(data) | changes
    return jp.problem(**arrays, real=False, centered=True), arrays


def known_support():
    problem, _ = esrf()
    result = jp.solve(problem, jp.FISTAPH(), restarts=4, max_steps=300)
    yield "FISTAPH, 300 steps, each of 4 starts", np.asarray(result.restart_residuals).tolist()
    jp.solve(problem, max_steps=900)
    result, seconds = timed(lambda: jp.solve(problem))
    yield "untuned", {"residual": float(result.residual), "seconds": seconds}


def no_support():
    reference = jp.solve(esrf()[0], jp.FISTAPH(), restarts=2, max_steps=300).x
    problem, _ = esrf(support=None)
    for key in range(100, 103):
        result, seconds = timed(functools.partial(jp.solve, problem, key=key))
        yield (
            f"key {key}",
            {
                "correlation": float(jp.metrics.correlation(result.x, reference)),
                "status": jp.Status(int(result.status)).name,
                "seconds": seconds,
            },
        )


def simulated():
    """Seeds from 1,000 up were not used in development. Odd seeds are partially coherent."""
    correlations, claimed = {}, []
    for kind in KINDS:
        for seed, n in ((1000, 128), (1001, 128)):
            x, counts, missing = make_pattern(kind, n, seed)
            result = jp.solve(
                jp.problem(intensity=counts, missing=missing, centered=True, real=False)
            )
            correlations.setdefault(kind, []).append(float(jp.metrics.correlation(result.x, x)))
            claimed.append(bool(result.solved))
    found = np.ravel(list(correlations.values())) >= 0.9
    yield "correlations", correlations
    yield (
        "0.9 or more",
        proportion(found) | {"failures marked solved": int((claimed & ~found).sum())},
    )


def peer_runs(arrays, steps):
    intensity, support, missing = (arrays[name] for name in ("intensity", "support", "missing"))
    if importlib.util.find_spec("qoraphase"):
        import qoraphase

        cdi = qoraphase.CDI(intensity=intensity, support=support, mask=missing)
        recipe = qoraphase.Recipe(qoraphase.HIO(steps))
        yield "qoraphase", lambda: np.asarray(cdi.reconstruct(recipe, seed=0).amplitude)
    if importlib.util.find_spec("solvephase"):
        import solvephase

        yield (
            "solvephase",
            lambda: solvephase.cdi(
                np.sqrt(intensity),
                support,
                schedule=f"hio:{steps}",
                measured=~missing,
                tol=0,
                precision="single",
                check_every=steps,
            ),
        )


def peers(short=50, long=450):
    """Milliseconds a step, from the difference of two run lengths: set-up and compiling cancel."""
    problem, arrays = esrf()
    runs = {}
    for steps in (short, long):
        ours = functools.partial(jp.solve, problem, jp.HIO(), max_steps=steps, tol=0)
        runs["jaxphase", steps] = functools.partial(ours, restarts=1)
        runs["jaxphase, two starts", steps] = functools.partial(ours, restarts=2)
        runs |= {
            (f"{name} {importlib.metadata.version(name)}", steps): run
            for name, run in peer_runs(arrays, steps)
        }
    times = race(runs, rounds=4)
    each = {
        name: (times[name, long] - times[name, short]) / (long - short) * 1e3 for name, _ in runs
    }
    each["jaxphase, two starts"] /= 2
    yield "ms a step", each
    if others := [ms for name, ms in each.items() if "jaxphase" not in name]:
        yield (
            "ratio to the fastest peer",
            {name: min(others) / ms for name, ms in each.items() if "jaxphase" in name},
        )


def volume(steps=100):
    """Runs first: the memory figure is the whole process's peak."""
    x = np.pad(np.random.default_rng(0).random((48, 48, 48), np.float32), (0, 80))
    amplitude = abs(np.fft.fftn(x))
    for real in (True, False):
        problem = jp.problem(amplitude=amplitude, support=48, real=real)
        run = functools.partial(jp.solve, problem, jp.HIO(), restarts=1, max_steps=steps, tol=0)
        yield (
            f"128 cubed, real={real}",
            {
                "ms_per_step": race({"run": run}, rounds=1)["run"] / steps * 1e3,
                "peak_gb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
            },
        )


if __name__ == "__main__":
    run_parts("images", __doc__, [volume, known_support, no_support, simulated, peers])

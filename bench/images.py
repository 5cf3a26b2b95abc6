"""Images and volumes: the measured ESRF pattern, simulated objects, and the peers' speed."""

import functools
import importlib.metadata
import importlib.util

import numpy as np
from scipy import ndimage

import jaxphase as jp
from bench.common import data_folder, probe, proportion, race, run_parts
from bench.objects import KINDS, make_pattern


def esrf():
    with np.load(data_folder() / "esrf_logo" / "logo.npz") as data:
        arrays = dict(data)
    return jp.problem(**arrays, real=False, centered=True), arrays


def no_support():
    """Each in a fresh process."""
    for which in ("esrf", "bragg"):
        for seed in range(100, 105):
            yield f"{which}, key {seed}", probe("pattern", which=which, seed=seed)


def wavefronts(n=64, count=20):
    """Smooth phases of 2 radians rms under a known modulus, beside the plain iteration."""
    rng, radius = np.random.default_rng(1000), np.hypot(*np.indices((n, n)) - (n - 1) / 2)
    for name, modulus in (("disc", radius < n / 4), ("beam", np.exp(-((4 * radius / n) ** 2)))):
        phase = ndimage.gaussian_filter(rng.normal(size=(count, n, n)), (0, 4, 4), mode="wrap")
        x, prior = modulus * np.exp(2j * phase / phase.std()), jp.priors.Modulus(modulus)
        problems = jp.problem(amplitude=abs(np.fft.fft2(x)), real=False, ndim=2)
        plain = jp.solve(problems, jp.Fienup(prior), restarts=20, max_steps=1000)
        for method, result in (("untuned", jp.solve(problems, prior=prior)), ("plain", plain)):
            right = jp.metrics.relative_error(result.x, x, ndim=2) < 0.02
            yield f"{name}, {method}", proportion(right)


def simulated():
    """Seeds from 1,000 up were not used in development. Odd seeds are partially coherent."""
    correlations, claimed = {}, []
    for kind in KINDS:
        for seed in range(1000, 1004):
            x, counts, missing = make_pattern(kind, 128, seed)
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


if __name__ == "__main__":
    run_parts("images", __doc__, [no_support, simulated, wavefronts, peers])

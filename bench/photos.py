"""Noisy photographs on prDeep's protocol: its HIO baseline, total variation, and a denoiser."""

import numpy as np

import jaxphase as jp
from bench.common import data_folder, run_parts, timed
from bench.denoiser import Denoiser, trained_layers
from bench.scenes import dead_leaves, noisy_intensity, psnr

REFINING_STEPS = 200


def photographs():
    with np.load(data_folder() / "photos" / "photos.npz") as file:
        return [file[name].astype(float) for name in file]


def measured(images, alpha, seed=1000):
    rng = np.random.default_rng([seed, alpha])
    intensities = (noisy_intensity(rng, image, alpha) for image in images)
    return [jp.problem(intensity=own, support=128, nonnegative=True) for own in intensities]


def hio_baseline(problem):
    best = jp.solve(problem, jp.HIO(), restarts=50, max_steps=50, tol=0)
    return jp.solve(problem, jp.HIO(), x0=best, max_steps=1000, tol=0)


def decibels(results, images):
    each = [psnr(result.x, image) for result, image in zip(results, images, strict=True)]
    return {"mean": np.mean(each), "median": np.median(each), "each": each}


def refined(problems, starts, prior):
    solver = jp.FISTAPH(prior, momentum=0.9)
    return [
        jp.solve(problem, solver, x0=start.x, max_steps=REFINING_STEPS, tol=0)
        for problem, start in zip(problems, starts, strict=True)
    ]


def photos():
    images = photographs()
    found = {}
    for alpha in (3, 2, 4):
        problems = measured(images, alpha)
        yield f"alpha {alpha}, HIO", decibels(map(hio_baseline, problems), images)
        smooth = [jp.solve(own, prior=jp.priors.TotalVariation()) for own in problems]
        yield f"alpha {alpha}, total variation", decibels(smooth, images)
        found[alpha] = problems, smooth
    problems, smooth = found[3]
    yield "alpha 3, no prior", decibels(map(jp.solve, problems), images)

    # Each prior's strength is chosen on synthetic scenes, and goes on from the same answers.
    layers, seconds = timed(trained_layers)
    scenes = [dead_leaves(np.random.default_rng(seed), 128) for seed in (500,)]
    tuning = measured(scenes, 3)
    starts = [jp.solve(own, prior=jp.priors.TotalVariation()) for own in tuning]
    for name, options in {
        "denoiser": [Denoiser(layers, lam) for lam in (0.12, 0.25, 0.5)],
        "tuned total variation": [jp.priors.TotalVariation(lam) for lam in (1.6, 3.2, 6.4)],
    }.items():
        prior = max(options, key=lambda p: decibels(refined(tuning, starts, p), scenes)["mean"])
        figures = decibels(refined(problems, smooth, prior), images)
        yield f"alpha 3, {name}", figures | {"lambda": float(prior.lam)}
    yield "seconds to train the denoiser", seconds


if __name__ == "__main__":
    run_parts("photos", __doc__, [photos])

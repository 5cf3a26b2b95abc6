"""Noisy photographs on prDeep's protocol: its HIO baseline, and the untuned search."""

import time

import numpy as np
import scipy.stats
from matplotlib.figure import Figure
from skimage import color, data, transform

import jaxphase as jp
from bench.common import RESULTS, data_folder, run_parts
from bench.scenes import dead_leaves, noisy_intensity, psnr

# Every photograph that scikit-image bundles.
BUNDLED = (
    "astronaut brick camera cat cell clock coffee coins grass gravel hubble_deep_field "
    "immunohistochemistry microaneurysms moon page retina rocket stereo_motorcycle text"
)
# Correlations about the mean: above the first is good, and under the second poor.
GOOD, POOR = 0.97, 0.9


def photographs():
    with np.load(data_folder() / "photos" / "photos.npz") as file:
        images = {name: file[name].astype(float) for name in file}
    for name in BUNDLED.split():
        image = getattr(data, name)()
        image = image[0] if isinstance(image, tuple) else image
        image = 255 * color.rgb2gray(image) if image.ndim == 3 else image
        images[name] = transform.resize(image, (128, 128), preserve_range=True)
    return images


def hio_baseline(problem):
    best = jp.solve(problem, jp.HIO(), restarts=50, max_steps=50, tol=0)
    return jp.solve(problem, jp.HIO(), x0=best, max_steps=1000, tol=0)


def smooth(problem):
    return jp.solve(problem, prior=jp.priors.TotalVariation())


def outcome(method, problem, image):
    began = time.process_time()
    result = method(problem)
    seconds, x = time.process_time() - began, np.asarray(result.x)[:128, :128]
    truth = max(np.corrcoef(pose.ravel(), image.ravel())[0, 1] for pose in (x, x[::-1, ::-1]))
    figures = {"dB": psnr(x, image), "seconds": seconds, "correlation": truth}
    return figures | {"agreement": float(result.agreement or 0), "solved": bool(result.solved)}


def column(runs, name):
    return np.array([run[name] for run in runs])


def judged(runs):
    """How well `agreement` tells the good answers from the others."""
    said, truth = column(runs, "agreement"), column(runs, "correlation")
    grades = {"good": lambda c: c > GOOD, "fair": lambda c: (c <= GOOD) & (c >= POOR)}
    grades["poor"] = lambda c: c < POOR
    figures = {
        f"said {name}": {real: int(np.sum(rule(said) & is_(truth))) for real, is_ in grades.items()}
        for name, rule in grades.items()
    }
    figures["SOLVED"] = {
        k: int(np.sum(column(runs, "solved") & f(truth))) for k, f in grades.items()
    }
    return figures | {"rank correlation": scipy.stats.spearmanr(said, truth).statistic}


def photos():
    images, searched = photographs(), {"total variation": [], "no prior": []}
    for alpha in (3, 2, 4):
        rng, runs = np.random.default_rng([1000, alpha]), {}
        methods = {"HIO": hio_baseline, "total variation": smooth}
        methods |= {"no prior": jp.solve} if alpha == 3 else {}
        for image in images.values():
            intensity = noisy_intensity(rng, image, alpha)
            problem = jp.problem(intensity=intensity, support=128, nonnegative=True)
            for name, method in methods.items():
                runs.setdefault(name, []).append(outcome(method, problem, image))
        for name, run in runs.items():
            decibels, seconds = column(run, "dB"), column(run, "seconds")
            gains = decibels - column(runs["HIO"], "dB")
            figures = {"mean": decibels.mean(), "gain": gains.mean(), "least gain": gains.min()}
            figures["processor seconds"] = {"median": np.median(seconds), "most": seconds.max()}
            yield f"alpha {alpha}, {name}", figures | dict(zip(images, decibels, strict=True))
            searched.get(name, []).extend(run)
    for name, run in searched.items():
        yield f"agreement, {name}", judged(run)


def picture():
    """The README's, of a synthetic scene."""
    rng = np.random.default_rng(1000)
    image = dead_leaves(rng, 128)
    intensity = noisy_intensity(rng, image, 3)
    problem = jp.problem(intensity=intensity, support=128, nonnegative=True)
    figure = Figure(figsize=(9, 2.5), layout="constrained")
    axes = figure.subplots(1, 4)
    axes[0].imshow(np.log10(np.fft.fftshift(intensity) + 1e6), cmap="magma")
    axes[0].set_title("noisy magnitudes")
    panels = {"HIO": hio_baseline(problem).x, "jaxphase": smooth(problem).x, "the truth": image}
    for ax, (name, x) in zip(axes[1:], panels.items(), strict=True):
        x = np.asarray(x)[:128, :128]
        x = min(x, x[::-1, ::-1], key=lambda pose: np.linalg.norm(pose - image))
        ax.imshow(x, cmap="gray", vmin=0, vmax=255)
        ax.set_title(name)
        if name != "the truth":
            yield name, psnr(x, image)
    for ax in axes:
        ax.axis("off")
    figure.savefig(RESULTS / "picture.png", dpi=90)


if __name__ == "__main__":
    run_parts("photos", __doc__, [photos, picture])

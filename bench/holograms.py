"""Measured holograms and stacks, beside a tuned FISTA, on data that neither was given."""

import subprocess
import sys
import tempfile
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxphase as jp
from bench.common import ROOT, data_folder, run_parts
from jaxphase._util import variation

SINGLE = "cheek", "usaf_led", "grating", "point_source"
WEIGHTS, MARGIN = (0.002, 0.005, 0.01, 0.03), 32


def measured(name):
    """The images over their flat field, their distances, and the other lengths."""
    data = np.load(data_folder() / "holograms" / f"{name}.npz")
    images = data["intensity"] / data.get("flat", 1)
    names = {"wavelength", "pixel", "magnification"} & set(data)
    return (
        images / images.mean((1, 2), keepdims=True),
        data["distances"],
        {it: float(data[it]) for it in names},
    )


@jax.jit
def _fista(transfer, amplitude, is_seen, weight):
    def step(k, carry):
        wave, ahead, dual = carry
        there = jnp.fft.ifft2(jnp.fft.fft2(ahead) * transfer)
        change = is_seen * there * (amplitude / (abs(there) + 1e-9) - 1)
        fitted = ahead + jnp.fft.ifft2(jnp.mean(jnp.fft.fft2(change) * transfer.conj(), 0))
        dual = variation.ascended(dual, fitted + variation.divergence(dual), 0.12, weight, None)
        new = fitted + variation.divergence(dual)
        new /= jnp.maximum(abs(new), 1)
        return new, new + k / (k + 3) * (new - wave), dual

    flat = jnp.ones_like(transfer[0])
    return jax.lax.fori_loop(0, 160, step, (flat, flat, (0 * flat, 0 * flat)))[0]


def fista(images, distances, lengths, hidden, weight):
    """From a flat wave, with total variation, a margin, and a modulus of at most 1."""
    widths = (0, 0), (0, 2 * MARGIN), (0, 2 * MARGIN)
    amplitude, is_seen = np.pad(np.sqrt(images), widths), np.pad(~hidden, widths)
    optics = jp.operators.Propagation(amplitude.shape[1:], distances, **lengths, band_limit=False)
    wave = _fista(optics.transfer(), amplitude, is_seen, weight)
    return np.asarray(wave)[: images.shape[1], : images.shape[2]]


def left(wave, images, distances, lengths, where):
    """The rms error of the predicted intensities there, over their contrast, but for the rim."""
    padded = np.pad(wave, 40, "edge")
    optics = jp.operators.Propagation(padded.shape, distances, **lengths, band_limit=False)
    predicted = abs(np.asarray(optics(padded)))[:, 40:-40, 40:-40] ** 2
    where = where & np.pad(np.ones(np.subtract(wave.shape, 40), bool), 20)
    return float(np.linalg.norm((predicted - images)[where]) / np.linalg.norm(images[where] - 1))


def held_out():
    """A tenth of a hologram in squares of 8 pixels; or four planes of the stack, binned by 2."""
    for name in (*SINGLE, "cell_stack"):
        images, distances, lengths = measured(name)
        hidden = np.kron(
            np.random.default_rng(1).random((len(images), 40, 40)) < 0.1, np.ones((8, 8), bool)
        )
        used, judges = [0], hidden
        if name == "cell_stack":
            images, used = images.reshape(9, 160, 2, 160, 2).mean((2, 4)), [1, 2, 4, 6, 7]
            lengths["pixel"] *= 2
            hidden, judges = np.zeros(images.shape, bool), np.ones(images.shape, bool)
            judges[used] = False
        given = images[used], distances[used]
        # A single hologram is judged at its stated distance, so it must stay there.
        result = jp.optics.reconstruct(
            *given, missing=hidden[used], refine=len(used) > 1, **lengths
        )
        theirs = [fista(*given, lengths, hidden[used], weight) for weight in WEIGHTS]
        errors = [
            left(np.asarray(it), images, distances, lengths, judges) for it in (result.x, *theirs)
        ]
        yield name, {"ours": errors[0], "FISTA": min(errors[1:]), "recipe": result.recipe}


def focus():
    """Over the published distance: that found with none given, and from one 8% too long."""
    for name in SINGLE:
        images, distances, lengths = measured(name)
        ratios = {}
        for label, given in (("none", None), ("rough", 1.08 * distances)):
            try:
                found = jp.optics.reconstruct(images, given, **lengths).distances
                ratios[label] = float(found[0] / distances[0])
            except ValueError as refusal:
                ratios[label] = str(refusal)
        yield name, ratios


def cold():
    """The whole command on 320 x 320 pixels, with nothing cached."""
    with tempfile.TemporaryDirectory() as folder:
        for name in ("cheek", "usaf_led"):
            images, distances, lengths = measured(name)
            np.save(path := f"{folder}/{name}.npy", images)
            flags = [f"--{key}={it}" for key, it in (lengths | {"distances": distances[0]}).items()]
            command = [sys.executable, "-m", "jaxphase", "reconstruct", path, *flags, "--no-cache"]
            began = time.perf_counter()
            subprocess.run([*command, "-o", f"{folder}/out.npz"], capture_output=True, cwd=ROOT)
            yield name, time.perf_counter() - began


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        run_parts("holograms", __doc__, [held_out, focus, cold])

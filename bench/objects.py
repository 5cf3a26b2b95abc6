"""Simulated objects and detector images, varied enough that no recipe can be tuned to one."""

import numpy as np
from scipy import ndimage

KINDS = ("discs", "cell", "strokes", "texture", "strained", "absorbing")
COMPLEX_KINDS = ("strained", "absorbing")


def _field(rng, n, length):
    field = ndimage.gaussian_filter(rng.normal(size=(n, n)), length, mode="wrap")
    return field / field.std()


def make_object(kind, n, rng):
    """A centred object that spans a quarter to two fifths of an n x n grid."""
    radius = n * rng.uniform(0.125, 0.2)
    v, u = (np.mgrid[:n, :n] - n // 2) / radius
    angles = np.sort(rng.uniform(0, 0.7, 7) + np.arange(7) * 2 * np.pi / 7)
    polygon = np.all([u * np.cos(a) + v * np.sin(a) < rng.uniform(0.65, 0.95) for a in angles], 0)
    blob = np.hypot(u, v) + 0.15 * _field(rng, n, radius / 3) < 0.9
    x = np.zeros((n, n))
    if kind == "discs":
        for a, b in rng.uniform(-0.85, 0.85, (rng.integers(8, 30), 2)):
            x += np.sqrt(np.maximum(rng.uniform(0.08, 0.2) ** 2 - (u - a) ** 2 - (v - b) ** 2, 0))
    elif kind == "strokes":
        for a, b, angle in rng.uniform(-0.7, 0.7, (rng.integers(8, 16), 3)) * [1, 1, 4]:
            along = (u - a) * np.cos(angle) + (v - b) * np.sin(angle)
            across = (v - b) * np.cos(angle) - (u - a) * np.sin(angle)
            x[(abs(along) < 0.35) & (abs(across) < rng.uniform(0.03, 0.08))] = 1
    elif kind == "cell":
        x = blob * (0.6 + 0.5 * (_field(rng, n, radius / 10) > 0.6))
    elif kind == "texture":
        x = polygon * np.clip(1 + 0.4 * _field(rng, n, radius / 14), 0.1, None)
    elif kind == "strained":
        x = polygon * np.exp(1j * rng.uniform(0.5, 1.2) * _field(rng, n, radius / 3))
    else:
        thickness = blob * np.clip(1 + 0.4 * _field(rng, n, radius / 8), 0.1, None)
        x = 1 - np.exp(-(0.3 + 0.8j) * thickness)
    return ndimage.gaussian_filter(x, 0.5), radius


def make_pattern(kind, n, seed):
    """(object, centred photon counts, missing): a beamstop, a gap and Poisson noise."""
    rng = np.random.default_rng([seed, n, KINDS.index(kind)])
    x, radius = make_object(kind, n, rng)
    intensity = np.fft.fftshift(abs(np.fft.fft2(x)) ** 2)
    if seed % 2:  # Partial coherence: no object fits such data exactly.
        intensity = ndimage.gaussian_filter(intensity, rng.uniform(0.3, 0.5), mode="wrap")
    rows, columns = np.mgrid[:n, :n] - n // 2
    speckle = n / (2 * radius)
    missing = np.hypot(rows, columns) < rng.uniform(0.5, 2.5) * speckle
    gap = int(rng.uniform(0.08, 0.3) * n)
    missing |= (rows >= gap) & (rows < gap + rng.integers(0, 4))
    photons = 10 ** rng.uniform(2, 3.5) * n * n
    counts = rng.poisson(intensity * photons / intensity[~missing].sum())
    return x, np.where(missing, 0, counts).astype(np.float32), missing

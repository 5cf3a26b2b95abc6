"""Simulated samples for an optical bench: thin transmission functions, lit by a plane wave."""

import numpy as np
from scipy import ndimage

from bench.shapes import field


def _ellipses(rng, n):
    """For each cell, the squared distance from its centre in units of its radius."""
    rows, columns = np.indices((n, n))
    radius = rng.uniform(4, 12)
    for _ in range(max(2, round(rng.uniform(0.05, 0.3) * n * n / (np.pi * radius**2)))):
        (row, column), angle = rng.uniform(radius, n - radius, 2), rng.uniform(0, np.pi)
        along = (rows - row) * np.cos(angle) + (columns - column) * np.sin(angle)
        across = (columns - column) * np.cos(angle) - (rows - row) * np.sin(angle)
        first, second = radius * rng.uniform(0.6, 1.25, 2)
        yield (along / first) ** 2 + (across / second) ** 2


def _of_one_material(rng, thickness):
    return np.exp(rng.uniform(0.4, 1.5) * (1j - rng.uniform(0.05, 0.35)) * thickness)


def flat_cells(rng, n):
    thickness = sum(rng.uniform(0.6, 1) * (distance < 1) for distance in _ellipses(rng, n))
    return _of_one_material(rng, ndimage.gaussian_filter(thickness, rng.uniform(0, 1.2)))


def round_cells(rng, n):
    thickness = sum(np.sqrt(np.maximum(1 - distance, 0)) for distance in _ellipses(rng, n))
    return _of_one_material(rng, thickness)


def clear_cells(rng, n):
    """They absorb nothing, and have a grain."""
    thickness = sum(np.maximum(1 - distance, 0) ** 0.7 for distance in _ellipses(rng, n))
    return np.exp(1j * rng.uniform(0.4, 1.5) * thickness * (1 + 0.1 * field(rng, (n, n), 1.5)))


def stained_cells(rng, n):
    """Their nuclei absorb, so the modulus does not follow the phase."""
    distances = list(_ellipses(rng, n))
    body = sum(1 / (1 + np.exp(np.minimum(8 * (distance - 1), 50))) for distance in distances)
    nuclei = sum(np.exp(-((4 * distance) ** 2)) for distance in distances)
    return np.exp(
        1j * rng.uniform(0.4, 1.2) * (body + 0.4 * nuclei) - rng.uniform(0.2, 0.6) * nuclei
    )


def soft_cells(rng, n):
    """They have no edges."""
    return _of_one_material(rng, sum(np.exp(-2 * distance) for distance in _ellipses(rng, n)))


def thick_cells(rng, n):
    """As measured cells are: their grain lies at two depths, and the optics cut off its detail."""
    body = sum(np.sqrt(np.maximum(1 - distance, 0)) for distance in _ellipses(rng, n))
    squares = np.add.outer(*[np.fft.fftfreq(n) ** 2] * 2)
    wave, depth = np.ones((n, n)), rng.uniform(3, 8)
    for step in (depth, -depth / 2):
        layer = np.exp(0.6j * body * (1 + 0.4 * field(rng, (n, n), 1.0)))
        wave = np.fft.ifft2(np.fft.fft2(wave * layer) * np.exp(-1j * np.pi * step * squares))
    return np.fft.ifft2(np.fft.fft2(wave) * (squares < 0.3**2))


def opaque_grains(rng, n):
    covered = sum(distance < 0.4 for distance in _ellipses(rng, n)) > 0
    return ndimage.gaussian_filter(1 - 0.95 * covered, 0.6).astype(complex)


def tissue(rng, n):
    """It fills the field, with no clear ground."""
    phase = rng.uniform(0.3, 0.8) * (field(rng, (n, n), 5) + 0.3 * field(rng, (n, n), 1.5))
    return np.exp(1j * phase - 0.1 * abs(field(rng, (n, n), 3)))


# The schedules are trained on the first list alone.
CELLS = [flat_cells, round_cells, clear_cells, stained_cells]
OTHERS = [soft_cells, opaque_grains, thick_cells, tissue]


def contrast_error(found, truth):
    """The error at the best scale and phase, over that of a blank wave."""
    found = np.asarray(found)
    scaled = found * np.vdot(found, truth) / np.vdot(found, found)
    return float(np.linalg.norm(scaled - truth) / np.linalg.norm(truth - truth.mean()))

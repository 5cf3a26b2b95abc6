"""The resolution of a scan, by the ring correlation of objects from two halves of its frames."""

import numpy as np

from jaxphase.metrics import align_object


def halves(positions: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two sets of frames that each cover the scan: every other one along a path through it."""
    points = positions[rows] - positions[rows].min(0)
    spacing = np.sqrt(np.prod(np.ptp(points, axis=0)) / len(rows)) or 1.0
    lines = np.round(points[:, 0] / spacing)
    path = rows[np.lexsort((points[:, 1] * (-1) ** lines, lines))]
    return path[0::2], path[1::2]


def ring_correlation(first: np.ndarray, second: np.ndarray, light: np.ndarray) -> np.ndarray:
    """Three rows: frequencies in cycles a pixel, the correlation, and van Heel's half-bit curve."""
    tapers = np.outer(*(np.sin(np.pi * (np.arange(n) + 0.5) / n) ** 0.5 for n in light.shape))
    window = tapers * np.clip(light / (0.5 * np.average(light, weights=light)) - 0.4, 0, 1) ** 2
    second = align_object(second, first, weights=window)
    a, b = (np.fft.fft2(window * (x - np.average(x, weights=window))) for x in (first, second))
    count = max(4, min(light.shape) // 6)
    radii = np.hypot(*np.meshgrid(*map(np.fft.fftfreq, light.shape), indexing="ij"))
    rings = np.round(radii * 2 * count).astype(int).ravel()

    def by_ring(values: np.ndarray) -> np.ndarray:
        return np.bincount(rings, values.ravel())[1 : count + 1]

    correlation = by_ring((a * b.conj()).real) / np.sqrt(
        by_ring(abs(a) ** 2) * by_ring(abs(b) ** 2) + 1e-60
    )
    # A window leaves fewer independent samples in a ring than it has pixels.
    filled = np.mean(window**2) ** 2 / np.mean(window**4)
    root = np.sqrt(np.maximum(filled * by_ring(np.ones(light.shape)), 1))
    half_bit = (0.2071 + 1.9102 / root) / (1.2071 + 0.9102 / root)
    return np.stack([np.arange(1, count + 1) / (2 * count), correlation, half_bit])


def half_period(curves: np.ndarray) -> float:
    """In pixels, where the correlation first stays below the threshold for three rings."""
    frequencies, correlation, threshold = curves
    is_below = np.append(correlation < threshold, [True] * 3)
    # The coarsest rings hold too few samples to decide.
    is_below[:2] = False
    last = np.flatnonzero(is_below[:-2] & is_below[1:-1] & is_below[2:])[0] - 1
    return float(0.5 / frequencies[last])

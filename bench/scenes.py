"""Sparse scenes as instruments see them, and photograph-like images."""

import numpy as np
from scipy import ndimage


def spike_train(rng, count, box, ndim=1, apart=1.5):
    """Positions at least `apart` from each other, and the paper's amplitudes."""
    amplitudes = rng.uniform(3, 4, count) * rng.choice([-1, 1], count)
    if ndim == 1:
        slack = np.sort(rng.uniform(0, box - 1 - apart * (count - 1), count))
        return (slack + apart * np.arange(count))[:, None], amplitudes
    while True:
        positions = rng.uniform(0, box - 1, (count, ndim))
        distances = np.linalg.norm(positions[:, None] - positions, axis=2)
        if (distances + apart * np.eye(count)).min() >= apart:
            return positions, amplitudes


def spike_spectrum(positions, amplitudes, grid):
    frequencies = np.stack(np.meshgrid(*map(np.fft.fftfreq, grid), indexing="ij"), -1)
    return np.exp(-2j * np.pi * frequencies @ positions.T) @ amplitudes


def position_errors(found, positions):
    """Each true spike's offset from the nearest one found, at the best shift and reversal."""
    places = np.asarray(found.positions)[np.asarray(found.amplitudes) != 0]
    if len(places) != len(positions):
        return np.full(positions.shape, np.inf)
    gaps = (
        s * (places - places.mean(0)) - (positions - positions.mean(0))[:, None] for s in (1, -1)
    )
    errors = (gap[np.arange(len(places)), np.linalg.norm(gap, axis=2).argmin(1)] for gap in gaps)
    return min(errors, key=np.linalg.norm)


def dead_leaves(rng, n):
    """Overlapping shaded discs of every size, from 0 to 255: the statistics of a photograph."""
    rows, columns = np.indices((n, n))
    image = np.full((n, n), rng.uniform(40, 200))
    for radius in np.sort(np.minimum(n / 45 / np.sqrt(rng.random(n * 2)) ** 1.4, n / 3))[::-1]:
        v, u = rows - rng.uniform(0, n), columns - rng.uniform(0, n)
        shade = rng.uniform(10, 240) + 25 * (rng.normal() * u + rng.normal() * v) / (radius + 8)
        image = np.where(u * u + v * v < radius**2, shade, image)
    texture = ndimage.gaussian_filter(rng.normal(size=(n, n)), 1) * rng.uniform(0, 15)
    return np.clip(ndimage.gaussian_filter(image, rng.uniform(0.5, 1.1)) + texture, 0, 255)


def noisy_intensity(rng, image, alpha):
    """prDeep's measurements of an image, as intensities of the unnormalised DFT."""
    n = 2 * image.shape[-1]
    z = abs(np.fft.fft2(image, (n, n))) / (2 * n)
    return (2 * n) ** 2 * np.maximum(0, z**2 + alpha * z * rng.normal(size=z.shape))


def psnr(x, image):
    """In the better of the two orientations."""
    x = np.asarray(x)[: image.shape[0], : image.shape[1]]
    return 10 * np.log10(255**2 / min(np.mean((pose - image) ** 2) for pose in (x, x[::-1, ::-1])))


def crystal(rng, n, count, evening=0):
    """(density, intensity) of `count` atoms of two weights, in the manner of Elser's instances.

    The atoms' width and the photon count vary, so that a solver cannot count on either. `evening`
    moves are tried, and kept if they make the intensities more even, which is harder.
    """
    f, places = np.fft.fftfreq(n), np.empty((0, 2))

    def vacancy(others):
        while True:
            new = rng.uniform(0, n, 2)
            if (np.hypot(*((others - new + n / 2) % n - n / 2).T) >= 3).all():
                return new

    def waves(places, weights):
        rows, columns = np.exp(-2j * np.pi * places.T[:, :, None] * f)
        return (rows.T * weights) @ columns * shape

    def unevenness(spectrum):
        intensity = (spectrum.real**2 + spectrum.imag**2).ravel()[1:]
        return intensity @ intensity / intensity.sum() ** 2

    for _ in range(count):
        places = np.vstack([places, vacancy(places)])
    weights = 1 + np.arange(count) % 2
    shape = np.exp(-rng.uniform(5, 7.5) * (f[:, None] ** 2 + f**2))
    shape[n // 2] = shape[:, n // 2] = 0
    spectrum = waves(places, weights)
    for atom in rng.integers(count, size=evening):
        new = vacancy(np.delete(places, atom, 0))
        moved = spectrum + waves(np.stack([new, places[atom]]), weights[atom] * np.array([1, -1]))
        if unevenness(moved) < unevenness(spectrum):
            spectrum, places[atom] = moved, new
    spectrum *= np.sqrt(rng.uniform(100, 900) / (2.5 * count))
    counts = rng.poisson(abs(spectrum) ** 2 / 2)
    return np.fft.ifft2(spectrum).real, counts + np.roll(counts[::-1, ::-1], 1, (0, 1))

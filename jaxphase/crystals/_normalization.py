"""From measured intensities to the magnitudes that point atoms at rest would give."""

import numpy as np

# Reflections in a shell: at least this many, in at most this many shells.
_FEWEST, _MOST_SHELLS = 60, 24
# A reading whose deviation is this many times its shell's mean says nothing.
_USELESS = 2.0
_LARGEST = 6.0


def expected_intensity(vectors: np.ndarray, intensity: np.ndarray) -> np.ndarray:
    """The mean intensity near each reciprocal vector."""
    by_shell, by_direction = fall_off(vectors, intensity)
    return by_shell * by_direction


def fall_off(vectors: np.ndarray, intensity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean intensity in each vector's shell, and the factor on that for its direction."""
    squares = np.sum(vectors**2, 1)
    count = int(np.clip(len(squares) // _FEWEST, 1, _MOST_SHELLS))
    # The fall-off bends most at low resolution, so the inner shells are the thinner ones.
    edges = np.linspace(0, 1, count + 1)[1:-1] ** 1.4 * len(squares)
    shells = [shell for shell in np.split(np.argsort(squares), edges.astype(int)) if len(shell)]
    middles = [squares[shell].mean() for shell in shells]

    def by_shell(values: np.ndarray) -> np.ndarray:
        # Pure noise has a mean near zero, or below it.
        means = [
            max(values[shell].mean(), 0.2 * abs(values[shell]).mean(), 1e-30) for shell in shells
        ]
        return np.exp(np.interp(squares, middles, np.log(means)))

    x, y, z = vectors.T
    terms = np.stack([x * x - y * y, 3 * z * z - squares, x * y, x * z, y * z], 1)
    logs = np.zeros(len(squares))
    for _ in range(3):
        flattened = intensity * np.exp(-logs)
        excess = np.clip(flattened / by_shell(flattened), -1, 5)
        # The ridge keeps a small data set from mistaking its own speckle for anisotropy.
        normal = terms.T @ terms + 40 * np.mean(terms**2) * np.eye(5)
        logs = np.clip(
            logs + terms @ np.linalg.solve(normal, terms.T @ (excess - excess.mean())), -2, 2
        )
    return by_shell(intensity * np.exp(-logs)), np.exp(logs)


def normalized(vectors: np.ndarray, intensity: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Each reflection's E value, drawn towards the mean as far as it is noisy; NaN if useless."""
    expected = expected_intensity(vectors, intensity)
    noise = sigma / expected
    # A strong reflection's error is large only because it is strong.
    doubt = np.minimum(noise, 4 * noise / np.maximum(abs(intensity) / expected, 1e-3)) ** 2
    squares = 1 + (intensity / expected - 1) / (1 + doubt)
    magnitudes = np.sqrt(np.clip(squares, 0.25 * np.minimum(noise, 1), _LARGEST**2))
    return np.where(doubt < _USELESS**2, magnitudes, np.nan)

"""Write sound."""

import wave

import numpy as np
from numpy.typing import ArrayLike

from jaxphase._core.atomic import PathLike, atomic_path


def write_wav(path: PathLike, samples: ArrayLike, rate: int) -> None:
    """One channel of 16 bits, atomically. Samples beyond 1 are scaled down rather than clipped."""
    values = np.asarray(samples, float)
    levels = np.rint(values / max(1.0, np.abs(values).max()) * 32767).astype("<i2")
    with atomic_path(path) as temporary, open(temporary, "wb") as raw, wave.open(raw, "wb") as file:
        file.setparams((1, 2, rate, len(levels), "NONE", ""))
        file.writeframes(levels.tobytes())

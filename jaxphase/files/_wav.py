"""Write sound."""

import wave

import numpy as np
from numpy.typing import ArrayLike

from jaxphase._saving.outputs import PathLike, output_path
from jaxphase._util.messages import warn

_FAINT = 0.02


def write_wav(path: PathLike, samples: ArrayLike, rate: int) -> None:
    """16 bits, atomically, with a row a channel. What would clip or hardly sound is rescaled."""
    values = np.atleast_2d(np.asarray(samples, float))
    peak = np.abs(values).max()
    if not peak:
        warn(f"{path} is silent, because the answer is all zeros.")
    elif peak < _FAINT:
        warn(
            f"the sound's peak is only {peak:.2g} of full scale, so {path} is amplified. SciPy, "
            "for one, divides a spectrogram by its window's sum."
        )
    gain = 0.9 / peak if 0 < peak < _FAINT else 1 / max(1.0, peak)
    levels = np.rint(values.T * gain * 32767).astype("<i2")
    with output_path(path) as temporary, open(temporary, "wb") as raw, wave.open(raw, "wb") as file:
        file.setparams((len(values), 2, rate, len(levels), "NONE", ""))
        file.writeframes(levels.tobytes())

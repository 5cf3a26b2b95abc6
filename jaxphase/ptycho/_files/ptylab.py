"""PtyLab's files, of a scan or of a microscope's LEDs."""

from typing import Any

import numpy as np

from jaxphase.files._request import Request
from jaxphase.ptycho._files.stacks import Fields, numbers, stack_in, stated
from jaxphase.ptycho._frames import FrameFile


def from_ptylab(file: Any, request: Request) -> Fields:
    fields, encoder = stack_in([file["ptychogram"]], request), numbers(file, "encoder")
    if (code := numbers(file, "orientation") or 0) not in range(8):
        raise request.error(f"its orientation is {code}, and not one of 0 to 7.")

    def oriented(frames: np.ndarray) -> np.ndarray:
        frames = frames.swapaxes(-2, -1) if int(code) & 4 else frames
        return frames[..., :: -1 if int(code) & 2 else 1, :: -1 if int(code) & 1 else 1]

    if isinstance(stored := fields["intensity"], FrameFile):
        shape = len(stored), *oriented(stored.read_frame(0)).shape
        fields["intensity"] = FrameFile(
            shape, stored.dtype, lambda j: oriented(stored.read_frame(j))
        )
    else:
        fields["intensity"] = oriented(stored)
    if np.any(numbers(file, "theta")):
        raise request.error("is a scan in reflection (it has theta), which is not supported.")
    if encoder is not None and encoder.shape[0] == 2:
        encoder = encoder.T
    wavelength, pixel, height = (numbers(file, name) for name in ("wavelength", "dxd", "zled"))
    if np.size(spectrum := numbers(file, "spectralDensity")) > 1:
        wavelength = spectrum
    if height is None:
        geometry = stated(wavelength=wavelength, pixel=pixel, distance=numbers(file, "zo"))
        return fields | geometry | stated(positions=encoder)
    # Light from an LED at +x travels toward -x, and so brings the spectrum at +x into the pupil.
    sines = encoder / np.sqrt(np.sum(encoder**2, 1, keepdims=True) + height**2)
    pixel /= file["magnification"][()].item()
    return fields | stated(
        directions=sines, wavelength=wavelength, pixel=pixel, aperture=numbers(file, "NA")
    )

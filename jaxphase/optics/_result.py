"""What `reconstruct` returns."""

from collections.abc import Iterator
from dataclasses import KW_ONLY

import numpy as np
from jax import Array

from jaxphase._detector.detector import Detector
from jaxphase._run.result import Result
from jaxphase._saving.formats import Image
from jaxphase._util.pytree import static
from jaxphase._util.status import Status

# Lengths are taken for metres, in a file's scale, if the pixel and the wavelength are under this.
_LONGEST_IN_METRES = 1e-4
_MESSAGES = {
    Status.UNVERIFIED: "x predicts pixels that trial runs did not see, but does not explain the "
    "images down to their noise. That is usual for measured samples, which are not quite thin.",
    Status.OUT_OF_STEPS: "x does not explain the images; check the lengths and the flat field, and "
    "the noise that result.detector implies.",
}


class Reconstruction(Result):
    """A `Result` whose `x` is the wave at distance 0, with the geometry that it was fitted in.

    Attributes:
        distances: those that were given, or better ones if those fit clearly worse.
        shifts: for each plane, by how many rows and columns it has drifted from the first, or
            from the one at distance 0.
        detector: as it was stated or found.
        pixel, wavelength: the size of the wave's pixels, and its wavelength, in the lengths' unit.
        phase: that of `x`, unwrapped.
        held_out: the share of the contrast that a trial left in pixels which it did not see.
    """

    _: KW_ONLY
    distances: Array
    shifts: Array
    detector: Detector | None = None
    pixel: np.ndarray | None = None
    wavelength: float | None = None
    phase: np.ndarray | None = None
    held_out: float | None = None
    remarks: tuple[str, ...] = static(())

    @property
    def message(self) -> str:
        """The status in words."""
        if (status := Status(int(self.status))) not in _MESSAGES:
            return super().message
        return " ".join([f"{status.name}: {_MESSAGES[status]}", *self.remarks])

    def images(self) -> list[Image]:
        if self.pixel is None or self.wavelength is None:
            return super().images()
        in_metres = max(self.wavelength, *self.pixel) < _LONGEST_IN_METRES
        return [
            Image("wave", np.asarray(self.x), np.asarray(self.pixel), in_metres, phase=self.phase)
        ]

    def _remarks(self) -> Iterator[str]:
        if self.status == Status.AMBIGUOUS.value:
            yield (
                "x rests on the priors that recipe names. To do without them takes three or more "
                "planes, far enough apart to show the coarsest phase."
            )
        yield from self.remarks
        yield from super()._remarks()

"""From what is known of an instrument to the size of the object's pixels."""

from typing import Any, NamedTuple

import numpy as np

from jaxphase._util.arrays import Shape
from jaxphase.operators import Propagation

# Planck's constant times the speed of light, in electronvolt metres; and an electronvolt.
HC, JOULES = 1.239841984e-6, 1.602176634e-19
_ELECTRON_MASS = 510998.95


def positive(name: str, value: object) -> float:
    """The number, if it is one."""
    array = np.asarray(value)
    if array.dtype.kind not in "iuf" or array.size != 1 or not 0 < array.item() < np.inf:
        raise ValueError(f"{name} is {value!r}; pass one positive number.")
    return float(array.item())


def pixel_pair(pixel: Any, name: str = "pixel") -> np.ndarray:
    """A size along each axis."""
    if np.size(pixel) not in (1, 2):
        raise ValueError(f"{name} is {pixel!r}; pass one size, or one for each axis.")
    return np.resize([positive(name, size) for size in np.ravel(pixel)], 2)


def wavelength_of(wavelength: Any, energy: Any, voltage: Any) -> float | None:
    """From whichever one is given."""
    if sum(it is not None for it in (wavelength, energy, voltage)) > 1:
        raise ValueError("pass one of wavelength, energy and voltage, and no more.")
    if voltage is not None:
        if (volts := positive("voltage", voltage)) <= 1000:
            raise ValueError(f"voltage is {volts:g}; pass it in volts, such as 300e3.")
        return HC / (volts * (volts + 2 * _ELECTRON_MASS)) ** 0.5
    if energy is not None:
        return HC / positive("energy", energy)
    return None if wavelength is None else positive("wavelength", wavelength)


class Geometry(NamedTuple):
    """The arguments of `scan` that say what a pixel of the detector stands for."""

    wavelength: float | None
    distance: Any
    pixel: Any
    angle: Any
    sampling: Any
    convergence: Any

    def require_whole(self, is_near: bool, may_be_idle: bool) -> None:
        """Raise unless it is known in just one way, or not at all. A voltage alone may be idle."""
        others = [name for name in self._fields[3:] if getattr(self, name) is not None]
        lacking = [name for name in self._fields[:3] if getattr(self, name) is None]
        if others and (len(others) > 1 or is_near or not {"distance", "pixel"} <= set(lacking)):
            raise ValueError(
                "pass distance and pixel; or for a far field one of angle, sampling and "
                "convergence."
            )
        if others and others != ["sampling"] and self.wavelength is None:
            raise ValueError(f"{others[0]} needs the voltage, energy or wavelength too.")
        is_unknown = len(lacking) == 3 or (may_be_idle and len(lacking) == 2)
        if lacking and not others and (is_near or not is_unknown):
            raise ValueError(
                f"the geometry lacks {' and '.join(lacking)}; pass wavelength, distance and pixel, "
                "in metres" + ("." if is_near else ", or none of them for positions in pixels.")
            )

    def frequency_step(self, beam_radius: float) -> np.ndarray | None:
        """From one raw pixel of a far field to the next, in cycles a metre."""
        if self.sampling is not None:
            return pixel_pair(self.sampling, "sampling")
        if self.convergence is not None:
            angle = np.full(2, positive("convergence", self.convergence) / beam_radius)
        elif self.angle is not None:
            angle = pixel_pair(self.angle, "angle")
        elif self.pixel is not None:
            angle = pixel_pair(self.pixel) / positive("distance", self.distance)
        else:
            return None
        return angle / self.wavelength

    def near_field(self, shape: Shape, binning: int, focus: Any) -> tuple[np.ndarray, np.ndarray]:
        """The object's pixel, and the transfer function to the detector."""
        distance = positive("distance", self.distance)
        magnification = 1 if focus is None else 1 + distance / positive("focus", focus)
        pixel = binning * pixel_pair(self.pixel) / magnification
        lengths: dict[str, Any] = {"wavelength": self.wavelength, "pixel": pixel}
        propagation = Propagation(shape, distance / magnification, **lengths, band_limit=False)
        return pixel, np.asarray(propagation.transfer())

"""What `ptycho.solve` returns."""

from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxphase._backend import kept
from jaxphase._detector.detector import Detector
from jaxphase._saving.formats import Image, Writable
from jaxphase._util.pytree import Node, static
from jaxphase._util.status import Status
from jaxphase.ptycho import _wander
from jaxphase.ptycho._geometry import HC, JOULES
from jaxphase.ptycho._model import intensities
from jaxphase.ptycho._scan import checked_positions
from jaxphase.ptycho._source import given_layout, squared_frequencies
from jaxphase.ptycho._state import Frames, fresh_state

_NEIGHBOURS = 8
_SIGNS = {
    "stage": "The sign of the phase rests on the stated stage alone: the conjugate object, with "
    "the stage turned by 180 degrees, fits as well.",
    "probe": "The sign of the phase is that which suits the given probe.",
    "depth": "The sign of the phase follows from the order of the slices.",
    "atoms": "The sign of the phase is that in which atoms are peaks, as for electrons.",
    "absorption": "The sign of the phase is that in which it is lower where X-rays are absorbed.",
}


class Calibration(Node):
    """The instrument, as it was found. Lengths are in metres, or with no geometry in pixels.

    Attributes:
        stage: the true positions are `stated @ stage.T + offset`, but for each one's own error.
        offset: see `stage`.
        rotation: of the stage in degrees, from the row axis toward the column axis.
        mirrored: whether the column axis is flipped before that. Swapped axes are a mirror and a
            rotation of 90 degrees.
        scale: the true length of a stated step of 1.
        optics: "lens", "pinhole", "near field", "pupil", or "given" if the given probe was used.
        defocus: by how far the sample is behind the focus. With no geometry it is `wavelength * z /
            pixel^2`. A pupil has the phase `-pi * wavelength * defocus * f^2`.
        diameter: that of the circle which holds nine tenths of the probe's light.
        sign: what settles the sign of the phase: "atoms", "absorption", "depth", the given "probe",
            or else only the stated "stage".
    """

    stage: np.ndarray
    offset: np.ndarray
    rotation: float
    mirrored: bool
    scale: float
    optics: str = static()
    defocus: float | None = None
    diameter: float | None = None
    sign: str = static("stage")


class ScanResult(Node, Writable):
    """The object, the probe and the verdict of a scan.

    Attributes:
        object: the complex transmission. Its lit part has an rms modulus of 1, no mean phase and no
            dominant phase ramp. A Fourier scan's has the scale of the images' amplitudes.
        probe: orthogonal modes, the strongest first. For a Fourier scan it is the pupil, with zero
            frequency in the middle, an rms of 1 and no tilt.
        positions: the calibrated and refined positions or directions, in the scan's unit. A patch
            has its corner at the pixel `(positions - origin) / unit` of the object.
        history: the rms misfit of the amplitudes in each epoch, over their rms.
        status: `SOLVED` only if frames that the solver did not see are predicted.
        message: the status in words, with what to do.
        explained: the share of those frames' contrast that is predicted, beyond their noise.
        misfit: their rms misfit, as in `history`.
        calibration: the stage and the optics.
        refined: which of "positions", "gains", "background", "descan" and "drift" were refined.
        gains: the brightness of each frame, with a geometric mean of 1.
        background: the smooth intensity that is added to every frame.
        illumination: how much light fell on each pixel of the object, up to 1.
        stated: the positions as they were given.
        origin: see `positions`.
        unit: see `positions`.
        pixel: the size of the object's pixels in metres, or None if the geometry is not known.
        held_out: the numbers of the frames that judged the answer.
        resolution: if it was asked for, the half period at which the ring correlation of two halves
            of the scan falls to the half-bit curve: in metres, or in pixels.
        ring_correlation: rows of frequencies in cycles a pixel, the correlation, and that curve.
        interrupted: whether Ctrl-C ended the run. As a `start`, it then ends as if unbroken.
        detector: as it was stated or found. Intensities here are readings above its dark level.
        slices: `(slices, rows, columns)`, in the order in which the beam meets them. `object` is
            their product, and the probe is that on the first.
        thickness: from the first slice to the last, in the unit of the defocus; None for one slice.
        descan: by how many rows and columns each frame had moved on the detector, or None.
        drift: what the first mode gains with time, and with its square; or None. Both of those
            have no mean and an rms of 1 over the frames.
    """

    object: np.ndarray
    probe: np.ndarray
    positions: np.ndarray
    history: np.ndarray
    status: Any
    message: str = static()
    explained: float  # type: ignore[misc]
    misfit: float  # type: ignore[misc]
    calibration: Calibration  # type: ignore[misc]
    refined: tuple[str, ...] = static()
    gains: np.ndarray  # type: ignore[misc]
    background: np.ndarray  # type: ignore[misc]
    illumination: np.ndarray  # type: ignore[misc]
    stated: np.ndarray  # type: ignore[misc]
    origin: np.ndarray  # type: ignore[misc]
    unit: np.ndarray  # type: ignore[misc]
    pixel: np.ndarray | None  # type: ignore[misc]
    held_out: np.ndarray  # type: ignore[misc]
    kind: str = static()
    centered: bool = static()
    transfer: np.ndarray | None = None
    resolution: float | None = None
    ring_correlation: np.ndarray | None = None
    interrupted: bool = static(False)
    detector: Detector | None = None
    # Where an interrupted run stood at the start of its last round.
    unfinished: Any = None
    slices: Any = None
    thickness: float | None = None
    descan: np.ndarray | None = None
    drift: np.ndarray | None = None
    # The beam's place in a far field, and the geometry in metres, if that is known.
    axis: np.ndarray | None = None
    wavelength: float | None = None
    distance: float | None = None

    @property
    def solved(self) -> bool:
        """Whether the status is `SOLVED`."""
        return bool(self.status == Status.SOLVED)

    def __repr__(self) -> str:
        rows, columns = self.object.shape
        return (
            f"ScanResult({Status(int(self.status)).name}, object {rows} x {columns}, modes "
            f"{len(self.probe)}, epochs {len(self.history)}, explained {self.explained:.1%})"
        )

    def __post_init__(self) -> None:
        if self.slices is None:
            vars(self)["slices"] = self.object[None]

    def describe(self) -> str:
        """What was found of the instrument, in sentences."""
        found, length = self.calibration, "px" if self.pixel is None else "m"
        is_metric = self.pixel is not None and (self.wavelength or self.axis is None)
        depth = (
            "m"
            if is_metric
            else "(wavelength z / pixel^2)"
            if self.pixel is None
            else "m^2 over the wavelength"
        )
        mirror = ", after its column axis is mirrored" * bool(found.mirrored)
        lines = [
            f"The {'LED array' if self.kind == 'fourier' else 'stage'} is turned by "
            f"{round(found.rotation, 1) + 0.0} degrees{mirror}, and its scale is {found.scale:.3f}."
        ]
        if found.diameter is not None:
            lines.append(f"The probe ({found.optics}) is {found.diameter:.3g} {length} wide.")
        if found.defocus is not None:
            lines.append(f"The defocus is {found.defocus:.3g} {depth}.")
        if self.thickness is not None:
            lines.append(
                f"The object has {len(self.slices)} slices over {self.thickness:.3g} {depth}."
            )
        if self.kind == "fourier" and np.hypot(*(offset := found.offset / self.unit)) > 1:
            lines.append(
                "Its axis is off by {:.1f} and {:.1f} pixels of the spectrum.".format(*-offset)
            )
        if self.descan is not None:
            lines.append(
                f"The frames wander by {np.ptp(self.descan, axis=0).max():.2g} pixels. That looks "
                "like a bowl of phase over the field, so the object is given with none."
            )
        if self.drift is not None:
            change = np.linalg.norm(self.drift) / np.linalg.norm(self.probe)
            lines.append(f"The probe drifts by {change:.0%} rms, so the coarsest phase is unsure.")
        if self.kind != "near":
            lines.append(_SIGNS[found.sign])
        if len(self.probe) > 1:
            powers = np.sum(abs(self.probe) ** 2, (1, 2))
            lines.append(f"Its modes hold {', '.join(f'{p:.0%}' for p in powers / powers.sum())}.")
        if self.detector is not None:
            lines.append(self.detector.describe())
        if self.refined:
            lines.append(f"Also refined: {', '.join(self.refined)}.")
        if self.resolution is not None:
            lines.append(f"The resolution is {self.resolution:.3g} {length} (half period).")
        return "\n".join(lines)

    def predict(self, positions: ArrayLike) -> np.ndarray:
        """The intensities at positions or directions that are stated as the scan's were.

        The calibration is applied. One of the scan's own positions also gets its refinement.
        """
        stated = checked_positions(positions, "positions")
        true = stated @ self.calibration.stage.T + self.calibration.offset
        gains, frame = np.ones(len(true)), np.array(self.probe.shape[1:])
        if self.kind == "fourier":
            # An LED's brightness varies smoothly with its direction.
            gaps = np.linalg.norm(stated[:, None] - self.stated[None], axis=2)
            gains = np.median(self.gains[np.argsort(gaps, 1)[:, :_NEIGHBOURS]], 1)
        trends = np.zeros((len(true), 4), np.float32)
        descan = None if self.descan is None else _on_the_plane(self.stated, self.descan, stated)
        numbers = {tuple(place): number for number, place in enumerate(self.stated)}
        own_trends = _wander.trends(self.stated)
        for row, place in enumerate(stated):
            if (number := numbers.get(tuple(place))) is not None:
                true[row], gains[row] = self.positions[number], self.gains[number]
                trends[row] = own_trends[number]
                if descan is not None and self.descan is not None:
                    descan[row] = self.descan[number]
        corners = (true - self.origin) / self.unit + frame
        scanned = self.scanned()
        if (
            outside := ((corners < 0) | (corners > np.add(scanned.shape[-2:], frame))).any(1)
        ).any():
            raise ValueError(
                f"position {np.argmax(outside)} lies outside the object; state positions in the "
                "unit of the scan's."
            )
        is_fourier, widths = (
            self.kind == "fourier",
            [(0, 0)] * (scanned.ndim - 2) + [(n, n) for n in frame],
        )
        padded = np.pad(scanned, widths) if is_fourier else np.pad(scanned, widths, "edge")
        # Powers of intensities in any unit must stay within single precision.
        scales = [
            float(abs(padded).max()) or 1.0 if is_fourier else 1.0,
            float(abs(self.probe).max()) or 1.0,
        ]
        state = fresh_state(
            padded / scales[0],
            self.probe / scales[1],
            corners,
            descan=descan,
            drift=None if self.drift is None else self.drift / scales[1],
            gap=self.thickness
            and self.thickness * (self.wavelength or 1) / self.unit.prod() / (len(scanned) - 1),
        )
        squares = squared_frequencies(
            tuple(frame), self.unit, np.zeros(2) if self.axis is None else self.axis
        )
        optics = self.transfer, np.ones(frame) if is_fourier else None, (), trends, squares
        frames = kept.call(intensities, Frames(None, None, None, None, *optics), state)  # type: ignore[arg-type]
        frames = given_layout(np.asarray(frames), self.kind, self.centered)
        return frames * (gains * np.prod(scales) ** 2)[:, None, None] + self.background

    def scanned(self) -> np.ndarray:
        """What the probe moves over: the object or its slices, or a centred spectrum."""
        if self.kind != "fourier":
            return self.object if self.thickness is None else self.slices
        spectrum = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(self.object), norm="forward"))
        return spectrum * self.probe[0].size ** 0.5

    def images(self) -> list[Image]:
        probe = Image("probe", self.probe, self.pixel)
        if self.kind == "fourier":
            probe = Image("probe", self.probe, space="diffraction")
        if self.thickness is None:
            return [Image("object", self.object, self.pixel), probe]
        object_ = Image("object", self.object, self.pixel, slices=self.slices)
        return [object_, probe, Image("slices", self.slices, self.pixel)]

    def add_to_cxi(self, file: Any) -> None:
        """The names and the geometry that PyNX looks for."""
        entry = file["entry_last"] = file["entry_1"]
        for number, name in enumerate(("object", "probe"), 1):
            image = entry[name] = entry[f"result_{number}"] = entry[f"image_{number}"]
            image["y_pixel_size"], image["x_pixel_size"] = (
                self.unit if self.pixel is None else self.pixel
            )
        if self.wavelength and self.distance and self.pixel is not None:
            entry["instrument_1/source_1/energy"] = HC / self.wavelength * JOULES
            detector = entry.create_group("instrument_1/detector_1")
            far = self.wavelength * self.distance / (self.pixel * self.probe.shape[1:])
            detector["y_pixel_size"], detector["x_pixel_size"] = (
                far if self.kind == "far" else self.pixel
            )
            detector["distance"] = self.distance


def _on_the_plane(positions: np.ndarray, values: np.ndarray, at: np.ndarray) -> np.ndarray:
    middle = positions.mean(0)
    slopes = np.linalg.lstsq(positions - middle, values - values.mean(0), rcond=1e-3)[0]
    return values.mean(0) + (at - middle) @ slopes

"""A scan: its frames, where they were taken, and the geometry. All checks of the input are here."""

import dataclasses
import math
from typing import Any, Literal

import numpy as np
import scipy.ndimage
from jax.typing import ArrayLike

from jaxphase._detector.detector import Detector, as_detector
from jaxphase._util.arrays import Shape, as_count
from jaxphase.ptycho._frames import (
    SMALLEST_FRAME,
    FrameFile,
    Recording,
    prepared,
    with_frames_first,
)
from jaxphase.ptycho._geometry import Geometry, pixel_pair, positive, wavelength_of

Kind = Literal["far", "near", "fourier"]

FEWEST_FRAMES = 9
_LARGEST_OBJECT = 2**28
# No gap in a scan is this many frames wide, and no object this many times all its frames.
_WIDEST_GAP, _SPARSEST = 4, 8


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Scan:
    """What `scan`, `fourier_scan` and `read` return.

    Attributes:
        kind: "far", "near" or "fourier".
        intensity: the frames as they were given, or as they were cropped and binned.
        positions: the positions, or a Fourier scan's directions, as they were given.
        unit: by how much those change from one pixel to the next, along each axis, in what is
            scanned: the object, or a Fourier scan's spectrum.
        pixel: the size of the object's pixels in metres, if the geometry is known.
        probe: the first probe or pupil, with modes first, if one was given.
        detector: what was stated of it.
    """

    kind: Kind
    intensity: np.ndarray | FrameFile
    positions: np.ndarray
    unit: np.ndarray
    pixel: np.ndarray | None = None
    wavelength: float | None = None
    probe: np.ndarray | None = None
    centered: bool = False
    missing: np.ndarray | None = None
    detector: Detector = dataclasses.field(default_factory=Detector)
    # What takes a near field's spectrum from the sample to the detector.
    transfer: np.ndarray | None = None
    aperture: float | None = None
    upsampling: int = 1
    voltage: float | None = None
    distance: float | None = None

    def __len__(self) -> int:
        return len(self.positions)

    def __repr__(self) -> str:
        rows, columns = self.frame_shape
        return f"Scan({self.kind!r}, {len(self)} frames of {rows} x {columns})"

    @property
    def frame_shape(self) -> Shape:
        """The rows and columns of one frame."""
        return tuple(self.intensity.shape[1:])

    @property
    def recording(self) -> Recording:
        """The frames, their mask and their detector."""
        return Recording(self.intensity, self.missing, self.detector)

    @property
    def object_shape(self) -> Shape:
        """That of the answer, unless the stage is found to differ. A prior's mask must have it."""
        if self.kind == "fourier":
            return tuple(n * self.upsampling for n in self.frame_shape)
        return field_of_view(self.positions / self.unit, self.frame_shape)[1]


def field_of_view(corners: np.ndarray, frame: Shape) -> tuple[np.ndarray, Shape]:
    """The origin and shape of an object that holds these patches. The origin is 0 if that suits."""
    lowest = np.floor(corners.min(0) + 1e-3)
    origin = np.where((lowest >= 0) & (lowest <= frame), 0, lowest)
    return origin, tuple(int(n) for n in np.ceil(corners.max(0) - 1e-3) + frame - origin)


def scan(
    intensity: ArrayLike | FrameFile,
    positions: ArrayLike,
    *,
    probe: ArrayLike | None = None,
    centered: bool = False,
    missing: ArrayLike | None = None,
    saturation: float | None = None,
    detector: Detector | None = None,
    wavelength: float | None = None,
    energy: float | None = None,
    distance: float | None = None,
    pixel: ArrayLike | None = None,
    near_field: bool = False,
    focus: float | None = None,
    voltage: float | None = None,
    angle: ArrayLike | None = None,
    sampling: ArrayLike | None = None,
    convergence: float | None = None,
    crop: ArrayLike | None = None,
    binning: int | None = None,
    center: ArrayLike | Literal["auto"] | None = None,
) -> Scan:
    """A scan of a probe across an object.

    In the far field a frame is `abs(fft2(probe * patch, norm="ortho"))**2`, summed over modes.

    Args:
        intensity: frames `(J, rows, columns)`, or a raster of them with two leading axes.
            They may be last instead, as in MATLAB. NaN and masked entries are missing.
        positions: the (row, column) of each patch's corner: in the object's pixels, as the raw
            frames imply them; or in metres, if the geometry is given.
        probe: a first guess, of a frame's shape or with modes first. By default one is found.
        centered: whether a far field's zero frequency is in the middle, and not in the corner.
        missing: true where nothing was measured, for all frames or for each.
        saturation: readings from this level on only say that the intensity was no lower.
        detector: what you know of it. The rest is found from the frames.
        wavelength: in metres.
        energy: that of photons in electronvolts, in place of `wavelength`.
        distance: from the sample to the detector.
        pixel: the size of the detector's pixels: one number, or one for each axis.
        near_field: the frames are Fresnel images in a plane wave.
        focus: they are Fresnel images in a beam that diverges from this far before the sample.
        voltage: an electron microscope's in volts, in place of `wavelength`.
        angle: the radians that a raw pixel spans, in place of `distance` and `pixel`.
        sampling: or the frequencies that it spans, in cycles a metre. That needs no wavelength.
        convergence: or the beam's semi-angle in radians, from which the bright disc gives those.
        crop: keep this many raw pixels along each axis, about `center`.
        binning: then sum squares of this many pixels a side.
        center: the raw pixel to move to the middle. "auto", which `crop` and `binning` imply,
            is the middle of a far field's beam.
    """
    frames, places, mask = _checked(intensity, positions, "positions", missing)
    recording, is_near = (
        Recording(frames, mask, as_detector(detector, saturation)),
        near_field or focus is not None,
    )
    wavelength = wavelength_of(wavelength, energy, voltage)
    geometry = Geometry(wavelength, distance, pixel, angle, sampling, convergence)
    geometry.require_whole(is_near, voltage is not None)
    radius, raw_shape, centered = 1.0, np.array(frames.shape[1:]), bool(centered) and not is_near
    if convergence is not None:
        recording = recording.fitted()
        disc = scipy.ndimage.binary_fill_holes((beam := recording.beam(centered)) > 0.5)
        radius = (
            float(np.sqrt(np.maximum(beam, scipy.ndimage.binary_erosion(disc)).sum() / np.pi))
            or 1.0
        )
    if any(it is not None for it in (crop, binning, center)):
        recording = prepared(recording, crop, binning, center, None if is_near else centered)
        centered = not is_near
    shape, transfer = recording.frames.shape[1:], None
    width = np.multiply(shape, binning or 1)
    object_pixel: np.ndarray | None
    if is_near:
        object_pixel, transfer = geometry.near_field(shape, binning or 1, focus)
    else:
        step = geometry.frequency_step(radius)
        object_pixel = None if step is None else 1 / (step * width)
    unit = raw_shape / width if object_pixel is None else object_pixel
    _check_extent(places / unit, shape, "positions", "pixels" if object_pixel is None else "metres")
    return Scan(
        "near" if is_near else "far",
        recording.frames,
        places,
        unit,
        pixel=object_pixel,
        wavelength=None if object_pixel is None else wavelength,
        probe=_checked_probe(probe, shape, "probe"),
        centered=centered,
        missing=recording.missing,
        detector=recording.detector,
        transfer=transfer,
        voltage=None if voltage is None else float(voltage),
        distance=None if distance is None else float(distance),
    )


def fourier_scan(
    intensity: ArrayLike | FrameFile,
    directions: ArrayLike,
    *,
    wavelength: float,
    aperture: float,
    pixel: ArrayLike,
    upsampling: int | None = None,
    pupil: ArrayLike | None = None,
    missing: ArrayLike | None = None,
    saturation: float | None = None,
    detector: Detector | None = None,
    crop: ArrayLike | None = None,
    binning: int | None = None,
    center: ArrayLike | None = None,
) -> Scan:
    """A microscope's images of one object, lit from many directions.

    A frame is `abs(ifft2(pupil(f) * S(f + direction / wavelength)))**2`, with `S = fft2(object)`.

    Args:
        intensity: images `(J, rows, columns)`.
        directions: the (row, column) sines of each illumination.
        wavelength: in metres.
        aperture: the objective's numerical aperture.
        pixel: the size of an image's pixel at the object, in metres.
        upsampling: how much finer the answer's pixels are. By default it holds all that was seen.
        pupil: a first guess, of an image's shape, with zero frequency in the middle.
        missing: true where nothing was measured, for all images or for each.
        saturation: readings from this level on only say that the intensity was no lower.
        detector: what you know of it. The rest is found from the images.
        crop: keep this many raw pixels along each axis, about `center`.
        binning: then sum squares of this many pixels a side.
        center: the raw pixel in the middle of that tile; by default the images' own.
    """
    frames, sines, mask = _checked(intensity, directions, "directions", missing)
    recording = Recording(frames, mask, as_detector(detector, saturation))
    if any(it is not None for it in (crop, binning, center)):
        recording = prepared(recording, crop, binning, center, None)
    shape, pixel = recording.frames.shape[1:], pixel_pair(pixel) * (binning or 1)
    wavelength, aperture = positive("wavelength", wavelength), positive("aperture", aperture)
    if (largest := np.hypot(*sines.T).max()) > 1.7:
        raise ValueError(f"directions reach {largest:.3g}; pass sines, and not degrees or lengths.")
    unit = wavelength / (pixel * shape)
    radius = aperture / unit
    if radius.min() < 1.5 or (radius > np.multiply(shape, 0.55)).any():
        raise ValueError(
            f"the pupil would have a radius of {radius[0]:.3g} pixels in a spectrum of {shape[0]}; "
            "pass the wavelength and the pixel at the object in one unit. That pixel is the "
            "camera's over the magnification, and must be under wavelength / (2 aperture)."
        )
    _check_extent(sines / unit, shape, "directions", "sines")
    if upsampling is None:
        upsampling = math.ceil(np.max(1 + 2 * abs(sines / unit).max(0) / shape))
    upsampling = as_count("upsampling", upsampling)
    if math.prod(shape) * upsampling**2 > _LARGEST_OBJECT:
        raise ValueError(
            f"with an upsampling of {upsampling}, the answer would have {shape[0] * upsampling:,} "
            f"x {shape[1] * upsampling:,} pixels, over the limit of {_LARGEST_OBJECT:,} in all."
        )
    return Scan(
        "fourier",
        recording.frames,
        sines,
        unit,
        pixel=pixel / upsampling,
        wavelength=wavelength,
        probe=_checked_probe(pupil, shape, "pupil"),
        missing=recording.missing,
        detector=recording.detector,
        aperture=aperture,
        upsampling=upsampling,
    )


def checked_positions(positions: ArrayLike, name: str) -> np.ndarray:
    """Finite (row, column) pairs, as `(J, 2)`."""
    places = np.asarray(positions)
    if places.dtype.kind not in "iuf" or places.ndim not in (1, 2, 3) or places.shape[-1] != 2:
        raise ValueError(
            f"{name} has shape {places.shape} and dtype {places.dtype}; pass real (row, column) "
            "pairs, of shape (J, 2)."
        )
    places = places.reshape(-1, 2).astype(float)
    if len(bad := np.flatnonzero(~np.isfinite(places).all(1))):
        raise ValueError(f"{name} has NaN or inf, first for frame {bad[0]}; leave such frames out.")
    return places


def _checked(
    intensity: Any, positions: Any, name: str, missing: Any
) -> tuple[np.ndarray | FrameFile, np.ndarray, np.ndarray | None]:
    intensity = intensity if isinstance(intensity, FrameFile) else np.asanyarray(intensity)
    intensity = with_frames_first(intensity, np.size(positions) // 2)
    frames = intensity if isinstance(intensity, FrameFile) else np.asarray(intensity)
    if frames.dtype.kind not in "iuf":
        raise TypeError(f"intensity has dtype {frames.dtype}; pass real intensities or counts.")
    if len(frames.shape) not in (3, 4) or min(frames.shape[-2:]) < SMALLEST_FRAME:
        raise ValueError(
            f"intensity has shape {frames.shape}; pass frames (J, rows, columns), each of at "
            f"least {SMALLEST_FRAME} x {SMALLEST_FRAME}."
        )
    given_shape, shape = frames.shape, frames.shape[-2:]
    if isinstance(frames, np.ndarray):
        frames = frames.reshape(-1, *shape)
    places = checked_positions(positions, name)
    if len(places) != len(frames):
        raise ValueError(f"there are {len(frames)} frames but {len(places)} {name}; pass one each.")
    if len(frames) < FEWEST_FRAMES:
        raise ValueError(
            f"there are {len(frames)} frames; a scan needs {FEWEST_FRAMES} or more. For a single "
            "pattern, use jaxphase.solve."
        )
    mask = None
    if missing is not None:
        mask = np.asarray(missing, bool)
        if mask.shape not in (shape, given_shape, frames.shape):
            raise ValueError(f"missing has shape {mask.shape}; pass {shape} or {given_shape}.")
        mask = mask if mask.ndim == 2 else mask.reshape(frames.shape)
    if np.ma.is_masked(intensity):
        masked = np.ma.getmaskarray(intensity).reshape(frames.shape)
        mask = masked if mask is None else mask | masked
    if mask is not None and mask.all():
        raise ValueError(
            "every pixel is missing; the mask must be true where nothing was measured."
        )
    return frames, places, mask


def _check_extent(corners: np.ndarray, frame: Shape, name: str, unit: str) -> None:
    extent = np.ptp(corners, axis=0)
    for along, width in zip(corners.T, frame, strict=True):
        order = np.argsort(along)
        gaps = np.diff(along[order])
        if (gap := gaps.max()) > max(_WIDEST_GAP * width, gaps.sum() / 2):
            apart = min(np.split(order, [gaps.argmax() + 1]), key=len)
            raise ValueError(
                f"frame {apart.min()}{f' and {len(apart) - 1:,} more' * (len(apart) > 1)} would "
                f"lie {gap:,.0f} pixels from the others; mend the {name}, or leave such frames out."
            )
    most = min(_LARGEST_OBJECT, _SPARSEST * len(corners) * math.prod(frame))
    if extent.max() < 1 or np.prod(extent + frame) > most:
        raise ValueError(
            f"the {name} span {extent[0]:.3g} x {extent[1]:.3g} pixels; check that they are in "
            f"{unit}. Positions are in metres if the wavelength, distance and pixel are known, "
            "and otherwise in the object's pixels."
        )


def _checked_probe(probe: Any, frame: Shape, name: str) -> np.ndarray | None:
    if probe is None:
        return None
    modes = np.asarray(probe)
    if modes.dtype.kind not in "biufc" or modes.ndim not in (2, 3) or modes.shape[-2:] != frame:
        raise ValueError(
            f"{name} has shape {modes.shape}; pass numbers of a frame's shape, {frame}, or "
            "several modes of that shape."
        )
    if not np.isfinite(modes).all() or not modes.any():
        raise ValueError(f"{name} is zero, or has NaN or inf; leave it out, and one is found.")
    return modes.reshape(-1, *frame).astype(complex)

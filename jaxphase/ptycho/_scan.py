"""A scan: its frames, where they were taken, and the geometry. All checks of the input are here."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from jax.typing import ArrayLike

from jaxphase._detector.detector import Detector, as_detector
from jaxphase._util.arrays import Shape, as_count
from jaxphase.operators import Propagation

Kind = Literal["far", "near", "fourier"]

FEWEST_FRAMES, _SMALLEST_FRAME = 9, 8
# Planck's constant times the speed of light, in electronvolt metres.
HC = 1.239841984e-6
_LARGEST_OBJECT = 2**28
# No gap in a scan is this many frames wide, and no object this many times all its frames.
_WIDEST_GAP, _SPARSEST = 4, 8


@dataclasses.dataclass(frozen=True)
class FrameFile:
    """Frames that stay on disk, and are read one at a time."""

    shape: Shape
    dtype: np.dtype
    read_frame: Callable[[int], np.ndarray]

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        return np.stack([self.read_frame(int(row)) for row in rows])


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Scan:
    """What `scan`, `fourier_scan` and `read` return.

    Attributes:
        kind: "far", "near" or "fourier".
        intensity: the frames as they were given.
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
) -> Scan:
    """A scan of a probe across an object.

    In the far field a frame is `abs(fft2(probe * patch, norm="ortho"))**2`, summed over modes.

    Args:
        intensity: frames `(J, rows, columns)`, or a raster of them with two leading axes. NaN
            and masked entries are missing.
        positions: the (row, column) of each patch's corner, in the object's pixels; or in metres,
            if `wavelength`, `distance` and `pixel` are given.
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
    """
    frames, places, mask = _checked(intensity, positions, "positions", missing)
    shape = frames.shape[1:]
    if energy is not None:
        if wavelength is not None:
            raise ValueError("pass wavelength or energy, but not both.")
        wavelength = HC / _positive("energy", energy)
    geometry = {"wavelength": wavelength, "distance": distance, "pixel": pixel}
    lacking = [name for name, value in geometry.items() if value is None]
    is_near = near_field or focus is not None
    if lacking and (is_near or len(lacking) < len(geometry)):
        raise ValueError(
            f"the geometry lacks {' and '.join(lacking)}; pass wavelength, distance and pixel, "
            "in metres" + ("." if is_near else ", or none of them for positions in pixels.")
        )
    object_pixel = transfer = None
    if not lacking:
        wavelength, distance = _positive("wavelength", wavelength), _positive("distance", distance)
        if is_near:
            magnification = 1 if focus is None else 1 + distance / _positive("focus", focus)
            object_pixel = _pixel_pair(pixel) / magnification
            propagation = Propagation(
                shape,
                distance / magnification,
                wavelength=wavelength,
                pixel=object_pixel,
                band_limit=False,
            )
            transfer = np.asarray(propagation.transfer())
        else:
            object_pixel = wavelength * distance / (_pixel_pair(pixel) * shape)
    unit = np.ones(2) if object_pixel is None else object_pixel
    _check_extent(places / unit, shape, "positions", "pixels" if lacking else "metres")
    return Scan(
        "near" if is_near else "far",
        frames,
        places,
        unit,
        pixel=object_pixel,
        wavelength=wavelength,
        probe=_checked_probe(probe, shape, "probe"),
        centered=bool(centered) and not is_near,
        missing=mask,
        detector=as_detector(detector, saturation),
        transfer=transfer,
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
    """
    frames, sines, mask = _checked(intensity, directions, "directions", missing)
    shape = frames.shape[1:]
    wavelength, aperture = _positive("wavelength", wavelength), _positive("aperture", aperture)
    if (largest := np.hypot(*sines.T).max()) > 1.7:
        raise ValueError(f"directions reach {largest:.3g}; pass sines, and not degrees or lengths.")
    unit = wavelength / (_pixel_pair(pixel) * shape)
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
        frames,
        sines,
        unit,
        pixel=_pixel_pair(pixel) / upsampling,
        wavelength=wavelength,
        probe=_checked_probe(pupil, shape, "pupil"),
        missing=mask,
        detector=as_detector(detector, saturation),
        aperture=aperture,
        upsampling=upsampling,
    )


def checked_positions(positions: Any, name: str) -> np.ndarray:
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
    frames = intensity if isinstance(intensity, FrameFile) else np.asarray(intensity)
    if frames.dtype.kind not in "iuf":
        raise TypeError(f"intensity has dtype {frames.dtype}; pass real intensities or counts.")
    if len(frames.shape) not in (3, 4) or min(frames.shape[-2:]) < _SMALLEST_FRAME:
        raise ValueError(
            f"intensity has shape {frames.shape}; pass frames (J, rows, columns), each of at "
            f"least {_SMALLEST_FRAME} x {_SMALLEST_FRAME}."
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


def _positive(name: str, value: Any) -> float:
    array = np.asarray(value)
    if array.dtype.kind not in "iuf" or array.size != 1 or not 0 < array.item() < np.inf:
        raise ValueError(f"{name} is {value!r}; pass one positive number.")
    return float(array.item())


def _pixel_pair(pixel: Any) -> np.ndarray:
    if np.size(pixel) not in (1, 2):
        raise ValueError(f"pixel is {pixel!r}; pass one size, or one for each axis.")
    return np.resize([_positive("pixel", size) for size in np.ravel(pixel)], 2)

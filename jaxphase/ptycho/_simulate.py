"""Random scans with a known truth, to train on and to test with."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage
from jax.typing import ArrayLike

from jaxphase._util.arrays import Shape, as_count, as_key, key_words
from jaxphase.ptycho._canvas import centred_in
from jaxphase.ptycho._scan import Scan, checked_positions, fourier_scan, scan

OPTICS = "lens", "zone plate", "pinhole", "near field", "microscope", "electron lens"
SAMPLES = "clouds", "grains", "terraces", "star", "lattice", "atoms"
# Patches are moved within a window that is this much wider, so that they do not wrap around.
_RIM = 8
_WAVELENGTH, _PIXEL, _VOLTAGE = 5e-7, 2e-6, 200e3


class SimulatedScan(NamedTuple):
    """A scan with no probe, and its truth.

    Attributes:
        scan: what was measured.
        object: the true object.
        probe: the true probe or pupil, with modes first.
        positions: the true positions, in the scan's unit.
        expected: the frames with no noise.
        slices: those whose product is the object.
    """

    scan: Scan
    object: np.ndarray
    probe: np.ndarray
    positions: np.ndarray
    expected: np.ndarray
    slices: np.ndarray | None = None


def simulate(
    key: ArrayLike | None = None,
    *,
    optics: str = "lens",
    sample: str | None = None,
    size: int = 64,
    frames: int = 144,
    counts: float | None = 100.0,
    modes: int = 1,
    jitter: float = 0.0,
    stage: ArrayLike | None = None,
    probe: ArrayLike | None = None,
    positions: ArrayLike | None = None,
    slices: int = 1,
    thickness: float = 0.0,
    descan: float = 0.0,
    drift: float = 0.0,
    offset: tuple[float, float] = (0, 0),
) -> SimulatedScan:
    """A random scan.

    Args:
        key: a random key or a seed.
        optics: "lens", "zone plate", "pinhole", "near field", "electron lens" with coma and
            astigmatism, or "microscope" for a Fourier scan.
        sample: "clouds", "grains", "terraces", "star", "lattice" or "atoms"; by default one of the
            first three, or for electrons the last.
        size: the width of a frame.
        frames: how many there are. A microscope takes the nearest odd square.
        counts: the mean count of a pixel, or None for no noise.
        modes: how many modes the probe has.
        jitter: the rms error of the stated positions along each axis, in pixels.
        stage: the 2 x 2 matrix that takes the stated positions to the true ones.
        probe: your instrument's probe, in place of a random one.
        positions: your instrument's positions in pixels, in place of random ones.
        slices: how many different ones the object has.
        thickness: from the first to the last, as `wavelength * z / pixel^2`.
        descan: by about how many pixels a far field's pattern wanders across the scan.
        drift: by about how many radians the probe's phase changes during the scan.
        offset: by how many pixels of the spectrum a microscope's stated directions are off.
    """
    if optics not in OPTICS or sample not in (None, *SAMPLES):
        raise ValueError(f"choose optics among {OPTICS}, and sample among {SAMPLES}.")
    rng = np.random.default_rng(np.asarray(key_words(as_key(key))))
    size = as_count("size", size, 16) if probe is None else np.shape(probe)[-1]
    sample = sample or ("atoms" if optics == "electron lens" else SAMPLES[rng.integers(3)])
    beam, width = _beam(rng, optics, size)
    beams = _with_modes(rng, beam, as_count("modes", modes)) if probe is None else np.asarray(probe)
    beams = beams.reshape(-1, size, size).astype(complex)
    if positions is not None:
        path = checked_positions(positions, "positions")
    elif optics == "microscope":
        path = _raster(round((frames**0.5 - 1) / 2) * 2 + 1) * width * rng.uniform(0.17, 0.3)
    else:
        path = _path(rng, as_count("frames", frames)) * width * rng.uniform(0.12, 0.28)
    middle = path.mean(0) * (optics != "microscope")
    stated = (path - middle) @ np.linalg.inv(np.eye(2) if stage is None else stage).T + middle
    path = path + jitter * rng.normal(size=path.shape)

    blank = np.ones((len(path), size, size))
    if optics == "microscope":
        unit = _WAVELENGTH / (size * _PIXEL)
        optical = {"wavelength": _WAVELENGTH, "aperture": width / 2 * unit, "pixel": _PIXEL}
        described = fourier_scan(blank, (stated + offset) * unit, **optical)  # type: ignore[arg-type]
        object_ = _object(rng, sample, described.object_shape, described.upsampling * size / width)
        layers, expected = object_[None], _images(object_, beams, path)
    else:
        lowest = np.floor(path.min(0))
        path, stated = path - lowest, stated - lowest
        described = scan(blank, stated, voltage=_VOLTAGE if optics == "electron lens" else None)
        if optics == "near field":
            distance = size * rng.uniform(0.1, 0.5) * _PIXEL**2 / _WAVELENGTH
            geometry = {"wavelength": _WAVELENGTH, "distance": distance, "pixel": _PIXEL}
            described = scan(blank, stated * _PIXEL, near_field=True, **geometry)  # type: ignore[arg-type]
        shape, count = tuple(np.ceil(path.max(0)).astype(int) + size), as_count("slices", slices)
        layers = np.array([_object(rng, sample, shape, 1.0, count**-0.5) for _ in range(count)])
        wandering = _wandering(rng, beams, path, descan, drift)
        expected = _patterns(
            layers, wandering, path, described.transfer, thickness / max(count - 1, 1)
        )
    factor = (counts or 1) / expected.mean()
    expected *= factor
    measured = expected if counts is None else rng.poisson(expected).astype(np.int32)
    described = dataclasses.replace(described, intensity=measured)
    return SimulatedScan(
        described, layers.prod(0), beams * factor**0.5, path * described.unit, expected, layers
    )


def _coordinates(shape: Shape) -> np.ndarray:
    return np.stack(np.meshgrid(*(np.arange(n) - n // 2 for n in shape), indexing="ij")) * 1.0


def _field(rng: np.random.Generator, shape: Shape, length: float, slope: float = 2.0) -> np.ndarray:
    """Noise of unit size, whose amplitude falls as a power of the frequency beyond 1 / length."""
    squares = np.add.outer(*(np.fft.fftfreq(n) ** 2 for n in shape))
    spectrum = np.fft.fft2(rng.normal(size=shape)) / (1 + length**2 * squares) ** (slope / 2)
    field = np.fft.ifft2(spectrum).real
    return (field - field.mean()) / field.std()


def _object(
    rng: np.random.Generator, sample: str, shape: Shape, grain: float, strength: float = 1.0
) -> np.ndarray:
    """A transmission, whose finest detail is about `grain` pixels wide."""
    rows, columns = _coordinates(shape) / grain
    length = grain * np.exp(rng.uniform(np.log(6), np.log(50)))
    if sample == "atoms":
        return np.exp(1j * strength * _atoms(rng, rows, columns))
    if sample == "clouds":
        thickness = 0.5 + _field(rng, shape, length, rng.uniform(1.3, 2.5)) / 4
    elif sample == "grains":
        thickness = (
            np.sqrt(np.maximum(_field(rng, shape, length / 2, 4) - rng.uniform(0, 1), 0)) / 1.3
        )
    elif sample == "terraces":
        thickness = np.clip(np.round(_field(rng, shape, length, 2.5)) / 3 + 0.5, 0, 1)
    elif sample == "star":
        thickness = 1.0 * (np.sin(rng.integers(12, 40) * np.arctan2(rows, columns)) > 0)
    else:
        angles = rng.uniform(0, np.pi) + np.arange(3) * np.pi / 3
        wavenumber = 2 * np.pi / rng.uniform(5, 12)
        waves = sum(np.cos(wavenumber * (rows * np.cos(a) + columns * np.sin(a))) for a in angles)
        thickness = np.exp(waves - 3) * (1 + 0.3 * _field(rng, shape, length, 3))
    blur = np.exp(-2 * (np.pi * 0.6) ** 2 * np.add.outer(*(np.fft.fftfreq(n) ** 2 for n in shape)))
    thickness = np.fft.ifft2(np.fft.fft2(thickness) * blur).real
    phase = rng.choice([-1, 1]) * np.exp(rng.uniform(np.log(0.5), np.log(2.5))) * thickness
    absorption = rng.uniform(0, 0.5) * (
        thickness + rng.uniform(0, 0.2) * _field(rng, shape, length)
    )
    return np.exp(strength * (1j * phase - absorption))


def _atoms(rng: np.random.Generator, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The phase of a slightly strained crystal with a few kinds of column, and some vacancies."""
    angles = rng.uniform(0, np.pi) + np.array([0, rng.choice([np.pi / 2, np.pi / 3])])
    edges = rng.uniform(9, 15) * np.stack([np.cos(angles), np.sin(angles)])
    strain = np.stack([0.4 * _field(rng, rows.shape, 80, 5) for _ in range(2)])
    cells = np.tensordot(np.linalg.inv(edges), np.stack([rows, columns]) + strain, 1)
    phase, height = np.zeros(rows.shape), rng.uniform(0.25, 1.0)
    for site in np.array([(0, 0), (0.5, 0.5), (0, 0.5), (0.5, 0)])[
        : rng.integers(1, 5), :, None, None
    ]:
        whole = np.rint(cells - site)
        squares = np.sum(np.tensordot(edges, cells - site - whole, 1) ** 2, 0)
        is_filled = (rng.random((64, 64)) > 0.03)[*whole.astype(int) % 64]
        phase += height * is_filled * np.exp(-squares / 2.4)
        height *= rng.uniform(0.4, 0.9)
    return phase


def _beam(rng: np.random.Generator, optics: str, size: int) -> tuple[np.ndarray, float]:
    """A probe or pupil, and its width in pixels."""
    shape = size, size
    radii, width = np.hypot(*_coordinates(shape)), size * rng.uniform(0.28, 0.5)
    ripples = 0.05 * _field(rng, shape, size / 4, 4) + 0.25j * _field(rng, shape, size, 5)

    def disc(radius: float) -> np.ndarray:
        return np.clip(radius - radii + 0.5, 0, 1)

    if optics == "near field":
        speckle = np.exp(ripples + 1j * rng.uniform(0.2, 0.8) * _field(rng, shape, 12, 4))
        return speckle * np.exp(-((radii / size / rng.uniform(0.3, 0.45)) ** 4)), 0.6 * size
    if optics == "microscope":
        bend = rng.uniform(-3, 3) * (2 * radii / width) ** 2
        return disc(width / 2) * np.exp(ripples + 1j * bend), width
    if optics == "pinhole":
        spectrum = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(disc(width / 2) * np.exp(ripples))))
        defocus = rng.uniform(0, 0.05) * width**2
    else:
        radius = size * rng.uniform(0.12, 0.33)
        stop = disc(radius * rng.uniform(0.2, 0.45)) if optics == "zone plate" else 0
        spectrum = (disc(radius) - stop) * np.exp(ripples)
        defocus = rng.choice([-1, 1]) * width * size / (2 * radius)
    if optics == "electron lens":
        defocus *= rng.uniform(0.1, 0.9)
        width = 0.4 * width + abs(defocus) * radius / size
        y, x = _coordinates(shape) / radius
        terms = np.stack([x * y, x**2 - y**2, x * (x**2 + y**2), y * (x**2 + y**2)])
        spectrum = disc(radius) * np.exp(1j * np.tensordot(rng.normal(0, 1.2, 4), terms, 1))
    spectrum = spectrum * np.exp(-1j * np.pi * defocus * (radii / size) ** 2)
    return np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(spectrum))), width


def _with_modes(rng: np.random.Generator, beam: np.ndarray, count: int) -> np.ndarray:
    """The modes of a source that has a size."""
    rows, columns = _coordinates(beam.shape)
    shapes = [rows**0, rows, columns, rows * columns, rows**2, columns**2]
    if count > len(shapes):
        raise ValueError(f"modes is {count}; at most {len(shapes)} are simulated.")
    basis = np.linalg.qr(np.stack([(beam * shape).ravel() for shape in shapes[:count]], 1))[0].T
    shares = rng.uniform(0.08, 0.3) ** np.sqrt(np.arange(count))
    return (basis * np.sqrt(shares)[:, None]).reshape(-1, *beam.shape) * np.linalg.norm(beam)


def _raster(side: int) -> np.ndarray:
    return _coordinates((side, side)).reshape(2, -1).T


def _path(rng: np.random.Generator, count: int) -> np.ndarray:
    """A spiral or a shaken raster, with about one point in a unit square."""
    if rng.random() < 0.5:
        turns = np.arange(count) * np.pi * (3 - 5**0.5)
        radii = np.sqrt((np.arange(count) + 0.5) / np.pi)
        return radii[:, None] * np.stack([np.cos(turns), np.sin(turns)], 1)
    grid = _raster(int(np.ceil(count**0.5)))[:count]
    return grid + rng.uniform(-0.25, 0.25, grid.shape)


def _wandering(
    rng: np.random.Generator, probe: np.ndarray, path: np.ndarray, descan: float, drift: float
) -> Iterator[np.ndarray]:
    """The probe of each frame. A tilt before the object stands for a descan behind it."""
    if not (descan or drift):
        yield from itertools.repeat(probe, len(path))
        return
    shape = probe.shape[1:]
    tilts = descan * (path - path.mean(0)) / np.ptp(path, axis=0).max() @ rng.normal(0, 0.7, (2, 2))
    light = np.sum(abs(probe) ** 2, 0)
    bends = np.stack([_field(rng, shape, shape[0] / 2, 5) for _ in range(2)])
    bends -= np.sum(bends * light, (1, 2), keepdims=True) / light.sum()
    bends /= np.sqrt(np.sum(bends**2 * light, (1, 2), keepdims=True) / light.sum())
    for tilt, time in zip(tilts, np.linspace(-0.5, 0.5, len(path)), strict=True):
        phase = drift * (time * bends[0] + 0.3 * np.cos(5 * time) * bends[1])
        yield probe * np.exp(
            1j * phase + 2j * np.pi * np.tensordot(tilt / shape, _coordinates(shape), 1)
        )


def _patterns(
    layers: np.ndarray, probes: Iterator[np.ndarray], path: np.ndarray, transfer: Any, gap: float
) -> np.ndarray:
    padded, frames = np.pad(layers, ((0, 0), *[(_RIM + 1,) * 2] * 2), "reflect"), []
    for position, waves in zip(path, probes, strict=True):
        size, (row, column) = waves.shape[-1], np.round(position).astype(int) + 1
        window = padded[:, row : row + size + 2 * _RIM, column : column + size + 2 * _RIM]
        ramps = np.exp(
            2j * np.pi * np.outer(position - np.round(position), np.fft.fftfreq(size + 2 * _RIM))
        )
        patches = np.fft.ifft2(np.fft.fft2(window) * np.outer(*ramps))[:, _RIM:-_RIM, _RIM:-_RIM]
        propagator = np.exp(-1j * np.pi * gap * np.add.outer(*[np.fft.fftfreq(size) ** 2] * 2))
        for patch in patches[:-1]:
            waves = np.fft.ifft2(np.fft.fft2(waves * patch) * propagator)
        waves = np.fft.fft2(waves * patches[-1], norm="ortho")
        if transfer is not None:
            waves = np.fft.ifft2(waves * transfer, norm="ortho")
        frames.append(np.sum(abs(waves) ** 2, 0))
    return np.array(frames)


def _images(object_: np.ndarray, pupil: np.ndarray, path: np.ndarray) -> np.ndarray:
    spectrum = np.fft.fftshift(np.fft.fft2(object_, norm="forward"))
    images = np.empty((len(path), *pupil.shape[1:]))
    for number, direction in enumerate(path):
        whole = np.round(direction).astype(int)
        patch = centred_in(np.roll(spectrum, -whole, (0, 1)), pupil.shape[1:])
        moved = scipy.ndimage.shift(pupil, (0, *(direction - whole)), order=1)
        images[number] = np.sum(abs(np.fft.ifft2(moved * patch, norm="forward")) ** 2, 0)
    return images

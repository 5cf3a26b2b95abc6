"""First probes, more modes, and what a probe says of the optics.

Defocus and diameter are in pixels here: the defocus is `wavelength * z / pixel^2`, and a Fourier
scan's is its reciprocal, since there the pupil is what is curved. Pixels that are not square count
as their geometric mean.
"""

import numpy as np

from jaxphase.ptycho._scan import Scan
from jaxphase.ptycho._source import (
    FrameSource,
    aperture_distance,
    circular_centre,
    frequencies_from,
    squared_frequencies,
)

# The power that each new mode starts with, as a share of the first.
_NEW_MODE = 0.02


def aspect(scan: Scan) -> np.ndarray:
    """The sides of a pixel over their geometric mean."""
    return scan.unit / np.sqrt(scan.unit.prod())


def beam_frequencies(mean: np.ndarray) -> np.ndarray:
    """The frequencies of a far field's pixels, from the middle of its beam, on a first axis."""
    return frequencies_from(mean.shape, circular_centre(mean))


def propagated(source: FrameSource, probe: np.ndarray, distance: float) -> np.ndarray:
    """The probe this far along the beam."""
    squares = squared_frequencies(source.scan.frame_shape, source.scan.unit, source.centre)
    return np.fft.ifft2(np.fft.fft2(probe) * np.exp(-1j * np.pi * distance * squares))


def _places(scan: Scan) -> np.ndarray:
    axes = [
        (np.arange(n) - n // 2) * side
        for n, side in zip(scan.frame_shape, aspect(scan), strict=True)
    ]
    return np.stack(np.meshgrid(*axes, indexing="ij"))


def at_level(source: FrameSource, probe: np.ndarray) -> np.ndarray:
    """The probe, with modes first, as bright as the frames; or a pupil that passes all light."""
    light = np.sum(abs(probe.reshape(-1, *probe.shape[-2:])) ** 2, 0)
    level = light[aperture_distance(source.scan) < 0] if source.scan.kind == "fourier" else light
    return probe.reshape(-1, *light.shape) / np.sqrt(level.mean() or light.mean())


def lens_probe(source: FrameSource, defocus: float) -> np.ndarray:
    """The beam whose far field is the mean frame, this far after its focus."""
    frequencies = beam_frequencies(source.mean) / aspect(source.scan)[:, None, None]
    bright = np.sum(source.mean**2) / np.sum(source.mean)
    # The faint light around the beam was scattered by the object.
    amplitude = np.sqrt(source.mean) * source.mean / (source.mean + 0.02 * bright)
    spectrum = amplitude * np.exp(-1j * np.pi * defocus * np.sum(frequencies**2, 0))
    return at_level(source, np.fft.fftshift(np.fft.ifft2(spectrum)))


def pinhole_probe(source: FrameSource, diameter: float) -> np.ndarray:
    """A disc with a soft edge, aimed at the middle of the mean frame."""
    places = _places(source.scan)
    tilt = np.tensordot(circular_centre(source.mean**2) / aspect(source.scan), places, 1)
    disc = np.clip((diameter / 2 - np.hypot(*places)) / (1 + 0.08 * diameter) + 0.5, 0, 1)
    return at_level(source, disc * np.exp(2j * np.pi * tilt))


def near_probe(source: FrameSource) -> np.ndarray:
    """The mean frame with a flat phase, carried back to the sample."""
    assert source.scan.transfer is not None
    spectrum = np.fft.fft2(np.sqrt(source.mean)) * source.scan.transfer.conj()
    return at_level(source, np.fft.ifft2(spectrum))


def pupil_probe(source: FrameSource, curvature: float) -> np.ndarray:
    """The stated aperture, with the phase `pi * curvature * radius^2`."""
    disc = np.clip(0.5 - aperture_distance(source.scan), 0, 1)
    return at_level(
        source, disc * np.exp(1j * np.pi * curvature * np.sum(_places(source.scan) ** 2, 0))
    )


def likeliest_pinhole(source: FrameSource) -> float:
    """The diameter of the pinhole whose far field is most like the mean frame."""
    diameters = min(source.scan.frame_shape) * np.geomspace(0.08, 0.8, 30)
    fields = (abs(np.fft.fft2(pinhole_probe(source, diameter)[0])) for diameter in diameters)
    return float(diameters[np.argmax([np.sum(field * np.sqrt(source.mean)) for field in fields])])


def orthogonal(probe: np.ndarray) -> np.ndarray:
    """The same mixture as orthogonal modes, the strongest first."""
    flat = probe.reshape(len(probe), -1).astype(complex)
    vectors = np.linalg.eigh(flat @ flat.conj().T)[1][:, ::-1]
    vectors = vectors * np.exp(-1j * np.angle(np.diagonal(vectors)))
    return (vectors.conj().T @ flat).reshape(probe.shape).astype(probe.dtype)


def mode_shares(probe: np.ndarray) -> np.ndarray:
    """Each mode's share of the power."""
    powers = np.sum(abs(probe) ** 2, (1, 2), float)
    return powers / powers.sum()


def with_modes(probe: np.ndarray, count: int) -> np.ndarray:
    """The same power in this many modes. New ones are the first times a polynomial."""
    modes = orthogonal(probe)[:count]
    light = abs(modes[0]) ** 2
    axes = np.indices(light.shape)
    rows, columns = (axis - np.average(axis, weights=light) for axis in axes)
    degrees = [(total - i, i) for total in range(count) for i in range(total + 1)]
    for first, second in degrees[len(modes) : count]:
        new = modes[0] * rows**first * columns**second
        for mode in modes:
            new = new - mode * np.vdot(mode, new) / (np.vdot(mode, mode) + 1e-30)
        new *= np.sqrt(_NEW_MODE * light.sum() / (np.sum(abs(new) ** 2) + 1e-30))
        modes = np.concatenate([modes, new[None]])
    return (modes * np.linalg.norm(probe) / np.linalg.norm(modes)).astype(probe.dtype)


def _curvature(field: np.ndarray, sides: np.ndarray) -> float:
    """`c` in the phase `pi c r^2` that best matches the slopes of the field's phase."""
    covariance = variance = 0.0
    for axis, side in enumerate(sides):
        along = np.moveaxis(field, axis, 0)
        products = along[1:] * along[:-1].conj()
        weights = abs(products) ** 2 + 1e-30
        slopes = np.angle(products * np.sum(products * abs(products)).conj()) / (2 * np.pi * side)
        places = np.broadcast_to(side * np.arange(len(products))[:, None], weights.shape)
        places = places - np.average(places, weights=weights)
        covariance += np.sum(weights * places * slopes)
        variance += np.sum(weights * places**2)
    return float(covariance / (variance + 1e-30))


def measured_defocus(scan: Scan, probe: np.ndarray) -> float:
    """That of the first mode."""
    if scan.kind == "fourier":
        return _curvature(probe[0], aspect(scan))
    spectrum = np.fft.fft2(np.fft.ifftshift(probe[0]))
    shift = np.round((0.5 - circular_centre(abs(spectrum) ** 2)) * spectrum.shape).astype(int)
    centred = np.roll(spectrum, shift, (0, 1))
    return -_curvature(centred, 1 / (aspect(scan) * spectrum.shape))


def measured_diameter(scan: Scan, probe: np.ndarray) -> float:
    """That of the circle which holds nine tenths of the light."""
    light, places = np.sum(abs(probe) ** 2, 0).ravel(), _places(scan).reshape(2, -1)
    radii = np.hypot(*(places - np.average(places, 1, light)[:, None]))
    order = np.argsort(radii)
    return 2 * float(np.interp(0.9 * light.sum(), np.cumsum(light[order]), radii[order]))

"""From coarse to fine. The middle of a far field, with most of its light, is a scan of its own."""

import dataclasses

import numpy as np

from jaxphase.ptycho._canvas import centred_in
from jaxphase.ptycho._frames import prepared
from jaxphase.ptycho._result import ScanResult
from jaxphase.ptycho._scan import Scan
from jaxphase.ptycho._source import FrameSource

# The middle must hold this share of the light, and be this wide.
_LIGHT, _WIDTH = 0.94, 48


def _resampled(images: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Images with the same far field, within a frame of another size."""
    spectra = np.fft.fftshift(np.fft.fft2(images, norm="ortho"), (-2, -1))
    spectra = np.array([centred_in(spectrum, shape) for spectrum in spectra])
    return np.fft.ifft2(np.fft.ifftshift(spectra, (-2, -1)), norm="ortho")


def coarse_scan(source: FrameSource) -> Scan | None:
    """The middle half of each side, if that will do."""
    scan, shape = source.scan, np.array(source.scan.frame_shape)
    if scan.kind != "far" or (shape % 2).any() or shape.min() < 2 * _WIDTH:
        return None
    half = tuple((shape // 2).tolist())
    if centred_in(np.fft.fftshift(source.mean), half).sum() < _LIGHT * source.mean.sum():
        return None
    frames, missing, detector = prepared(
        source.recording, half, 1, shape // 2 * scan.centered, scan.centered
    )
    return dataclasses.replace(
        scan,
        intensity=frames,
        unit=2 * scan.unit,
        pixel=None if scan.pixel is None else 2 * scan.pixel,
        probe=None if scan.probe is None else _resampled(scan.probe, half),
        centered=True,
        missing=missing,
        detector=detector,
    )


def refined(coarse: ScanResult, scan: Scan) -> ScanResult:
    """Enough of a result for the whole frames, to go on from."""
    shape = scan.frame_shape
    # A mirror image on each side spares the edges from ringing.
    rows, columns = coarse.object.shape
    mirrored = np.pad(coarse.slices, ((0, 0), (0, rows), (0, columns)), "symmetric")
    slices = 2 * _resampled(mirrored, (4 * rows, 4 * columns))[:, : 2 * rows, : 2 * columns]
    background = np.pad(
        coarse.background, [(n // 2 - n // 4, n - n // 2 - (n // 2 - n // 4)) for n in shape]
    )
    return coarse.replace(
        object=slices.prod(0),
        slices=slices,
        probe=_resampled(coarse.probe, shape),
        drift=None if coarse.drift is None else _resampled(coarse.drift, shape),
        background=background if scan.centered else np.fft.ifftshift(background),
        unit=scan.unit,
    )

"""What frames cannot show, and the convention that fixes it.

A factor and a phase ramp can pass between the object and the probe, and both can shift together.
"""

import numpy as np

from jaxphase._util.alignment import best_shift
from jaxphase.ptycho._model import ScanState
from jaxphase.ptycho._probes import circular_centre, orthogonal
from jaxphase.ptycho._run import at_rest
from jaxphase.ptycho._scan import Scan
from jaxphase.ptycho._source import aperture_distance


def _ramp(slopes: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """`exp(i slopes . x)`, about the middle pixel."""
    factors = (
        np.exp(1j * slope * (np.arange(n) - n // 2)) for slope, n in zip(slopes, shape, strict=True)
    )
    return np.outer(*factors).astype(np.complex64)


def _dominant_slopes(field: np.ndarray) -> np.ndarray:
    """The phase ramp that is most like the field."""
    centred = np.fft.ifftshift(field)
    shift = best_shift(np, centred[None], refinements=3)[0][0]
    return -2 * np.pi * ((shift / field.shape + 0.5) % 1 - 0.5)


def _mean_slopes(field: np.ndarray) -> np.ndarray:
    return np.angle([np.vdot(field[:-1], field[1:]), np.vdot(field[:, :-1], field[:, 1:])])


def light_centre(probe: np.ndarray) -> np.ndarray:
    """The pixel at the middle of a probe's light."""
    return circular_centre(np.sum(abs(probe) ** 2, 0)) * probe.shape[1:]


def gauged(scan: Scan, state: ScanState, centre: np.ndarray) -> ScanState:
    """The same frames from unknowns in the convention. A far field's probe is kept at `centre`."""
    object_, probe = np.asarray(state.object), orthogonal(np.asarray(state.probe))
    coverage, probe_coverage = np.asarray(state.object_coverage), np.asarray(state.probe_coverage)
    if not coverage.any() or not probe.any():
        return state
    if scan.kind == "far":
        sides = np.array(probe.shape[1:])
        shift = np.round((centre - light_centre(probe) + sides / 2) % sides - sides / 2).astype(int)
        arrays = object_, probe, coverage, probe_coverage
        object_, probe, coverage, probe_coverage = (np.roll(a, shift, (-2, -1)) for a in arrays)
    slopes = (
        -_mean_slopes(probe[0]) if scan.kind == "fourier" else _dominant_slopes(coverage * object_)
    )
    object_, probe = (
        object_ * _ramp(-slopes, object_.shape),
        probe * _ramp(slopes, probe.shape[1:])[None],
    )
    if scan.kind == "fourier":
        size = np.mean(np.sum(abs(probe) ** 2, 0)[aperture_distance(scan) < 0]) ** -0.5
        phase = np.angle(object_[tuple(np.array(object_.shape) // 2)])
    else:
        size = np.sqrt(np.average(abs(object_) ** 2, weights=coverage))
        phase = np.angle(np.sum(coverage * object_))
    factor = np.complex64(size * np.exp(1j * phase))
    changed = state._replace(
        object=object_ / factor,
        probe=probe * factor,
        object_coverage=coverage * abs(factor) ** 2,
        probe_coverage=probe_coverage / abs(factor) ** 2,
    )
    return at_rest(changed)

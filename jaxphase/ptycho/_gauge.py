"""What frames cannot show, and the convention that fixes it.

A factor and a phase ramp can pass between the object and the probe, and both can shift together.
A bowl of phase can pass between the object and a descan. And a far field has a twin.
"""

import functools
from collections.abc import Callable

import numpy as np
import scipy.ndimage
from jax.typing import ArrayLike

from jaxphase._util.alignment import best_shift
from jaxphase.ptycho._canvas import Canvas
from jaxphase.ptycho._scan import Scan
from jaxphase.ptycho._source import aperture_distance, circular_centre
from jaxphase.ptycho._state import ScanState, at_rest, projected
from jaxphase.ptycho._wander import monomials

# Wavelengths in metres.
_LONGEST_OF_ELECTRONS, _LONGEST_OF_XRAYS = 1e-11, 1e-8
# Atoms are peaks of phase, and for X-rays, matter that absorbs has less phase.
_CLEAR_SKEW, _CLEAR_CORRELATION = 0.2, 0.5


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


def _without_bowl(state: ScanState) -> ScanState:
    """The same frames, with the thin object's quadratic phase as a part of the descan."""
    object_, light = np.asarray(state.object), np.asarray(state.object_coverage)
    light = np.minimum(light, np.average(light, weights=light)) ** 2
    places, shape = np.indices(light.shape).astype(np.float32), np.array(state.probe.shape[1:])
    middle = np.sum(places * light, (1, 2)) / light.sum()
    places -= middle[:, None, None]
    field, terms = object_ * light, np.stack([np.ones_like(light), *places], -1)
    ratios = np.stack(
        [np.roll(field, -1, axis) * np.roll(field, 1, axis).conj() for axis in (0, 1)]
    )
    weighted = terms * abs(ratios[0])[..., None]
    sums = (
        np.einsum("rca,rcb->ab", weighted, terms),
        np.einsum("rca,brc->ab", weighted, np.angle(ratios) / 2),
    )
    bend = np.linalg.lstsq(*sums, rcond=1e-9)[0][1:]
    bend = (bend + bend.T) / 2

    def bowl(at: np.ndarray) -> np.ndarray:
        return np.exp(0.5j * np.einsum("arc,ab,brc->rc", at, bend, at)).astype(np.complex64)

    # The slopes leave no wrap, but are ruled by the rim. The phase itself then says the rest.
    flat = object_ / bowl(places)
    flat = flat * _ramp(-_dominant_slopes(light * flat), flat.shape)
    terms = monomials(places.reshape(2, -1).T / max(light.shape), 2) * np.sqrt(light).reshape(-1, 1)
    phase = np.angle(flat * np.sum(light * flat).conj()) * np.sqrt(light)
    across, mixed, down = (
        np.linalg.lstsq(terms, phase.ravel(), rcond=1e-6)[0][3:] / max(light.shape) ** 2
    )
    bend = bend + np.array([[2 * down, mixed], [mixed, 2 * across]])
    within = bowl(np.indices(tuple(shape)) - shape[:, None, None] // 2)
    descan = (np.asarray(state.positions) + shape // 2 - middle) @ bend * shape / (2 * np.pi)
    state = _with_beam(state, lambda beam: beam * within)
    return state._replace(
        object=object_ / bowl(places), descan=(state.descan + descan).astype(np.float32)
    )


def _with_beam(state: ScanState, change: Callable[[np.ndarray], np.ndarray]) -> ScanState:
    drift = None if state.drift is None else change(np.asarray(state.drift))
    return state._replace(probe=change(np.asarray(state.probe)), drift=drift)


def gauged(scan: Scan, state: ScanState, centre: np.ndarray) -> ScanState:
    """The same frames from unknowns in the convention. A far field's probe is kept at `centre`."""
    if not np.any(state.object_coverage) or not np.any(state.probe):
        return state
    if state.gap is None and state.descan is not None:
        state = _without_bowl(state)
    object_, coverage, probe_coverage = map(
        np.asarray, (state.object, state.object_coverage, state.probe_coverage)
    )
    sides = np.array(state.probe.shape[1:])
    if scan.kind == "far":
        moves = centre - light_centre(np.asarray(state.probe))
        roll = functools.partial(
            np.roll,
            shift=np.round((moves + sides / 2) % sides - sides / 2).astype(int),
            axis=(-2, -1),
        )
        object_, coverage, probe_coverage = map(roll, (object_, coverage, probe_coverage))
        state = _with_beam(state, roll)
    whole = projected(object_)
    is_fourier = scan.kind == "fourier"
    slopes = (
        -_mean_slopes(np.asarray(state.probe)[0])
        if is_fourier
        else _dominant_slopes(coverage * whole)
    )
    whole = whole * (ramp := _ramp(-slopes, whole.shape))
    if is_fourier:
        size = np.mean(np.sum(abs(state.probe) ** 2, 0)[aperture_distance(scan) < 0]) ** -0.5
        phase = np.angle(whole[tuple(np.array(whole.shape) // 2)])
    else:
        size = np.sqrt(np.average(abs(whole) ** 2, weights=coverage))
        phase = np.angle(np.sum(coverage * whole))
    factor = np.complex64(size * np.exp(1j * phase))
    changed = _with_beam(state, lambda beam: beam * _ramp(slopes, tuple(sides)) * factor)._replace(
        object=whole / factor if object_.ndim == 2 else _levelled(object_, ramp, factor, coverage),
        object_coverage=coverage * abs(factor) ** 2,
        probe_coverage=probe_coverage / abs(factor) ** 2,
    )
    return at_rest(changed)


def _levelled(
    slices: np.ndarray, ramp: np.ndarray, factor: ArrayLike, light: np.ndarray
) -> np.ndarray:
    """The first slice takes the ramp. All but it get a mean phase of 0 and an rms modulus of 1."""
    sizes = np.sqrt(np.sum(abs(slices[1:]) ** 2 * light, (1, 2)) / light.sum())
    means = sizes * np.exp(1j * np.angle(np.sum(slices[1:] * light, (1, 2))))
    first = slices[:1] * ramp * means.prod() / factor
    return np.concatenate([first, slices[1:] / means[:, None, None]]).astype(np.complex64)


def twin(canvas: Canvas, state: ScanState) -> tuple[Canvas, ScanState]:
    """A far field's conjugate, turned by half a turn about the middle of the scan."""

    def turned(values: ArrayLike) -> np.ndarray:
        return np.asarray(values)[..., ::-1, ::-1].conj()

    room = np.subtract(canvas.shape, state.probe.shape[1:])
    origin = canvas.origin + np.rint(2 * np.mean(state.positions, 0)) - room
    view = tuple(
        (n - last, n - first) for n, (first, last) in zip(canvas.shape, canvas.view, strict=True)
    )
    state = _with_beam(state, turned)._replace(
        object=turned(state.object),
        object_coverage=turned(state.object_coverage),
        probe_coverage=turned(state.probe_coverage),
        positions=(room - state.positions).astype(np.float32),
        gap=None if state.gap is None else -state.gap,
    )
    return Canvas(canvas.shape, origin, view), at_rest(state)


def sign_of_phase(scan: Scan, state: ScanState) -> tuple[str, int] | None:
    """What settles the sign of a far field's phase, and whether this object has it (1) or not."""
    is_electron = scan.voltage is not None or (scan.wavelength or 1) < _LONGEST_OF_ELECTRONS
    object_, light = projected(np.asarray(state.object)), np.asarray(state.object_coverage)
    is_lit = light > 0.5 * np.average(light, weights=light + 1e-30)
    # Against their surroundings, so that neither a wrap nor coarse errors count.
    detail, ground = (scipy.ndimage.gaussian_filter(object_, width) for width in (1.0, 6.0))
    contrast = np.log((detail / ground)[is_lit] + 1e-6) if is_lit.sum() > 1 else np.zeros(2)
    absorption, phase = (
        (it - it.mean()) / (it.std() or 1) for it in (contrast.real, contrast.imag)
    )
    if is_electron and abs(skew := np.mean(phase**3)) > _CLEAR_SKEW:
        return "atoms", int(np.sign(skew))
    is_xray = not is_electron and (scan.wavelength or 1) < _LONGEST_OF_XRAYS
    if is_xray and abs(correlation := np.mean(absorption * phase)) > _CLEAR_CORRELATION:
        return "absorption", int(np.sign(correlation))
    return None

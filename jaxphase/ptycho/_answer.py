"""Between the solver's state and a result, which is in the user's units and layout."""

from typing import Any

import numpy as np

from jaxphase.ptycho import _probes
from jaxphase.ptycho._canvas import Canvas, canvas_for, fitted_stage, stage_of
from jaxphase.ptycho._result import Calibration, ScanResult
from jaxphase.ptycho._scan import Scan
from jaxphase.ptycho._source import FrameSource, given_layout, solver_layout
from jaxphase.ptycho._state import ScanState, fresh_state, projected

# A position that has moved by less, in pixels, was only rounded.
_UNMOVED = 1e-3


def unit_of_depth(scan: Scan) -> float:
    """The user's defocus or thickness that is 1 for the solver."""
    return float(scan.unit.prod()) / (scan.wavelength or 1)


def state_of(source: FrameSource, start: ScanResult) -> tuple[Canvas, ScanState]:
    """The state from which a run goes on."""
    scan, size = source.scan, np.sqrt(source.scale)
    canvas = canvas_for(scan, start.positions)
    is_fourier = scan.kind == "fourier"
    scanned = start.scanned() / (size if is_fourier else 1)
    object_ = np.full(scanned.shape[:-2] + canvas.shape, not is_fourier, np.complex64)
    first = np.round(start.origin / scan.unit - canvas.origin).astype(int)
    low, high = np.maximum(first, 0), np.minimum(first + scanned.shape[-2:], canvas.shape)
    (rows, columns), (top, left), (bottom, right) = map(slice, low, high), low - first, high - first
    object_[..., rows, columns] = scanned[..., top:bottom, left:right]
    return canvas, fresh_state(
        object_,
        start.probe / (1 if is_fourier else size),
        canvas.corners(start.positions, scan.unit),
        start.gains,
        solver_layout(start.background, scan.kind, scan.centered) / source.scale,
        descan=start.descan,
        drift=None if start.drift is None else start.drift / size,
        gap=start.thickness and start.thickness / unit_of_depth(scan) / (len(scanned) - 1),
    )


def image_of(
    source: FrameSource, canvas: Canvas, state: ScanState
) -> tuple[np.ndarray, np.ndarray]:
    """The object as the user gets it, and its illumination."""
    object_, light = canvas.answer(projected(state.object)), canvas.answer(state.object_coverage)
    if source.scan.kind != "fourier":
        return object_, light / (light.max() or 1)
    image = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(object_), norm="forward"))
    return image * (source.scale / source.mean.size) ** 0.5, np.ones_like(light)


def fields_of(source: FrameSource, canvas: Canvas, state: ScanState) -> dict[str, Any]:
    """The fields of the result that come from the state, in the user's units and layout."""
    scan = source.scan
    object_, illumination = image_of(source, canvas, state)
    modes = state.probe[_probes.mode_shares(state.probe) > 1e-8]
    return {
        "object": object_,
        "probe": modes if scan.kind == "fourier" else modes * source.scale**0.5,
        "positions": (state.positions + canvas.origin) * scan.unit,
        "gains": state.gains,
        "background": given_layout(state.background, scan.kind, scan.centered) * source.scale,
        "illumination": illumination,
        "origin": (canvas.origin + [first for first, _ in canvas.view]) * scan.unit,
        "unit": scan.unit,
        "pixel": scan.pixel,
        "kind": scan.kind,
        "detector": source.detector,
        "slices": canvas.answer(state.object) if state.gap is not None else object_[None],
        "thickness": state.gap and float(state.gap) * (len(state.object) - 1) * unit_of_depth(scan),
        "descan": state.descan,
        "drift": None if state.drift is None else state.drift * source.scale**0.5,
        "axis": source.centre,
        "wavelength": scan.wavelength,
        "distance": scan.distance,
        "centered": scan.centered,
        "transfer": None if scan.transfer is None else scan.transfer.astype(np.complex64),
    }


def calibration_of(
    source: FrameSource,
    rows: np.ndarray,
    canvas: Canvas,
    state: ScanState,
    matrix: np.ndarray,
    optics: str,
    sign: str,
) -> Calibration:
    """The instrument, by the frames that the solver saw."""
    scan = source.scan
    stage = stage_of(scan, matrix)
    moved = (state.positions[rows] + canvas.origin) * scan.unit
    if abs((moved - stage(scan.positions[rows])) / scan.unit).max() > _UNMOVED:
        stage = fitted_stage(scan.positions[rows], moved, matrix)
    determinant = np.linalg.det(stage.matrix)
    (a, b), (c, d) = stage.matrix * [1, np.sign(determinant)]
    defocus = diameter = None
    side = float(np.sqrt(scan.unit.prod()))
    if scan.kind == "far":
        diameter = side * _probes.measured_diameter(scan, state.probe)
        if optics != "pinhole":
            defocus = _probes.measured_defocus(scan, state.probe) * unit_of_depth(scan)
    elif scan.kind == "fourier":
        defocus = -_probes.measured_defocus(scan, state.probe) / unit_of_depth(scan)
    angle, scale = float(np.degrees(np.arctan2(c - b, a + d))), float(np.sqrt(abs(determinant)))
    found = (
        stage.matrix,
        stage.offset - stage.matrix @ source.axis,
        angle + 0.0,
        bool(determinant < 0),
    )
    return Calibration(*found, scale, optics, defocus, diameter, sign)

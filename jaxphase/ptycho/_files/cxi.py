"""A scan in the Coherent X-ray Imaging format."""

from typing import Any

import numpy as np

from jaxphase._detector.detector import Detector
from jaxphase.files._cxi import describe, main_datasets
from jaxphase.files._request import Request
from jaxphase.ptycho._files.stacks import Fields, in_metres, numbers, stack_in, stated, unit_of
from jaxphase.ptycho._geometry import HC, JOULES

_ELECTRONVOLTS = {"j": 1 / JOULES, "ev": 1.0, "kev": 1e3}
# The sine of the largest tilt of the sample or the detector, which then stretches lengths by 1%.
_MOST_TILT = 0.14


def from_cxi(file: Any, request: Request) -> Fields:
    names = [request.dataset.lstrip("/")] if request.dataset else main_datasets(file)
    if len(names) > 1:
        raise request.error(f"holds several scans: {', '.join(names)}; pick one as the dataset.")
    entry = file[names[0].partition("/")[0]]
    detector, source = entry.get("instrument_1/detector_1"), entry.get("instrument_1/source_1")
    fields, said = stack_in([file[names[0]]], request), describe(file, names[0], request)
    if said.quantity not in (None, "intensity"):
        raise request.error(
            f"its data are of type {said.quantity!r}, and not measured intensities."
        )
    missing = said.missing
    if missing is not None and not any(missing.strides[:-2]):
        missing = missing[(0,) * (missing.ndim - 2)]

    # By default rows run down and columns toward -x, as seen along the beam.
    sizes = [in_metres(detector, f"{axis}_pixel_size", request) for axis in "yx"]
    basis = in_metres(detector, "basis_vectors", request)
    pixel = None if None in sizes else sizes
    if basis is None:
        basis = np.array([[0.0, -1, 0], [-1, 0, 0]])
    else:
        basis = (basis.T if basis.shape == (3, 2) else basis).reshape(2, 3).astype(float)
        pixel = np.linalg.norm(basis, axis=1)
        if not pixel.all():
            raise request.error("one of its detector's basis_vectors is zero.")
        basis = basis / pixel[:, None]
    _require_upright(entry.get("sample_1/geometry_1"), basis, request)
    places = "data_1", "sample_1/geometry_1", "instrument_1/detector_1"
    found = (in_metres(entry, f"{place}/translation", request) for place in places)
    if (moves := next((it for it in found if np.size(it) > 3), None)) is not None:
        moves = moves.T if moves.shape[-1] != 3 and moves.shape[0] == 3 else moves
        # The sample moves, so the probe moves the other way across it.
        fields["positions"] = -moves.reshape(-1, moves.shape[-1]) @ basis[:, : moves.shape[-1]].T
    distance = in_metres(detector, "distance", request)
    if distance is None and (corner := in_metres(detector, "corner_position", request)) is not None:
        distance = abs(np.ravel(corner)[2])
    geometry = stated(pixel=pixel, distance=distance, wavelength=_wavelength(source, request))
    return (
        fields
        | geometry
        | stated(missing=missing, centered=said.centered, detector=_detector(detector))
    )


def _wavelength(source: Any, request: Request) -> Any:
    if (wavelength := in_metres(source, "wavelength", request)) is not None:
        return wavelength
    if (energy := numbers(source, "energy")) is None:
        return None
    # The format asks for joules, and many files that name no unit hold electronvolts.
    unit = unit_of(source["energy"]).lower() or ("j" if np.mean(energy) < 1e-6 else "ev")
    if unit not in _ELECTRONVOLTS:
        raise request.error(f"its energy has the unit {unit!r}; J, eV and keV are known.")
    return HC / (energy * _ELECTRONVOLTS[unit])


def _detector(group: Any) -> Detector | None:
    """The format calls the dark frame `data_dark`, and PyNX `dark`."""
    for dark in (numbers(group, name) for name in ("data_dark", "dark")):
        if np.any(dark):
            return Detector(np.nan_to_num(dark.mean(0) if np.ndim(dark) == 3 else dark))
    return None


def _require_upright(geometry: Any, basis: np.ndarray, request: Request) -> None:
    normals = {"detector": np.cross(*basis), "sample": numbers(geometry, "surface_normal")}
    if np.size(axes := numbers(geometry, "orientation")) == 6:
        normals["sample"] = np.cross(*np.reshape(axes, (2, 3)))
    for name, normal in normals.items():
        if np.size(normal) == 3 and np.any(normal):
            sine = np.hypot(*np.ravel(normal)[:2]) / np.linalg.norm(normal)
            if sine > _MOST_TILT:
                raise request.error(
                    f"its {name} is tilted by {np.degrees(np.arcsin(sine)):.0f} degrees to the "
                    "beam, which is not supported."
                )

"""A scan from a file, with what the file states and what the user adds."""

import dataclasses
import functools
import tokenize
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxphase._detector.detector import as_detector
from jaxphase._saving.outputs import PathLike
from jaxphase._util.messages import require
from jaxphase.files._cxi import main_datasets
from jaxphase.files._request import FileError, Request
from jaxphase.ptycho._files import electrons, stacks
from jaxphase.ptycho._files.cxi import from_cxi
from jaxphase.ptycho._files.ptylab import from_ptylab
from jaxphase.ptycho._files.ptypy import from_ptypy
from jaxphase.ptycho._files.stacks import Fields
from jaxphase.ptycho._files.tables import read_positions
from jaxphase.ptycho._frames import FrameFile, looks_centred, with_frames_first
from jaxphase.ptycho._scan import Scan, fourier_scan, scan

_SHARED = "wavelength", "pixel", "missing", "saturation", "detector", "crop", "binning", "center"
_OF_FOURIER = *_SHARED, "directions", "aperture", "upsampling"
_OF_SCAN = (
    *_SHARED,
    "positions",
    "probe",
    "centered",
    "energy",
    "distance",
    "near_field",
    "focus",
    "voltage",
    "angle",
    "sampling",
    "convergence",
)
# Ways to say one thing. The user's way replaces the file's.
_ALTERNATIVES = (
    [{"wavelength"}, {"energy"}, {"voltage"}],
    [{"distance", "pixel"}, {"angle"}, {"sampling"}, {"convergence"}],
)
# Wavelengths that differ by less than this share count as one.
_ONE_COLOUR = 0.01
_DAMAGE = OSError, KeyError, EOFError, RuntimeError, IndexError, TypeError, ValueError, SyntaxError
_ARCHIVE_DAMAGE = zipfile.BadZipFile, zlib.error, tokenize.TokenError


def read(
    path: PathLike,
    *,
    positions: PathLike | ArrayLike | None = None,
    step: ArrayLike | None = None,
    dataset: str | None = None,
    decimal: str | None = None,
    **options: Any,
) -> Scan:
    """A scan from a file, with the geometry that the file states.

    Args:
        path: a CXI, PtyLab, .ptyd, EMD or .npz file; that of a 4D-STEM detector; or anything that
            `jaxphase.files.read` reads as a stack of frames,
            such as a folder of images or a 4-D array.
        positions: an array or a table of positions, or of a Fourier scan's directions.
        step: the spacing of a 4-D array's raster, in the unit of positions: one number, or one for
            each axis.
        dataset: which array holds the frames, in a file that has several.
        decimal: "point" or "comma", where a table of positions leaves that open.
        options: any other argument of `scan` or `fourier_scan`, such as `focus`. These replace what
            the file says. If neither says whether a far field is `centered`, its light decides.
    """
    if unknown := set(options) - {*_OF_SCAN, *_OF_FOURIER, "pupil"}:
        raise TypeError(
            f"read has no option {sorted(unknown)[0]!r}; see ptycho.scan for the options."
        )
    request = Request(Path(path), dataset)
    fields = _fields(request)
    given = {name: value for name, value in options.items() if value is not None}
    fields = _joined(fields, given, request)
    frames, raster = fields.pop("intensity"), fields.pop("raster", None)
    step = fields.get("step") if step is None else step
    is_fourier = "aperture" in fields or "directions" in fields
    name = "directions" if is_fourier else "positions"
    if positions is not None:
        fields[name] = (
            read_positions(Path(positions), decimal)
            if isinstance(positions, str | Path)
            else positions
        )
    elif step is not None:
        fields[name] = _raster(request, raster or frames.shape[:-2], step)
    if name not in fields:
        remedy = "the step of its raster, or " * (len(raster or frames.shape[:-2]) == 2)
        raise request.error(f"states no {name}; give {remedy}a table of them as positions.")
    frames = with_frames_first(frames, np.size(fields[name]) // 2)
    if is_fourier:
        fields["pupil"] = given.get("pupil", given.get("probe", fields.get("pupil")))
    wanted = (*_OF_FOURIER, "pupil") if is_fourier else _OF_SCAN
    if stray := set(given) - {*wanted, "probe"}:
        raise request.error(f"{sorted(stray)[0]} has no meaning for this kind of scan.")
    arguments = {key: value for key, value in fields.items() if key in wanted}
    try:
        if not is_fourier:
            if arguments.get("centered") is None:
                arguments["centered"] = looks_centred(frames)
            return scan(frames, **arguments)
        if lacking := [key for key in ("wavelength", "aperture", "pixel") if key not in arguments]:
            raise ValueError(f"states no {' or '.join(lacking)}, which a Fourier scan needs.")
        return fourier_scan(frames, **arguments)
    except (TypeError, ValueError) as error:
        raise request.error(str(error)) from None


def _joined(fields: Fields, given: Fields, request: Request) -> Fields:
    """What the file says, where the user has not said it in some way."""
    for ways in _ALTERNATIVES:
        if said := [way for way in ways if way & set(given)]:
            others = set().union(*ways) - set().union(*said)
            fields = {name: value for name, value in fields.items() if name not in others}
    if "wavelength" in fields:
        fields.pop("energy", None)
    for name in {"wavelength", "energy"} & set(fields) - set(given):
        if np.ptp(fields[name]) > _ONE_COLOUR * np.mean(fields[name]):
            raise request.error(
                f"states several values of the {name}, and a scan has one. To take it for one "
                "colour all the same, give the wavelength."
            )
        fields[name] = float(np.mean(fields[name]))
    if "missing" in given and fields.get("missing") is not None:
        given = given | {"missing": np.logical_or(given["missing"], fields["missing"])}
    if "detector" in given and "detector" in fields:
        known = dataclasses.asdict(as_detector(given["detector"]))
        known = {name: value for name, value in known.items() if value is not None}
        given = given | {"detector": fields["detector"].replace(**known)}
    return fields | given


def _raster(request: Request, shape: tuple[int, ...], step: ArrayLike) -> np.ndarray:
    if len(shape) != 2 or np.size(step) not in (1, 2):
        raise request.error("a step, of one number or two, is for a 4-D array of frames.")
    return np.indices(shape).reshape(2, -1).T * np.ravel(step)


def _fields(request: Request) -> Fields:
    """The arguments of `scan` or `fourier_scan` that the file states."""
    head = b""
    if request.path.is_file():
        with request.path.open("rb") as file:
            head = file.read(8)
    archive = functools.partial(
        stacks.from_archive, stored={*_OF_SCAN, *_OF_FOURIER} - {"detector"}
    )
    readers: Any = {b"\x89HDF": _from_hdf5, b"PK\x03\x04": archive, b"\x93NUM": stacks.from_array}
    try:
        if head and request.path.suffix.lower() in electrons.READERS:
            return electrons.from_detector_file(request)
        if head[:4] in readers:
            return readers[head[:4]](request)
    except FileError:
        raise
    except (*_DAMAGE, *_ARCHIVE_DAMAGE, AttributeError) as error:
        raise request.error(f"is damaged, or is not laid out as a scan ({error}).") from None
    return stacks.from_stack(request)


def _from_hdf5(request: Request) -> Fields:
    file = require("h5py", "files").File(request.path, "r")
    fields: Fields = {}
    try:
        if "ptychogram" in file:
            fields = from_ptylab(file, request)
        elif "chunks" in file:
            fields = from_ptypy(file, request)
        elif main_datasets(file):
            fields = from_cxi(file, request)
        elif electrons.is_emd(file):
            fields = electrons.from_emd(file, request)
        elif request.dataset in file if request.dataset else False:
            fields = stacks.stack_in([file[request.dataset]], request)
        else:
            fields = stacks.from_stack(request)
        return fields
    finally:
        if not isinstance(fields.get("intensity"), FrameFile):
            file.close()

"""Scans from files: CXI, PtyLab, ptypy, NumPy archives, and any stack of frames with a table."""

import shutil
import tempfile
import threading
import tokenize
import weakref
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

import numpy as np
from jax.typing import ArrayLike

from jaxphase import files
from jaxphase._saving.atomic import PathLike
from jaxphase._util.messages import require
from jaxphase.files._cxi import describe, main_datasets
from jaxphase.files._datasets import read_parts, require_sources, text_of, unwritten
from jaxphase.files._request import FileError, Request, require_no_output
from jaxphase.ptycho._scan import HC, FrameFile, Scan, fourier_scan, scan
from jaxphase.ptycho._tables import read_positions

# Frames that take more than this stay on disk.
_LARGEST_IN_MEMORY = 2**29
_JOULES = 1.602176634e-19
_SHARED = "wavelength", "pixel", "missing", "saturation", "detector"
_OF_FOURIER = *_SHARED, "directions", "aperture", "upsampling"
_OF_SCAN = *_SHARED, "positions", "probe", "centered", "energy", "distance", "near_field", "focus"
_DAMAGE = OSError, KeyError, EOFError, RuntimeError, IndexError, TypeError, ValueError, SyntaxError
_ARCHIVE_DAMAGE = zipfile.BadZipFile, zlib.error, tokenize.TokenError

Fields = dict[str, Any]


def read(
    path: PathLike,
    *,
    positions: PathLike | ArrayLike | None = None,
    step: ArrayLike | None = None,
    dataset: str | None = None,
    **options: Any,
) -> Scan:
    """A scan from a file, with the geometry that the file states.

    Args:
        path: a CXI, PtyLab, .ptyd or .npz file; or anything that `jaxphase.files.read` reads as a
            stack of frames, such as a folder of images or a 4-D array.
        positions: an array or a table of positions, or of a Fourier scan's directions.
        step: the spacing of a 4-D array's raster, in the unit of positions: one number, or one for
            each axis.
        dataset: which array holds the frames, in a file that has several.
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
    if "energy" in given or "wavelength" in fields:
        fields.pop("wavelength" if "energy" in given else "energy", None)
    if "wavelength" in given:
        fields.pop("energy", None)
    if "missing" in given and fields.get("missing") is not None:
        given["missing"] = np.logical_or(given["missing"], fields["missing"])
    fields |= given
    frames, raster = fields.pop("intensity"), fields.pop("raster", None)
    is_fourier = "aperture" in fields or "directions" in fields
    name = "directions" if is_fourier else "positions"
    if positions is not None:
        fields[name] = (
            read_positions(Path(positions)) if isinstance(positions, str | Path) else positions
        )
    elif step is not None:
        fields[name] = _raster(request, raster or frames.shape[:-2], step)
    if name not in fields:
        remedy = "the step of its raster, or " * (len(raster or frames.shape[:-2]) == 2)
        raise request.error(f"states no {name}; give {remedy}a table of them as positions.")
    if is_fourier:
        fields["pupil"] = given.get("pupil", given.get("probe", fields.get("pupil")))
    wanted = (*_OF_FOURIER, "pupil") if is_fourier else _OF_SCAN
    if stray := set(given) - {*wanted, "probe"}:
        raise request.error(f"{sorted(stray)[0]} has no meaning for this kind of scan.")
    arguments = {key: value for key, value in fields.items() if key in wanted}
    try:
        if not is_fourier:
            if arguments.get("centered") is None:
                arguments["centered"] = _looks_centred(frames)
            return scan(frames, **arguments)
        if lacking := [key for key in ("wavelength", "aperture", "pixel") if key not in arguments]:
            raise ValueError(f"states no {' or '.join(lacking)}, which a Fourier scan needs.")
        return fourier_scan(frames, **arguments)
    except (TypeError, ValueError) as error:
        raise request.error(str(error)) from None


def _raster(request: Request, shape: tuple[int, ...], step: Any) -> np.ndarray:
    if len(shape) != 2 or np.size(step) not in (1, 2):
        raise request.error("a step, of one number or two, is for a 4-D array of frames.")
    return np.indices(shape).reshape(2, -1).T * np.ravel(step)


def _looks_centred(frames: Any) -> bool:
    if len(frames.shape) < 3 or frames.dtype.kind not in "iuf" or 0 in frames.shape:
        return False
    stack = frames if isinstance(frames, FrameFile) else frames.reshape(-1, *frames.shape[-2:])
    some = np.ma.filled(stack[np.arange(0, len(stack), max(1, len(stack) // 16))], 0)
    # Roots keep a few hot pixels from deciding.
    light = np.nan_to_num(some.astype(float), posinf=0).clip(0).sum(0) ** 0.25
    middle = tuple(slice(n // 4, n - n // 4) for n in light.shape)
    return bool(light[middle].sum() > np.fft.fftshift(light)[middle].sum())


def _fields(request: Request) -> Fields:
    """The arguments of `scan` or `fourier_scan` that the file states."""
    head = b""
    if request.path.is_file():
        with request.path.open("rb") as file:
            head = file.read(8)
    readers = {b"\x89HDF": _from_hdf5, b"PK\x03\x04": _from_archive, b"\x93NUM": _from_array}
    try:
        if head[:4] in readers:
            return readers[head[:4]](request)
    except FileError:
        raise
    except (*_DAMAGE, *_ARCHIVE_DAMAGE, AttributeError) as error:
        raise request.error(f"is damaged, or is not laid out as a scan ({error}).") from None
    return _from_stack(request)


def _from_stack(request: Request) -> Fields:
    return {"intensity": files.read(request.path, dataset=request.dataset)}


def _from_stream(request: Request, stream: IO[bytes]) -> Fields:
    """Frames that stay in a large .npy file, which is open for as long as they live."""
    lock = threading.Lock()
    weakref.finalize(lock, stream.close)
    is_first_version = np.lib.format.read_magic(stream) == (1, 0)
    formats = np.lib.format
    header = formats.read_array_header_1_0 if is_first_version else formats.read_array_header_2_0
    shape, is_transposed, dtype = header(stream)
    if is_transposed or len(shape) not in (3, 4) or dtype.hasobject:
        raise request.error(f"its array of shape {shape} is no stack of frames in C order.")
    first, size = stream.tell(), shape[-2] * shape[-1] * dtype.itemsize
    count = int(np.prod(shape[:-2]))
    if stream.seek(0, 2) < first + count * size:
        raise request.error("is cut short; copy it again.")

    def read_frame(number: int) -> np.ndarray:
        with lock:
            stream.seek(first + number * size)
            return np.frombuffer(stream.read(size), dtype).reshape(shape[-2:])

    return {"intensity": FrameFile((count, *shape[-2:]), dtype, read_frame), "raster": shape[:-2]}


def _from_array(request: Request) -> Fields:
    if request.path.stat().st_size <= _LARGEST_IN_MEMORY:
        return _from_stack(request)
    return _from_stream(request, request.path.open("rb"))


def _from_archive(request: Request) -> Fields:
    with request.path.open("rb") as file, np.load(file) as archive:
        name = request.dataset or "intensity"
        stored = {*_OF_SCAN, *_OF_FOURIER} - {"detector"}
        # A pupil in a file may lie any way up, so it is used only if the user passes it.
        fields = {key: archive[key][()] for key in stored if key in archive}
        if name not in archive:
            return fields | _from_stack(request)
        if archive.zip.getinfo(f"{name}.npy").file_size <= _LARGEST_IN_MEMORY:
            return fields | {"intensity": archive[name]}
        unpacked = tempfile.TemporaryFile()  # noqa: SIM115  It lives as long as the scan.
        with archive.zip.open(f"{name}.npy") as packed:
            shutil.copyfileobj(packed, unpacked)
    unpacked.seek(0)
    return fields | _from_stream(request, unpacked)


def _from_hdf5(request: Request) -> Fields:
    file = require("h5py", "files").File(request.path, "r")
    fields: Fields = {}
    try:
        if "ptychogram" in file:
            fields = _from_ptylab(file, request)
        elif "chunks" in file:
            fields = _from_ptypy(file, request)
        elif main_datasets(file):
            fields = _from_cxi(file, request)
        elif request.dataset in file if request.dataset else False:
            fields = _stack_in([file[request.dataset]], request)
        else:
            fields = _from_stack(request)
        return fields
    finally:
        if not isinstance(fields.get("intensity"), FrameFile):
            file.close()


def _stack_in(datasets: list[Any], request: Request) -> Fields:
    """The frames of some datasets, one after the other."""
    first = datasets[0]
    if first.ndim not in (3, 4) or any(part.shape[1:] != first.shape[1:] for part in datasets):
        raise request.error(
            f"its {first.name} has shape {first.shape}, which is no stack of frames."
        )
    fields = {"raster": first.shape[:-2]}
    if sum(part.nbytes for part in datasets) <= _LARGEST_IN_MEMORY:
        values, mask = read_parts(datasets, request)
        return fields | {"intensity": values if mask is None else np.ma.array(values, mask=mask)}
    for part in datasets:
        require_sources(part, request)
    gaps = [unwritten(part) for part in datasets]
    places = [
        (n, index) for n, part in enumerate(datasets) for index in np.ndindex(part.shape[:-2])
    ]
    has_gaps = any(gaps[n](index) is not None for n, index in places)
    dtype = np.result_type(first.dtype, np.float32) if has_gaps else first.dtype

    def read_frame(number: int) -> np.ndarray:
        part, index = places[number]
        frame, absent = datasets[part][index].astype(dtype, copy=False), gaps[part](index)
        return frame if absent is None else np.where(absent, np.nan, frame)

    return fields | {"intensity": FrameFile((len(places), *first.shape[-2:]), dtype, read_frame)}


def _numbers(group: Any, name: str) -> Any:
    """A numeric entry, as a number if it has one value; or None."""
    item: Any = None if group is None else group.get(name)
    if getattr(item, "dtype", np.dtype(object)).kind not in "biuf" or not 0 < item.size < 2**27:
        return None
    require_no_output(item.file.filename)
    values = np.asarray(item[()])
    return values.item() if values.size == 1 else values


def _stated(**fields: Any) -> Fields:
    return {name: value for name, value in fields.items() if value is not None}


def _from_cxi(file: Any, request: Request) -> Fields:
    names = [request.dataset.lstrip("/")] if request.dataset else main_datasets(file)
    if len(names) > 1:
        raise request.error(f"holds several scans: {', '.join(names)}; pick one as the dataset.")
    entry = file[names[0].partition("/")[0]]
    detector, source = entry.get("instrument_1/detector_1"), entry.get("instrument_1/source_1")
    fields, said = _stack_in([file[names[0]]], request), describe(file, names[0], request)
    if said.quantity not in (None, "intensity"):
        raise request.error(
            f"its data are of type {said.quantity!r}, and not measured intensities."
        )
    missing = said.missing
    if missing is not None and not any(missing.strides[:-2]):
        missing = missing[(0,) * (missing.ndim - 2)]

    # By default rows run down and columns toward -x, as seen along the beam.
    sizes = [_numbers(detector, f"{axis}_pixel_size") for axis in "yx"]
    basis = _numbers(detector, "basis_vectors")
    pixel = None if None in sizes else sizes
    if basis is None:
        basis = np.array([[0.0, -1, 0], [-1, 0, 0]])
    else:
        basis = (basis.T if basis.shape == (3, 2) else basis).reshape(2, 3).astype(float)
        pixel = np.linalg.norm(basis, axis=1)
        if not pixel.all():
            raise request.error("one of its detector's basis_vectors is zero.")
        basis = basis / pixel[:, None]
    places = ("data_1", "sample_1/geometry_1", "instrument_1/detector_1")
    moves = next(
        (m for p in places if (m := _numbers(entry, f"{p}/translation")) is not None), None
    )
    if moves is not None and moves.shape[-1] != 3 and moves.shape[0] == 3:
        moves = moves.T
    distance, energy = _numbers(detector, "distance"), _numbers(source, "energy")
    if distance is None and (corner := _numbers(detector, "corner_position")) is not None:
        distance = abs(np.ravel(corner)[2])
    wavelength = _numbers(source, "wavelength")
    if wavelength is None and energy is not None:
        # The format asks for joules, and many files hold electronvolts.
        energy = np.mean(energy)
        wavelength = HC / (energy / _JOULES if energy < 1e-6 else energy)
    if moves is not None and moves.size > 3:
        # The sample moves, so the probe moves the other way across it.
        fields["positions"] = -moves.reshape(-1, moves.shape[-1]) @ basis[:, : moves.shape[-1]].T
    geometry = _stated(pixel=pixel, distance=distance, wavelength=wavelength)
    return fields | geometry | _stated(missing=missing, centered=said.centered)


def _from_ptylab(file: Any, request: Request) -> Fields:
    fields, encoder = _stack_in([file["ptychogram"]], request), _numbers(file, "encoder")
    if (code := _numbers(file, "orientation") or 0) not in range(8):
        raise request.error(f"its orientation is {code}, and not one of 0 to 7.")

    def oriented(frames: np.ndarray) -> np.ndarray:
        frames = frames.swapaxes(-2, -1) if int(code) & 4 else frames
        return frames[..., :: -1 if int(code) & 2 else 1, :: -1 if int(code) & 1 else 1]

    if isinstance(stored := fields["intensity"], FrameFile):
        shape = len(stored), *oriented(stored.read_frame(0)).shape
        fields["intensity"] = FrameFile(
            shape, stored.dtype, lambda j: oriented(stored.read_frame(j))
        )
    else:
        fields["intensity"] = oriented(stored)
    if _numbers(file, "theta") is not None:
        raise request.error("is a scan in reflection (it has theta), which is not supported.")
    if encoder is not None and encoder.shape[0] == 2:
        encoder = encoder.T
    wavelength, pixel, height = (_numbers(file, name) for name in ("wavelength", "dxd", "zled"))
    if height is None:
        geometry = _stated(wavelength=wavelength, pixel=pixel, distance=_numbers(file, "zo"))
        return fields | geometry | _stated(positions=encoder)
    sines = -encoder / np.sqrt(np.sum(encoder**2, 1, keepdims=True) + height**2)
    pixel /= file["magnification"][()].item()
    return fields | _stated(
        directions=sines, wavelength=wavelength, pixel=pixel, aperture=_numbers(file, "NA")
    )


def _from_ptypy(file: Any, request: Request) -> Fields:
    chunks, meta = (
        [file["chunks"][name] for name in sorted(file["chunks"], key=int)],
        file.get("meta"),
    )
    fields = _stack_in([chunk["data"] for chunk in chunks], request)
    places = [_numbers(chunk, "positions") for chunk in chunks]
    if all(part is not None for part in places):
        fields["positions"] = np.concatenate(places)
    elif (planned := _numbers(file, "info/positions_scan")) is not None:
        fields["positions"] = planned[
            np.concatenate([chunk["indices"][()] for chunk in chunks]).astype(int)
        ]
    shared = (_numbers(file, f"{group}/weight2d") for group in ("meta", "info", "common"))
    weights = next((found for found in shared if found is not None), 1)
    if any(getattr(chunk.get("weights"), "size", 0) > 1 for chunk in chunks):
        masks = (_numbers(chunk, "weights") for chunk in chunks)
        fields["missing"] = np.concatenate(
            [
                np.broadcast_to((weights if np.ndim(mask) < 2 else mask) <= 0, chunk["data"].shape)
                for chunk, mask in zip(chunks, masks, strict=True)
            ]
        )
    elif np.ndim(weights) == 2:
        fields["missing"] = weights <= 0
    energy = _numbers(meta, "energy")
    return fields | _stated(
        energy=None if energy is None else 1000 * energy,
        distance=_numbers(meta, "distance"),
        pixel=_numbers(meta, "psize"),
        near_field=meta is not None and text_of(meta.get("propagation", "")) == "nearfield",
    )

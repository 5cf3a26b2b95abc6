"""TIFF, PNG and BMP."""

import struct
from typing import Any

import numpy as np

from jaxphase._util.messages import require
from jaxphase.files._request import Contents, Entry, Request


def read_tiff(request: Request) -> Contents:
    with require("tifffile", "files").TiffFile(request.path) as tiff:
        _require_whole(tiff, request)
        every = tiff.series
        if request.dataset is None and len({(page.shape, page.dtype) for page in every}) == 1:
            # Frames that were appended one by one each form a series.
            request.check_size(Entry((len(every), *every[0].shape), every[0].dtype.itemsize))
        else:
            entries = {
                str(i): Entry(page.shape, page.dtype.itemsize) for i, page in enumerate(every)
            }
            every = [every[int(request.choose(entries))]]
        frames = [_greys(series, tiff, request) for series in every]
    if len(frames) == 1:
        return Contents(frames[0])
    return Contents(np.concatenate(frames) if frames[0].ndim > 2 else np.stack(frames))


def _require_whole(tiff: Any, request: Request) -> None:
    """tifffile reads what it can of a cut file, and only logs the rest."""
    pages, handle = len(tiff.pages), tiff.filehandle
    handle.seek(tiff.pages.next_page_offset)
    cut = any(handle.read(tiff.tiff.offsetsize))
    if tiff.is_imagej and (promised := tiff.imagej_metadata.get("images", 1)) > pages:
        cut = tiff.series[0].size < promised * tiff.pages[0].size
    if cut:
        raise request.error(f"is truncated after {pages} page(s); copy or export it again.")


def _greys(series: Any, tiff: Any, request: Request) -> np.ndarray:
    page = series.keyframe
    if page.compression not in (1, 8, 32773, 32946):
        require("imagecodecs", "files")
    values = series.asarray()
    # Given three or four frames and no more, tifffile stores them as the planes of one picture.
    are_frames = tiff.is_shaped and series.axes == "SYX" and (values != values[:1]).any()
    if "S" in series.axes and not are_frames:
        samples = np.moveaxis(values, series.axes.index("S"), -1)
        is_colour = page.photometric.name not in ("MINISBLACK", "MINISWHITE")
        if is_colour or (series.axes.endswith("S") and samples.shape[-1] <= 4):
            return _one_channel(samples, request)
    if page.photometric.name != "PALETTE":
        return values
    palette = page.colormap.T
    shown = palette[np.unique(values)]
    if tiff.is_imagej and (shown != shown[:, :1]).any():
        return values  # ImageJ keeps the counts as indices, under any false colours.
    greys = _one_channel(palette[values], request)
    return (greys >> 8).astype(np.uint8) if values.itemsize == 1 and palette.max() > 255 else greys


def _one_channel(samples: np.ndarray, request: Request) -> np.ndarray:
    colours = samples[..., : 1 if samples.shape[-1] == 2 else 3]
    if (colours != colours[..., :1]).any():
        raise request.error(
            "is a colour image, not counts; save one grey channel, or, if its planes are "
            "frames, save them as grey pages (photometric='minisblack' in tifffile)."
        )
    return samples[..., 0]


def read_png(request: Request) -> Contents:
    with open(request.path, "rb") as file:
        width, height, bits, kind = struct.unpack(">IIBB", file.read(26)[16:])
    request.check_size(Entry((height, width, 1 if kind == 0 else 4), max(bits // 8, 1)))
    values = require("imagecodecs", "files").png_decode(request.path.read_bytes())
    return Contents(values if values.ndim == 2 else _one_channel(values, request))


def read_bmp(request: Request) -> Contents:
    with open(request.path, "rb") as file:
        width, height = struct.unpack("<ii", file.read(26)[18:])
    request.check_size(Entry((abs(height), abs(width), 4), 1))
    with require("PIL.Image", "files").open(request.path, formats=["BMP"]) as picture:
        return Contents(_one_channel(np.asarray(picture.convert("RGB")), request))


def read_jpeg(request: Request) -> Contents:
    raise request.error("is a JPEG, whose compression changes the counts; export TIFF or PNG.")

"""TIFF, PNG, BMP and JPEG, as a viewer shows them on black."""

import struct
from typing import Any

import numpy as np

from jaxphase._util.messages import require
from jaxphase.files._request import Contents, Entry, Request

# Compression lifts a black ground by up to this many grey levels.
_JPEG_NOISE = 16
_LUMINANCE = np.array([0.299, 0.587, 0.114])
# For each value of the Orientation tag: whether axes are swapped, and the steps along them after.
_ORIENTATIONS = {2: (0, 1, -1), 3: (0, -1, -1), 4: (0, -1, 1), 5: (1, 1, 1), 6: (1, 1, -1)}
_ORIENTATIONS |= {7: (1, -1, -1), 8: (1, -1, 1)}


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
        frames = [_as_shown(_greys(it, tiff, request), it.keyframe, tiff) for it in every]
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


def _as_shown(values: np.ndarray, page: Any, tiff: Any) -> np.ndarray:
    # For ImageJ that is only a lookup table, and tifffile says it of any array of booleans.
    is_stated = not (tiff.is_imagej or (tiff.is_shaped and values.dtype == bool))
    if page.photometric.name == "MINISWHITE" and is_stated and values.dtype.kind in "bu":
        values = ~values if values.dtype == bool else 2**page.bitspersample - 1 - values
    if (line := tiff.imagej_metadata or {}).get("cf") == 0:
        offset, slope = float(line.get("c0", 0)), float(line.get("c1", 1))
        is_signed = (offset, slope, values.dtype) == (-32768, 1, np.uint16)
        values = (values * slope + offset).astype(np.int16 if is_signed else float)
    swaps, down, across = _ORIENTATIONS.get(page.tags.valueof("Orientation"), (0, 1, 1))
    return (values.swapaxes(-2, -1) if swaps else values)[..., ::down, ::across]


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
            # Any further sample is opacity only if the file says that it is not yet applied.
            is_opacity = 2 in page.extrasamples
            return _one_channel(samples[..., : 4 if is_opacity else 1 + 2 * is_colour], request)
    if page.photometric.name != "PALETTE":
        return values
    palette = page.colormap.T
    shown = palette[np.unique(values)]
    if tiff.is_imagej and (shown != shown[:, :1]).any():
        return values  # ImageJ keeps the counts as indices, under any false colours.
    greys = _one_channel(palette[values], request)
    return (greys >> 8).astype(np.uint8) if values.itemsize == 1 and palette.max() > 255 else greys


def _one_channel(samples: np.ndarray, request: Request) -> np.ndarray:
    """The brightness of grey or RGB samples, which may be followed by their opacity."""
    colours, greys = samples[..., : 1 if samples.shape[-1] <= 2 else 3], samples[..., 0]
    if (colours != colours[..., :1]).any():
        if not request.takes_any_picture:
            raise request.error(
                "is a colour image, not counts; save one grey channel, or, if its planes are "
                "frames, save them as grey pages (photometric='minisblack' in tifffile)."
            )
        greys = colours @ _LUMINANCE
    opaque = np.iinfo(samples.dtype).max if samples.dtype.kind in "iu" else 1
    if samples.shape[-1] in (2, 4) and (samples[..., -1] != opaque).any():
        return np.round(greys * (samples[..., -1] / opaque), 0 if opaque > 1 else 9).astype(
            greys.dtype
        )
    return greys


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
    if not request.takes_any_picture:
        raise request.error("is a JPEG, whose compression changes the counts; export TIFF or PNG.")
    with require("PIL.JpegImagePlugin", "files").JpegImageFile(request.path) as picture:
        request.check_size(Entry((*picture.size, 4), 1))
        upright = require("PIL.ImageOps", "files").exif_transpose(picture)
        greys = np.asarray(upright.convert("L"))
    return Contents(np.where(greys > _JPEG_NOISE, greys, 0))

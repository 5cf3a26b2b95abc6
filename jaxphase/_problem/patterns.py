"""Prepare a detector's pattern: correct it, bin it, find its centre and crop it. Masks are kept."""

import math

import numpy as np
from numpy.typing import ArrayLike

from jaxphase._util.arrays import as_count, as_mask

_LANCZOS_LOBES, _LEAST_GAIN = 3, 0.1


def find_center(intensity: ArrayLike, missing: ArrayLike | None = None) -> tuple[float, ...]:
    """The point, to about a tenth of a pixel, about which a pattern is most nearly symmetric.

    It holds for real objects and weak phase objects, and searches the middle half of each axis.
    """
    values, measured = _measured_values(intensity, missing)
    values = np.where(measured, np.maximum(values, 0), 0)
    if not values.any():
        raise ValueError("intensity has no positive measured value, so it has no centre.")
    values = np.log1p(values / np.median(values[values > 0]))
    shape, axes = tuple(2 * n for n in values.shape), tuple(range(values.ndim))
    ones, linear, squares = (np.fft.rfftn(a, shape, axes) for a in (measured, values, values**2))
    # Entry s of a convolution pairs each pixel j with s - j: its mirror image about s / 2.
    pairs, total, energy, product = (
        np.fft.irfftn(spectrum, shape, axes)[tuple(slice(n // 2, 3 * n // 2) for n in values.shape)]
        for spectrum in (ones * ones, linear * ones, squares * ones, linear * linear)
    )
    mean_part = total**2 / np.maximum(pairs, 1)
    agreement = (product - mean_part) / np.maximum(energy - mean_part, 1e-6 * energy.max())
    best = np.unravel_index(agreement.argmax(), agreement.shape)
    found = []
    for axis, (at, n) in enumerate(zip(best, values.shape, strict=True)):
        line = agreement[(*best[:axis], slice(max(at - 1, 0), at + 2), *best[axis + 1 :])]
        bend = 2 * line[1] - line[0] - line[-1] if len(line) == 3 else 0
        offset = (line[-1] - line[0]) / (2 * bend) if bend > 0 else 0
        # Less than this is the noise of the estimate.
        found.append(round(float(at + n // 2 + offset * (abs(offset) > 0.15)) / 2, 3))
    return tuple(found)


def recenter(
    intensity: ArrayLike,
    center: ArrayLike,
    missing: ArrayLike | None = None,
    *,
    subpixel: bool = False,
) -> np.ma.MaskedArray:
    """The pattern moved by whole pixels so that `center` is at `n // 2`, for `centered=True`.

    With `subpixel` the rest of the way is interpolated, which a real object's pattern needs. Pixels
    that enter from beyond the detector are masked, as are the `missing` ones, and those that would
    be interpolated from them.
    """
    values, measured = _measured_values(intensity, missing)
    if np.shape(center) != (values.ndim,):
        raise ValueError(f"center must give one coordinate for each of the {values.ndim} axes.")
    for axis, (n, at) in enumerate(zip(values.shape, np.asarray(center, float), strict=True)):
        whole = math.floor(at + 0.5)
        taps, weights = np.zeros(1, int), np.ones(1)
        if subpixel and abs(at - whole) > 0.02:
            taps = np.arange(1 - _LANCZOS_LOBES, _LANCZOS_LOBES + 1) + math.floor(at) - whole
            weights = np.sinc(taps + whole - at) * np.sinc((taps + whole - at) / _LANCZOS_LOBES)
            values = np.where(measured, values, 0)
        moved, known = np.zeros(values.shape), np.ones(values.shape, bool)
        for tap, weight in zip(taps, weights / weights.sum(), strict=True):
            source = np.arange(n) - n // 2 + whole + tap
            moved += weight * np.take(values, source, axis, mode="clip")
            known &= np.take(measured, source, axis, mode="clip")
            np.moveaxis(known, axis, 0)[(source < 0) | (source >= n)] = False
        values, measured = moved, known
    return np.ma.masked_array(values, ~measured)


def correct(
    intensity: ArrayLike,
    dark: ArrayLike | None = None,
    flat: ArrayLike | None = None,
    *,
    corner: tuple[int, ...] | None = None,
) -> np.ma.MaskedArray:
    """`(intensity - dark) / flat`, with `flat` scaled to median 1.

    Pixels with under a tenth of the usual gain are masked as dead. If the fields are of the whole
    detector, `corner` is the (row, column) in them of the data's first pixel.
    """
    values, measured = _measured_values(intensity, None)
    for name, field in (("dark", dark), ("flat", flat)):
        if field is None:
            continue
        readings, known = _measured_values(region_of(name, field, values.shape, corner), None)
        if name == "flat":
            if not (known := known & (readings > 0)).any():
                raise ValueError("the flat field has no positive value.")
            gain = readings / np.median(readings[known])
            known &= gain >= _LEAST_GAIN
            values = values / np.where(known, gain, 1)
        else:
            values = values - np.where(known, readings, 0)
        measured = measured & known
    return np.ma.masked_array(values, ~measured)


def region_of(
    name: str, field: ArrayLike, shape: tuple[int, ...], corner: tuple[int, ...] | None
) -> np.ndarray:
    """The part of a detector's field that data of this shape were read from."""
    whole = np.asanyarray(field)
    wanted = shape[max(len(shape) - whole.ndim, 0) :]
    if whole.shape == wanted:
        return whole
    shapes = f"the {name} field has shape {whole.shape} but the data {shape}"
    if len(wanted) != whole.ndim or np.less(whole.shape, wanted).any():
        raise ValueError(f"{shapes}.")
    if corner is None:
        raise ValueError(f"{shapes}; say where the data begin in it with corner=(row, column).")
    first = (0,) * (whole.ndim - len(corner)) + tuple(corner)
    if len(first) > whole.ndim or min(first) < 0 or (np.add(first, wanted) > whole.shape).any():
        raise ValueError(f"{shapes}, which do not fit into it at {tuple(corner)}.")
    return whole[tuple(slice(at, at + n) for at, n in zip(first, wanted, strict=True))]


def bin_pixels(intensity: ArrayLike, factor: int | tuple[int, ...]) -> np.ma.MaskedArray:
    """The sums of blocks of pixels; a block with a masked pixel is masked. A remainder is cut.

    One `factor` is for every axis, and several are for the last ones.
    """
    values, measured = _measured_values(intensity, None)
    for axis, size in _per_axis("factor", factor, values.shape):
        starts = np.arange(0, values.shape[axis] - size + 1, size)
        values, measured = (np.take(a, range(starts[-1] + size), axis) for a in (values, measured))
        values = np.add.reduceat(values, starts, axis)
        measured = np.logical_and.reduceat(measured, starts, axis)
    return np.ma.masked_array(values, ~measured)


def crop(intensity: ArrayLike, size: int | tuple[int, ...]) -> np.ma.MaskedArray:
    """The middle of a centred pattern, which stays centred. Sizes are given as for `bin_pixels`."""
    values: np.ma.MaskedArray = np.ma.asarray(intensity)
    for axis, m in _per_axis("size", size, values.shape):
        values = values.take(np.arange(m) + values.shape[axis] // 2 - m // 2, axis)
    return values


def _per_axis(
    name: str, sizes: int | tuple[int, ...], shape: tuple[int, ...]
) -> list[tuple[int, int]]:
    each = tuple(sizes) if isinstance(sizes, tuple | list) else (sizes,) * len(shape)
    if len(each) > len(shape):
        raise ValueError(f"{name} has {len(each)} entries but the data have shape {shape}.")
    return [(a, as_count(name, each[a], most=shape[a])) for a in range(-len(each), 0)]


def _measured_values(
    intensity: ArrayLike, missing: ArrayLike | None
) -> tuple[np.ndarray, np.ndarray]:
    values = np.asarray(intensity, float)
    measured = np.isfinite(values) & ~np.ma.getmaskarray(np.asanyarray(intensity))
    if missing is not None:
        measured &= ~as_mask("missing", missing, (), values.shape)
    return values, measured

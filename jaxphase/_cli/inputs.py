"""From the flags that describe a measurement to a problem."""

import argparse
import dataclasses
import re
from pathlib import Path
from typing import Any

import numpy as np

import jaxphase as jp
from jaxphase._cli import detectors, operators, patterns
from jaxphase._problem import readings
from jaxphase.files import _series
from jaxphase.files._problem import stated
from jaxphase.files._read import mask_from, read_contents
from jaxphase.files._request import DEFAULT_MAX_BYTES, Request


def add_arguments(parser: argparse.ArgumentParser, quantity: Any) -> None:
    """Add the flags; `quantity` is the group of those that say what the file holds."""
    quantity.add_argument("--amplitude", action="store_true", help="FILE holds abs(fftn(x))")
    quantity.add_argument("--intensity", action="store_true", help="FILE holds its square")
    add, either = (
        parser.add_argument_group("what is known").add_argument,
        argparse.BooleanOptionalAction,
    )
    add("--support", metavar="64|64x64|FILE", help="a box, or a mask of where x may be nonzero")
    add("--sparsity", type=int, metavar="K", help="at most K nonzeros")
    add("--centered", action=either, help="whether the zero frequency is at n // 2")
    add("--real", action="store_true", help="x is real, even if the data look otherwise")
    add("--complex", action="store_true", help="x is complex")
    add("--nonnegative", action="store_true", help="x is real and at least 0")
    add("--ndim", type=int, help="trailing axes to transform; axes before them are a stack")
    operators.add_arguments(parser)
    detectors.add_arguments(parser)
    patterns.add_arguments(parser)
    add = parser.add_argument_group("unmeasured entries").add_argument
    add("--missing", type=Path, metavar="FILE", help="a mask, nonzero where not measured")
    add("--mask-means", choices=("missing", "valid"), help="what nonzero means in a mask")
    add("--mask-nonfinite", action="store_true", help="NaN and inf are not measured")
    add("--mask-negative", action="store_true", help="negative values are not measured")
    add = parser.add_argument_group("reading files").add_argument
    for prefix, of in (("--", "FILE"), ("--support-", "the support"), ("--missing-", "the mask")):
        add(f"{prefix}dataset", metavar="NAME", help=f"which array is {of}")
        add(f"{prefix}column", metavar="NAME|N", help=f"which text column is {of}, from 1")
    add("--image", action="store_true", help="read text tables as 2-D arrays")
    add("--decimal", choices=("point", "comma"), help="the decimal mark of FILE")
    add("--decibels", action="store_true", help="FILE is in decibels")
    add("--one-sided", type=int, metavar="N", help="FILE is the rfft half of a length of N")
    add(
        "--max-bytes",
        type=float,
        default=DEFAULT_MAX_BYTES,
        metavar="N",
        help=f"refuse larger arrays (default {DEFAULT_MAX_BYTES:.0e})",
    )


def paths(options: argparse.Namespace) -> list[Any]:
    """The files that these flags name."""
    named = (
        options.file,
        *options.frames,
        options.support,
        options.missing,
        options.dark,
        options.flat,
    )
    return [path for path in named if isinstance(path, str | Path)] + operators.paths(options)


def request(options: argparse.Namespace, path: Path, role: str = "") -> Request:
    """How to read the data, or the mask with this role."""
    dataset, column = (
        getattr(options, f"{role}_{name}" if role else name) for name in ("dataset", "column")
    )
    decimal, prefix = (None, f"--{role}-") if role else (options.decimal, "--")
    # The flag speaks of the mask that was named, or else of the file's own.
    meaning = "missing" if role else None if options.missing else options.mask_means
    return Request(
        path, dataset, column, options.image, decimal, options.max_bytes, prefix, mask_means=meaning
    )


def support_of(options: argparse.Namespace) -> Any:
    """The `support` argument that `--support` stands for."""
    if options.support is None:
        return None
    if re.fullmatch(r"-?\d+([xX,]-?\d+)*", options.support):
        return patterns.sizes(options.support)
    return mask_from(request(options, Path(options.support), "support"))


def build_problem(options: argparse.Namespace, **data: Any) -> jp.Problem:
    """`jaxphase.problem` with what the flags say."""
    if options.real and options.complex:
        raise ValueError("--real and --complex exclude each other.")
    return jp.problem(
        sparsity=options.sparsity,
        real=False if options.complex else options.real or None,
        noise=operators.noise_of(options),
        nonnegative=options.nonnegative,
        centered=options.centered,
        **data,
    )


def read_problem(options: argparse.Namespace) -> jp.Problem:
    """The problem, or stack of problems, in `options.file`."""
    reading = request(options, options.file)
    if options.hop is not None:
        reading = dataclasses.replace(reading, image=True)
    frames = _series.without_strays(reading, _series.in_order([options.file, *options.frames]))
    contents = read_contents(reading, frames if options.frames else ())
    values, masked = contents[:2]
    told = "amplitude" if options.amplitude else "intensity" if options.intensity else None
    quantity: Any
    quantity, options.centered = stated(reading, contents, told, options.centered)
    if values.dtype.kind in "cb" or values.ndim == 0:
        what = "complex values" if values.dtype.kind == "c" else "a mask or a single number"
        raise ValueError(f"{options.file} holds {what}; give the Fourier magnitudes.")
    support = support_of(options)
    operator = operators.operator_of(options, values.shape)
    if operator is None:
        ndim: int | None = _transformed_axes(options, values.shape, support)
    else:
        ndim = np.ndim(getattr(operator, "transfer", 0)) or None
    missing = _unmeasured(options, values)
    if masked is not None:
        missing |= masked
    if options.one_sided is not None:
        if options.complex or options.centered:
            raise ValueError("--one-sided is for real signals with the zero frequency first.")
        values, missing = (
            jp.files.from_one_sided(half, options.one_sided, ndim) for half in (values, missing)
        )

    axes = ndim or min(2, values.ndim)
    detector = detectors.stated(options, 0.0 if isinstance(options.dark, Path) else None)
    is_changed = patterns.is_asked(options) or options.decibels
    if is_changed:
        # Faults show in the raw readings, and the dark level comes off before pixels are summed.
        readings.mark_faults(detector, values, missing, axes)

    def part(window: Any) -> np.ma.MaskedArray:
        piece = values[window]
        if is_changed:
            piece = piece.astype(float) if piece.dtype.kind in "iu" else piece
            piece = piece - detector.dark if detector.dark else piece
            piece = jp.files.from_decibels(piece, quantity) if options.decibels else piece
        return np.ma.masked_array(
            piece, missing[window] | (options.mask_nonfinite & ~np.isfinite(piece))
        )

    def intensity(window: Any) -> np.ma.MaskedArray:
        if not np.isfinite((piece := part(window)).compressed()).all():
            raise ValueError(f"{options.file} has NaN or inf; add --mask-nonfinite.")
        return piece * piece if quantity == "amplitude" else piece

    if patterns.is_asked(options):
        data = patterns.prepared(options, values.shape, intensity, axes)
        quantity = "intensity"
        options.centered = options.centered if options.recenter is None else True
    else:
        data = part(...)
    if is_changed:
        detector = detector.replace(
            dark=None if detector.dark is None else 0.0,
            read_noise=detector.read_noise
            and detector.read_noise * patterns.pixels_in_a_bin(options, axes) ** 0.5,
            saturation=np.inf,
        )
    values, missing = data.data, np.ma.getmaskarray(data)
    return build_problem(
        options,
        **{quantity: values},
        operator=operator,
        support=support,
        ndim=ndim,
        detector=detector,
        missing=missing if missing.any() else None,
    )


def _transformed_axes(options: argparse.Namespace, shape: tuple[int, ...], support: Any) -> int:
    if options.ndim is not None:
        return options.ndim
    if isinstance(support, tuple | np.ndarray):
        return min(len(shape), len(support) if isinstance(support, tuple) else support.ndim)
    if len(shape) > 2:
        raise ValueError(
            f"{options.file} has shape {shape}: say --ndim 2 for a stack of images, --ndim 3 for "
            "a volume, or --ndim 1 for a stack of signals."
        )
    return len(shape)


def _unmeasured(options: argparse.Namespace, values: np.ndarray) -> np.ndarray:
    missing = np.zeros(values.shape, bool)
    if options.missing is not None:
        mask = mask_from(request(options, options.missing, "missing"))
        if values.shape[max(values.ndim - mask.ndim, 0) :] != mask.shape:
            raise ValueError(
                f"{options.missing} has shape {mask.shape} but the data have {values.shape}."
            )
        if options.mask_means is None and mask.mean() > 0.5:
            raise ValueError(
                f"{options.missing} marks {mask.mean():.0%} of the data, so nonzero may mean "
                "valid; say --mask-means valid, or --mask-means missing."
            )
        missing |= ~mask if options.mask_means == "valid" else mask
    return missing | (values < 0) if options.mask_negative else missing

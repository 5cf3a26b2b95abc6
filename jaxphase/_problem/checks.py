"""Checks on measured values that are at hand: errors for the impossible, warnings for slips."""

import math
from types import ModuleType
from typing import Any

import numpy as np

from jaxphase._util.arrays import Shape, mirror
from jaxphase._util.messages import warn
from jaxphase.operators import Fourier, Masks

# Noise makes up to half of the entries negative, but cannot carry most of the absolute sum.
_NEGATIVE_SHARE = 0.5
_PLAINLY_ASYMMETRIC = 0.45
_INSPECTED_PROBLEMS = 64
# A line with this many lit pixels does not have an empty neighbour by chance.
_LIT = 12
_WIDEST, _MOST = 0.2, 0.35
# The least width of a pattern with a beamstop; and the least power of its middle, over the mean.
_SMALLEST_STOPPED, _PEAKED = 16, 2.0


def mostly_negative(values: np.ndarray, axes: Shape) -> np.ndarray:
    """Whether each problem's values, concrete or traced, are more negative than noise allows."""
    return -values.clip(max=0).sum(axes) > _NEGATIVE_SHARE * abs(values).sum(axes)


def check_values(name: str, values: np.ndarray, missing: np.ndarray | None, ndim: int) -> None:
    """Raise unless the measurements are usable. Missing values are already zero."""
    axes = tuple(range(-ndim, 0))
    if not (finite := np.isfinite(values)).all():
        first = tuple(int(i) for i in np.unravel_index(finite.argmin(), finite.shape))
        raise ValueError(
            f"{name} has NaN or inf in {finite.size - finite.sum():,} measured entries, the first "
            f"at index {first}; mark them as unmeasured with missing=~np.isfinite({name})."
        )
    if missing is not None and missing.all():
        raise ValueError(
            "missing is True everywhere, so nothing is measured; True must mean not measured, "
            "so invert the mask if it marks the valid entries."
        )
    if missing is not None and (blank := missing.all(axes)).any():
        warn(f"nothing is measured{in_problems(blank)}, for which the status will be BAD_INPUT.")
    if (negative := mostly_negative(values, axes)).any():
        exponent = 20 if name == "amplitude" else 10
        raise ValueError(
            f"{name} is mostly negative{in_problems(negative)}, which no magnitude is; if it is "
            f"in decibels, pass 10 ** (dB / {exponent})."
        )


def in_problems(flagged: Any) -> str:
    """Words that name the flagged problems of a batch; none if all of them are flagged."""
    if np.all(flagged):
        return ""
    places = [str(at[0] if len(at) == 1 else tuple(at)) for at in np.argwhere(flagged).tolist()]
    more = f" and {len(places) - 5:,} more" if len(places) > 5 else ""
    return f" in problem{'s' * (len(places) > 1)} {', '.join(places[:5])}{more}"


Reading = tuple[np.ndarray, np.ndarray]


def _readings(
    amplitude: np.ndarray, missing: np.ndarray | None, ndim: int, centered: bool
) -> tuple[Reading, Reading]:
    """Some of the data and their measured entries, with the zero frequency moved to the front.

    The first reading takes it to be where `centered` says, and the second at the other place.
    """
    grid, axes = amplitude.shape[-ndim:], tuple(range(1, ndim + 1))
    values = amplitude.reshape(-1, *grid)[:_INSPECTED_PROBLEMS].astype(float)
    measured = np.ones(values.shape, bool)
    if missing is not None:
        measured = ~missing.reshape(-1, *grid)[:_INSPECTED_PROBLEMS]
    values /= np.maximum(values.max(axes, keepdims=True), np.finfo(float).tiny)
    corner = values, measured
    middle = np.fft.ifftshift(values, axes), np.fft.ifftshift(measured, axes)
    return (middle, corner) if centered else (corner, middle)


def _warn_of_centring(centered: bool) -> None:
    warn(
        "the data look uncentred (zero frequency first) but centered=True; "
        "pass centered=False unless the spectrum really is high-pass."
        if centered
        else "the data look centred (zero frequency in the middle) but centered=False; "
        "pass centered=True unless the spectrum really is high-pass."
    )


def warn_of_misplaced_frames(
    amplitude: np.ndarray, missing: np.ndarray | None, operator: Fourier | Masks, centered: bool
) -> None:
    """Warn where spectra that were taken through masks or a blur contradict `centered`."""
    if isinstance(operator, Masks):
        ndim = np.ndim(operator.masks) - 1
        carriers = abs(np.fft.fftn(operator.masks, axes=range(1, ndim + 1)))
        # Such masks move the light to the high frequencies on purpose.
        if _looks_misplaced(*_readings(carriers, None, ndim, False), False, False):
            return
    else:
        ndim = np.ndim(operator.transfer)  # type: ignore[arg-type]
    if _looks_misplaced(*_readings(amplitude, missing, ndim, centered), False, False):
        _warn_of_centring(centered)


def warn_of_slips(
    amplitude: np.ndarray,
    missing: np.ndarray | None,
    ndim: int,
    real: bool,
    centered: bool,
    nonnegative: bool,
) -> None:
    """Warn where the data of a plain DFT contradict `centered` or `real`, or lack a mask."""
    declared, alternative = _readings(amplitude, missing, ndim, centered)
    if not declared[0].any():
        return
    if _looks_misplaced(declared, alternative, real, nonnegative):
        _warn_of_centring(centered)
    elif real and _asymmetry(*declared) > _PLAINLY_ASYMMETRIC:
        warn(
            "real=True, but the data are far from symmetric about the zero frequency, as a real "
            "signal's are; pass real=False for a complex signal, and check that the spectrum is "
            "two-sided and its centre is where `centered` says."
        )
    elif real and ndim > 1 and (offset := _centre_offset(declared[0][0], declared[1][0])):
        warn(
            f"the pattern's centre seems to be about {offset} pixels from the zero frequency's "
            "place, which ruins a real object; move it with imaging.recenter(intensity, "
            "imaging.find_center(intensity), subpixel=True), or pass real=False."
        )
    if (gaps := unmasked_gaps(np, *declared, centered=False)).any():
        warn(
            f"{gaps.sum():,} entries form empty bands between lit pixels, like a detector's gaps; "
            "mark them as missing. The untuned search leaves them out."
        )
    if ndim > 1 and _has_dark_centre(*declared):
        warn(
            "the pixels around the zero frequency read 0, though the pattern grows brighter toward "
            "them; if a beamstop hides them, mark them as missing."
        )


def _has_dark_centre(values: np.ndarray, measured: np.ndarray) -> bool:
    centre: Any = np.ix_(np.arange(len(values)), *[np.arange(-1, 2)] * (values.ndim - 1))
    if min(values.shape[1:]) < _SMALLEST_STOPPED or values[centre].any():
        return False
    is_peaked = _low_power(values, measured) > _PEAKED * np.mean(values[measured] ** 2)
    return bool(is_peaked and measured[centre].all())


def _centre_offset(values: np.ndarray, measured: np.ndarray) -> tuple[float, ...]:
    """A shift makes the odd part of a symmetric pattern follow the slope of its even part."""
    levels, ndim = np.sqrt(values), values.ndim
    even, odd = levels + mirror(levels, ndim), levels - mirror(levels, ndim)
    used = paired = measured & mirror(measured, ndim)
    for axis in range(ndim):
        used = used & np.roll(paired, 1, axis) & np.roll(paired, -1, axis)
    if used.sum() < 400 or (total := odd[used] @ odd[used]) < 1e-6 * np.sum(even[used] ** 2):
        return ()
    slopes = np.stack([(np.roll(even, 1, a) - np.roll(even, -1, a))[used] / 2 for a in range(ndim)])
    shift = np.linalg.lstsq(slopes @ slopes.T, slopes @ odd[used], rcond=None)[0]
    explained = shift @ (slopes @ odd[used]) / total
    is_shifted = explained > max(0.05, 100 / used.sum()) and abs(shift).max() > 0.06
    return tuple(round(float(part), 1) + 0.0 for part in shift) if is_shifted else ()


def _looks_misplaced(declared: Reading, other: Reading, real: bool, nonnegative: bool) -> bool:
    if real and _asymmetry(*declared) > _PLAINLY_ASYMMETRIC > 10 * _asymmetry(*other):
        return True
    first = (slice(None),) + (0,) * (declared[0].ndim - 1)
    both = declared[1][first] & other[1][first]
    if nonnegative and both.any() and other[0][first][both].sum() > 1.5 * declared[0][first].sum():
        return True  # A non-negative signal's spectrum peaks at zero frequency.
    return _low_power(*other) > 12 * _low_power(*declared) and declared[0][0].size >= 32


def _low_power(values: np.ndarray, measured: np.ndarray) -> float:
    """Mean power over the lower half of the frequencies of every axis."""
    low: Any = np.ix_(
        np.arange(len(values)), *(abs(np.fft.fftfreq(n)) < 0.25 for n in values.shape[1:])
    )
    return float((values[low] ** 2).sum() / max(measured[low].sum(), 1))


def _asymmetry(values: np.ndarray, measured: np.ndarray) -> float:
    """0 for a real signal's spectrum, and about 1 where `c[j]` and `c[-j]` are unrelated."""
    ndim = values.ndim - 1
    both = measured & mirror(measured, ndim)
    if both.sum() < 8:
        return 0.0
    difference = (values - mirror(values, ndim))[both]
    # Near neighbours gauge the speckle without the envelope; the floor is for flat spectra.
    apart = both & np.roll(both, 3, -1)
    speckle = np.mean((values - np.roll(values, 3, -1))[apart] ** 2) if apart.any() else np.inf
    return float(np.mean(difference**2) / max(speckle, 0.05 * np.mean(values[both] ** 2), 1e-30))


def check_range(name: str, peaks: np.ndarray, dtype: Any) -> None:
    """Raise where the largest amplitude of a problem is too extreme for `dtype`."""
    info = np.finfo(dtype)
    lowest, highest = float(info.tiny) / float(info.eps), float(info.max) * float(info.eps)
    if (extreme := (peaks > highest) | ((peaks > 0) & (peaks < lowest))).any():
        raise ValueError(
            f"{name} reaches a magnitude of {np.asarray(peaks)[extreme][0]:.3g}"
            f"{in_problems(extreme)}, outside what {info.dtype} can compute with; rescale it, or "
            "enable jax_enable_x64."
        )


def step_of_counts(xp: Any, counts: Any) -> Any:
    """For each row, the fraction of which all its values are multiples; 1 if there is none."""
    sample = xp.sort(counts[:, :: max(1, counts.shape[1] // 509)], 1)
    low = sample[:, : sample.shape[1] // 2 + 2]
    gaps = xp.diff(low, axis=1)
    step = xp.where(gaps > 1e-4 * low[:, 1:], gaps, 1).min(1, initial=1, keepdims=True)
    multiples = xp.concatenate([gaps, low[:, :1] * (low[:, :1] < 50 * step)], 1) / step
    is_step = (abs(multiples - xp.rint(multiples)) < 0.02 + 2e-3 * multiples).all(1)
    is_step &= ((multiples > 0.5) & (multiples < 20)).sum(1) >= 6
    return xp.where(is_step & (step[:, 0] < 0.9), step[:, 0], 1)


def warn_of_fractional_counts(amplitude: np.ndarray, ndim: int) -> None:
    """Warn where supposed counts have been scaled down."""
    counts = amplitude.reshape(-1, math.prod(amplitude.shape[-ndim:]))[:_INSPECTED_PROBLEMS] ** 2
    if (step := float(step_of_counts(np, counts).min())) < 1:
        warn(
            f"the noise is Poisson's, but the intensities are multiples of {step:.3g}, which are "
            "not photons; that is taken to be one count."
        )


def unmasked_gaps(xp: ModuleType, intensity: Any, measured: Any, centered: bool) -> Any:
    """In a flat batch of images, the bands of empty rows or columns that lie between lit ones.

    One empty line whose mirror image is empty too is left alone: a box has such lines.
    """
    found = xp.zeros(intensity.shape, bool)
    for axis in range(1, intensity.ndim) if intensity.ndim > 2 else ():
        others = tuple(other for other in range(1, intensity.ndim) if other != axis)
        n = intensity.shape[axis]
        lit = ((intensity > 0) & measured).sum(others)
        lit = lit if centered else xp.roll(lit, n // 2, 1)
        index = np.arange(n, dtype=np.int32)
        before = xp.maximum.accumulate(xp.where(lit > 0, index, 0), axis=1)
        after = n - 1 - xp.maximum.accumulate(xp.where(lit[:, ::-1] > 0, index, 0), axis=1)[:, ::-1]
        flanks = xp.minimum(*(xp.take_along_axis(lit, at, 1) for at in (before, after)))
        width = after - before - 1
        gap = (lit == 0) & (flanks >= _LIT) & (width <= _WIDEST * n)
        gap &= (width > 1) | (lit[:, (2 * (n // 2) - index) % n] >= _LIT)
        gap &= gap.sum(1, keepdims=True) <= _MOST * n
        found |= xp.expand_dims(gap if centered else xp.roll(gap, -(n // 2), 1), others)
    return found & measured

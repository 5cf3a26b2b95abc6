"""Data that contradict how they are described: refused, unless the user has said so in words."""

from typing import Any, NamedTuple

import numpy as np

from jaxphase._util.advice import Advice
from jaxphase._util.arrays import mirror
from jaxphase._util.messages import warn
from jaxphase.operators import Fourier, Masks

_PLAINLY_ASYMMETRIC = 0.45
_INSPECTED_PROBLEMS = 64
# Neighbours share this much of an asymmetry that is no noise, beyond what chance gives.
_SHARED, _BEYOND_CHANCE = 0.2, 4.0


class Stated(NamedTuple):
    """Which arguments the user gave."""

    real: bool
    centered: bool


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


def _object(is_stated: bool, finding: str, remedy: str, override: Advice) -> None:
    if not is_stated:
        raise ValueError(f"{finding}; {remedy}. If all is as it should be, {override}.")
    warn(f"{finding}; {remedy}.")


def _object_to_centring(centered: bool, is_stated: Stated) -> None:
    looks = (
        "uncentred (zero frequency first)" if centered else "centred (zero frequency in the middle)"
    )
    advice = Advice.UNCENTERED if centered else Advice.CENTERED
    remedy = f"{advice} unless the spectrum really is high-pass"
    _object(is_stated.centered, f"the data look {looks}", remedy, Advice.UNCENTERED)


def check_frames(
    amplitude: np.ndarray,
    missing: np.ndarray | None,
    operator: Fourier | Masks,
    centered: bool,
    is_stated: Stated,
) -> None:
    """Object where spectra that were taken through masks or a blur contradict `centered`."""
    if isinstance(operator, Masks):
        ndim = np.ndim(operator.masks) - 1
        carriers = abs(np.fft.fftn(operator.masks, axes=range(1, ndim + 1)))
        # Such masks move the light to the high frequencies on purpose.
        if _looks_misplaced(*_readings(carriers, None, ndim, False), False, False):
            return
    else:
        ndim = np.ndim(operator.transfer)  # type: ignore[arg-type]
    if _looks_misplaced(*_readings(amplitude, missing, ndim, centered), False, False):
        _object_to_centring(centered, is_stated)


def check_pattern(
    amplitude: np.ndarray,
    missing: np.ndarray | None,
    ndim: int,
    real: bool,
    centered: bool,
    nonnegative: bool,
    is_stated: Stated,
) -> None:
    """Object where the data of a plain DFT contradict `centered` or `real`."""
    declared, alternative = _readings(amplitude, missing, ndim, centered)
    if not declared[0].any():
        return
    if _looks_misplaced(declared, alternative, real, nonnegative):
        _object_to_centring(centered, is_stated)
    elif real and _asymmetry(*declared) > _PLAINLY_ASYMMETRIC:
        _object(
            is_stated.real or not _is_smoothly_asymmetric(*declared),
            "the data are far from symmetric about the zero frequency, as a real signal's are",
            f"{Advice.COMPLEX} for a complex signal, and check that the spectrum "
            f"{Advice.TWO_SIDED} and its centre is where {Advice.THE_CENTRING} says",
            Advice.REAL,
        )
    elif real and ndim > 1 and (offset := _centre_offset(declared[0][0], declared[1][0])):
        _object(
            is_stated.real,
            f"the pattern's centre seems to be about {offset} pixels from the zero frequency's "
            "place, which ruins a real object",
            f"{Advice.RECENTER}, or {Advice.COMPLEX}",
            Advice.REAL,
        )


def _is_smoothly_asymmetric(values: np.ndarray, measured: np.ndarray) -> bool:
    """Heavy noise is asymmetric too, but its neighbours do not share that."""
    both = measured & mirror(measured, values.ndim - 1)
    odd = np.sign(values - mirror(values, values.ndim - 1)) * both
    shared = np.sum(odd * np.roll(odd, 1, -1)) / both.sum()
    return bool(shared > max(_SHARED, _BEYOND_CHANCE * (2 / both.sum()) ** 0.5))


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

"""Checks on measured values that are at hand."""

import math
from typing import Any

import numpy as np
from jax.typing import DTypeLike

from jaxphase._detector.levels import step_of_counts
from jaxphase._util.advice import Advice
from jaxphase._util.arrays import Shape
from jaxphase._util.messages import warn

# Noise makes up to half of the entries negative, but cannot carry most of the absolute sum.
_NEGATIVE_SHARE = 0.5
_INSPECTED_PROBLEMS = 64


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
            f"at index {first}; mark them as unmeasured with "
            f"{str(Advice.MASK_NONFINITE).format(name=name)}."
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
            f"in decibels, {str(Advice.DECIBELS).format(exponent=exponent)}."
        )


def in_problems(flagged: Any) -> str:
    """Words that name the flagged problems of a batch; none if all of them are flagged."""
    if np.all(flagged):
        return ""
    places = [str(at[0] if len(at) == 1 else tuple(at)) for at in np.argwhere(flagged).tolist()]
    more = f" and {len(places) - 5:,} more" if len(places) > 5 else ""
    return f" in problem{'s' * (len(places) > 1)} {', '.join(places[:5])}{more}"


def check_range(name: str, peaks: np.ndarray, dtype: DTypeLike) -> None:
    """Raise where the largest amplitude of a problem is too extreme for `dtype`."""
    info = np.finfo(dtype)
    lowest, highest = float(info.tiny) / float(info.eps), float(info.max) * float(info.eps)
    if (extreme := (peaks > highest) | ((peaks > 0) & (peaks < lowest))).any():
        raise ValueError(
            f"{name} reaches a magnitude of {np.asarray(peaks)[extreme][0]:.3g}"
            f"{in_problems(extreme)}, outside what {info.dtype} can compute with; rescale it, or "
            "enable jax_enable_x64."
        )


def warn_of_fractional_counts(amplitude: np.ndarray, ndim: int) -> None:
    """Say so where supposed counts have been scaled down."""
    counts = amplitude.reshape(-1, math.prod(amplitude.shape[-ndim:]))[:_INSPECTED_PROBLEMS] ** 2
    steps = step_of_counts(np, counts)
    if (step := float(steps.min(where=steps > 0, initial=1))) < 0.9:
        warn(
            f"the noise is Poisson's, but the intensities are multiples of {step:.3g}, which are "
            "not photons; that is taken to be one count."
        )

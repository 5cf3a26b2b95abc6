"""Turn data as instruments deliver them into what `problem` takes. Masks are kept."""

from typing import Literal

import numpy as np
from jax.typing import ArrayLike


def from_decibels(values: ArrayLike, quantity: Literal["amplitude", "intensity"]) -> np.ndarray:
    """`10^(dB / 20)` for amplitudes and `10^(dB / 10)` for intensities. -inf becomes 0."""
    if quantity not in ("amplitude", "intensity"):
        raise ValueError(f"quantity is {quantity!r}; choose 'amplitude' or 'intensity'.")
    decibels = np.asanyarray(values).astype(float)
    with np.errstate(over="ignore"):
        return np.exp(decibels * (np.log(10) / (20 if quantity == "amplitude" else 10)))


def from_one_sided(values: ArrayLike, n: int, ndim: int | None = None) -> np.ndarray:
    """The whole spectrum of a real signal from `rfftn`'s half, whose last axis was `n` long.

    >>> import jaxphase as jp
    >>> jp.files.from_one_sided([5, 3, 1], 4).tolist()
    [5, 3, 1, 3]
    """
    half = np.asanyarray(values)
    if half.shape[-1] != n // 2 + 1:
        m = half.shape[-1]
        raise ValueError(
            f"a one-sided spectrum of {m} values comes from a length of {2 * m - 2} or "
            f"{2 * m - 1}, not {n}."
        )
    index = list(np.indices((*half.shape[:-1], n), sparse=True))
    negative = index[-1] > n // 2
    for axis in range(-(ndim or half.ndim), 0):
        index[axis] = np.where(negative, -index[axis] % index[axis].size, index[axis])
    return half[tuple(index)]


def mask_saturated(values: ArrayLike, level: float | None = None) -> np.ma.MaskedArray:
    """Mask the entries at or above `level`: by default the largest value of their integer type."""
    values = np.asanyarray(values)
    if level is None:
        level = np.iinfo(values.dtype).max if values.dtype.kind in "iu" else np.inf
    return np.ma.masked_where(np.ma.getdata(values) >= level, values)

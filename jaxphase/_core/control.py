"""Control flow for code that is written once for NumPy and `jax.numpy`."""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np
from jax import lax

from jaxphase._core.arrays import select, take


def repeated(xp: ModuleType, function: Callable[[Any], Any], value: Any, times: int) -> Any:
    """`function`, applied this many times."""
    if xp is not np:
        return lax.fori_loop(0, times, lambda _, now: function(now), value)
    for _ in range(times):
        value = function(value)
    return value


def on_rows(xp: ModuleType, needed: Any, function: Callable[..., Any], *arrays: Any) -> Any:
    """`function(*arrays)` in the rows that are `needed`, and zeros in the others.

    Its result is shaped like the first array. NumPy works on those rows alone, and JAX on all or
    none.
    """
    if xp is not np:
        nothing = xp.zeros_like(arrays[0])
        return lax.cond(
            needed.any(), lambda: select(needed, function(*arrays), nothing), lambda: nothing
        )
    result = np.zeros_like(arrays[0])
    if needed.any():
        result[needed] = function(*take(arrays, needed))
    return result

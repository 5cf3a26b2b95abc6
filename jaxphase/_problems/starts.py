"""Check a user's `x0` and give it the axes (batch..., starts, grid...)."""

from typing import Any

import numpy as np

from jaxphase._core.arrays import namespace
from jaxphase._problems.problem import Problem, signal_dtype


def as_starts(problem: Problem, x0: Any) -> tuple[Any, bool]:
    """`x0` in the problem's dtype with a starts axis, and whether the user gave that axis."""
    xp = namespace(x0)
    starts = xp.asarray(x0)
    batch, grid = problem.batch, problem.signal_shape
    if starts.dtype.kind not in "iufc":
        raise TypeError(f"x0 must be a numeric array shaped like the signal, not {starts.dtype}.")
    if problem.real and starts.dtype.kind == "c":
        raise TypeError("x0 is complex but the problem is real; pass x0.real, or real=False.")
    lead = starts.shape[: max(starts.ndim - len(grid), 0)]
    several = len(lead) == len(batch) + 1
    own_batch = lead[:-1] if several else lead or (1,) * len(batch)
    fits = len(own_batch) == len(batch) and all(
        size in (1, full) for size, full in zip(own_batch, batch, strict=True)
    )
    if starts.shape[len(lead) :] != grid or not fits or starts.size == 0:
        several_shape = ", ".join(map(str, (*batch, "starts", *grid)))
        raise ValueError(
            f"x0 has shape {starts.shape}; pass {batch + grid} like the answer, or "
            f"({several_shape}) for several starts."
        )
    if xp is np and not np.isfinite(starts).all():
        raise ValueError("x0 contains NaN or inf; pass a finite start.")
    starts = starts.astype(signal_dtype(problem)).reshape(*own_batch, -1, *grid)
    return xp.broadcast_to(starts, batch + starts.shape[len(batch) :]), several

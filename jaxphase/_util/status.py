"""How a run ended."""

import enum

import numpy as np
from jax.typing import ArrayLike

from jaxphase._util.advice import Advice


class Status(enum.IntEnum):
    """The values of `result.status`. Only `SOLVED` sets `result.solved`."""

    SOLVED = 0
    STALLED = 1
    OUT_OF_STEPS = 2
    UNVERIFIED = 3
    AMBIGUOUS = 4
    BAD_INPUT = 5
    DIVERGED = 6

    @property
    def message(self) -> str:
        """What happened, and what to do about it."""
        return _MESSAGES[self].format(Advice)


def describe(status: ArrayLike, residual: ArrayLike = 0, trained_steps: int | None = None) -> str:
    """One line for each status that occurs, with its count if there is a batch.

    `trained_steps` is the length that the solver was made for, if its runs reached it.
    """
    codes, counts = np.unique(np.asarray(status), return_counts=True)

    def words(code: int) -> str:
        residuals = np.broadcast_to(residual, np.shape(status))[np.asarray(status) == code]
        if code == Status.OUT_OF_STEPS and trained_steps:
            return _BEYOND_TRAINING.format(trained_steps)
        is_unfinished = code in (Status.STALLED, Status.OUT_OF_STEPS)
        return _RUNAWAY if is_unfinished and residuals.min() > 1.01 else Status(code).message

    return "\n".join(
        (f"{n:,} " if np.ndim(status) else "") + f"{Status(c).name}: {words(c)}"
        for c, n in zip(codes, counts, strict=True)
    )


_BEYOND_TRAINING = (
    "the data were not explained. The solver was trained for {:,} steps, and a longer run gains "
    "little; use more restarts, or search=True."
)
_RUNAWAY = (
    "x fits worse than all zeros would, so the run is unstable or has hardly begun; check the "
    "solver's parameters, the start and the scale of any prior."
)
_MESSAGES = {
    Status.SOLVED: "x explains the data down to their noise or to rounding, and they determine it.",
    Status.STALLED: "the solver stopped moving without explaining the data; try more restarts.",
    Status.OUT_OF_STEPS: "the steps ran out before the data were explained; raise "
    "{0.MAX_STEPS}, or check what the problem states.",
    Status.UNVERIFIED: "x fits better than chance, but nothing confirms it: the noise is unknown "
    "({0.STATE_NOISE}) or does not account for the rest, or too few other runs found it. "
    "Check the answer on held-out data.",
    Status.AMBIGUOUS: "x explains the data, but other signals may do so too; more measurements, a "
    "tighter support, a lower sparsity or less noise would tell them apart.",
    Status.BAD_INPUT: "nothing was measured, or a traced value was invalid (NaN, inf, a negative "
    "parameter or an empty support); call outside jit for the exact cause.",
    Status.DIVERGED: "the iterates overflowed, and x is the last finite estimate, if there was "
    "one; check the solver's parameters and prior, and the length that it was trained for.",
}

"""Remedies that messages name. The command words them as flags, and the library as arguments."""

import contextlib
import contextvars
import enum
from collections.abc import Iterator, Mapping


class Advice(enum.Enum):
    """In a string, each is its value, unless it is `worded` otherwise."""

    CENTERED = "pass centered=True"
    UNCENTERED = "pass centered=False"
    REAL = "pass real=True"
    COMPLEX = "pass real=False"
    NOT_COMPLEX = "drop real=False"
    THE_CENTRING = "`centered`"
    TWO_SIDED = "is two-sided"
    RECENTER = (
        "move it with imaging.recenter(intensity, imaging.find_center(intensity), subpixel=True)"
    )
    SIGN_NEEDS_REAL = "nonnegative=True needs real=True"
    MASK_NONFINITE = "missing=~np.isfinite({name})"
    DECIBELS = "pass 10 ** (dB / {exponent})"
    LEAVE_OUT = "pass None"
    STATE_DETECTOR = "state the detector"
    STATE_NOISE = "noise= states it"
    MAX_STEPS = "max_steps"
    NO_SOLVER = "solve(problem) with no solver"
    CHOOSE_CRYSTAL = "crystal="

    def __str__(self) -> str:
        return _WORDING.get({}).get(self, self.value)


_WORDING = contextvars.ContextVar[Mapping[Advice, str]]("wording")


@contextlib.contextmanager
def worded(wording: Mapping[Advice, str]) -> Iterator[None]:
    """Within this, messages give their advice in these words."""
    token = _WORDING.set(wording)
    try:
        yield
    finally:
        _WORDING.reset(token)

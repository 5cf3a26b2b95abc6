"""The library's advice, in the flags that the user types."""

import argparse

from jaxphase._util.advice import Advice


def in_flags(options: argparse.Namespace) -> dict[Advice, str]:
    """A flag that was given already is one to check."""

    def add(name: str) -> str:
        is_given = getattr(options, name.replace("-", "_"), None) not in (None, False)
        return f"{'check' if is_given else 'add'} --{name}"

    is_noise_given = getattr(options, "noise", None) is not None
    return {
        Advice.CENTERED: add("centered"),
        Advice.UNCENTERED: "say --no-centered",
        Advice.REAL: add("real"),
        Advice.COMPLEX: add("complex"),
        Advice.NOT_COMPLEX: "drop --complex",
        Advice.THE_CENTRING: "--centered",
        Advice.TWO_SIDED: f"is two-sided (else {add('one-sided')} N)",
        Advice.RECENTER: add("recenter"),
        Advice.SIGN_NEEDS_REAL: "--nonnegative and --complex exclude each other",
        Advice.MASK_NONFINITE: "--mask-nonfinite",
        Advice.DECIBELS: add("decibels"),
        Advice.LEAVE_OUT: "leave it out",
        Advice.STATE_DETECTOR: "give --dark, --saturation or --no-bad-pixels",
        Advice.STATE_NOISE: "check --noise" if is_noise_given else "--noise states it",
        Advice.MAX_STEPS: "--max-steps",
        Advice.NO_SOLVER: "no --solver",
        Advice.CHOOSE_CRYSTAL: "--crystal",
    }

"""Whether an answer can be trusted, judged by frames that the solver did not see."""

import numpy as np

from jaxphase._core.status import Status
from jaxphase.ptycho._run import Misfits

# The share of the held-out frames' contrast that an answer must predict.
_ENOUGH = 0.7
# The contrast must stand this many standard deviations above the noise of counting.
_SIGNIFICANT = 6.0


def explained_share(misfits: Misfits, blind: np.ndarray) -> float:
    """The share that is predicted of what the object does to some frames, beyond their noise.

    `blind` are their misfits with no object.
    """
    contrast = blind.sum() - misfits.noise.sum()
    if not (contrast > 0 and np.isfinite(misfits.total.sum())):
        return 0.0
    return float(np.clip(1 - misfits.excess / contrast, 0, 1))


def has_contrast(misfits: Misfits, blind: np.ndarray, quantum: float, pixels: int) -> bool:
    """Whether frames differ from their mean by more than counting, or rounding, explains."""
    noise = misfits.noise.sum()
    # The formula for the noise is good to a few percent where counts are few.
    doubt = _SIGNIFICANT * np.sqrt(noise * quantum / 2) + 0.04 * noise + 1e-9 * pixels * len(blind)
    return bool(blind.sum() - noise > doubt)


def judged(
    held_out: float, seen: float, is_visible: bool, is_finished: bool, kind: str
) -> tuple[Status, str]:
    """The status and its message, from the shares that are explained of both kinds of frame."""
    if not is_visible:
        return Status.AMBIGUOUS, (
            "The frames differ from their mean by no more than noise, so they show no object."
        )
    finding = f"It predicts {int(100 * held_out)}% of the contrast in frames that it did not see"
    if held_out >= _ENOUGH:
        return Status.SOLVED, f"Solved. {finding}."
    if not is_finished:
        return Status.OUT_OF_STEPS, f"{finding}, and had not settled; go on with start=result."
    if seen >= _ENOUGH and 1 - seen < 0.5 * (1 - held_out):
        return Status.AMBIGUOUS, (
            f"{finding}, though it fits {seen:.0%} in the others. The frames overlap too little, "
            "or their positions are wrong."
        )
    advice = {
        "far": "their unit, and whether the detector is in the near field (focus, or near_field)",
        "near": "their unit, and the distance, wavelength and focus",
        "fourier": "and the wavelength, aperture and pixel",
    }
    return Status.STALLED, (
        f"Not solved. {finding}. Check that each frame has its right "
        f"{'direction' if kind == 'fourier' else 'position'}, {advice[kind]}."
    )

"""Whether an answer can be trusted, judged by frames that the solver did not see."""

from typing import NamedTuple

import numpy as np

from jaxphase._util.status import Status
from jaxphase.ptycho._canvas import fitted_stage
from jaxphase.ptycho._model import ScanState
from jaxphase.ptycho._run import Misfits, Runner

# The share of the held-out frames' contrast that an answer must predict. Most frames of a Fourier
# scan are dark fields, in which a camera's noise and stray light leave more unexplained.
_ENOUGH = {"far": 0.7, "near": 0.7, "fourier": 0.6}
# The stated positions must leave at most this share of the misfit that shuffled ones leave.
_MOST_OF_CHANCE = 0.6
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


def trusts_positions(runner: Runner, state: ScanState, rows: np.ndarray) -> bool:
    """Whether these frames fit their stated positions much better than each other's.

    In a small scan, or on an object that repeats, refinement may find a fit near any position.
    """
    scan, seen = runner.source.scan, runner.split.seen
    corners = scan.positions / scan.unit
    stage = fitted_stage(corners[seen], np.asarray(state.positions, float)[seen], np.eye(2))
    stated, rng = stage(corners).astype(np.float32), np.random.default_rng(0)
    right, shuffled = (
        runner.misfits(state._replace(positions=positions), rows).excess
        for positions in (stated, rng.permutation(stated))
    )
    return right <= _MOST_OF_CHANCE * shuffled


class Findings(NamedTuple):
    """What a run's frames say of its answer."""

    # The shares of the contrast that are explained, in frames of both kinds.
    held_out: float
    seen: float
    is_visible: bool
    is_placed: bool
    is_finished: bool


def judged(findings: Findings, kind: str) -> tuple[Status, str]:
    """The status and its message."""
    held_out, seen, is_visible, is_placed, is_finished = findings
    if not is_visible:
        return Status.AMBIGUOUS, (
            "The frames differ from their mean by no more than noise, so they show no object."
        )
    finding = f"It predicts {int(100 * held_out)}% of the contrast in frames that it did not see"
    if held_out >= _ENOUGH[kind] and not is_placed:
        return Status.AMBIGUOUS, (
            f"{finding}, but only once they are moved: the stated positions fit hardly better than "
            "shuffled ones. Check that each frame has its right position."
        )
    if held_out >= _ENOUGH[kind]:
        return Status.SOLVED, f"Solved. {finding}."
    if not is_finished:
        return Status.OUT_OF_STEPS, f"{finding}, and had not settled; go on with start=result."
    if seen >= _ENOUGH[kind] and 1 - seen < 0.5 * (1 - held_out):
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

"""Whether an answer can be trusted, judged by frames that the solver did not see."""

from typing import NamedTuple

import numpy as np

from jaxphase._util.status import Status
from jaxphase.ptycho._canvas import fitted_stage
from jaxphase.ptycho._rules import RULES
from jaxphase.ptycho._run import Misfits, Runner
from jaxphase.ptycho._state import ScanState


def explained_share(misfits: Misfits, blind: np.ndarray) -> float:
    """The share that is predicted of what the object does to some frames, beyond their noise.

    `blind` are their misfits with no object.
    """
    gain = blind.sum() - misfits.total.sum()
    return float(gain / (gain + misfits.excess)) if gain > 0 else 0.0


def findings_of(
    runner: Runner, state: ScanState, misfits: Misfits, is_finished: bool
) -> "Findings":
    """What the frames say of this state, whose held-out frames have these misfits."""
    source, (seen, held_out) = runner.source, runner.split
    some = seen[:: max(1, len(seen) // 32)]
    blind, noise = _without_object(runner, state, held_out), misfits.noise.sum()
    # An object must predict more than the instrument alone does, and more than by chance.
    gain = blind.sum() - misfits.total.sum()
    rounding = 1e-9 * source.mean.size * len(held_out)
    quanta = source.noise.quantum * source.weights[held_out]
    by_chance = RULES.least_significance * np.sqrt(quanta @ abs(blind - misfits.total)) + rounding
    # The formula for the noise is good to a few percent where counts are few.
    doubt = 3 * np.sqrt(quanta @ misfits.noise / 2) + 0.04 * noise
    is_visible = bool(gain > by_chance or misfits.excess > 2 * doubt + rounding)
    most = Misfits(misfits.total, misfits.noise + doubt / len(held_out))
    least = gain / (gain + misfits.excess + doubt / 3) if gain > by_chance else 0.0
    return Findings(
        explained_share(misfits, blind) * is_visible,
        least,
        explained_share(most, blind) * (gain > by_chance),
        explained_share(runner.misfits(state, some), _without_object(runner, state, some)),
        misfits.excess > noise,
        is_visible,
        _trusts_positions(runner, state, np.union1d(some, held_out)),
        is_finished,
    )


def _without_object(runner: Runner, state: ScanState, rows: np.ndarray) -> np.ndarray:
    """The misfits of the usual frame; or if that is less, of the instrument and clear glass."""
    blind = runner.source.blind_misfits(rows)
    if runner.source.scan.kind == "fourier":
        return blind
    glass = runner.misfits(state._replace(object=np.ones_like(state.object)), rows).total
    return min(blind, glass, key=np.sum)


def _trusts_positions(runner: Runner, state: ScanState, rows: np.ndarray) -> bool:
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
    return right <= RULES.most_of_chance * shuffled


class Findings(NamedTuple):
    """What a run's frames say of its answer."""

    # The shares of the contrast that are explained, in frames of both kinds.
    held_out: float
    # The same, with the doubt about the noise against it; and for it.
    at_least: float
    at_most: float
    seen: float
    # Whether what is left of the held-out frames is mostly no noise.
    is_quiet: bool
    is_visible: bool
    is_placed: bool
    is_finished: bool


def judged(findings: Findings, kind: str) -> tuple[Status, str]:
    """The status and its message."""
    held_out, at_least, at_most, seen, is_quiet, is_visible, is_placed, is_finished = findings
    enough = RULES.enough_of_a_fourier_scan if kind == "fourier" else RULES.enough_share
    if not is_visible:
        return Status.AMBIGUOUS, (
            "The frames hold nothing but the beam and its noise, so they show no object."
        )
    is_overfitted = at_most < RULES.nearly_all and 1 - seen < 0.5 * (1 - at_most) and is_quiet
    # A pupil's modes and gains fit some of any image that they see.
    is_overfitted &= kind != "fourier"
    finding = f"It predicts {int(100 * held_out)}% of the contrast in frames that it did not see"
    if held_out >= enough and not is_placed:
        return Status.AMBIGUOUS, (
            f"{finding}, but only once they are moved: the stated positions fit hardly better than "
            "shuffled ones. Check that each frame has its right position."
        )
    if at_least >= enough and not is_overfitted:
        return Status.SOLVED, f"Solved. {finding}."
    if not is_finished:
        return Status.OUT_OF_STEPS, f"{finding}, and had not settled; go on with start=result."
    if at_most >= enough and is_placed and not is_overfitted:
        return Status.UNVERIFIED, (
            "It predicts frames that it did not see far better than chance, but they are too noisy "
            "to say how much of the object it has. Compare two halves, with resolution=True."
        )
    if seen >= enough and 1 - seen < 0.5 * (1 - held_out):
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

"""Models in one space group each, and which of them to believe."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxphase._util.status import Status
from jaxphase.crystals._evidence import Evidence
from jaxphase.crystals._groups import Ranked
from jaxphase.crystals._rules import RULES
from jaxphase.crystals._scattering import AtomicModel, Scattering
from jaxphase.crystals._settings import Setting


class Trial(NamedTuple):
    """A model in one setting, with the data that it is of."""

    setting: Setting
    scattering: Scattering
    model: AtomicModel
    evidence: Evidence
    # R1 of unmerged reflections: as the fit foretells it for new ones, and of those held out.
    misfit: float
    held_misfit: float
    # How well the map obeyed this group.
    agreement: float
    # Whether it has an element that the stated formula lacks.
    is_foreign: bool
    held_out: np.ndarray
    # Whether it was held to the formula.
    is_strict: bool = False
    # The other groups that the map was tested against.
    rivals: tuple[Ranked, ...] = ()

    @property
    def is_passed(self) -> bool:
        return self.evidence.status == Status.SOLVED

    @property
    def partial_share(self) -> float:
        return float(np.average(self.model.occupancy < 0.9, weights=self.model.copies))

    @property
    def order(self) -> int:
        return self.setting.frame.group.order


def handicap(trial: Trial, other: Trial) -> float:
    """A model's misfit over another's, with a price on what it assumes. Under 1, it is better."""
    if trial.order > other.order or (
        trial.order == other.order and other.is_foreign > trial.is_foreign
    ):
        return 1 / handicap(other, trial)
    # False symmetry shows as atoms that are only partly there.
    wholeness = (1 + trial.partial_share) / (1 + other.partial_share)
    ratio = trial.misfit / other.misfit * wholeness
    if trial.order < other.order:
        # Disorder lets any subgroup gain, but leaves it a poor fit too.
        ratio *= 1 + RULES.price_of_less_symmetry * trial.misfit
        if trial.held_out is other.held_out:
            ratio = max(ratio, trial.held_misfit / other.held_misfit)
    return ratio / RULES.worth_a_stranger ** (trial.is_foreign - other.is_foreign)


def preferred(trials: list[Trial]) -> Trial:
    """The model that no other betters; one that passes, if any does."""
    passed = [trial for trial in trials if trial.is_passed]
    closest = min(
        passed, key=lambda it: it.misfit, default=min(trials, key=lambda it: it.evidence.rank)
    )
    # A large group leaves few reflections to hold out, so it may borrow a subgroup's evidence.
    rivals = [it for it in trials if it.is_passed or it is closest or _is_larger(it, closest)]
    best = min(
        rivals,
        key=lambda trial: max(
            handicap(trial, other) for other in rivals if other is not trial or len(rivals) == 1
        ),
    )
    if best.is_passed or not passed:
        return best
    fit = {"r1": best.evidence.r1, "r_free": best.evidence.r_free}
    return best._replace(evidence=closest.evidence._replace(**fit))


def _is_larger(trial: Trial, other: Trial) -> bool:
    return trial.order > other.order and trial.agreement > RULES.least_agreement_to_trust


def runners_up(
    best: Trial, trials: list[Trial], repeats: Callable[[Trial, Trial], bool]
) -> list[Trial]:
    """The best model in each other group that was nearly chosen, the likeliest first."""
    close = [best]
    for trial in sorted(trials, key=lambda it: handicap(it, best)):
        is_close = trial.is_passed and handicap(trial, best) * RULES.close_call < 1
        if is_close and not any(
            _kind(trial) == _kind(it) or (trial.order <= it.order and repeats(trial, it))
            for it in close
        ):
            close.append(trial)
    return close[1:3]


def _kind(trial: Trial) -> int | str:
    """A twin's other domain may have the same group in another setting."""
    listed = trial.setting.group.listed
    return trial.setting.name if listed is None else listed.number

"""Models in one space group each, and which of them to believe."""

from typing import NamedTuple

from jaxphase._util.status import Status
from jaxphase.crystals._evidence import Evidence
from jaxphase.crystals._groups import Ranked
from jaxphase.crystals._rules import RULES
from jaxphase.crystals._scattering import AtomicModel, Scattering
from jaxphase.crystals._settings import Setting

# Added to a misfit, since differences below this say little.
_FLOOR = 0.01


class Trial(NamedTuple):
    """A model in one setting, with the data that it is of."""

    setting: Setting
    scattering: Scattering
    model: AtomicModel
    evidence: Evidence
    # How well the map obeyed this group.
    agreement: float
    # Whether it has an element that the stated formula lacks; and whether it was held to that.
    is_foreign: bool
    is_strict: bool
    # The other groups that the map was tested against.
    rivals: tuple[Ranked, ...] = ()

    @property
    def is_passed(self) -> bool:
        return self.evidence.status == Status.SOLVED

    @property
    def order(self) -> int:
        return self.setting.frame.group.order

    @property
    def misfit(self) -> float:
        return (self.evidence.r1 + self.evidence.r_free) / 2 + _FLOOR


def preferred(trials: list[Trial]) -> Trial:
    """Of the models that fit about as well as the best, the one that assumes the least."""
    passed = [trial for trial in trials if trial.is_passed]
    closest = min(passed or trials, key=lambda trial: trial.evidence.rank)
    # A large group leaves few reflections to hold out, so it may borrow a subgroup's evidence.
    close = [
        trial
        for trial in trials
        if trial.misfit * RULES.worth_less_symmetry <= closest.misfit
        and (trial.is_passed or _is_larger(trial, closest) or trial is closest)
    ]
    best = min(close, key=lambda trial: (trial.is_foreign, -trial.order, trial.evidence.rank))
    if best.is_passed or not passed:
        return best
    fit = {"r1": best.evidence.r1, "r_free": best.evidence.r_free}
    return best._replace(evidence=closest.evidence._replace(**fit))


def _is_larger(trial: Trial, other: Trial) -> bool:
    return trial.order > other.order and trial.agreement > RULES.least_agreement_to_trust


def runners_up(best: Trial, trials: list[Trial]) -> list[Trial]:
    """The best model in each other group that was nearly chosen, the likeliest first."""

    def handicap(trial: Trial) -> float:
        steps = (trial.order < best.order) - (trial.order > best.order)
        return trial.misfit / best.misfit / RULES.worth_less_symmetry**steps

    close = {best.setting.name: best}
    for trial in sorted(trials, key=handicap):
        if trial.is_passed and handicap(trial) * RULES.close_call < 1:
            close.setdefault(trial.setting.name, trial)
    return list(close.values())[1:3]

"""From a map with no symmetry to models: in the groups that it obeys, and in their relatives."""

import functools

import numpy as np

from jaxphase._backend import parallel
from jaxphase.crystals._building import built, loosened, skeleton_of, spectrum_of
from jaxphase.crystals._elements import Formula
from jaxphase.crystals._evidence import evidence_for, families, r_factor
from jaxphase.crystals._frame import Data, Measured
from jaxphase.crystals._groups import GroupTests, Ranked
from jaxphase.crystals._laue import Intensities
from jaxphase.crystals._origin import placed
from jaxphase.crystals._reflections import distinct
from jaxphase.crystals._rules import RULES
from jaxphase.crystals._scattering import AtomicModel, Scattering
from jaxphase.crystals._settings import Setting
from jaxphase.crystals._trials import Trial, handicap, preferred


class Modeller:
    """Builds and judges models. `held_out` are always the families that they must not see.

    Attributes:
        setting: the stated group, or else the Laue class.
    """

    def __init__(
        self,
        measured: Measured,
        setting: Setting,
        is_stated: bool,
        radiation: str,
        formula: Formula,
        points: np.ndarray,
    ) -> None:
        rows = distinct(*measured[:3])
        measured = Measured(*rows, *measured[3:])
        self.setting, self.discords = setting, Intensities(setting.frame.basis, *rows).discords()
        discord = functools.partial(self.discords.against, radiation=radiation)
        self.tests = GroupTests(setting.frame, measured.possible, discord)
        self._families, self._best_rank = families(rows[0], measured.possible), np.inf
        self._measured, self._is_stated, self._radiation = measured, is_stated, radiation
        self._formula, self._points, self._best_agreement = formula, points, -1.0
        self._scatterings: dict[int, Scattering] = {}

    def data(self, setting: Setting) -> Data:
        """The reflections as they merge in a setting."""
        return self._scattering(setting).data

    def used(self, data: Data, held_out: np.ndarray) -> np.ndarray:
        """Which reflections a model may see."""
        return ~np.isin(families(data.hkl, self._measured.possible), held_out)

    def _scattering(self, setting: Setting) -> Scattering:
        if id(setting) not in self._scatterings:
            data = self._measured.data(setting.frame)
            self._scatterings[id(setting)] = Scattering(data, self._radiation)
        return self._scatterings[id(setting)]

    def trials(self, spectrum: np.ndarray, held_out: np.ndarray, is_doubting: bool) -> list[Trial]:
        """Models of one map. With `is_doubting`, one is built even if it obeys no group."""
        found = self._symmetric(spectrum, held_out)
        is_trusted = any(
            it.is_passed and it.agreement >= RULES.least_agreement_to_trust for it in found
        )
        has_hope = not found or any(it.evidence.overall < 1 for it in found)
        is_free = self._is_stated and self.setting.frame.group.order == 1
        if not (is_trusted or is_free) and (is_doubting or (has_hope and not self._is_stated)):
            free = self._trial(self.tests.trivial, spectrum, held_out)
            found.append(free._replace(rivals=found[-1].rivals if found else ()))
            if free.evidence.overall < RULES.partly_right:
                found += self._ascended(free, found, held_out)
        if not found or (lead := preferred(found)).evidence.overall > RULES.partly_right:
            return found
        if lead.is_passed or lead.evidence.rank < self._best_rank:
            self._best_rank = min(self._best_rank, lead.evidence.rank)
            found += self._challengers(lead, spectrum, held_out)
        return found

    def _symmetric(self, spectrum: np.ndarray, held_out: np.ndarray) -> list[Trial]:
        """Models in the stated group if the map obeys that, and otherwise in those that it does."""
        found, least = [], RULES.least_agreement_to_build
        if self._is_stated:
            agreement = self._agreement(self.setting, spectrum)
            if agreement > min(least, self._best_agreement):
                found.append(self._trial(self.setting, spectrum, held_out))
            self._best_agreement = max(self._best_agreement, agreement)
            if agreement >= RULES.least_agreement_to_trust:
                return found
            least = max(least, agreement)
        ranked = tuple(self.tests.ranked(spectrum, self._points))
        for candidate in ranked[: RULES.most_groups_built]:
            if candidate.agreement > least:
                found.append(self._trial(candidate.setting, spectrum, held_out, ranked))
                if found[-1].evidence.is_ample:
                    break
                least = max(least, RULES.least_agreement_to_trust)
        return found

    def _challengers(self, lead: Trial, spectrum: np.ndarray, held_out: np.ndarray) -> list[Trial]:
        """Models that might fit better: within the formula, and with less symmetry or more.

        Heavy atoms often have more symmetry than their crystal, and a twin's intensities do too.
        """
        found = [lead]
        if lead.is_foreign and lead.is_passed:
            own = self._map_of(lead, held_out)
            strict = self._trial(lead.setting, own, held_out, lead.rivals, is_strict=True)
            found.append(strict._replace(agreement=lead.agreement))
        if lead.setting.frame.may_be_protein:
            return found[1:]
        if not self._is_stated or lead.setting is not self.setting:
            found += self._ascended(lead, found, held_out)
        lead = preferred(found)
        while lower := self._descended(lead, spectrum, held_out):
            found += lower
            best = min(lower, key=lambda trial: handicap(trial, lead))
            is_repeat = handicap(best, lead) >= 1 and self.has_atoms_of(best, lead)
            if is_repeat or not _is_near(best, lead, RULES.handicap_to_follow):
                break
            found += self._ascended(lead := best, found, held_out)
            spectrum = self._map_of(lead, held_out)
        return found[1:]

    def _descended(self, lead: Trial, spectrum: np.ndarray, held_out: np.ndarray) -> list[Trial]:
        """Models in the largest subgroups, unless the first finds the same atoms again."""
        subgroups = self.tests.subgroups(lead.setting, spectrum, self._points)
        settings = [it.setting for it in subgroups[: RULES.most_subgroups_built]]

        def build(setting: Setting, _: object = None) -> Trial:
            return self._trial(setting, spectrum, held_out, lead.rivals)

        def settle(trial: Trial, _: object) -> Trial:
            if not _is_near(trial, lead, RULES.handicap_to_refine):
                return trial
            used = self.used(trial.scattering.data, held_out)
            scattering, model = loosened(trial.scattering, trial.model, used)
            again = self._judged(trial.setting, scattering, model, trial.agreement, held_out)
            return min(trial, again._replace(rivals=lead.rivals), key=lambda it: it.evidence.r1)

        found = [build(setting) for setting in settings[:1]]
        if not found:
            return []
        is_same = self.has_atoms_of(found[0], lead)
        is_idle = lead.evidence.is_ample and not _is_near(found[0], lead, RULES.handicap_to_refine)
        discord = self.discords.against(lead.setting.frame.group.rotations, self._radiation)
        if lead.is_passed and (is_same or is_idle) and not discord:
            return found
        found += parallel.map_on_threads(build, settings[1:])
        return parallel.map_on_threads(settle, found)

    def _ascended(self, lead: Trial, known: list[Trial], held_out: np.ndarray) -> list[Trial]:
        """Models in the larger groups that these atoms obey, which a rough map may have hidden."""
        atoms = skeleton_of(lead.scattering, lead.model)
        ranked = tuple(self.tests.ranked(atoms, self._points, least_order=lead.order + 1))
        settings = [it.setting for it in ranked if it.agreement > RULES.least_agreement_to_ascend]
        if (
            self._is_stated
            and self._agreement(self.setting, atoms) > RULES.least_agreement_to_ascend
        ):
            settings = [self.setting, *(it for it in settings if it.name != self.setting.name)]
        spectrum, found = self._map_of(lead, held_out), list[Trial]()
        for setting in settings[:2]:
            if any(it.setting is setting and it.misfit < lead.misfit for it in known):
                break
            found.append(self._trial(setting, spectrum, held_out, lead.rivals or ranked))
            if handicap(found[-1], lead) < 1:
                break
        return found

    def may_be_single(self, trial: Trial) -> bool:
        """Whether a twin's model may be a muddled one of a crystal whose symmetry its law is."""
        mixture = trial.scattering.mixture
        if mixture is None or trial.partial_share < RULES.most_partial_share_of_a_twin:
            return False
        return not self.discords.against(mixture.twin.law[None], self._radiation)

    def upright(self, trial: Trial) -> Trial:
        """A twin's model, built again as that of its largest domain if it was of another."""
        mixture = trial.scattering.mixture
        if mixture is None or not (domain := int(np.argmax(mixture.twin.fractions))):
            return trial
        turn = np.linalg.matrix_power(mixture.twin.law, domain)
        used = self.used(trial.scattering.data, trial.held_out)
        spectrum = spectrum_of(trial.scattering, trial.model, used, turn)
        ranked = self.tests.ranked(spectrum, self._points, least_order=trial.order)
        alike = [it.setting for it in ranked if it.order == trial.order][:1]
        for setting in [trial.setting] if trial.setting is self.setting else alike:
            again = self._trial(setting, spectrum, trial.held_out, trial.rivals, trial.is_strict)
            if again.misfit * RULES.close_call < trial.misfit:
                evidence = trial.evidence._replace(r1=again.evidence.r1)
                return again._replace(evidence=evidence, agreement=trial.agreement)
        return trial

    def has_atoms_of(self, trial: Trial, other: Trial) -> bool:
        """Whether a model obeys another's group, and so only repeats it with less symmetry."""
        atoms = skeleton_of(trial.scattering, trial.model)
        return self._agreement(other.setting, atoms) > RULES.least_agreement_of_atoms

    def _map_of(self, trial: Trial, held_out: np.ndarray) -> np.ndarray:
        used = self.used(trial.scattering.data, held_out)
        return spectrum_of(trial.scattering, trial.model, used)

    def _misfits(
        self, scattering: Scattering, model: AtomicModel, held_out: np.ndarray
    ) -> tuple[float, float]:
        """On reflections that no symmetry has merged, so that all groups face the same ones."""
        data, (hkl, intensity, sigma) = scattering.data, self._measured[:3]
        used = self.used(data, held_out)
        sizes = scattering.sizes(scattering.scaled_factors(model, used))
        (sources, is_there), is_held = data.find(hkl), np.isin(self._families, held_out)
        rows = intensity, sigma, sizes[sources]
        # Each atom's four numbers fit some of the noise (Tickle, Laskowski and Moss, 1998).
        freedom = min(4 * len(model.z) / used.sum(), 0.8)
        fitted = r_factor(*rows, is_there & ~is_held) * ((1 + freedom) / (1 - freedom)) ** 0.5
        return fitted, r_factor(*rows, is_there & is_held)

    def _agreement(self, setting: Setting, spectrum: np.ndarray) -> float:
        return placed(setting.frame, spectrum, setting.frame.unique_among(self._points)).agreement

    def _trial(
        self,
        setting: Setting,
        spectrum: np.ndarray,
        held_out: np.ndarray,
        rivals: tuple[Ranked, ...] = (),
        is_strict: bool = False,
    ) -> Trial:
        hkl, data = setting.frame.unique_among(self._points), self.data(setting)
        factors, agreement = placed(setting.frame, spectrum, hkl)
        used, formula = self.used(data, held_out), self._formula._replace(is_strict=is_strict)
        scattering, model = built(self._scattering(setting), hkl, factors, used, formula)
        trial = self._judged(setting, scattering, model, agreement, held_out)
        return trial._replace(rivals=rivals, is_strict=is_strict)

    def _judged(
        self,
        setting: Setting,
        scattering: Scattering,
        model: AtomicModel,
        agreement: float,
        held_out: np.ndarray,
    ) -> Trial:
        data = scattering.data
        used = self.used(data, held_out)
        # Equivalent reflections are one measurement.
        apart = np.unique(families(data.hkl[~used], self._measured.merging))
        repeats = np.sum(~used) / max(len(apart), 1)
        if self._is_stated and setting is not self.setting:
            repeats *= RULES.evidence_to_overturn
        evidence = evidence_for(scattering, model, used).discounted(max(repeats, 1))
        misfits = self._misfits(scattering, model, held_out)
        is_foreign = bool(self._formula.strangers(model.z))
        return Trial(
            setting, scattering, model, evidence, *misfits, agreement, is_foreign, held_out
        )


def _is_near(trial: Trial, lead: Trial, most: float) -> bool:
    """Whether more work may bring a model ahead. Against a lead that fails, only the fit counts."""
    if lead.is_passed:
        return handicap(trial, lead) < most
    return trial.misfit / lead.misfit < most / RULES.handicap_to_refine

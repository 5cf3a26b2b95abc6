"""One attempt at a structure: a map in P1, the groups that it obeys, atoms, and their evidence."""

import itertools
from typing import NamedTuple

import numpy as np

from jaxphase._backend import parallel
from jaxphase._solve import solve
from jaxphase._util.status import Status
from jaxphase.crystals._building import built, spectrum_of
from jaxphase.crystals._evidence import Evidence, evidence_for, working_set
from jaxphase.crystals._extension import Extension
from jaxphase.crystals._frame import Data, Measured
from jaxphase.crystals._grids import EXTENDED, as_problem, grid_for, on_grid
from jaxphase.crystals._groups import GroupTests, Ranked, is_subgroup
from jaxphase.crystals._origin import factors_at, placed
from jaxphase.crystals._scattering import AtomicModel, Scattering
from jaxphase.crystals._seeds import Seed, seeds
from jaxphase.crystals._settings import Setting
from jaxphase.crystals._symmetry import encoded
from jaxphase.solvers import Solver

# Finer data than this, in angstroms, make a step slower and a run no shorter.
FINEST = 0.85
# A map that obeys a group this well is worth a model; and one over the second surely has it.
_PROMISING, _OBEYING, _SURE, _CLEAN = 0.62, 0.8, 0.9, 0.96
# A model that leaves less than this share of the held-out error has some atoms right.
_PARTLY_RIGHT = 0.9
# After this many attempts, and at the end, a map that obeys no group gets a model with none.
_DOUBTING = 4
# The most groups that one map is built in; and by how much a subgroup must agree better, to be one.
_MOST_BUILT, _CLOSER = 4, 0.04
# A heavy atom can obey a larger Laue class nearly alone. So a group of the class that the
# intensities show is also built if it disagrees this much less.
_LESS_DISCORD = 0.4
# A map from a seed is worth a model if held-out reflections correlate so well.
_PREDICTIVE = 0.22
# A model needs this many times the evidence against a stated group, or the data's Laue class.
_COINCIDENCE, _ANY_INDEX = 3, np.array([3, 17, 101])


class Trial(NamedTuple):
    """A model in one setting, with the data that it is of."""

    setting: Setting
    scattering: Scattering
    model: AtomicModel
    evidence: Evidence
    # How well the map obeyed this group, and the other groups that it was tested against.
    agreement: float
    rivals: tuple[Ranked, ...] = ()

    @property
    def is_passed(self) -> bool:
        return self.evidence.status == Status.SOLVED


class Search:
    """Makes attempts. `shares` are the elements' expected proportions, for the models alone.

    Attributes:
        setting: the stated group, or else the Laue class. The search's data are merged in it.
    """

    def __init__(
        self,
        measured: Measured,
        setting: Setting,
        is_stated: bool,
        radiation: str,
        shares: dict[int, float],
        solver: Solver,
    ) -> None:
        self.setting, self._measured, self._is_stated = setting, measured, is_stated
        self._radiation, self._shares, self._solver = radiation, shares, solver
        self.data = data = measured.data(setting.frame)
        self.tests = GroupTests(data.frame, measured.possible)
        self._resolution = max(data.resolution, FINEST)
        self.grid = grid_for(data.frame.basis, self._resolution)
        # A map has frequencies that were not measured, as the dynamics fill them in.
        self._points = data.frame.lattice_points(min(self._resolution, EXTENDED))
        self._absent = self._points[data.frame.group.is_absent(self._points)]
        self._attempts, self._best_agreement = 0, -1.0
        self._extension = Extension(data)
        self._seeds = seeds(data, self._extension, is_stated)
        self._least_correlation = _PREDICTIVE

    def attempt(self, steps: int, rng: np.random.Generator, is_last: bool) -> list[Trial]:
        """What one run finds. Each holds out other reflections, so luck cannot add up."""
        used = self._working_set(rng)
        spectrum = np.fft.ifftn(self._run(used, steps, int(rng.integers(2**31))))
        self._attempts += 1
        return self._trials(spectrum, used, self._attempts == _DOUBTING or is_last)

    def seeded(self, count: int, steps: int, rng: np.random.Generator) -> list[Trial]:
        """What runs from the next few seeds find."""
        chosen = list(itertools.islice(self._seeds, count))
        used, data = self._working_set(rng), self.data
        judges = ~used & np.isfinite(data.normalized)
        if not chosen or judges.sum() < 3:
            return []

        def run(seed: Seed, _: object) -> tuple[float, np.ndarray]:
            spectrum = np.fft.ifftn(self._extension.run(seed(used), used, steps))
            found = np.mean(
                abs(factors_at(spectrum, data.hkl[judges] @ data.frame.group.rotations)), 0
            )
            return float(np.nan_to_num(np.corrcoef(found, data.normalized[judges])[0, 1])), spectrum

        correlation, spectrum = max(parallel.map_on_threads(run, chosen), key=lambda it: it[0])
        if correlation < self._least_correlation:
            return []
        trials = self._trials(spectrum, used, True)
        if not any(trial.is_passed for trial in trials):
            # Heavy atoms alone predict that much, so the next map must do better.
            self._least_correlation = min(correlation + 0.02, self._least_correlation + 0.08)
        return trials

    def _working_set(self, rng: np.random.Generator) -> np.ndarray:
        # Mates under any symmetry that the crystal may turn out to have are held out together.
        return working_set(self.data, _families(self.data.hkl, self._measured.possible), rng)

    def _run(self, used: np.ndarray, steps: int, seed: int) -> np.ndarray:
        data = self.data
        hkl = np.vstack([data.whole, self._absent])
        known = np.pad(np.where(used, data.normalized, np.nan)[data.source], (0, len(self._absent)))
        kept = np.linalg.norm(data.frame.vectors(hkl), axis=1) * self._resolution < 1 + 1e-9
        problem = as_problem(data.frame.basis, on_grid(hkl[kept], known[kept], self.grid, np.nan))
        found = solve(problem, self._solver, key=seed, restarts=1, max_steps=steps, tol=0)
        return np.asarray(found.x)

    def _trials(self, spectrum: np.ndarray, used: np.ndarray, is_doubting: bool) -> list[Trial]:
        """Models of one map, in the groups that it obeys; and if those fail, with no symmetry."""
        found = self._symmetric(spectrum, used)
        passed = [trial for trial in found if trial.is_passed and trial.setting is not self.setting]
        best = min(passed, key=lambda trial: trial.evidence.r1, default=None)
        if best is not None and best.agreement < _CLEAN:
            # A rough map may hide an operation, which its atoms then show.
            least = best.setting.frame.group.order + 1
            found += self._symmetric(spectrum_of(best.scattering, best.model), used, least)
        is_sure = any(it.is_passed and it.agreement >= _OBEYING for it in found)
        if is_sure or (self._is_stated and self.setting.frame.group.order == 1):
            return found
        is_triclinic = len(self._measured.possible) == 1
        is_hopeful = not found or is_triclinic or max(it.agreement for it in found) > _PROMISING
        if not (is_doubting or (not self._is_stated and is_hopeful)):
            return found
        free = self._trial(self.tests.trivial, *self._placed(self.tests.trivial, spectrum), used)
        if free.evidence.overall < _PARTLY_RIGHT:
            # Atoms give cleaner phases than the map did, in which its symmetry may show.
            found += self._symmetric(spectrum_of(free.scattering, free.model), used)
        rivals = found[-1].rivals if found else ()
        return found + [free._replace(rivals=rivals)] * (free.is_passed or not self._is_stated)

    def _symmetric(
        self, spectrum: np.ndarray, used: np.ndarray, least_order: int = 1
    ) -> list[Trial]:
        """Models in the stated group if the map obeys that, and otherwise in those that it does."""
        found, agreement = [], 0.0
        if self._is_stated:
            unique, factors, agreement = self._placed(self.setting, spectrum)
            if agreement > min(_PROMISING, self._best_agreement):
                found.append(self._trial(self.setting, unique, factors, agreement, used))
            self._best_agreement = max(self._best_agreement, agreement)
            if agreement >= _OBEYING and (found[0].is_passed or agreement > _SURE):
                return found
        ranked, tried = tuple(self.tests.ranked(spectrum, self._points)), list[Trial]()
        for candidate in ranked:
            room = _MOST_BUILT if candidate.agreement > _OBEYING else 1
            is_promising = candidate.agreement > max(_PROMISING, agreement + _CLOSER)
            is_promising &= candidate.order >= least_order and (
                least_order == 1 or candidate.agreement > _OBEYING
            )
            if (
                is_promising
                and len(tried) < room
                and not any(_outranks(it, candidate, self._measured.merging) for it in tried)
            ):
                placement = self._placed(candidate.setting, spectrum)
                tried.append(self._trial(candidate.setting, *placement, used))
        return found + [trial._replace(rivals=ranked) for trial in tried]

    def _placed(
        self, setting: Setting, spectrum: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        unique = setting.frame.unique_among(self._points)
        return unique, *placed(setting.frame, spectrum, unique)

    def _trial(
        self,
        setting: Setting,
        hkl: np.ndarray,
        factors: np.ndarray,
        agreement: float,
        used: np.ndarray,
    ) -> Trial:
        data: Data = self.data if setting is self.setting else self._measured.data(setting.frame)
        held_out = _families(self.data.hkl[~used], self._measured.possible)
        used = ~np.isin(_families(data.hkl, self._measured.possible), held_out)
        scattering = Scattering(data, self._radiation)
        model = built(scattering, hkl, factors, used, self._shares)
        # Equivalent reflections are one measurement.
        distinct = np.unique(_families(data.hkl[~used], self._measured.merging))
        repeats = np.sum(~used) / max(len(distinct), 1)
        is_lower = _laue_order(setting.frame.group.rotations) < _laue_order(self._measured.merging)
        is_overturning = self._is_stated and setting is not self.setting
        repeats *= _COINCIDENCE if is_overturning or is_lower else 1
        evidence = evidence_for(scattering, model, used).discounted(max(repeats, 1))
        return Trial(setting, scattering, model, evidence, agreement)


def _families(hkl: np.ndarray, rotations: np.ndarray) -> np.ndarray:
    """For each reflection, a number that it shares with its equivalents and its Friedel mate."""
    return np.max(abs(encoded(hkl @ rotations)), 0)


def _laue_order(rotations: np.ndarray) -> int:
    """How many reflections these rotations make equivalent, Friedel mates apart."""
    return len(np.unique(abs(encoded(_ANY_INDEX @ rotations))))


def _outranks(trial: Trial, candidate: Ranked, merging: np.ndarray) -> bool:
    """Whether a model makes it needless to build another, in a group that agrees hardly better.

    `merging` are the rotations of the Laue class that the intensities show.
    """
    if candidate.agreement > trial.agreement + _CLOSER:
        return False
    is_closer = 1 - candidate.agreement < _LESS_DISCORD * (1 - trial.agreement)
    larger, smaller = (_laue_order(it.setting.frame.group.rotations) for it in (trial, candidate))
    if is_closer and larger > smaller == _laue_order(merging):
        return False
    if candidate.order > trial.setting.frame.group.order:
        return candidate.agreement < trial.agreement - 4 * _CLOSER
    is_part = is_subgroup(candidate.setting.frame.group, trial.setting.frame.group)
    return trial.evidence.is_ample or (
        is_part and not trial.is_passed and trial.agreement < _OBEYING
    )

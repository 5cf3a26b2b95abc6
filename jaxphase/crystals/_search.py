"""One attempt at a structure: a run with no symmetry, and the models of its map."""

import itertools

import numpy as np

from jaxphase._backend import parallel
from jaxphase._solve import solve
from jaxphase.crystals._elements import Formula
from jaxphase.crystals._evidence import families, working_set
from jaxphase.crystals._extension import Extension
from jaxphase.crystals._frame import Measured
from jaxphase.crystals._grids import EXTENDED, as_problem, grid_for, on_grid
from jaxphase.crystals._modelling import Modeller
from jaxphase.crystals._origin import factors_at
from jaxphase.crystals._rules import RULES
from jaxphase.crystals._seeds import Seed, seeds
from jaxphase.crystals._settings import Setting
from jaxphase.crystals._suspicion import Suspicion, suspicion_of
from jaxphase.crystals._trials import Trial
from jaxphase.crystals._twins import Twin, is_among
from jaxphase.crystals._untwinning import untwinning
from jaxphase.solvers import Solver
from jaxphase.solvers._base import Dynamics

# Finer data than this, in angstroms, make a step slower and a run no shorter.
FINEST = 0.85


class Search:
    """Makes attempts. The formula is for the models alone.

    Attributes:
        setting: the stated group, or else the Laue class. The search's data are merged in it.
        suspicion: the twins that the intensities allow.
    """

    def __init__(
        self,
        measured: Measured,
        setting: Setting,
        is_stated: bool,
        radiation: str,
        formula: Formula,
        solver: Solver,
    ) -> None:
        self.setting, self._measured, self._solver = setting, measured, solver
        frame = setting.frame
        self._resolution = max(measured.resolution(frame), FINEST)
        self.grid = grid_for(frame.basis, self._resolution)
        # A map has frequencies that were not measured, as the dynamics fill them in.
        points = frame.lattice_points(min(self._resolution, EXTENDED))
        self.modeller = Modeller(measured, setting, is_stated, radiation, formula, points)
        self.data = data = self.modeller.data(setting)
        self._absent = points[frame.group.is_absent(points)]
        self._attempts, self._least_correlation = 0, RULES.least_correlation_of_a_seed
        self._extension = Extension(data)
        self._seeds = seeds(data, self._extension, is_stated)
        can_untwin = isinstance(solver, Dynamics)
        self.suspicion = (
            suspicion_of(self.modeller.discords, data, is_stated) if can_untwin else Suspicion()
        )

    def attempt(
        self, steps: int, rng: np.random.Generator, is_last: bool, twin: Twin | None = None
    ) -> list[Trial]:
        """What one run finds. Each holds out other reflections, so luck cannot add up."""
        held_out = self._held_out(rng)
        spectrum = np.fft.ifftn(self._run(held_out, steps, int(rng.integers(2**31)), twin))
        self._attempts += 1
        return self.modeller.trials(
            spectrum, held_out, self._attempts == RULES.doubting_attempt or is_last
        )

    def seeded(self, count: int, steps: int, rng: np.random.Generator) -> list[Trial]:
        """What runs from the next few seeds find."""
        chosen = list(itertools.islice(self._seeds, count))
        held_out, data = self._held_out(rng), self.data
        used = self.modeller.used(data, held_out)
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
        trials = self.modeller.trials(spectrum, held_out, True)
        if not any(trial.is_passed for trial in trials):
            # Heavy atoms alone predict that much, so the next map must do better.
            self._least_correlation = min(correlation + 0.02, self._least_correlation + 0.08)
        return trials

    def _held_out(self, rng: np.random.Generator) -> np.ndarray:
        # Mates under any symmetry or twin law that the crystal may have are held out together.
        labels = families(self.data.hkl, self._measured.possible)
        return labels[~working_set(self.data, labels, rng)]

    def _run(self, held_out: np.ndarray, steps: int, seed: int, twin: Twin | None) -> np.ndarray:
        data, solver = self.data, self._solver
        if twin is not None and is_among(twin.law, data.frame.group.rotations):
            data = self.modeller.data(self.modeller.tests.trivial)
        # Another domain may light up what this one's symmetry extinguishes, so those were dropped.
        hkl = np.vstack([data.whole, self._absent])
        known = np.where(self.modeller.used(data, held_out), data.normalized, np.nan)[data.source]
        known = np.pad(known, (0, len(self._absent)), constant_values=np.nan if twin else 0)
        kept = np.linalg.norm(data.frame.vectors(hkl), axis=1) * self._resolution < 1 + 1e-9
        magnitudes = on_grid(hkl[kept], known[kept], self.grid, np.nan)
        if twin is not None and isinstance(solver, Dynamics):
            solver = untwinning(solver, magnitudes, twin)
        problem = as_problem(data.frame.basis, magnitudes)
        return np.asarray(solve(problem, solver, key=seed, restarts=1, max_steps=steps, tol=0).x)

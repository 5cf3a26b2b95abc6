"""One attempt at a structure: dynamics in P1, the group's origin, atoms, and their evidence."""

from typing import NamedTuple

import numpy as np

from jaxphase._solve import solve
from jaxphase.crystals._building import built
from jaxphase.crystals._evidence import Evidence, evidence_for, working_set
from jaxphase.crystals._frame import Data
from jaxphase.crystals._grids import EXTENDED, as_problem, grid_for, on_grid
from jaxphase.crystals._origin import placed
from jaxphase.crystals._scattering import AtomicModel, Scattering
from jaxphase.solvers import Solver

# Finer data than this, in angstroms, make a step slower and a run no shorter.
FINEST = 0.85
# A map that obeys its group this well is worth a model; and one under the second does not obey it.
_PROMISING, _OBEYING = 0.62, 0.8
# After this many attempts, and at the end, the stated group is itself doubted.
_DOUBTING = 4


class Trial(NamedTuple):
    """A model, with the data that it is of."""

    scattering: Scattering
    model: AtomicModel
    evidence: Evidence


class Search:
    """`shares` are the elements' expected proportions. The dynamics never see them."""

    def __init__(
        self, data: Data, radiation: str, shares: dict[int, float], solver: Solver
    ) -> None:
        self._data, self._shares, self._solver = data, shares, solver
        self._scattering = Scattering(data, radiation)
        self._resolution = max(data.resolution, FINEST)
        self.grid = grid_for(data.frame.basis, self._resolution)
        # A map has frequencies that were not measured, as the dynamics fill them in.
        self._points = data.frame.lattice_points(min(self._resolution, EXTENDED))
        is_absent = data.frame.group.is_absent(self._points)
        is_unique = (data.frame.group.unique(self._points) == self._points).all(1)
        self._absent, self._unique = self._points[is_absent], self._points[is_unique & ~is_absent]
        self._attempts, self._best_agreement = 0, -1.0

    def attempt(self, steps: int, rng: np.random.Generator, is_last: bool) -> list[Trial]:
        """What one run finds. Each holds out reflections of its own, so luck does not build up."""
        data, used = self._data, working_set(self._data, rng)
        spectrum = np.fft.ifftn(self._run(used, steps, int(rng.integers(2**31))))
        factors, agreement = placed(data.frame, spectrum, self._unique)
        found = []
        if agreement > min(_PROMISING, self._best_agreement):
            found.append(self._candidate(self._scattering, self._unique, factors, used))
        self._attempts += 1
        self._best_agreement = max(self._best_agreement, agreement)
        if (self._attempts == _DOUBTING or is_last) and agreement < _OBEYING:
            free = Scattering(data.in_p1(), self._scattering.radiation)
            factors = placed(free.data.frame, spectrum, self._points).factors
            unconstrained = self._candidate(free, self._points, factors, used[data.source])
            # Equivalent reflections are one measurement.
            evidence = unconstrained.evidence.discounted(len(free.data) / len(data))
            found += [unconstrained._replace(evidence=evidence)] * evidence.is_ample
        return found

    def _run(self, used: np.ndarray, steps: int, seed: int) -> np.ndarray:
        data = self._data
        hkl = np.vstack([data.whole, self._absent])
        known = np.pad(np.where(used, data.normalized, np.nan)[data.source], (0, len(self._absent)))
        kept = np.linalg.norm(data.frame.vectors(hkl), axis=1) * self._resolution < 1 + 1e-9
        problem = as_problem(data.frame.basis, on_grid(hkl[kept], known[kept], self.grid, np.nan))
        found = solve(problem, self._solver, key=seed, restarts=1, max_steps=steps, tol=0)
        return np.asarray(found.x)

    def _candidate(
        self, scattering: Scattering, hkl: np.ndarray, factors: np.ndarray, used: np.ndarray
    ) -> Trial:
        model = built(scattering, hkl, factors, used, self._shares)
        return Trial(scattering, model, evidence_for(scattering, model, used))

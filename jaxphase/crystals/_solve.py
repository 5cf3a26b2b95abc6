"""Attempts at a structure, until one is borne out."""

import itertools
from collections.abc import Iterator

import numpy as np
from jax.typing import ArrayLike

from jaxphase._backend.machine import require_memory
from jaxphase._run.jobs import raw_key
from jaxphase._util.arrays import as_count
from jaxphase._util.messages import Progress, warn
from jaxphase.crystals._chemistry import objection
from jaxphase.crystals._elements import formula_of
from jaxphase.crystals._finishing import finished
from jaxphase.crystals._frame import Data, Measured, frame_of
from jaxphase.crystals._reflections import Reflections, require_enough
from jaxphase.crystals._rules import RULES
from jaxphase.crystals._scattering import form_factor
from jaxphase.crystals._search import FINEST, Search
from jaxphase.crystals._settings import Setting
from jaxphase.crystals._structure import Structure
from jaxphase.crystals._symmetry import gemmi
from jaxphase.crystals._trials import Trial, preferred
from jaxphase.solvers import Solver, pretrained
from jaxphase.solvers._base import require_solver

# The default budget, in steps times samples of the grid, and its limits in steps.
_WORK, _FEWEST_STEPS, _MOST_STEPS = 5e8, 2500, 12_000
_SHORTEST_RUN, _LONGEST_RUN, _RUNS_PER_LENGTH = 48, 768, 2
# In a primitive cell of this many cubic angstroms, runs from seeds get half the work.
_LARGE_CELL = 14_000.0
# Those runs: how many go together, their steps, and how many of those cost one of the dynamics.
_SEEDS, _SEEDED_STEPS, _CHEAPER = 2, 60, 10
# In a cell that is given more of those than this for each run of the dynamics, they come first.
_FIRST_FROM_TURNS = 4
# Data beyond the search's resolution help to build the model, up to this many reflections in all.
_BUILDING_REFLECTIONS = 4000
_LEAST_COMPLETENESS, _COARSEST_ATOMIC = 0.25, 1.65
# The signal ends where the mean intensity falls to this many sigmas, but not before this spacing.
_FAINTEST, _SURELY_KEPT = 0.6, 1.3
# For each cubic angstrom of the cell.
_BYTES = 12_000


def solve(
    reflections: Reflections,
    resolution: float | None = None,
    *,
    key: ArrayLike | None = None,
    max_steps: int | None = None,
    progress: bool = False,
    solver: Solver | None = None,
) -> Structure:
    """Find a crystal's atoms from its reflections, and its space group if that is not known.

    Args:
        reflections: from `read`, or a `Reflections` of your own arrays.
        resolution: leave out the data beyond this spacing, in angstroms. By default, only those
            beyond the end of the signal are left out.
        key: a random key or a seed; None is a fixed key.
        max_steps: the budget over all runs; by default 2,500 to 12,000, by the cell's size.
        progress: report on standard error.
        solver: the dynamics to run, by default `solvers.pretrained("molecules")`.
    """
    if not isinstance(reflections, Reflections):
        raise TypeError(f"pass jaxphase.crystals.read(path), not a {type(reflections).__name__}.")
    is_untuned, solver = solver is None, pretrained("molecules") if solver is None else solver
    require_solver(solver)
    _require_positive_scatterers(reflections)
    setting = Setting(reflections.group, frame_of(reflections.basis, reflections.group))
    whole, data = _measured(reflections, setting, resolution)
    affordable = np.sort(data.squares)[:_BUILDING_REFLECTIONS][-1] ** -0.5
    formula = formula_of(reflections.contents, abs(np.linalg.det(reflections.basis)))
    measured = whole.cut(setting.frame, min(FINEST, affordable))
    search = Search(
        measured, setting, reflections.is_stated, reflections.radiation, formula, solver
    )
    usual = int(np.clip(_WORK / np.prod(search.grid), _FEWEST_STEPS, _MOST_STEPS))
    budget = usual if max_steps is None else as_count("max_steps", max_steps, least=0)
    rng = np.random.default_rng(np.asarray(raw_key(key)))
    report, found, spent = Progress("structure", progress), list[Trial](), 0
    wanted, tried, passes = min(len(search.suspicion.twins), RULES.most_twins_tried), 0, 0
    for steps, trials, is_of_twin in _attempts(search, budget, is_untuned, rng, found):
        spent, tried = spent + steps, tried + is_of_twin
        found.extend(trials)
        passes += any(trial.is_passed for trial in trials)
        # A pass that is not ample must come again, from another attempt.
        is_borne_out = passes > 1 or (passes and preferred(found).evidence.is_ample)
        is_borne_out = is_borne_out and not search.modeller.may_be_single(preferred(found))
        if is_borne_out and (tried >= wanted or not _is_suspect(preferred(found), search, tried)):
            break
        report.update(spent / max(budget, 1), f"{spent:,} steps")
    if not passes:
        found = [trial for trial in found if trial.setting is setting] or found
    structure = finished(reflections, whole, search, found, formula, spent)
    report.finish(f"{structure.status.name} in {spent:,} steps")
    return structure


def _attempts(
    search: Search, budget: int, has_seeds: bool, rng: np.random.Generator, found: list[Trial]
) -> Iterator[tuple[int, list[Trial], bool]]:
    """The steps and the models of each, and whether it was of a twin. The runs double in length."""
    runs, cost = 0, _SEEDS * _SEEDED_STEPS // _CHEAPER
    twins, is_evident = search.suspicion
    laws = itertools.cycle(twins) if is_evident else iter(twins)
    while budget or not runs:
        usual = min(_SHORTEST_RUN << min(runs // _RUNS_PER_LENGTH, 8), _LONGEST_RUN)
        # The larger the cell, the less the dynamics can do from noise.
        turns = round(usual / cost * (search.data.frame.volume / _LARGE_CELL) ** 2)
        # They also undo the false solution that heavy atoms invite, which is the Patterson map.
        is_due = turns > _FIRST_FROM_TURNS or runs >= _RUNS_PER_LENGTH
        turns = max(turns, 1) * (has_seeds and is_due)
        for _ in range(min(turns, max(budget - _SHORTEST_RUN, 0) // cost)):
            budget -= cost
            yield cost, search.seeded(_SEEDS, _SEEDED_STEPS, rng), False
        steps = usual if budget >= 1.5 * usual else budget
        budget, runs = budget - steps, runs + 1
        yield steps, search.attempt(steps, rng, is_last=not budget), False
        # Intensities that only allow a twin are most often of a single crystal with no centre.
        if not (
            is_evident
            or runs >= 2 * _RUNS_PER_LENGTH
            or any(it.evidence.overall < RULES.partly_right for it in found)
        ):
            continue
        steps = max(usual, 2 * _SHORTEST_RUN)
        count = min(len(twins), RULES.most_twins_tried, (budget - _SHORTEST_RUN) // steps)
        for twin in itertools.islice(laws, max(count, 0)):
            budget -= steps
            yield steps, search.attempt(steps, rng, False, twin), True


def _is_suspect(best: Trial, search: Search, twins_tried: int) -> bool:
    """Whether a model that passes may yet be a false one, of a twin's intensities."""
    most = RULES.most_misfit_unchallenged / (2 if search.suspicion.is_evident else 1)
    if best.misfit > most and not (twins_tried and best.scattering.mixture):
        return True
    return best.is_foreign or objection(best.setting.frame, best.model) is not None


def _require_positive_scatterers(reflections: Reflections) -> None:
    if reflections.radiation != "neutron":
        return
    numbers = {
        name: gemmi().Element(name).atomic_number for name in reflections.contents if name != "D"
    }
    negative = [
        name
        for name, z in numbers.items()
        if reflections.contents[name] and form_factor(z, "neutron", np.zeros(1)) < 0
    ]
    if negative:
        raise ValueError(
            f"the scattering length of {' and '.join(negative)} is negative, and the search "
            "assumes a positive density. For a deuterated crystal, write D for H; to look for the "
            "other atoms all the same, leave these out of the contents."
        )


def _end_of_signal(reflections: Reflections) -> float:
    """The spacing beyond which shells hold only noise; or 0."""
    spacings = reflections.spacings
    shells = np.array_split(np.argsort(-spacings), max(1, min(len(spacings) // 100, 40)))
    strengths = np.array(
        [np.mean((reflections.intensity / reflections.sigma)[it]) for it in shells]
    )
    clear = np.flatnonzero(strengths > _FAINTEST)
    if not len(clear) or clear[-1] == len(shells) - 1:
        return 0.0
    return min(float(spacings[shells[clear[-1]]].min()), _SURELY_KEPT)


def _measured(
    reflections: Reflections, setting: Setting, resolution: float | None
) -> tuple[Measured, Data]:
    """The reflections that are used, as they were measured and as they merge in the setting."""
    if resolution is not None and not 0 < resolution < np.inf:
        raise ValueError(f"resolution is {resolution}; give a spacing in angstroms, such as 1.1.")
    frame, spacings = setting.frame, reflections.spacings
    what = f"a primitive cell of {frame.volume:,.0f} cubic angstroms"
    require_memory(_BYTES * frame.volume, what, "check the cell's size and units")
    limit = resolution or _end_of_signal(reflections)
    kept = spacings >= limit
    require_enough(int(kept.sum()) * len(frame.group.rotations), f" to {resolution} A")
    hkl, intensity, sigma = reflections.unmerged
    allowed = reflections.group.is_on_lattice(hkl)
    rows = np.rint(hkl[allowed] @ frame.edges).astype(int), intensity[allowed], sigma[allowed]
    measured = Measured(*rows, frame.group.rotations, reflections.possible_rotations).cut(
        frame, limit
    )
    data = measured.data(frame)
    # The corners of a detector reach further than the data are complete.
    reach = max(float(np.quantile(spacings[kept], 0.2)), 1.0)
    possible = 2 * np.pi / 3 * frame.volume / reach**3
    completeness = np.sum(data.squares[data.source] <= reach**-2) / possible
    if completeness < _LEAST_COMPLETENESS:
        raise ValueError(
            f"too few reflections: only {completeness:.0%} of those to {reach:.2f} A are there. "
            "The file may be truncated, or the cell or its centring may be wrong."
        )
    if data.resolution > _COARSEST_ATOMIC:
        warn(
            f"the data end at {data.resolution:.2f} A, which does not resolve atoms; expect little."
        )
    return measured, data

"""Attempts at a structure, until one is borne out."""

from collections.abc import Iterator

import numpy as np
from jax.typing import ArrayLike

from jaxphase._core.arrays import as_count
from jaxphase._core.machine import require_memory
from jaxphase._core.messages import Progress, warn
from jaxphase._core.status import Status
from jaxphase._engine.jobs import raw_key
from jaxphase.crystals import _building as building
from jaxphase.crystals._elements import expected_shares
from jaxphase.crystals._evidence import r_factor
from jaxphase.crystals._frame import Data, Frame, frame_of
from jaxphase.crystals._molecules import gathered
from jaxphase.crystals._origin import unstated_symmetry
from jaxphase.crystals._reflections import Reflections, require_enough
from jaxphase.crystals._scattering import Scattering
from jaxphase.crystals._search import FINEST, Search, Trial
from jaxphase.crystals._structure import Atom, Structure, labels
from jaxphase.crystals._symmetry import gemmi, triplet
from jaxphase.solvers import Solver, pretrained
from jaxphase.solvers._base import require_solver

# The default budget, in steps times samples of the grid, and its limits in steps.
_WORK, _FEWEST_STEPS, _MOST_STEPS = 5e8, 2500, 12_000
_SHORTEST_RUN, _LONGEST_RUN, _RUNS_PER_LENGTH = 48, 768, 2
# Data beyond the search's resolution help to build the model, up to this many reflections in all.
_BUILDING_REFLECTIONS = 4000
_LEAST_COMPLETENESS, _COARSEST_ATOMIC = 0.25, 1.65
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
    """Find a crystal's atoms from its reflections.

    Args:
        reflections: from `read`, or a `Reflections` of your own arrays.
        resolution: leave out the data beyond this spacing, in angstroms.
        key: a random key or a seed; None is a fixed key.
        max_steps: the budget over all runs; by default 2,500 to 12,000, by the cell's size.
        progress: report on standard error.
        solver: the dynamics to run, by default `solvers.pretrained("molecules")`.
    """
    if not isinstance(reflections, Reflections):
        raise TypeError(f"pass jaxphase.crystals.read(path), not a {type(reflections).__name__}.")
    solver = pretrained("molecules") if solver is None else solver
    require_solver(solver)
    whole = _data(reflections, resolution)
    affordable = np.sort(whole.squares)[:_BUILDING_REFLECTIONS][-1] ** -0.5
    shares = expected_shares(reflections.contents, abs(np.linalg.det(reflections.basis)))
    search = Search(whole.cut(min(FINEST, affordable)), reflections.radiation, shares, solver)
    usual = int(np.clip(_WORK / np.prod(search.grid), _FEWEST_STEPS, _MOST_STEPS))
    budget = usual if max_steps is None else as_count("max_steps", max_steps, least=0)
    rng = np.random.default_rng(np.asarray(raw_key(key)))
    report, found, spent = Progress("structure", progress), [], 0
    for steps in _lengths(budget):
        spent += steps
        found += search.attempt(steps, rng, is_last=spent == budget)
        passed = [trial for trial in found if trial.evidence.status == Status.SOLVED]
        if len(passed) > 1 or any(trial.evidence.is_ample for trial in passed):
            break
        report.update(spent / max(budget, 1), f"{spent:,} steps")
    best = min(passed or found, key=lambda trial: trial.evidence.rank)
    structure = _finished(reflections, whole, best, spent)
    report.finish(f"{structure.status.name} in {spent:,} steps")
    return structure


def _lengths(budget: int) -> Iterator[int]:
    """Those of the runs: they double, and add up to the budget."""
    runs = 0
    while budget or not runs:
        usual = min(_SHORTEST_RUN << min(runs // _RUNS_PER_LENGTH, 8), _LONGEST_RUN)
        yield (steps := usual if budget >= 1.5 * usual else budget)
        budget, runs = budget - steps, runs + 1


def _data(reflections: Reflections, resolution: float | None) -> Data:
    if resolution is not None and not 0 < resolution < np.inf:
        raise ValueError(f"resolution is {resolution}; give a spacing in angstroms, such as 1.1.")
    frame, spacings = frame_of(reflections.basis, reflections.group), reflections.spacings
    what = f"a primitive cell of {frame.volume:,.0f} cubic angstroms"
    require_memory(_BYTES * frame.volume, what, "check the cell's size and units")
    kept = spacings >= (resolution or 0)
    require_enough(int(kept.sum()), f" to {resolution} A")
    hkl = np.rint(reflections.hkl[kept] @ frame.edges).astype(int)
    data = Data(frame, hkl, reflections.intensity[kept], reflections.sigma[kept])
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
    return data


def _finished(reflections: Reflections, whole: Data, best: Trial, steps: int) -> Structure:
    """Refined against all the data, gathered into molecules, and in the stated cell."""
    group, status = reflections.group, best.evidence.status
    if best.scattering.data.frame.group.order < whole.frame.group.order:
        whole, group = whole.in_p1(), group.translations()
        warn(
            f"the solution does not have the symmetry {reflections.spacegroup}, so it is given "
            "with no rotations; determine the space group from it."
        )
    frame, everything = whole.frame, np.ones(len(whole), bool)
    scattering = Scattering(whole, reflections.radiation)
    model = building.settled(scattering, best.model, everything)
    model = model.only(np.argsort(-scattering.heights(model), kind="stable"))
    factors = building.scaled_factors(scattering, model, everything)
    scale = scattering.scale(scattering.factors(model), everything)[0]
    if status == Status.SOLVED and group is reflections.group:
        _warn_of_more_symmetry(frame, whole, factors, group.name)
    sites, molecules = gathered(frame, model.sites, model.z)
    elements = [gemmi().Element(int(z)).name for z in model.z]
    copies = np.rint(model.copies * len(group.centring)).astype(int)
    columns = (column.tolist() for column in (model.occupancy, model.u, copies, molecules))
    places = map(tuple, (sites @ frame.edges.T).tolist())
    hkl = np.rint(whole.hkl @ np.linalg.inv(frame.edges)).astype(int)
    return Structure(
        atoms=tuple(map(Atom, labels(elements), elements, places, *columns)),
        status=status,
        r1=r_factor(whole, abs(factors), everything),
        r_free=best.evidence.r_free,
        iterations=steps,
        resolution=whole.resolution,
        reflections=reflections,
        group=group,
        scale=scale,
        coefficients=(hkl, building.phased(scattering, factors) * len(group.centring) / scale),
    )


def _warn_of_more_symmetry(frame: Frame, data: Data, factors: np.ndarray, name: str) -> None:
    if len(extra := unstated_symmetry(frame, data.hkl, factors / data.typical)):
        inverts = (np.trace(extra, axis1=1, axis2=2) == -3).any()
        example = triplet(frame.edges @ extra[0] @ np.linalg.inv(frame.edges), np.zeros(3))
        what = "a centre of inversion" if inverts else f"the operation {example}, with some shift"
        warn(f"the solution has more symmetry than {name}: {what}. Check the space group.")

"""From the best model to a `Structure`: all the data, the elements, the hand, and the warnings."""

import dataclasses

import numpy as np

from jaxphase._util.messages import warn
from jaxphase._util.status import Status
from jaxphase.crystals import _building as building
from jaxphase.crystals import _chemistry
from jaxphase.crystals._elements import Formula
from jaxphase.crystals._evidence import empty_share, families, r_factor
from jaxphase.crystals._frame import Measured
from jaxphase.crystals._groups import Ranked, is_subgroup
from jaxphase.crystals._hand import Flack, flack, mirror_image, protein_hand
from jaxphase.crystals._molecules import gathered
from jaxphase.crystals._reflections import Reflections
from jaxphase.crystals._rules import RULES
from jaxphase.crystals._scattering import AtomicModel, Scattering
from jaxphase.crystals._search import Search
from jaxphase.crystals._settings import Setting, setting_of
from jaxphase.crystals._structure import Atom, GroupChoice, Structure, labels
from jaxphase.crystals._symmetry import gemmi
from jaxphase.crystals._trials import Trial, handicap, preferred, runners_up
from jaxphase.crystals._twins import Twin, unmerged_law

# How well a refined model must obey a larger group, for a warning to name that. A model with too
# little symmetry refines badly, so it obeys its true group only roughly.
_OBEYED = 0.7
_MOST_CANDIDATES = 6


def finished(
    given: Reflections,
    measured: Measured,
    search: Search,
    trials: list[Trial],
    formula: Formula,
    steps: int,
) -> Structure:
    """The preferred model as a structure, with its runners-up. Its doubts are also warnings."""
    modeller, best = search.modeller, preferred(trials)
    close = runners_up(best, trials, modeller.has_atoms_of) if best.is_passed else []
    is_toss_up = bool(close) and handicap(close[0], best) < RULES.toss_up
    best = modeller.upright(best) if best.is_passed else best
    structure, scattering, model = _structure(given, measured, search.setting, best, formula)
    doubt = _doubt(scattering, model, best.is_passed)
    if doubt is not None:
        close = []
    elif is_toss_up:
        doubt = f"a model in {close[0].setting.name} fits as well; refine both"
    elif best.is_passed and modeller.may_be_single(best):
        doubt = "many are only partly there, so the twin law may be a symmetry of a single crystal"
    elif (
        best.is_passed
        and best.is_foreign
        and search.suspicion.twins
        and best.misfit > RULES.most_misfit_unchallenged
    ):
        doubt = "poorly and against the formula, as a twin's false model would"
    if best.is_passed:
        _warn_of_symmetry(given, search, best, scattering, model)
        _warn_of_elements(formula, model)
    others = (
        dataclasses.replace(
            _structure(given, measured, search.setting, trial, formula)[0],
            status=Status.UNVERIFIED,
            doubt=f"{structure.spacegroup} is the likelier group",
            iterations=steps,
        )
        for trial in close
    )
    return dataclasses.replace(
        structure,
        status=structure.status if doubt is None else Status.UNVERIFIED,
        doubt=doubt,
        iterations=steps,
        candidates=_candidates(best, structure.spacegroup, trials),
        runners_up=tuple(others),
    )


def _structure(
    given: Reflections, measured: Measured, first: Setting, best: Trial, formula: Formula
) -> tuple[Structure, Scattering, AtomicModel]:
    """Refined against all the data, in the right hand, and gathered into molecules."""
    setting, status = best.setting, best.evidence.status
    formula = formula._replace(is_strict=best.is_strict)
    scattering = Scattering(measured.data(setting.frame), given.radiation)
    everything = np.ones(len(scattering.data), bool)
    r_free = _held_out_r(best, measured)
    scattering, model = building.polished(scattering, best.model, formula)
    figure = None
    if (
        best.is_passed
        and given.radiation == "xray"
        and given.wavelength
        and not setting.group.is_centric
        and scattering.mixture is None
    ):
        figure = flack(scattering, model, measured[:3], given.wavelength)
    hand = residues_hand = 0
    if figure is not None and figure.is_decisive:
        hand = 1 if figure.x < 0.5 else -1
    elif best.is_passed:
        hand = residues_hand = protein_hand(setting.frame, model)
    if hand < 0:
        setting, model = _mirrored(setting, model)
        scattering = Scattering(measured.data(setting.frame), given.radiation)
        scattering = scattering.twinned_for(model, everything)
        figure = None if figure is None else Flack(1 - figure.x, figure.deviation)
    frame, data, group = setting.frame, scattering.data, setting.group
    model = model.only(np.argsort(-scattering.heights(model), kind="stable"))
    factors = scattering.scaled_factors(model, everything)
    hkl = np.rint(data.hkl @ np.linalg.inv(frame.edges)).astype(int)

    reflections = given
    if setting is not first:
        axes = first.frame.edges @ np.linalg.inv(frame.edges)
        reflections = given.restated(group, axes, (hkl, data.intensity, data.sigma))
    sites, molecules = gathered(frame, model.sites, model.z)
    elements = [gemmi().Element(int(z)).name for z in model.z]
    copies = np.rint(model.copies * len(group.centring)).astype(int)
    columns = (column.tolist() for column in (model.occupancy, model.u, copies, molecules))
    places = map(tuple, (sites @ frame.edges.T).tolist())
    # The model is of the primitive cell, and the stated one holds several of those.
    scale = scattering.scale(scattering.factors(model), everything)[0] / len(group.centring)
    structure = Structure(
        atoms=tuple(map(Atom, labels(elements), elements, places, *columns)),
        status=status,
        r1=r_factor(data.intensity, data.sigma, scattering.sizes(factors), everything),
        r_free=r_free,
        iterations=0,
        resolution=data.resolution,
        reflections=reflections,
        group=group,
        scale=scale,
        coefficients=(hkl, building.phased(scattering, factors, everything) / scale),
        flack=figure,
        twin=_stated_twin(scattering, factors, measured),
        has_protein_hand=bool(residues_hand),
        map_columns=building.map_columns(scattering, factors),
    )
    return structure, scattering, model


def _held_out_r(best: Trial, measured: Measured) -> float:
    """Of round atoms, as they are written, before the held-out reflections join in."""
    data = best.scattering.data
    used = ~np.isin(families(data.hkl, measured.possible), best.held_out)
    scattering = best.scattering.unshaped()
    sizes = scattering.sizes(scattering.scaled_factors(best.model, used))
    return r_factor(data.intensity, data.sigma, sizes, ~used)


def _mirrored(setting: Setting, model: AtomicModel) -> tuple[Setting, AtomicModel]:
    group, shift = mirror_image(setting.group)
    axes = np.linalg.inv(setting.frame.edges)
    model = model._replace(sites=axes @ shift - model.sites)
    return setting if group is setting.group else setting_of(
        group, setting.frame.basis, axes
    ), model


def _stated_twin(scattering: Scattering, factors: np.ndarray, measured: Measured) -> Twin | None:
    """The twin, with its law in the cell that the structure is given in."""
    if scattering.mixture is None:
        return None
    twin, edges = scattering.mixture.twin, scattering.data.frame.edges
    law = unmerged_law(twin, scattering.data, abs(factors) ** 2, *measured[:2])
    return Twin((edges @ law @ np.linalg.inv(edges)).round(6) + 0.0, twin.fractions)


def _doubt(scattering: Scattering, model: AtomicModel, is_passed: bool) -> str | None:
    """Why a model that predicts the data should still not be believed. It is also a warning."""
    doubt = None
    if (share := empty_share(scattering.data)) > 0:
        doubt = f"{share:.0%} of the reflections are extinct, so the cell is too large"
    elif is_passed and (objection := _chemistry.objection(scattering.data.frame, model)):
        doubt = f"{objection}. Check the cell, its order of axes, and the space group"
    if doubt is not None:
        warn(f"the model fits the data, but {doubt}." if is_passed else f"{doubt}.")
    return doubt if is_passed else None


def _warn_of_symmetry(
    given: Reflections, search: Search, best: Trial, scattering: Scattering, model: AtomicModel
) -> None:
    if not given.is_stated:
        return
    if best.setting is not search.setting:
        warn(
            f"the solution does not have the symmetry {given.spacegroup}, so it is given in "
            f"{best.setting.name}."
        )
        return
    data = scattering.data
    atoms, least = building.skeleton_of(scattering, model), data.frame.group.order + 1
    for larger in search.modeller.tests.ranked(atoms, data.whole, least):
        if is_subgroup(data.frame.group, larger.setting.frame.group) and larger.agreement > _OBEYED:
            warn(
                f"the solution may have more symmetry than {given.spacegroup}: it obeys "
                f"{larger.setting.name} with an agreement of {larger.agreement:.2f}. Check the "
                "space group, or solve with 'auto'."
            )
            return


def _warn_of_elements(formula: Formula, model: AtomicModel) -> None:
    if new := formula.strangers(model.z):
        warn(
            "some peaks are too high for any element of the formula. They are called "
            f"{', '.join(new)}, though elements of about the same number would fit as well."
        )


def _candidates(best: Trial, name: str, trials: list[Trial]) -> tuple[GroupChoice, ...]:
    """The chosen group, and then the others that its map was tested against."""
    fits = {it.setting.name: it.evidence.r1 for it in sorted(trials, key=lambda it: -it.misfit)}
    others: list[Ranked] = [it for it in best.rivals if it.setting is not best.setting]
    rows = [GroupChoice(it.setting.name, it.agreement, fits.get(it.setting.name)) for it in others]
    return (GroupChoice(name, best.agreement, best.evidence.r1), *rows)[:_MOST_CANDIDATES]

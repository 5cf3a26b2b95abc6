"""From the best model to a `Structure`: all the data, the elements, the hand, and the warnings."""

import numpy as np

from jaxphase._util.messages import warn
from jaxphase._util.status import Status
from jaxphase.crystals import _building as building
from jaxphase.crystals import _chemistry
from jaxphase.crystals._evidence import empty_share, r_factor
from jaxphase.crystals._frame import Measured
from jaxphase.crystals._grids import grid_for, on_grid
from jaxphase.crystals._groups import Ranked, is_subgroup
from jaxphase.crystals._hand import Flack, flack, mirror_image, protein_hand
from jaxphase.crystals._molecules import gathered
from jaxphase.crystals._reflections import Reflections
from jaxphase.crystals._scattering import AtomicModel, Scattering
from jaxphase.crystals._search import Search, Trial
from jaxphase.crystals._settings import Setting, setting_of
from jaxphase.crystals._structure import Atom, GroupChoice, Structure, labels
from jaxphase.crystals._symmetry import gemmi

# How well a refined model must obey a larger group, for a warning to name that. A model with too
# little symmetry refines badly, so it obeys its true group only roughly.
_OBEYED = 0.78
_MOST_CANDIDATES = 6


def finished(
    given: Reflections,
    measured: Measured,
    search: Search,
    best: Trial,
    trials: list[Trial],
    shares: dict[int, float],
    steps: int,
) -> Structure:
    """Refined against all the data, in the right hand, and gathered into molecules."""
    setting, status = best.setting, best.evidence.status
    scattering = Scattering(measured.data(setting.frame), given.radiation)
    everything = np.ones(len(scattering.data), bool)
    model = building.polished(scattering, best.model, shares)
    figure = None
    if (
        best.is_passed
        and given.radiation == "xray"
        and given.wavelength
        and not setting.group.is_centric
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
        figure = None if figure is None else Flack(1 - figure.x, figure.deviation)
    frame, data, group = setting.frame, scattering.data, setting.group
    model = model.only(np.argsort(-scattering.heights(model), kind="stable"))
    factors = building.scaled_factors(scattering, model, everything)
    hkl = np.rint(data.hkl @ np.linalg.inv(frame.edges)).astype(int)

    reflections, doubt = given, None
    if setting is not search.setting:
        axes = search.setting.frame.edges @ np.linalg.inv(frame.edges)
        reflections = given.restated(group, axes, (hkl, data.intensity, data.sigma))
    if best.is_passed:
        doubt = _doubt(scattering, model)
        status = status if doubt is None else Status.UNVERIFIED
        _warn_of_symmetry(given, search, best, scattering, model)
        _warn_of_elements(given, model)
    sites, molecules = gathered(frame, model.sites, model.z)
    elements = [gemmi().Element(int(z)).name for z in model.z]
    copies = np.rint(model.copies * len(group.centring)).astype(int)
    columns = (column.tolist() for column in (model.occupancy, model.u, copies, molecules))
    places = map(tuple, (sites @ frame.edges.T).tolist())
    # The model is of the primitive cell, and the stated one holds several of those.
    scale = scattering.scale(scattering.factors(model), everything)[0] / len(group.centring)
    return Structure(
        atoms=tuple(map(Atom, labels(elements), elements, places, *columns)),
        status=status,
        r1=r_factor(data, abs(factors), everything),
        r_free=best.evidence.r_free,
        iterations=steps,
        resolution=data.resolution,
        reflections=reflections,
        group=group,
        scale=scale,
        coefficients=(hkl, building.phased(scattering, factors) / scale),
        flack=figure,
        candidates=_candidates(best, setting, trials),
        doubt=doubt,
        has_protein_hand=bool(residues_hand),
        map_columns=building.map_columns(scattering, factors),
    )


def _mirrored(setting: Setting, model: AtomicModel) -> tuple[Setting, AtomicModel]:
    group, shift = mirror_image(setting.group)
    axes = np.linalg.inv(setting.frame.edges)
    model = model._replace(sites=axes @ shift - model.sites)
    return setting if group is setting.group else setting_of(
        group, setting.frame.basis, axes
    ), model


def _doubt(scattering: Scattering, model: AtomicModel) -> str | None:
    """Why a model that predicts the data should still not be believed. It is also a warning."""
    doubt = None
    if (share := empty_share(scattering.data)) > 0:
        doubt = f"{share:.0%} of the reflections are extinct, so the cell is too large"
    elif objection := _chemistry.objection(scattering.data.frame, model):
        doubt = f"{objection}. Check the cell, its order of axes, and the space group"
    if doubt is not None:
        warn(f"the model fits the data, but {doubt}.")
    return doubt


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
    # Heavy atoms alone often have more symmetry, so here all atoms count alike.
    alike = model._replace(z=np.full_like(model.z, 6), u=np.full_like(model.u, 0.01))
    grid = grid_for(data.frame.basis, max(data.resolution, 0.9))
    spectrum = on_grid(*data.frame.expanded(data.hkl, scattering.factors(alike)), grid)
    for larger in search.tests.ranked(spectrum, data.whole):
        group = larger.setting.frame.group
        is_larger = group.order > data.frame.group.order and is_subgroup(data.frame.group, group)
        if is_larger and larger.agreement > _OBEYED:
            warn(
                f"the solution may have more symmetry than {given.spacegroup}: it obeys "
                f"{larger.setting.name} with an agreement of {larger.agreement:.2f}. Check the "
                "space group, or solve with 'auto'."
            )
            return


def _warn_of_elements(given: Reflections, model: AtomicModel) -> None:
    found = {gemmi().Element(int(z)).name for z in model.z}
    if given.contents and (new := sorted(found - set(given.contents))):
        warn(
            "some peaks are too high for any element of the formula. They are called "
            f"{', '.join(new)}, though elements of about the same number would fit as well."
        )


def _candidates(best: Trial, setting: Setting, trials: list[Trial]) -> tuple[GroupChoice, ...]:
    """The chosen group, and then the others that its map was tested against."""
    fits = {it.setting.name: it.evidence.r1 for it in trials if it.rivals is best.rivals}
    others: list[Ranked] = [it for it in best.rivals if it.setting is not best.setting]
    rows = [GroupChoice(it.setting.name, it.agreement, fits.get(it.setting.name)) for it in others]
    return (GroupChoice(setting.name, best.agreement, best.evidence.r1), *rows)[:_MOST_CANDIDATES]

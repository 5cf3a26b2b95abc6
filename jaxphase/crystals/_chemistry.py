"""Whether a model makes chemical sense. Intensities hardly show a wrong cell, but its bonds do."""

from typing import NamedTuple

import numpy as np

from jaxphase.crystals._frame import Frame
from jaxphase.crystals._rules import RULES
from jaxphase.crystals._scattering import AtomicModel, neighbours
from jaxphase.crystals._symmetry import gemmi

# In angstroms, among the light atoms C, N, O and F: a usual bond, and the distance across one atom.
_BOND, _ACROSS = 1.41, 2.40
# A stretched bond is at most this many times the sum of the covalent radii.
_LONGEST = 1.36
# In the logarithm: the scatter of a bond, of a distance across, and of a bond to a metal; and how
# well the usual length of a kind is known, for light atoms, other bonds, and other angles.
_BOND_SCATTER, _ACROSS_SCATTER, _METAL_SCATTER = 0.045, 0.04, 0.06
_LIGHT_DOUBT, _BOND_DOUBT, _ANGLE_DOUBT = 0.02, 0.07, 0.3
_ANY_STRAIN, _ROUNDS = 0.2, 6
# The most standard deviations that one distance can count for.
_WILDEST = 4.0
# Oxygen and fluorine bind to the other non-metals at this share of the sum of the radii.
_POLAR = 0.9
_DIRECTIONS = np.delete(np.indices((7, 7, 4)).reshape(3, -1).T - [3, 3, 0], 3 * 28 + 3 * 4, 0)
# In angstroms: the range of a carbon atom's shortest bond, and of the median bond in a chain.
_SHORTEST_BOND, _MEDIAN_BOND = (1.08, 1.65), (1.31, 1.6)
_MOST_ODD, _FEWEST_ATOMS = 0.25, 4
# Cubic angstroms for each atom: no molecular crystal is denser.
_DENSEST = 9.5


class Strain(NamedTuple):
    """The logarithm of the stretch in the worst direction, and its standard error."""

    size: float
    error: float


class _Distance(NamedTuple):
    vector: np.ndarray
    usual: float
    scatter: float
    # Distances of one kind share their usual length. Light atoms all count as carbon.
    kind: tuple[int, ...]


def strain_of(frame: Frame, model: AtomicModel) -> Strain:
    """From a fit that gives little weight to odd distances."""
    if not len(model.z) or not (distances := _distances(frame, model)):
        return Strain(0.0, _ANY_STRAIN)
    vectors, usual, scatter = (np.array([it[i] for it in distances]) for i in range(3))
    kinds = sorted({it.kind for it in distances})
    copies = vectors @ frame.group.rotations.mT @ frame.basis.T
    lengths = np.linalg.norm(copies[0], axis=1)
    # The mean over the copies lets through only those strains that the symmetry allows.
    along = np.einsum("gni,gnj->nij", copies, copies).reshape(-1, 9)
    along /= len(copies) * lengths[:, None] ** 2
    terms = np.hstack([along, [[it.kind == kind for kind in kinds] for it in distances]])
    doubts = [
        _LIGHT_DOUBT if set(kind) == {6} else _BOND_DOUBT if len(kind) == 2 else _ANGLE_DOUBT
        for kind in kinds
    ]
    prior = np.diag(np.array([_ANY_STRAIN] * 9 + doubts) ** -2)
    logs, weights = np.log(lengths / usual), scatter**-2
    for _ in range(_ROUNDS):
        covariance = np.linalg.inv((terms.T * weights) @ terms + prior)
        fit = covariance @ (terms.T @ (weights * logs))
        weights = 1 / (scatter**2 + (logs - terms @ fit) ** 2 / 2)
    # Where the distances fit no strain well, as with unusual angles, the fit says less.
    misfits = np.minimum(((logs - terms @ fit) / scatter) ** 2, _WILDEST**2)
    covariance *= max(1.0, misfits.mean())
    directions = (_DIRECTIONS / np.linalg.norm(_DIRECTIONS, axis=1)[:, None]).T
    turned = frame.basis @ frame.group.rotations @ np.linalg.inv(frame.basis) @ directions
    picks = np.einsum("gik,gjk->kij", turned, turned).reshape(-1, 9) / len(turned)
    sizes = picks @ fit[:9]
    errors = np.sqrt(np.sum(picks @ covariance[:9, :9] * picks, 1))
    worst = np.argmax(abs(sizes) - 2.5 * errors)
    return Strain(float(sizes[worst]), float(errors[worst]))


def _distances(frame: Frame, model: AtomicModel) -> list[_Distance]:
    elements = [gemmi().Element(int(z)) for z in model.z]
    is_light = (model.z >= 6) & (model.z <= 9)
    radii = np.where(is_light, _BOND / 2, [element.covalent_r for element in elements])
    is_metal = np.array([element.is_metal for element in elements])
    z = np.where(is_light, 6, model.z).tolist()
    first, second, gaps, lengths = neighbours(frame, model.sites, 2 * radii.max() * _LONGEST)
    sums = radii[first] + radii[second]
    is_bond = (lengths < _LONGEST * sums) & (is_light[first] | is_light[second])
    is_covalent = is_bond & ~is_metal[first] & ~is_metal[second]
    is_oxide = (is_light & (model.z > 7))[[first, second]].any(0) & ~is_light[[first, second]].all(
        0
    )
    is_polar = is_covalent & is_oxide
    sums = np.where(is_polar, _POLAR * sums, sums)
    found = []
    for row in np.flatnonzero(is_bond & (first <= second)):
        scatter = _BOND_SCATTER if is_covalent[row] else _METAL_SCATTER
        lighter, heavier = sorted((z[first[row]], z[second[row]]))
        kind: tuple[int, ...] = 8 if is_polar[row] else lighter, heavier
        found.append(_Distance(gaps[row], sums[row], scatter, kind))
    for atom in range(len(z)):
        rows = np.flatnonzero(is_covalent & (first == atom))
        for one, other in rows[np.transpose(np.triu_indices(len(rows), 1))]:
            usual = _ACROSS / _BOND * (sums[one] + sums[other]) / 2
            kind = z[atom], *sorted((z[second[one]], z[second[other]]))
            # The third side of a triangle is a bond.
            if np.linalg.norm(frame.basis @ (across := gaps[one] - gaps[other])) > 0.72 * usual:
                found.append(_Distance(across, usual, _ACROSS_SCATTER, kind))
    return found


def objection(frame: Frame, model: AtomicModel) -> str | None:
    """What is wrong with the model's bonds, if it has enough of them to tell."""
    whole = model.only(model.occupancy > 0.75)
    if found := _objection_to_carbon(frame, whole):
        return found
    strain = strain_of(frame, whole)
    if abs(strain.size) > RULES.most_strain + RULES.significant_strain * strain.error:
        fault = "long" if strain.size > 0 else "short"
        return f"its bonds are {abs(np.expm1(strain.size)):.0%} too {fault} in one direction"
    return None


def _objection_to_carbon(frame: Frame, whole: AtomicModel) -> str | None:
    is_carbon = whole.z == 6
    if is_carbon.sum() < _FEWEST_ATOMS:
        return None
    # The restless ones may be fragments of a disordered group.
    is_carbon &= whole.u <= max(
        np.quantile(whole.u[is_carbon], 0.6), 1.3 * whole.u[is_carbon].min()
    )
    first, second, _, lengths = neighbours(frame, whole.sites, 1.8)
    volume = frame.volume / whole.copies.sum()
    if volume < _DENSEST and whole.z.max() < 10 and np.any(lengths < 1.3):
        return f"it has an atom in every {volume:.1f} cubic angstroms, and molecules need about 18"
    shortest = np.full(len(whole.z), np.inf)
    np.minimum.at(shortest, first, lengths)
    # In a macromolecule, many lone peaks are water, whatever they are called.
    judged = shortest[is_carbon & (np.isfinite(shortest) | (len(whole.z) < 100))]
    odd = (judged < _SHORTEST_BOND[0]) | (judged > _SHORTEST_BOND[1])
    if odd.sum() > max(1, _MOST_ODD * len(judged)):
        return f"{odd.sum()} of {len(judged)} carbon atoms have no bond of a usual length"
    is_light = whole.z < 10
    bonds = np.bincount(first[is_light[second]], minlength=len(whole.z))
    in_chain = is_carbon[first] & is_light[second] & (bonds[first] > 1) & (bonds[second] > 1)
    if in_chain.sum() < 2 * _FEWEST_ATOMS:
        return None
    if not _MEDIAN_BOND[0] < (median := np.median(lengths[in_chain])) < _MEDIAN_BOND[1]:
        return f"its bonds are about {median:.2f} A long, and should be 1.4 to 1.5"
    return None

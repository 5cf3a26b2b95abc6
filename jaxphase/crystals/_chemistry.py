"""Whether a model makes chemical sense. Intensities hardly show a wrong cell, but its bonds do."""

import numpy as np

from jaxphase.crystals._frame import Frame
from jaxphase.crystals._rules import RULES
from jaxphase.crystals._scattering import AtomicModel, neighbours
from jaxphase.crystals._strain import strain_of

# In angstroms: the range of a carbon atom's shortest bond, and of the median bond in a chain.
_SHORTEST_BOND, _MEDIAN_BOND = (1.08, 1.65), (1.31, 1.6)
_MOST_ODD, _FEWEST_ATOMS = 0.25, 4
# Cubic angstroms for each atom: no molecular crystal is denser.
_DENSEST = 9.5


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

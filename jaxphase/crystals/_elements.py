"""Give each atom an element, from its height, its bonds and the formula."""

import functools
from typing import NamedTuple

import numpy as np

from jaxphase.crystals._scattering import AtomicModel, Scattering, neighbours
from jaxphase.crystals._symmetry import gemmi

# With no formula: an organic crystal, with the odd heavier atom.
_USUAL = {6: 62, 7: 13, 8: 23, 16: 1, 20: 0.2, 30: 0.1, 35: 0.1, 53: 0.1, 78: 0.05}
# The scatter of the logarithm of a height about its element's, and the share of stray heights.
_SCATTER, _STRAY = 0.07, 0.03
# The most covalent bonds to atoms other than hydrogen and metals.
_MOST_BONDS = {7: 3, 8: 2, 9: 1}
_BOND_SLACK = 0.35
# A peak that is this many times the formula's heaviest atom gets one of these elements.
_TOO_HIGH, _COMMON = 1.55, (8, 16, 17, 20, 26, 29, 35, 46, 53, 64, 78, 82)


def bond_reach(z: np.ndarray) -> np.ndarray:
    """Two atoms are bonded if they are closer than the sum of these, in angstroms."""
    return np.array([gemmi().Element(int(number)).covalent_r for number in z]) + _BOND_SLACK / 2


class Formula(NamedTuple):
    """Each element's share of the atoms other than hydrogen.

    If it `is_strict`, the highest peaks are of its elements, however many others that makes noise.
    """

    shares: dict[int, float]
    is_stated: bool
    is_strict: bool = False

    def strangers(self, z: np.ndarray) -> list[str]:
        """The names of those among these elements that contradict it."""
        lacking = sorted(set(z.tolist()) - set(self.shares)) if self.is_stated else []
        return [gemmi().Element(number).name for number in lacking]


def formula_of(contents: dict[str, float], volume: float) -> Formula:
    """What the contents say of a cell of this volume."""
    counts = {gemmi().Element(name).atomic_number: n for name, n in contents.items()}
    counts = {z: max(n, 0.01) for z, n in counts.items() if z > 1} or _USUAL
    # Counts that cannot fill the cell are often placeholders, and say little but the elements.
    if not 6 < volume / sum(counts.values()) < 40 and counts is not _USUAL:
        counts = {z: n**0.25 * max(_USUAL.get(z, 0), 3 + 7 * (z == 9)) for z, n in counts.items()}
    return Formula({z: n / sum(counts.values()) for z, n in counts.items()}, counts is not _USUAL)


def assigned(
    scattering: Scattering, model: AtomicModel, formula: Formula, is_refined: bool = True
) -> AtomicModel:
    """The model with its likeliest elements, and occupancies that keep the heights in proportion.

    The occupancies have been refined, or else are the heights of peaks. Their scale is unknown, so
    it is the one under which they suit the formula best.
    """

    @functools.cache
    def likeness(z: int) -> tuple[float, float]:
        return scattering.as_carbon(z) if is_refined else (scattering.weight(z), 0.0)

    def levels(numbers: np.ndarray, column: int = 0) -> np.ndarray:
        return np.array([likeness(z)[column] for z in numbers.tolist()])

    elements, heights = np.array(list(formula.shares)), model.occupancy * levels(model.z)
    z, scale = _likeliest(
        scattering, model, formula, np.log(heights + 1e-9), np.log(levels(elements))
    )
    heights = heights / scale
    # The formula is only a guess.
    heavier = np.array([number for number in _COMMON if number > elements.max()])
    if len(heavier) and scattering.radiation != "neutron" and not formula.is_strict:
        nearest = heavier[np.argmin(abs(np.log(heights[:, None] / levels(heavier) + 1e-9)), 1)]
        z = np.where(heights > _TOO_HIGH * levels(elements).max(), nearest, z)
    u = np.maximum(model.u + levels(model.z, 1) - levels(z, 1), model.u / 2)
    return model._replace(z=z, occupancy=heights / levels(z), u=u)


def _likeliest(
    scattering: Scattering,
    model: AtomicModel,
    formula: Formula,
    heights: np.ndarray,
    levels: np.ndarray,
) -> tuple[np.ndarray, float]:
    """Each atom's element, and the scale; from the logarithms of atoms' and elements' heights."""
    elements, wanted = np.array(list(formula.shares)), np.array(list(formula.shares.values()))
    chemistry = _chemistry(scattering, model, elements)

    def odds(scale: float) -> tuple[np.ndarray, np.ndarray]:
        gaps = (heights[:, None] - scale - levels) / _SCATTER
        whole = (1 + gaps**2 / 5) ** -3 * chemistry
        # A partly occupied site, or a false one, is lower than its element, and never higher.
        partial = _STRAY * np.where(gaps < 0, np.exp(gaps * _SCATTER / 2), 0.02 / (1 + gaps**2))
        return whole + partial * chemistry, gaps

    # Heavy atoms that the formula expects are the surest guide, for light ones may be false.
    emphasis = 3 if formula.is_strict else 0.6 if elements.max() > 14 else 0
    votes = model.copies * np.exp(heights - heights.max()) ** emphasis

    def suitability(scale: float) -> float:
        joint = odds(scale)[0] * wanted
        found = model.copies @ (joint / joint.sum(1, keepdims=True))
        # An element of the formula that no atom has counts against the scale.
        lacking = wanted @ np.log(np.minimum(found / model.copies.sum() / wanted + 0.02, 1))
        return float(np.average(np.log(joint.sum(1)), weights=votes) + lacking)

    middle = np.median(heights)
    scales = np.arange(
        middle - levels.max() - 0.2,
        max(middle - levels.min(), heights.max() - levels.max()) + 0.7,
        0.02,
    )
    scale = max(scales, key=suitability)
    likelihood, prior = odds(scale)[0], wanted.copy()
    for _ in range(12):
        joint = likelihood * prior
        found = model.copies @ (joint / joint.sum(1, keepdims=True)) / model.copies.sum()
        # Formulas are often rough, so they only lean on the counts.
        prior = np.clip(prior * np.sqrt(wanted / (found + 1e-9)), wanted / 4, wanted * 4)
    return elements[np.argmax(likelihood * prior, 1)], float(np.exp(scale))


def _chemistry(scattering: Scattering, model: AtomicModel, elements: np.ndarray) -> np.ndarray:
    """For each atom and element, how usual the atom's short bonds would be."""
    first, second, _, lengths = neighbours(scattering.data.frame, model.sites, 1.68)
    real = model.occupancy[second] > 0.6 * np.median(model.occupancy)
    first, second, lengths, count = first[real], second[real], lengths[real], len(model.z)
    bonds, shortest = np.bincount(first, minlength=count), np.full(count, np.inf)
    np.minimum.at(shortest, first, lengths)
    odds, is_bridge = np.ones((count, len(elements))), _has_heavier_neighbour(scattering, model)
    for column, z in enumerate(elements):
        odds[bonds > _MOST_BONDS.get(z, 6), column] *= 0.05
        if z == 6:
            odds[(bonds == 0) | ((bonds == 1) & (shortest < 1.38)), column] *= 0.15
        if z == 9:
            # Fluorine on carbon binds to nothing else, as the oxygen of an alkoxide does.
            odds[(bonds == 1) & (shortest < 1.4) & ~is_bridge, column] *= 3
            odds[(shortest < 1.5) & is_bridge, column] *= 0.02
    return odds


def _has_heavier_neighbour(scattering: Scattering, model: AtomicModel) -> np.ndarray:
    """For each atom, whether one that is clearly higher lies a long bond away."""
    first, second, _, lengths = neighbours(scattering.data.frame, model.sites, 1.95)
    heights = scattering.heights(model)
    is_bond = (lengths > 1.55) & (heights[second] > 1.25 * heights[first])
    return np.bincount(first[is_bond], minlength=len(heights)) > 0

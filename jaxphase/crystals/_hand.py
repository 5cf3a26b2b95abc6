"""Which of a structure's two mirror images its Friedel pairs, or its amino acids, show."""

import itertools
from typing import NamedTuple

import numpy as np

from jaxphase.crystals._frame import Data, Frame
from jaxphase.crystals._scattering import AtomicModel, Scattering, form_factor, neighbours
from jaxphase.crystals._symmetry import SpaceGroup, encoded, gemmi

_FEWEST_PAIRS = 20
# The data decide if Flack's x is this many deviations from one half, and about as near to 0 or 1.
_DECISIVE, _FARTHEST = 3.0, 0.3
# A protein has at least so many clear residues, and at least this share of them have one hand.
_FEWEST_RESIDUES, _CLEAR_MAJORITY = 12, 0.85
# In cubic angstroms: the box of three bonds is flatter than the first at a carbonyl carbon, and
# larger than the second at an alpha carbon.
_FLAT, _TETRAHEDRAL = 0.6, 1.5


class Flack(NamedTuple):
    """The share `x` of the mirror image in the crystal, with its standard deviation."""

    x: float
    deviation: float

    @property
    def is_decisive(self) -> bool:
        is_pure = min(abs(self.x), abs(self.x - 1)) < _FARTHEST + 2 * self.deviation
        return is_pure and abs(self.x - 0.5) > _DECISIVE * self.deviation


def flack(
    scattering: Scattering, model: AtomicModel, rows: tuple[np.ndarray, ...], wavelength: float
) -> Flack | None:
    """From the quotients of Friedel pairs (Parsons, Flack and Wagner, 2013), if there are any.

    `rows` are the unmerged indices in the data's frame, their intensities and their sigmas.
    """
    data, (hkl, intensity, sigma) = scattering.data, rows
    means, variances = _mates(data, hkl, intensity, sigma)
    total = means.sum(0)
    paired = ~data.is_centric & np.isfinite(total) & (means > 3 * np.sqrt(variances)).all(0)
    if paired.sum() < _FEWEST_PAIRS:
        return None
    factors, absorbed = scattering.factors(model), np.zeros(len(data), complex)
    for z in np.unique(model.z[model.z <= 92]):
        imaginary = gemmi().cromer_liberman(z=int(z), energy=gemmi().hc / wavelength)[1]
        at_rest = form_factor(z, scattering.radiation, data.squares)
        absorbed += imaginary * scattering.factors(model.only(model.z == z)) / at_rest
    plus, minus = (abs(factors + sign * 1j * absorbed)[paired] ** 2 for sign in (1, -1))
    calculated = (plus - minus) / (plus + minus + 1e-30)
    measured = (means[0] - means[1])[paired] / total[paired]
    errors = np.sqrt(variances.sum(0)[paired]) / total[paired]
    # Where the model's intensity is far off, so is its quotient.
    errors = np.hypot(errors, 0.3 * calculated)
    calculated, measured = calculated / errors, np.clip(measured / errors, -6, 6)
    if not (information := calculated @ calculated) > 0:
        return None
    slope = calculated @ measured / information
    return Flack(
        float((1 - slope) / 2), float(np.std(measured - slope * calculated) / information**0.5 / 2)
    )


def _mates(
    data: Data, hkl: np.ndarray, intensity: np.ndarray, sigma: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of each reflection and of its Friedel mate; NaN if unmeasured."""
    rotations = data.frame.group.rotations
    codes = np.max([encoded(hkl @ rotation) for rotation in rotations], 0)
    codes, which = np.unique(codes, return_inverse=True)
    weights = np.bincount(which, sigma**-2.0)
    merged = np.bincount(which, intensity * sigma**-2.0) / weights
    wanted = np.stack([encoded(sign * data.hkl @ rotations).max(0) for sign in (1, -1)])
    places = np.minimum(np.searchsorted(codes, wanted), len(codes) - 1)
    return np.where(codes[places] == wanted, merged[places], np.nan), 1 / weights[places]


def protein_hand(frame: Frame, model: AtomicModel) -> int:
    """1 if the model is a protein of L amino acids, -1 if it is of D ones, and otherwise 0.

    Light elements are often confused, so residues are known by the shape of their bonds alone.
    """
    first, second, gaps, lengths = neighbours(frame, model.sites[model.occupancy > 0.6], 1.7)
    bonds, count = gaps @ frame.basis.T, len(model.z)
    degrees = np.bincount(first, minlength=count)
    forks = {atom: np.flatnonzero(first == atom) for atom in np.flatnonzero(degrees == 3)}
    is_carbonyl = np.zeros(count, bool)
    for atom, rows in forks.items():
        has_oxygen = np.any((degrees[second[rows]] == 1) & (lengths[rows] < 1.35))
        is_carbonyl[atom] = has_oxygen and abs(np.linalg.det(bonds[rows])) < _FLAT
    is_amide = np.bincount(first, is_carbonyl[second] & (lengths < 1.42), count) > 0
    volumes = []
    for rows in forks.values():
        nitrogen, carbonyl = is_amide[second[rows]], is_carbonyl[second[rows]]
        if nitrogen.sum() == carbonyl.sum() == 1 and not np.any(nitrogen & carbonyl):
            volumes.append(np.linalg.det(bonds[rows[np.argsort(-2 * nitrogen - carbonyl)]]))
    hands = np.sign([volume for volume in volumes if abs(volume) > _TETRAHEDRAL])
    is_clear = len(hands) >= _FEWEST_RESIDUES and abs(hands.mean()) >= 2 * _CLEAR_MAJORITY - 1
    return int(np.sign(hands.sum())) if is_clear else 0


def mirror_image(group: SpaceGroup) -> tuple[SpaceGroup, np.ndarray]:
    """The group of the sites `shift - x`, and that shift. Only 22 groups change into another."""
    shifts = np.array(list(itertools.product(np.arange(4) / 4, repeat=3)))
    moves = np.einsum("gij,sj->sgi", np.eye(3) - group.rotations, shifts) - 2 * group.shifts
    gaps = moves[:, :, None] - group.centring
    is_same = (abs(gaps - np.rint(gaps)) < 1e-6).all(3).any(2).all(1)
    if is_same.any():
        return group, shifts[np.argmax(is_same)]
    return group._replace(shifts=-group.shifts % 1), np.zeros(3)

"""What the intensities alone say of the symmetry: the centring, and the Laue class."""

from typing import NamedTuple

import numpy as np

from jaxphase.crystals._normalization import expected_intensity
from jaxphase.crystals._symmetry import (
    CENTRINGS,
    SpaceGroup,
    cell_of,
    closed,
    encoded,
    gemmi,
    primitive,
)

# A lattice may have a symmetry if its angles are within this many degrees of having it.
_OBLIQUITY = 1.5
# Discord runs from 0 for equal intensities to 1 for unrelated ones. Beyond the first a symmetry
# is ruled out, and within the second it is taken for granted.
UNRELATED, _ALIKE = 0.6, {"xray": 0.06, "neutron": 0.1, "electron": 0.4}
_FEWEST_PAIRS = 30
# Extinguished reflections that are this bright, beside the others, are not extinguished.
_BRIGHTEST_ABSENCES = 0.4


def lattice_rotations(basis: np.ndarray) -> np.ndarray:
    """The proper rotations that a reduced primitive cell nearly has."""
    lattice = gemmi().find_lattice_symmetry(gemmi().UnitCell(*cell_of(basis)), "P", _OBLIQUITY)
    return np.array([np.array(operation.rot) // operation.DEN for operation in lattice.sym_ops])


def rotation_groups(rotations: np.ndarray) -> list[np.ndarray]:
    """Every group that can be made of these proper rotations, the largest first."""
    allowed, found = {rotation.tobytes() for rotation in rotations}, {}
    # Two generators suffice for each.
    for i, first in enumerate(rotations):
        for second in rotations[: i + 1]:
            members = closed([first, second])
            if (names := frozenset(member.tobytes() for member in members)) <= allowed:
                found[names] = members
    return sorted(found.values(), key=len, reverse=True)


class Discords(NamedTuple):
    """The proper rotations of a lattice, the identity first, and how far each is from holding."""

    rotations: np.ndarray
    values: np.ndarray

    def against(self, rotations: np.ndarray, radiation: str) -> float:
        """How much the worst of these, proper or not, exceeds what true equivalents show."""
        is_own = abs(self.rotations[:, None] - rotations * np.linalg.det(rotations)[:, None, None])
        return max(
            float(self.values[(is_own.max((2, 3)) < 0.1).any(1)].max()) - _ALIKE[radiation], 0
        )


class Intensities:
    """Distinct reflections of one Friedel half, sorted by `encoded`, each over its shell's mean."""

    def __init__(
        self, basis: np.ndarray, hkl: np.ndarray, intensity: np.ndarray, sigma: np.ndarray
    ) -> None:
        self._basis, self._hkl, self._codes = basis, hkl, encoded(hkl)
        expected = expected_intensity(hkl @ np.linalg.inv(basis), intensity)
        self._sizes, self._noise = np.clip(intensity / expected, 0, 4), sigma / expected
        self._signed = np.clip(intensity / expected, -4, 4)
        self._is_clear = self._noise < 0.3 * np.maximum(self._sizes, 1)

    def discord(self, rotation: np.ndarray) -> float | None:
        """How much reflections differ that the rotation makes equal; None if few were measured."""
        turned = self._hkl @ rotation
        mates = abs(encoded(np.rint(turned)))
        places = np.minimum(np.searchsorted(self._codes, mates), len(mates) - 1)
        paired = (self._codes[places] == mates) & (mates != self._codes)
        paired &= abs(turned - np.rint(turned)).max(1) < 0.01
        # Merged files repeat a few reflections on the edges of their wedge.
        if paired.sum() < max(_FEWEST_PAIRS, 0.02 * len(mates)):
            return None
        paired &= self._is_clear & self._is_clear[places]
        if paired.sum() < _FEWEST_PAIRS:
            return None
        first, second = self._sizes[paired], self._sizes[places[paired]]
        noise = 2 * np.mean(np.where(first < 4, self._noise[paired], 0) ** 2)
        return float(
            max(np.var(first - second) - noise, 0) / (np.var(first) + np.var(second) + 1e-12)
        )

    def discords(self) -> Discords:
        """Of the lattice's rotations, if the cell is a reduced primitive one."""
        rotations = lattice_rotations(self._basis)
        return Discords(rotations, np.array([self.discord(it) or 0.0 for it in rotations]))

    def _are_bright(self, which: np.ndarray) -> bool:
        judged = which & self._is_clear
        brightness = np.minimum(self._sizes[judged], 1.5)
        return bool(judged.sum() >= 8 and brightness.mean() > _BRIGHTEST_ABSENCES)

    def has_centring(self, group: SpaceGroup) -> bool:
        """Whether the reflections that the group's centring forbids are dark or unmeasured."""
        return not self._are_bright(~group.is_on_lattice(self._hkl))

    def objection(self, group: SpaceGroup, radiation: str) -> str | None:
        """What in the data contradicts this group, if anything does."""
        if any((self.discord(rotation) or 0) > UNRELATED for rotation in group.rotations[1:]):
            return "reflections that it makes equal are unrelated"
        by_axes = group.is_absent(self._hkl) & group.is_on_lattice(self._hkl)
        # Electrons scatter more than once, and so light up the absences of screws and glides.
        if not self.has_centring(group) or (radiation != "electron" and self._are_bright(by_axes)):
            return "reflections that it extinguishes are about as bright as the others"
        return None

    def centring(self) -> np.ndarray:
        """The most centring whose forbidden reflections are unmeasured, or no more than noise."""
        for shifts in sorted(CENTRINGS.values(), key=len, reverse=True):
            lattice = SpaceGroup(np.eye(3, dtype=int)[None], np.zeros((1, 3)), shifts)
            forbidden = ~lattice.is_on_lattice(self._hkl)
            if not forbidden.any():
                return shifts
            # Signed, so that noise averages to nothing however weak the data are.
            dark, lit = (np.mean(self._signed[which]) for which in (forbidden, ~forbidden))
            is_seen = self._signed[forbidden] > 3 * self._noise[forbidden] + 0.01
            if dark < 0.2 * lit and is_seen.mean() < 0.03:
                return shifts
        return CENTRINGS["P"]

    def classes(self, centring: np.ndarray, radiation: str) -> tuple[SpaceGroup, np.ndarray]:
        """The Laue class that is safe to merge in; and all rotations that are not ruled out.

        Those are in the reduced primitive cell. A merged file lacks the mates of its own class.
        """
        edges = primitive(self._basis, centring)
        rotations, back = lattice_rotations(self._basis @ edges), np.linalg.inv(edges)
        discords = np.array([self.discord(edges @ rotation @ back) or 0 for rotation in rotations])
        # Absorption and decay set even true equivalents apart, so the best mates set the standard.
        least = min(discords[discords > 0], default=0)
        limit = max(_ALIKE[radiation], min(2.5 * least, 0.25))
        for members in rotation_groups(rotations[discords <= limit]):
            stated = edges @ members @ back
            if abs(stated - np.rint(stated)).max() < 1e-6:
                break
        proper = np.rint(stated).astype(int)
        laue = SpaceGroup(
            np.concatenate([proper, -proper]), np.zeros((2 * len(proper), 3)), centring
        )
        return laue, rotation_groups(rotations[discords <= UNRELATED])[0]

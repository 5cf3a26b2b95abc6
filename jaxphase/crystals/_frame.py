"""The primitive cell, in which all the work is done, and the data as they stand in it."""

from typing import NamedTuple

import numpy as np

from jaxphase._util.arrays import Shape
from jaxphase.crystals._normalization import expected_intensity, fall_off, normalized
from jaxphase.crystals._reflections import merged_in
from jaxphase.crystals._symmetry import SpaceGroup, decoded, encoded, primitive

# Cubic angstroms in the asymmetric unit, which is about twenty residues with their water.
_SMALLEST_PROTEIN = 4000.0


class Frame(NamedTuple):
    """A primitive cell and its group. `edges @ x` is a site in the stated cell."""

    basis: np.ndarray
    group: SpaceGroup
    edges: np.ndarray

    @property
    def volume(self) -> float:
        return float(abs(np.linalg.det(self.basis)))

    @property
    def may_be_protein(self) -> bool:
        """Whether the asymmetric unit has room for one, and the group keeps its hand."""
        is_chiral = bool(np.all(np.linalg.det(self.group.rotations) > 0))
        return is_chiral and self.volume > _SMALLEST_PROTEIN * self.group.order

    def vectors(self, hkl: np.ndarray) -> np.ndarray:
        """Reciprocal vectors, whose length is 1 / d."""
        return hkl @ np.linalg.inv(self.basis)

    def distances(self, gaps: np.ndarray) -> np.ndarray:
        """The lengths of short fractional vectors, whatever cell their ends are in."""
        return np.sqrt(np.square((gaps - np.rint(gaps)) @ self.basis.T) @ np.ones(3))

    def expanded(self, hkl: np.ndarray, factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Every equivalent of these reflections, with its structure factor."""
        turns = np.exp(-2j * np.pi * self.group.shifts @ hkl.T)
        return (hkl @ self.group.rotations).reshape(-1, 3), (factors * turns).ravel()

    def unique_among(self, hkl: np.ndarray) -> np.ndarray:
        """Of one Friedel half of reflections, those that stand for their mates, and are allowed."""
        unique = hkl[(self.group.unique(hkl) == hkl).all(1)]
        return unique[~self.group.is_absent(unique)]

    def lattice_points(self, resolution: float) -> np.ndarray:
        """One Friedel half of all reflections up to this resolution."""
        most = (np.linalg.norm(self.basis, axis=0) / resolution).astype(int)
        hkl = np.indices(2 * most + 1).reshape(3, -1).T - most
        hkl = hkl[len(hkl) // 2 + 1 :]
        return hkl[np.sum(self.vectors(hkl) ** 2, 1) <= resolution**-2]


def frame_of(basis: np.ndarray, group: SpaceGroup) -> Frame:
    """The reduced primitive cell of a crystal."""
    edges = primitive(basis, group.centring)
    back = np.linalg.inv(edges)
    rotations = np.rint(back @ group.rotations @ edges).astype(int)
    return Frame(
        basis @ edges, SpaceGroup(rotations, group.shifts @ back.T, np.zeros((1, 3))), edges
    )


class Data:
    """Unique reflections in a frame.

    Attributes:
        magnitude, error: F and its deviation.
        typical: the rms F at each one's place.
        normalized: E, or NaN where the noise hides it.
    """

    def __init__(
        self, frame: Frame, hkl: np.ndarray, intensity: np.ndarray, sigma: np.ndarray
    ) -> None:
        self.frame, self.hkl, self.intensity, self.sigma = frame, hkl, intensity, sigma
        self.squares = np.sum(frame.vectors(hkl) ** 2, 1)
        self.resolution = float(self.squares.max() ** -0.5)
        # The most likely magnitude of a Gaussian reading, which may be negative.
        self.magnitude = np.sqrt((intensity + np.sqrt(intensity**2 + 2 * sigma**2)) / 2)
        self.error = sigma / np.sqrt(4 * self.magnitude**2 + 2 * sigma)
        images = encoded(hkl @ frame.group.rotations)
        self.is_centric = (images == -images[0]).any(0)
        codes, first = np.unique(abs(images), return_index=True)
        # In P1: one Friedel half, and the unique reflection that each comes from.
        self.whole, self.source = decoded(codes), first % len(hkl)
        self.typical, self.normalized = self.typical_of(intensity), np.empty(len(hkl))
        spread = frame.vectors(self.whole), intensity[self.source], sigma[self.source]
        self.normalized[self.source] = normalized(*spread)

    def find(self, hkl: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The unique reflection that each of these is equivalent to, and whether there is one."""
        codes, wanted = encoded(self.whole), abs(encoded(hkl))
        places = np.minimum(np.searchsorted(codes, wanted), len(codes) - 1)
        return self.source[places], codes[places] == wanted

    def typical_of(self, intensity: np.ndarray) -> np.ndarray:
        """The rms magnitude at each reflection's place, if these were the intensities."""
        expected = np.empty(len(self))
        vectors = self.frame.vectors(self.whole)
        expected[self.source] = expected_intensity(vectors, intensity[self.source])
        return np.sqrt(expected)

    def anisotropy(self) -> np.ndarray:
        """How much larger the magnitudes are in each reflection's direction than in its shell."""
        factors = np.empty(len(self))
        factors[self.source] = fall_off(
            self.frame.vectors(self.whole), self.intensity[self.source]
        )[1]
        return np.sqrt(factors)

    def __len__(self) -> int:
        return len(self.hkl)


class Measured(NamedTuple):
    """Unmerged reflections in a primitive cell, which can be merged in any group.

    Attributes:
        merging: the rotations of the Laue class that the search takes them to have.
        possible: the proper rotations that the intensities do not rule out.
    """

    hkl: np.ndarray
    intensity: np.ndarray
    sigma: np.ndarray
    merging: np.ndarray
    possible: np.ndarray

    def cut(self, frame: Frame, resolution: float) -> "Measured":
        """Without the reflections beyond this resolution."""
        kept = np.sum(frame.vectors(self.hkl) ** 2, 1) * resolution**2 < 1 + 1e-9
        return Measured(self.hkl[kept], self.intensity[kept], self.sigma[kept], *self[3:])

    def resolution(self, frame: Frame) -> float:
        """The least spacing, in angstroms."""
        return float(1 / np.linalg.norm(frame.vectors(self.hkl), axis=1).max())

    def data(self, frame: Frame) -> Data:
        """Merged in the frame's group. A reflection that the file lacks is taken from its mates."""
        group, rows = frame.group, merged_in(frame.group, *self[:3])
        laue = SpaceGroup(self.merging, np.zeros((len(self.merging), 3)), group.centring)
        hkl, intensity, sigma = merged_in(laue, *self[:3])
        mates = group.unique((hkl @ self.merging).reshape(-1, 3))
        codes, first = np.unique(encoded(mates), return_index=True)
        first = first[~np.isin(codes, encoded(rows[0])) & ~group.is_absent(mates[first])]
        lacking = mates[first], intensity[first % len(hkl)], sigma[first % len(hkl)]
        return Data(frame, *map(np.concatenate, zip(rows, lacking, strict=True)))


def density(frame: Frame, hkl: np.ndarray, factors: np.ndarray, grid: Shape) -> np.ndarray:
    """The map of unique reflections' structure factors, with a mean of zero."""
    hkl, factors = frame.expanded(hkl, factors)
    hkl, factors = np.vstack([hkl, -hkl]), np.concatenate([factors.conj(), factors])
    half = np.zeros((*grid[:2], grid[2] // 2 + 1), np.complex64)
    half[tuple(hkl[hkl[:, 2] >= 0].T)] = factors[hkl[:, 2] >= 0]
    return np.fft.irfftn(half, grid, (0, 1, 2), "forward") / np.float32(frame.volume)

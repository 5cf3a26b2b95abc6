"""Twins whose domains share a lattice: their laws, and what each mixes into a reflection."""

from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse

from jaxphase.crystals._frame import Data
from jaxphase.crystals._laue import lattice_rotations
from jaxphase.crystals._rules import RULES

SHARING_STEPS = 3


class Twin(NamedTuple):
    """Domain `d` makes up `fractions[d]` of the crystal, and adds its `hkl @ law^d` to `hkl`."""

    law: np.ndarray
    fractions: tuple[float, ...]

    @property
    def matrix(self) -> list[float]:
        """The nine numbers of SHELX's TWIN, whose matrix acts on columns of indices."""
        return (self.law.T.round(6) + 0.0).ravel().tolist()

    @property
    def description(self) -> str:
        shares = " and ".join(f"{fraction:.2f}" for fraction in self.fractions)
        law = " ".join(f"{number:g}" for number in self.matrix)
        return f"its law is {law}, and its domains make up {shares}"


class Mixture(NamedTuple):
    """A twin, with the matrix that takes one domain's intensities to the measured ones."""

    twin: Twin
    matrix: scipy.sparse.csr_array

    def sizes(self, factors: np.ndarray) -> np.ndarray:
        """The magnitudes that would be measured."""
        return np.sqrt(self.matrix @ abs(factors) ** 2)

    def shared(self, factors: np.ndarray, observed: np.ndarray, used: np.ndarray) -> np.ndarray:
        """One domain's magnitudes: near those of `factors`, and mixing to the observed ones."""
        own = abs(factors) ** 2 + 1e-12
        for _ in range(SHARING_STEPS):
            ratios = np.where(used, observed**2 / (self.matrix @ own), 1)
            own *= self.matrix.T @ ratios / self.matrix.sum(0)
        return np.sqrt(own)


def is_among(rotation: np.ndarray, rotations: np.ndarray) -> bool:
    """Whether it is one of them, with or without an inversion."""
    return bool(((rotations == rotation).all((1, 2)) | (rotations == -rotation).all((1, 2))).any())


def domains_of(law: np.ndarray, rotations: np.ndarray) -> list[np.ndarray]:
    """The powers of a law, up to the one that is among a crystal's own rotations."""
    powers = [np.eye(3, dtype=int)]
    while not is_among(following := powers[-1] @ law, rotations):
        powers.append(following)
    return powers


def twin_laws(basis: np.ndarray, rotations: np.ndarray) -> list[np.ndarray]:
    """One rotation of a reduced lattice for each way in which it can twin a crystal.

    `rotations` are the crystal's own. Twofold axes come first.
    """
    laws, known = [], rotations
    for law in sorted(lattice_rotations(basis), key=np.trace):
        if not is_among(law, known):
            laws.append(law)
            known = np.concatenate([known, law @ rotations])
    return laws


class Laws:
    """The twin laws that the lattice allows some data's group."""

    def __init__(self, data: Data) -> None:
        self._data, rotations = data, data.frame.group.rotations
        self._matrices = [
            (law, [self._mixing(power) for power in domains_of(law, rotations)])
            for law in twin_laws(data.frame.basis, rotations)
        ]

    def __len__(self) -> int:
        return len(self._matrices)

    def _mixing(self, rotation: np.ndarray) -> scipy.sparse.csr_array:
        """What one domain adds to each reflection, as the mean over its merged equivalents."""
        data, mates = self._data, self._data.whole @ rotation
        sources, is_there = data.find(mates)
        # A reflection stands in for a mate that was not measured.
        columns = np.where(is_there, sources, data.source)
        shares = ~data.frame.group.is_absent(mates) / np.bincount(data.source)[data.source]
        return scipy.sparse.csr_array((shares, (data.source, columns)), (len(data),) * 2)

    def fitted(self, factors: np.ndarray, used: np.ndarray) -> Mixture | None:
        """The twin that explains most of the intensities from a model's, if one explains more.

        The fit has a free constant. Otherwise any mixture would gain, by blurring a poor model.
        """
        data, own = self._data, abs(factors) ** 2
        unit = data.typical**2
        weights = used / np.hypot(unit + abs(data.intensity) / 2, 2 * data.sigma)

        def fit(columns: list[np.ndarray]) -> tuple[float, np.ndarray]:
            terms = np.column_stack([*columns, unit, -unit]) * weights[:, None]
            shares, misfit = scipy.optimize.nnls(terms, data.intensity * weights)
            return misfit**2, shares[:-2]

        least, best = fit([own])[0], None
        for law, matrices in self._matrices:
            misfit, shares = fit([matrix @ own for matrix in matrices])
            # Each further domain must earn its place too.
            if (
                misfit := misfit / (1 - RULES.worth_a_domain) ** (len(shares) - 1)
            ) < least and shares[0]:
                least, best = misfit, (law, shares / shares.sum(), matrices)
        if best is None:
            return None
        law, shares, matrices = best
        matrix = sum(share * matrix for share, matrix in zip(shares, matrices, strict=True))
        return Mixture(Twin(law, tuple(shares.tolist())), matrix)


def unmerged_law(
    twin: Twin, data: Data, own: np.ndarray, hkl: np.ndarray, intensity: np.ndarray
) -> np.ndarray:
    """Of the laws that merging makes alike, the one that best explains the rows as measured."""
    rotations = data.frame.group.rotations
    rotations = rotations * np.rint(np.linalg.det(rotations)).astype(int)[:, None, None]

    def misfit(law: np.ndarray) -> tuple[float, int]:
        total = np.zeros(len(hkl))
        for domain, fraction in enumerate(twin.fractions):
            sources, is_there = data.find(hkl @ np.linalg.matrix_power(law, domain))
            total += fraction * own[sources] * is_there
        return round(float(abs(total - intensity).sum() / abs(intensity).sum()), 3), np.trace(law)

    alike = (rotations[:, None] @ twin.law @ rotations).reshape(-1, 3, 3)
    options = [
        it
        for it in np.unique(alike, axis=0)
        if len(domains_of(it, rotations)) == len(twin.fractions)
    ]
    return min(options, key=misfit)

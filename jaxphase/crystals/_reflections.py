"""Measured reflections: merged, and checked against their cell and symmetry."""

import re
from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from jaxphase.crystals._files.facts import HklFormat
from jaxphase.crystals._normalization import expected_intensity
from jaxphase.crystals._symmetry import SpaceGroup, basis_of, decoded, encoded, gemmi, group_of

FEWEST_REFLECTIONS = 40
_LARGEST_INDEX = 999
_RADIATIONS = "xray", "electron", "neutron"
# Equivalent reflections that are no more alike than this are unrelated.
_LEAST_LIKENESS = 0.4
# Extinguished reflections that are this bright, beside the others, are not extinguished.
_BRIGHTEST_ABSENCES = 0.4


class Reflections:
    """A crystal's measured intensities, with its cell, symmetry and contents.

    `read` makes one from a file. Equivalent reflections and Friedel mates are merged, and
    systematic absences are checked and dropped.

    Args:
        hkl: Miller indices, one row a measurement.
        intensity: squared magnitudes, on any scale. They may be negative.
        sigma: their standard deviations, or None if unknown.
        cell: a, b and c in angstroms, and the angles in degrees.
        spacegroup: a symbol such as "P 21/c", or operations such as `["-x,y+1/2,-z"]`.
        contents: the atoms in the cell, as `{"C": 24, "O": 4}` or "C24 O4". Only the elements and
            their rough proportions matter.
        radiation: "xray", "electron" or "neutron".
        wavelength: in angstroms. It is only passed on to the files that are written.

    Attributes:
        hkl, intensity, sigma: one entry for each unique reflection.
        cell, spacegroup, contents, radiation, wavelength: as given.
        resolution: the least spacing, in angstroms.
    """

    def __init__(
        self,
        hkl: ArrayLike,
        intensity: ArrayLike,
        sigma: ArrayLike | None,
        cell: Iterable[float],
        spacegroup: str | Iterable[str] = "P 1",
        contents: Mapping[str, float] | str | None = None,
        radiation: str = "xray",
        wavelength: float | None = None,
    ) -> None:
        if radiation not in _RADIATIONS:
            raise ValueError(f"radiation is {radiation!r}; choose from {', '.join(_RADIATIONS)}.")
        self.cell, self.group = _checked_cell(cell), group_of(spacegroup)
        self.contents, self.radiation, self.wavelength = _elements(contents), radiation, wavelength
        # How SHELX must read the file that these came from.
        self.layout = HklFormat()
        _require_suitable_cell(self.basis, self.group)
        rows = _usable_rows(hkl, intensity, sigma)
        distinct = _merged(decoded(abs(encoded(rows[0]))), *rows[1:])
        require_enough(len(distinct[0]))
        _require_symmetric_data(self, *distinct)
        present = ~self.group.is_absent(rows[0])
        hkl, intensity, sigma = (column[present] for column in rows)
        self.hkl, self.intensity, self.sigma = _merged(self.group.unique(hkl), intensity, sigma)
        require_enough(len(self.hkl))

    @property
    def basis(self) -> np.ndarray:
        """The cell's edges in angstroms, as columns."""
        return basis_of(self.cell)

    @property
    def spacegroup(self) -> str:
        return self.group.name

    @property
    def spacings(self) -> np.ndarray:
        """Each reflection's d, in angstroms."""
        return 1 / np.linalg.norm(self.hkl @ np.linalg.inv(self.basis), axis=1)

    @property
    def resolution(self) -> float:
        return float(self.spacings.min())

    def __len__(self) -> int:
        return len(self.hkl)

    def __repr__(self) -> str:
        cell = " ".join(f"{number:.5g}" for number in self.cell)
        return f"Reflections({len(self):,} to {self.resolution:.2f} A, {self.spacegroup}, {cell})"


def require_enough(count: int, where: str = "") -> None:
    """Raise if no structure could be found and checked with so few reflections."""
    if count < FEWEST_REFLECTIONS:
        raise ValueError(
            f"too few reflections: there are {count} distinct ones{where}, and a structure needs "
            f"at least {FEWEST_REFLECTIONS}."
        )


def _checked_cell(cell: Iterable[float]) -> tuple[float, ...]:
    parameters = tuple(float(value) for value in cell)
    if (
        len(parameters) == 6
        and all(1 < n < 1e5 for n in parameters[:3])
        and all(0 < n < 180 for n in parameters[3:])
    ):
        cosines = np.cos(np.radians(parameters[3:]))
        if 1 - np.sum(cosines**2) + 2 * np.prod(cosines) > 1e-4:
            return parameters
    raise ValueError(f"{parameters} is no cell; it is three lengths in angstroms and three angles.")


def _elements(contents: Mapping[str, float] | str | None) -> dict[str, float]:
    pairs: Iterable[tuple[str, float]]
    if isinstance(contents, str):
        term = r"([A-Z][a-z]?)(\d*\.?\d*)"
        if re.sub(rf"{term}|[\s,]", "", contents):
            raise ValueError(f"cannot read the formula {contents!r}; write it as 'C6 H5 Cl'.")
        pairs = [(name, float(count or 1)) for name, count in re.findall(term, contents)]
    else:
        pairs = (contents or {}).items()
    counts: dict[str, float] = {}
    for name, count in pairs:
        element = gemmi().Element(name)
        if not element.atomic_number or not 0 <= count < np.inf:
            raise ValueError(f"the contents hold {count} of {name!r}, which is no count of atoms.")
        counts[element.name] = counts.get(element.name, 0) + float(count)
    return counts


def _usable_rows(
    hkl: ArrayLike, intensity: ArrayLike, sigma: ArrayLike | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Without those that are marked as unmeasured: by NaN, or by a negative sigma."""
    indices, values = np.asarray(hkl, float), np.asarray(intensity, float)
    errors = np.zeros_like(values) if sigma is None else np.asarray(sigma, float)
    if values.ndim != 1 or indices.shape != (len(values), 3) or errors.shape != values.shape:
        raise ValueError(
            f"hkl, intensity and sigma have shapes {indices.shape}, {values.shape} and "
            f"{errors.shape}; they need one row of three indices, and one number, a measurement."
        )
    if not np.all((abs(indices - np.rint(indices)) < 1e-3) & (abs(indices) <= _LARGEST_INDEX)):
        raise ValueError(f"Miller indices must be whole numbers up to {_LARGEST_INDEX}.")
    if np.isinf(values).any() or np.isinf(errors).any():
        raise ValueError("some intensities or sigmas are infinite; mark unmeasured ones with NaN.")
    errors = np.nan_to_num(errors)
    kept = ~np.isnan(values) & (errors >= 0) & indices.any(1)
    indices, values, errors = np.rint(indices[kept]).astype(int), values[kept], errors[kept]
    require_enough(len(values))
    if not values.mean() > 0 or values.min() == values.max():
        raise ValueError("the intensities are all alike, or negative on average: they are no data.")
    # A sigma of zero was rounded to it, or is unknown.
    least = errors[errors > 0].min() if errors.any() else 1e-4 * abs(values).mean()
    return indices, values, np.maximum(errors, least)


def _merged(
    hkl: np.ndarray, intensity: np.ndarray, sigma: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Weighted means of equal indices. A sigma is at least what their scatter shows."""
    codes, which, counts = np.unique(encoded(hkl), return_inverse=True, return_counts=True)
    weights = (sigma / sigma.max()) ** -2
    total = np.bincount(which, weights)
    mean = np.bincount(which, weights * intensity) / total
    scatter = np.bincount(which, weights * (intensity - mean[which]) ** 2)
    variance = np.maximum(sigma.max() ** 2, scatter / np.maximum(counts - 1, 1)) / total
    return decoded(codes), mean, np.sqrt(variance)


def _require_suitable_cell(basis: np.ndarray, group: SpaceGroup) -> None:
    metric = basis.T @ basis
    scale = np.sqrt(np.outer(np.diag(metric), np.diag(metric)))
    if np.max(abs(group.rotations.mT @ metric @ group.rotations - metric) / scale) > 0.04:
        raise ValueError(f"the cell's shape contradicts the symmetry {group.name}; check both.")


def _require_symmetric_data(
    owner: Reflections, hkl: np.ndarray, intensity: np.ndarray, sigma: np.ndarray
) -> None:
    """Raise if reflections that should be equal are unrelated, or absent ones are bright."""
    group, vectors = owner.group, hkl @ np.linalg.inv(owner.basis)
    expected = expected_intensity(vectors, intensity)
    sizes, noise = np.clip(intensity / expected, 0, 4), sigma / expected
    clear = np.minimum(noise, noise / np.maximum(sizes, 1e-3)) < 0.3
    problem = f"the data contradict the symmetry {group.name}"
    absent, codes = group.is_absent(hkl), encoded(hkl)
    for rotation in group.rotations[1:]:
        mates = abs(encoded(hkl @ rotation))
        places = np.minimum(np.searchsorted(codes, mates), len(codes) - 1)
        paired = (codes[places] == mates) & (mates != codes) & clear & clear[places] & ~absent
        first, second = sizes[paired], sizes[places[paired]]
        if paired.sum() >= 60 and np.var(first - second) > (1 - _LEAST_LIKENESS) * (
            np.var(first) + np.var(second)
        ):
            raise ValueError(
                f"{problem}: reflections that it makes equal are unrelated. Check the space group "
                "and the cell's setting, or state a lower symmetry."
            )
    # Electrons scatter more than once, and so light up the absences of screws and glides.
    centred = ~group.is_on_lattice(hkl)
    for kind in (centred, absent & ~centred & (owner.radiation != "electron")):
        judged = kind & clear
        if judged.sum() >= 8 and np.mean(np.minimum(sizes[judged], 1.5)) > _BRIGHTEST_ABSENCES:
            raise ValueError(
                f"{problem}: {judged.sum()} reflections that it extinguishes are about as bright "
                "as the others. Check the space group, or state a lower symmetry."
            )

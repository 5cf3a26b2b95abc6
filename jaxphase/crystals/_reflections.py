"""Measured reflections: merged, and checked against their cell and symmetry."""

import copy
from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from jaxphase._util.messages import warn
from jaxphase.crystals._files.facts import Experiment, HklFormat
from jaxphase.crystals._laue import Intensities
from jaxphase.crystals._symmetry import (
    SpaceGroup,
    basis_of,
    cell_of,
    decoded,
    encoded,
    formula_counts,
    gemmi,
    group_of,
)

AUTO = "auto"
# Counted with no symmetry but Friedel's.
FEWEST_REFLECTIONS = 40
_LARGEST_INDEX = 999
_RADIATIONS = "xray", "electron", "neutron"

Columns = tuple[np.ndarray, np.ndarray, np.ndarray]


class Reflections:
    """A crystal's measured intensities, with its cell, symmetry and contents.

    `read` makes one from a file. Equivalent reflections and Friedel mates are merged, and
    systematic absences are checked and dropped. If the data contradict the stated group, a warning
    says so, and the group is determined as for "auto".

    Args:
        hkl: Miller indices, one row a measurement.
        intensity: squared magnitudes, on any scale. They may be negative.
        sigma: their standard deviations, or None if unknown.
        cell: a, b and c in angstroms, and the angles in degrees.
        spacegroup: a symbol such as "P 21/c", operations such as `["-x,y+1/2,-z"]`, or "auto".
        contents: the atoms in the cell, as `{"C": 24, "O": 4}` or "C24 O4". Only the elements and
            their rough proportions matter.
        radiation: "xray", "electron" or "neutron".
        wavelength: in angstroms. It is needed to find the hand.
        lattice: a group whose centring is kept when the group is determined.

    Attributes:
        hkl, intensity, sigma: one entry for each unique reflection.
        cell, spacegroup, contents, radiation, wavelength: as given. If the group is still to be
            determined, `spacegroup` is the Laue class.
        is_stated: whether the group is the one that was given.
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
        *,
        lattice: str | Iterable[str] | None = None,
    ) -> None:
        if radiation not in _RADIATIONS:
            raise ValueError(f"radiation is {radiation!r}; choose from {', '.join(_RADIATIONS)}.")
        if wavelength is not None and not 0 <= wavelength < 20:
            raise ValueError(f"wavelength is {wavelength}; give it in angstroms, such as 0.71073.")
        self.cell = _checked_cell(cell)
        self.contents, self.radiation, self.wavelength = _elements(contents), radiation, wavelength
        self.experiment = Experiment()
        self.is_stated = not (isinstance(spacegroup, str) and spacegroup.strip().lower() == AUTO)
        self.group = group_of(spacegroup if self.is_stated else lattice or "P 1", self.cell)
        if self.is_stated:
            _require_suitable_cell(self.basis, self.group)
        self.unmerged = rows = _usable_rows(hkl, intensity, sigma)
        _require_within_reach(rows[0] @ np.linalg.inv(self.basis), wavelength)
        intensities = Intensities(self.basis, *distinct(*rows))
        if self.is_stated and (objection := intensities.objection(self.group, radiation)):
            warn(
                f"the data contradict the symmetry {self.group.name}: {objection}. The space group "
                "will be determined from them."
            )
            self.is_stated = False
        centring = self.group.centring
        if not self.is_stated and (len(centring) == 1 or not intensities.has_centring(self.group)):
            centring = intensities.centring()
        # The proper rotations, in the reduced primitive cell, that the intensities do not rule out.
        laue, self.possible_rotations = intensities.classes(centring, radiation)
        self.group = self.group if self.is_stated else laue
        self.hkl, self.intensity, self.sigma = merged_in(self.group, *rows)
        require_enough(len(np.unique(abs(encoded(self.hkl @ self.group.rotations)))))

    @property
    def layout(self) -> HklFormat:
        """How SHELX must read the file that these came from."""
        return self.experiment.layout

    def restated(self, group: SpaceGroup, axes: np.ndarray, rows: Columns) -> "Reflections":
        """In another group and cell, whose edges are the columns of `axes` in this cell.

        `rows` are the merged reflections there.
        """
        other, (hkl, intensity, sigma) = copy.copy(self), self.unmerged
        other.group, other.is_stated = group, True
        other.hkl, other.intensity, other.sigma = group.unique(rows[0]), *rows[1:]
        kept = self.group.is_on_lattice(hkl)
        other.unmerged = np.rint(hkl[kept] @ axes).astype(int), intensity[kept], sigma[kept]
        basis = self.basis @ axes
        # The cell must have the group's shape exactly.
        metric = np.mean(group.rotations.mT @ (basis.T @ basis) @ group.rotations, 0)
        other.cell = tuple(round(n, 6) for n in cell_of(np.linalg.cholesky(metric).T))
        growth = abs(np.linalg.det(axes))
        other.contents = {name: growth * count for name, count in self.contents.items()}
        other.experiment = self.experiment.restated(axes)
        intensities = Intensities(other.basis, *distinct(*other.unmerged))
        other.possible_rotations = intensities.classes(group.centring, self.radiation)[1]
        return other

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
    pairs = (formula_counts(contents) if isinstance(contents, str) else contents or {}).items()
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
    """Without those that are marked as unmeasured: by NaN, a negative sigma, or 0 with sigma 0."""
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
    is_blank = (values == 0) & (errors == 0) & errors.any()
    kept = ~np.isnan(values) & (errors >= 0) & indices.any(1) & ~is_blank
    indices, values, errors = np.rint(indices[kept]).astype(int), values[kept], errors[kept]
    # Symmetry can make 24 of each.
    require_enough(len(values) * (24 if len(values) > 8 else 1))
    if not values.mean() > 0 or values.min() == values.max():
        raise ValueError("the intensities are all alike, or negative on average: they are no data.")
    # A sigma of zero was rounded to it, or is unknown.
    least = errors[errors > 0].min() if errors.any() else 1e-4 * abs(values).mean()
    return indices, values, np.maximum(errors, least)


def merged_in(
    group: SpaceGroup, hkl: np.ndarray, intensity: np.ndarray, sigma: np.ndarray
) -> Columns:
    """One row for each unique reflection that the group allows."""
    present = ~group.is_absent(hkl)
    return _merged(group.unique(hkl[present]), intensity[present], sigma[present])


def distinct(hkl: np.ndarray, intensity: np.ndarray, sigma: np.ndarray) -> Columns:
    """One row for each reflection and its Friedel mate."""
    return _merged(decoded(abs(encoded(hkl))), intensity, sigma)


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


def _require_within_reach(vectors: np.ndarray, wavelength: float | None) -> None:
    spacing = 1 / np.linalg.norm(vectors, axis=1).max()
    if wavelength and spacing < 0.99 * wavelength / 2:
        raise ValueError(
            f"in this cell the reflections reach {spacing:.2f} A, but a wavelength of "
            f"{wavelength:g} A cannot pass {wavelength / 2:.2f} A; the cell or the wavelength is "
            "wrong, or is that of another crystal."
        )


def _require_suitable_cell(basis: np.ndarray, group: SpaceGroup) -> None:
    metric = basis.T @ basis
    scale = np.sqrt(np.outer(np.diag(metric), np.diag(metric)))
    if np.max(abs(group.rotations.mT @ metric @ group.rotations - metric) / scale) > 0.04:
        raise ValueError(f"the cell's shape contradicts the symmetry {group.name}; check both.")

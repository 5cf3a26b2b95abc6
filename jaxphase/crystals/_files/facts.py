"""What one file says of a measurement. Atoms are never among it."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from jaxphase._util.advice import Advice

# No X-ray source for crystals has a wavelength this short, in angstroms.
_LONGEST_OF_ELECTRONS = 0.1

T = TypeVar("T")


class Rows(NamedTuple):
    """Measurements. Their values are magnitudes if `Facts.layout` says so."""

    hkl: np.ndarray
    values: np.ndarray
    sigma: np.ndarray | None
    batch: np.ndarray | None = None

    @property
    def has_overlaps(self) -> bool:
        """Whether they are a twin's, declared or not: a negative batch shares the next value."""
        shared = np.zeros(0, int) if self.batch is None else np.flatnonzero(self.batch[:-1] < 0)
        return len(shared) > 0 and np.mean(np.diff(self.values)[shared] == 0) > 0.9


class HklFormat(NamedTuple):
    """SHELX's HKLF: 3 is magnitudes, 4 intensities and 5 a twin's; and new indices from old."""

    kind: int = 4
    matrix: tuple[float, ...] = (1, 0, 0, 0, 1, 0, 0, 0, 1)


class Experiment(NamedTuple):
    """What refinement needs, and the search does not. `rows` are a SHELX list, as it was read."""

    layout: HklFormat = HklFormat()
    rows: Rows | None = None
    cell_errors: tuple[float, ...] | None = None
    cards: dict[str, list[float]] | None = None
    sources: tuple[Path, ...] = ()
    # Z, the formula units in the cell.
    units: float | None = None

    def restated(self, axes: np.ndarray) -> "Experiment":
        """For the cell whose edges are the columns of `axes`."""
        if np.allclose(axes, np.eye(3)):
            return self
        layout, cards, errors = self.layout, dict(self.cards or {}), self.cell_errors
        if self.rows is not None:
            matrix = axes.T @ np.reshape(layout.matrix, (3, 3))
            layout = layout._replace(matrix=tuple((matrix.round(6) + 0.0).ravel().tolist()))
        if len(twin := cards.get("TWIN", [])) >= 9:
            law = axes.T @ np.reshape(twin[:9], (3, 3)) @ np.linalg.inv(axes.T)
            cards["TWIN"] = (law.round(6) + 0.0).ravel().tolist() + twin[9:]
        if errors is not None:
            # Correlations are not stated, so the errors add as if there were none.
            shares = abs(axes) / abs(axes).max(0)
            lengths, angles = np.square(errors[:3]) @ axes**2, np.square(errors[3:]) @ shares**2
            errors = tuple(np.sqrt([*lengths, *angles]).tolist())
        units = self.units and round(self.units * abs(np.linalg.det(axes)), 4)
        return self._replace(layout=layout, cards=cards, cell_errors=errors, units=units)


@dataclasses.dataclass(frozen=True)
class Facts:
    """None is what the file does not say."""

    rows: Rows | None = None
    layout: HklFormat | None = None
    cell: tuple[float, ...] | None = None
    symmetry: str | list[str] | None = None
    contents: dict[str, float] | str | None = None
    radiation: str | None = None
    wavelength: float | None = None
    # The translations of a centring that is stated with no group.
    lattice: list[str] | None = None
    cell_errors: tuple[float, ...] | None = None
    # The numbers of SHELX's TEMP, SIZE, TWIN and BASF.
    cards: dict[str, list[float]] | None = None
    units: float | None = None

    def __or__(self, other: "Facts") -> "Facts":
        """These, with their gaps filled from the other's."""
        known = {name: value for name, value in vars(self).items() if value is not None}
        return dataclasses.replace(other, **known)

    @property
    def is_looped(self) -> bool:
        """Whether its rows are a table of another program, and no SHELX list."""
        return self.rows is not None and self.rows.batch is None

    @property
    def probe(self) -> str:
        """The radiation, as stated or as the wavelength shows."""
        is_short = 0 < (self.wavelength or 0) < _LONGEST_OF_ELECTRONS
        return self.radiation or ("electron" if is_short else "xray")

    def intensities(self) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """Indices, intensities and sigmas, whatever the layout."""
        assert self.rows is not None
        (hkl, values, sigma, batch), layout = self.rows, self.layout or HklFormat()
        hkl = hkl @ np.reshape(layout.matrix, (3, 3)).T
        # A matrix to a smaller cell leaves some reflections off its lattice.
        kept = (abs(hkl - np.rint(hkl)) < 0.1).all(1)
        if layout.kind == 3:
            sigma = None if sigma is None else sigma * (2 * abs(values) + abs(sigma))
            values = values * abs(values)
        if batch is not None and batch.any() and (layout.kind == 5 or self.rows.has_overlaps):
            # Overlapping spots share one total, which goes whole to the first domain.
            kept &= abs(batch) == abs(batch[batch != 0]).min()
        return np.rint(hkl[kept]), values[kept], None if sigma is None else sigma[kept]


def chosen(crystals: Mapping[str, T], name: str | None) -> T:
    """A file's only crystal, or the one of this name."""
    if name is None and len(crystals) == 1:
        return next(iter(crystals.values()))
    for own, crystal in crystals.items():
        if name is not None and own.lower() == name.lower().removeprefix("data_"):
            return crystal
    cause = f"it holds {len(crystals)} crystals" if name is None else f"it has no crystal {name!r}"
    raise ValueError(f"{cause}; choose one of {', '.join(crystals)} with {Advice.CHOOSE_CRYSTAL}")

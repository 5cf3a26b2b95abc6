"""A solution: its atoms, its map and its files."""

import dataclasses
import functools
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxphase._core.atomic import PathLike, atomic_path
from jaxphase._core.status import Status
from jaxphase.crystals._elements import bond_reach
from jaxphase.crystals._frame import Frame, density, frame_of
from jaxphase.crystals._grids import quick_size
from jaxphase.crystals._molecules import grown
from jaxphase.crystals._reflections import Reflections
from jaxphase.crystals._symmetry import SpaceGroup, gemmi
from jaxphase.crystals._writing import as_cif, as_res, write_map

_MESSAGES = {
    Status.SOLVED: "the atoms predict reflections that were held out of the search.",
    Status.UNVERIFIED: "the atoms predict held-out reflections better than chance, but not well "
    "enough to be believed whole; some may be right, such as the heavy ones.",
    Status.OUT_OF_STEPS: "no run gave atoms that predict the held-out reflections, so do not "
    "trust these; raise max_steps, or check the space group and the resolution.",
}


class Atom(NamedTuple):
    """`site` is fractional, `u_iso` in square angstroms, and a cell has `multiplicity` of it."""

    label: str
    element: str
    site: tuple[float, float, float]
    occupancy: float
    u_iso: float
    multiplicity: int
    molecule: int


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Structure:
    """What `crystals.solve` returns. It is a start for refinement, and has no hydrogen.

    Attributes:
        atoms: those of the asymmetric unit, the highest first. Each has a `label`, `element`,
            fractional `site`, `occupancy`, `u_iso`, `multiplicity` and `molecule` number.
        cell, spacegroup: those of the reflections, unless a warning said otherwise.
        density: the map of the whole cell, with a mean of zero, from the model's phases.
        r1: R1 of the reflections above twice their sigma.
        r_free: the same for those that were held out, before they joined the last refinement.
        status: `SOLVED`, `UNVERIFIED` or `OUT_OF_STEPS`; `solved` and `message` follow from it.
        iterations: the steps of all runs.
        resolution: that of the data used, in angstroms.
    """

    atoms: tuple[Atom, ...]
    status: Status
    r1: float
    r_free: float
    iterations: int
    resolution: float
    reflections: Reflections
    group: SpaceGroup
    # The data's magnitudes over the model's; and the map, as unique indices and their factors.
    scale: float
    coefficients: tuple[np.ndarray, np.ndarray]

    @property
    def solved(self) -> bool:
        return self.status == Status.SOLVED

    @property
    def cell(self) -> tuple[float, ...]:
        return self.reflections.cell

    @property
    def spacegroup(self) -> str:
        return self.group.name

    @property
    def message(self) -> str:
        return " ".join(self._remarks())

    def _remarks(self) -> list[str]:
        hand = [] if self.group.is_centric else ["The hand is undetermined: it may need inverting."]
        verdict = f"{self.status.name}: {_MESSAGES[self.status]}"
        return [verdict, "This is a start for refinement.", *hand]

    @functools.cached_property
    def density(self) -> np.ndarray:
        basis = self.reflections.basis
        # A multiple of twelve has a sample at every copy of a sample.
        lengths = np.linalg.norm(basis, axis=0)
        grid = tuple(12 * quick_size(n / max(self.resolution, 0.6) / 4) for n in lengths.round(2))
        whole = Frame(basis, self.group, np.eye(3))
        return density(whole, *self.coefficients, grid).astype(np.float32)

    def molecules(self) -> tuple[list[Atom], np.ndarray, np.ndarray]:
        """Atoms, with the copies that complete their molecules; their places in angstroms; and
        their bonds, as pairs of indices.
        """
        frame = frame_of(self.reflections.basis, self.group)
        z = np.array([gemmi().Element(atom.element).atomic_number for atom in self.atoms])
        sites = np.array([atom.site for atom in self.atoms]) @ np.linalg.inv(frame.edges).T
        sites, which = grown(frame, sites, z)
        places, reach = sites @ frame.basis.T, bond_reach(z[which])
        is_near = np.linalg.norm(places - places[:, None], axis=2) < reach + reach[:, None]
        pairs = zip(which, (sites @ frame.edges.T).tolist(), strict=True)
        atoms = [self.atoms[i]._replace(site=tuple(site)) for i, site in pairs]
        return atoms, places, np.argwhere(np.triu(is_near, 1))

    def write(self, path: PathLike) -> None:
        """Write the atoms as SHELX .res (or .ins) or as .cif, or the density as .ccp4."""
        suffix = output_suffix(path)
        figures = f"R1 = {self.r1:.3f}, and {self.r_free:.3f} on held-out reflections."
        with atomic_path(path) as temporary:
            if suffix == ".ccp4":
                write_map(self, temporary)
            else:
                as_text = as_cif if suffix == ".cif" else as_res
                temporary.write_text(as_text(self, [*self._remarks(), figures]))

    def __repr__(self) -> str:
        elements = [atom.element for atom in self.atoms]
        names = sorted(set(elements), key=lambda name: (name != "C", name))
        formula = " ".join(f"{name}{elements.count(name)}" for name in names)
        return (
            f"Structure({self.status.name}, {formula} in {self.spacegroup}, R1 {self.r1:.3f}, "
            f"held out {self.r_free:.3f}, {self.iterations:,} steps)"
        )


def output_suffix(path: PathLike) -> str:
    """The suffix, if a structure can be written so."""
    if (suffix := Path(path).suffix.lower()) not in (".res", ".ins", ".cif", ".ccp4"):
        raise ValueError(
            f"cannot write a structure to {path}; end the name in .res, .cif or .ccp4."
        )
    return suffix


def labels(elements: list[str]) -> list[str]:
    """Distinct names of at most four characters, as SHELX needs."""
    counts: dict[str, int] = {}
    names = []
    for element in elements:
        counts[element] = number = counts.get(element, 0) + 1
        if number >= 10 ** (room := 4 - len(element)):
            # A digit, and then a letter and perhaps one more of either.
            rest, digit = divmod(number - 10**room, 10)
            tail = np.base_repr(rest + 10 * 36 ** (room - 2), 36)
            names.append(f"{element}{digit}{tail}")
        else:
            names.append(f"{element}{number}")
    return names

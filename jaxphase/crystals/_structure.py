"""A solution: its atoms, its map and its files."""

import dataclasses
import functools
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxphase._saving.archive import save
from jaxphase._saving.outputs import PathLike, ending_of, is_ours, write_sealed
from jaxphase._util.advice import Advice
from jaxphase._util.messages import warn
from jaxphase._util.status import Status
from jaxphase.crystals._building import MapColumns
from jaxphase.crystals._elements import bond_reach
from jaxphase.crystals._frame import Frame, density, frame_of
from jaxphase.crystals._grids import quick_size
from jaxphase.crystals._hand import Flack
from jaxphase.crystals._macromolecules import as_map, as_mmcif, as_mtz, as_pdb
from jaxphase.crystals._molecules import grown
from jaxphase.crystals._reflections import Reflections
from jaxphase.crystals._symmetry import SpaceGroup, gemmi
from jaxphase.crystals._twins import Twin
from jaxphase.crystals._writing import as_cif, as_hkl, as_res

_FORMATS = {".res": as_res, ".ins": as_res, ".cif": as_cif, ".ccp4": as_map}
_FORMATS |= {".pdb": as_pdb, ".mmcif": as_mmcif, ".mtz": as_mtz}
ENDINGS = *_FORMATS, ".npz"
_MESSAGES = {
    Status.SOLVED: "the atoms predict reflections that were held out of the search.",
    Status.UNVERIFIED: "the atoms predict held-out reflections better than chance, but not well "
    "enough to be believed whole; some may be right, such as the heavy ones.",
    Status.OUT_OF_STEPS: "no run gave atoms that predict the held-out reflections, so do not "
    "trust these; raise {0.MAX_STEPS}, or check the space group and the resolution.",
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


class GroupChoice(NamedTuple):
    """A space group, how well the phases obey it (up to 1), and R1 if a model was built in it."""

    spacegroup: str
    agreement: float
    r1: float | None


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Structure:
    """What `crystals.solve` returns. It is a start for refinement, and has no hydrogen.

    Attributes:
        atoms: those of the asymmetric unit, the highest first. Each has a `label`, `element`,
            fractional `site`, `occupancy`, `u_iso`, `multiplicity` and `molecule` number.
        cell, spacegroup: as they were stated; or the group that was found, in a conventional cell.
        reflections: the data in that cell and group.
        candidates: that group, and the runners-up.
        runners_up: structures in the other groups that were nearly chosen, if any were.
        twin: its `law` and its domains' `fractions`, or None for a single crystal. Domain `d` adds
            the intensity of `hkl @ law^d` to that of `hkl`, and the atoms are those of domain 0.
        flack: Flack's `x` and its `deviation`, or None if there are no Friedel pairs to judge by.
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
    flack: Flack | None = None
    candidates: tuple[GroupChoice, ...] = ()
    # Why a model that predicts the data is not to be believed.
    doubt: str | None = None
    map_columns: MapColumns | None = None
    # Whether the hand was chosen to make the amino acids left-handed.
    has_protein_hand: bool = False
    twin: Twin | None = None
    runners_up: tuple["Structure", ...] = ()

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
        reason = (
            f"the atoms fit the data, but {self.doubt}."
            if self.doubt
            else _MESSAGES[self.status].format(Advice)
        )
        remarks = [f"{self.status.name}: {reason}", "This is a start for refinement."]
        if others := [f"{it.spacegroup} ({it.agreement:.2f})" for it in self.candidates[1:]]:
            remarks.append(
                f"The phases obey {self.spacegroup} with an agreement of "
                f"{self.candidates[0].agreement:.2f}; the runners-up are {', '.join(others)}."
            )
        if self.runners_up:
            names = " and ".join(other.spacegroup for other in self.runners_up)
            remarks.append(f"The choice was close, so there are models in {names} too.")
        if self.twin is not None:
            remarks.append(f"The crystal is a twin: {self.twin.description}.")
        if self.flack is not None and self.flack.is_decisive:
            remarks.append(
                "Friedel pairs give this hand: Flack's x is {:.2f} +- {:.2f}.".format(*self.flack)
            )
        elif self.has_protein_hand:
            remarks.append("It is a protein, and is given in the hand of L amino acids.")
        elif not self.group.is_centric:
            figure = " (Flack's x is {:.2f} +- {:.2f})".format(*self.flack) if self.flack else ""
            remarks.append(f"The hand is undetermined{figure}: it may need inverting.")
        return remarks

    @functools.cached_property
    def density(self) -> np.ndarray:
        basis = self.reflections.basis
        # A multiple of twelve has a sample at every copy of a sample.
        lengths = np.linalg.norm(basis, axis=0)
        finest = min(max(self.resolution, 0.6), 1.45 * self.resolution)
        grid = tuple(12 * quick_size(n / finest / 4) for n in lengths.round(2))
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

    def write(self, path: PathLike) -> list[Path]:
        """Write the file that the name's ending asks for, and return all that were written.

        The atoms go to SHELX's .res (or .ins), with the reflections in an .hkl beside it; to .cif;
        or to .pdb or .mmcif, with the phases in an .mtz beside it. The density goes to .ccp4.
        An .npz holds everything, for `jaxphase.load`. A file of that name which jaxphase did not
        write is kept as NAME.bak. Runners-up go to NAME_b and NAME_c, with the same ending.
        """
        path, suffix = Path(path), ending_of(path, ENDINGS)
        if suffix == ".npz":
            save(path, self)
            return [path]
        written = self._write(path, suffix)
        for letter, other in zip("bc", self.runners_up, strict=False):
            written += other.write(path.with_stem(f"{path.stem}_{letter}"))
        return written

    def _write(self, path: Path, suffix: str) -> list[Path]:
        figures = f"R1 = {self.r1:.3f}, and {self.r_free:.3f} on held-out reflections."
        remarks = [*self._remarks(), figures]
        write_sealed(path, _FORMATS[suffix](self, remarks))
        if suffix in (".pdb", ".mmcif"):
            if (phases := path.with_suffix(".mtz")).exists() and not is_ours(phases):
                phases = path.with_name(f"{path.stem}_phases.mtz")
            write_sealed(phases, as_mtz(self, remarks))
            return [path, phases]
        if suffix in (".res", ".ins"):
            rows, experiment = path.with_suffix(".hkl"), self.reflections.experiment
            is_source = rows.exists() and any(
                it.exists() and rows.samefile(it) for it in experiment.sources
            )
            if not rows.exists() or (is_ours(rows) and not is_source):
                write_sealed(rows, as_hkl(self.reflections))
                return [path, rows]
            if not is_source or experiment.rows is None:
                warn(f"{rows} is left as it is; to refine, check that it holds these reflections.")
        return [path]

    def __repr__(self) -> str:
        elements = [atom.element for atom in self.atoms]
        names = sorted(set(elements), key=lambda name: (name != "C", name))
        formula = " ".join(f"{name}{elements.count(name)}" for name in names)
        twinned = "" if self.twin is None else ", twinned"
        return (
            f"Structure({self.status.name}, {formula} in {self.spacegroup}{twinned}, "
            f"R1 {self.r1:.3f}, held out {self.r_free:.3f}, {self.iterations:,} steps)"
        )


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

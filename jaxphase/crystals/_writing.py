"""Write a structure as SHELX instructions, as a CIF, or as a map."""

import textwrap
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from jaxphase.crystals._files.cif import CELL_TAGS
from jaxphase.crystals._files.facts import HklFormat
from jaxphase.crystals._files.shelx import CENTRING
from jaxphase.crystals._reflections import Reflections
from jaxphase.crystals._symmetry import SpaceGroup, gemmi, triplet

_MO_K_ALPHA = 0.71073


class Writable(Protocol):
    """What is written of a structure."""

    @property
    def atoms(self) -> tuple[Any, ...]: ...
    @property
    def reflections(self) -> Reflections: ...
    @property
    def group(self) -> SpaceGroup: ...
    @property
    def density(self) -> np.ndarray: ...
    @property
    def r1(self) -> float: ...
    @property
    def scale(self) -> float: ...


def _symmetry_cards(group: SpaceGroup) -> list[str]:
    identity, centring = np.eye(3), [triplet(np.eye(3), shift) for shift in group.centring[1:]]
    numbers = [
        number
        for number, shifts in CENTRING.items()
        if {triplet(identity, np.array(shift)) for shift in shifts} == set(centring)
    ]
    if not numbers:
        return ["LATT -1", *(f"SYMM {operation.upper()}" for operation in group.triplets[1:])]
    is_inverted = "-x,-y,-z" in group.triplets
    listed = [
        f"SYMM {triplet(rotation, shift).upper()}"
        for rotation, shift in zip(group.rotations[1:], group.shifts[1:], strict=True)
        if not is_inverted or np.linalg.det(rotation) > 0
    ]
    return [f"LATT {numbers[0] if is_inverted else -numbers[0]}", *listed]


def as_res(structure: Writable, remarks: list[str]) -> str:
    """A file to go on refining from."""
    atoms, source, group = structure.atoms, structure.reflections, structure.group
    found: dict[str, float] = {}
    for atom in atoms:
        found[atom.element] = found.get(atom.element, 0) + atom.multiplicity * atom.occupancy
    contents = found | source.contents
    order = sorted(contents, key=lambda name: (name != "C", name != "H", name))
    lines = [
        "TITL jaxphase" + (f" in {group.name}" if group.listed else ""),
        *(
            f"REM {line}"
            for remark in remarks
            for line in textwrap.wrap(remark.replace(" =", ""), 72)
        ),
        f"CELL {source.wavelength or _MO_K_ALPHA:.5f} " + " ".join(f"{n:.4f}" for n in source.cell),
        f"ZERR {group.order} 0 0 0 0 0 0",
        *_symmetry_cards(group),
        *["NEUT"] * (source.radiation == "neutron"),
        "SFAC " + " ".join(order),
        "UNIT " + " ".join(f"{round(contents[name], 2):g}" for name in order),
        "L.S. 10",
        "FMAP 2",
        "PLAN 20",
        f"FVAR {structure.scale:.5f}",
    ]
    for atom in atoms:
        # Ten added to an occupancy fixes it.
        share = 10 + atom.occupancy * atom.multiplicity / group.order
        numbers = " ".join(f"{number:9.5f}" for number in (*atom.site, share, atom.u_iso))
        lines.append(f"{atom.label.upper():<5}{order.index(atom.element) + 1:>2} {numbers}")
    kind, matrix = source.layout
    turned = (
        "" if matrix == HklFormat().matrix else " 1 " + " ".join(f"{number:g}" for number in matrix)
    )
    return "\n".join([*lines, f"HKLF {kind}{turned}", "END", ""])


def as_cif(structure: Writable, remarks: list[str]) -> str:
    """The cell, symmetry and atoms."""
    cif, atoms, group = gemmi().cif, structure.atoms, structure.group
    document = cif.Document()
    block = document.add_new_block("jaxphase")
    pairs = {
        f"_cell_{n}": f"{v:.4f}" for n, v in zip(CELL_TAGS, structure.reflections.cell, strict=True)
    }
    if group.listed is not None:
        pairs |= {
            "_space_group_name_H-M_alt": group.name,
            "_space_group_name_Hall": group.listed.hall,
        }
    if structure.reflections.wavelength:
        pairs["_diffrn_radiation_wavelength"] = f"{structure.reflections.wavelength:.5f}"
    pairs["_computing_structure_solution"] = "jaxphase"
    pairs["_refine_ls_R_factor_gt"] = f"{structure.r1:.4f}"
    pairs["_refine_special_details"] = "\n".join(remarks)
    for tag, value in pairs.items():
        block.set_pair(tag, cif.quote(value))
    loop = block.init_loop("_space_group_symop_", ["operation_xyz"])
    for operation in group.triplets:
        loop.add_row([cif.quote(operation)])
    columns = "label type_symbol fract_x fract_y fract_z U_iso_or_equiv occupancy adp_type"
    loop = block.init_loop("_atom_site_", columns.split())
    for atom in atoms:
        numbers = (f"{number:.5f}" for number in (*atom.site, atom.u_iso, atom.occupancy))
        loop.add_row([atom.label, atom.element, *numbers, "Uiso"])
    return document.as_string()


def write_map(structure: Writable, path: Path) -> None:
    """The density of the whole cell."""
    library, density_map = gemmi(), gemmi().Ccp4Map()
    group = structure.group.listed or library.SpaceGroup("P 1")
    density_map.grid = library.FloatGrid(
        structure.density, library.UnitCell(*structure.reflections.cell), group
    )
    density_map.update_ccp4_header()
    density_map.write_ccp4_map(str(path))

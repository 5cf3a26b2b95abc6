"""Write a structure in the formats of macromolecules: PDB, mmCIF, MTZ and a CCP4 map."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from jaxphase._saving.outputs import SEAL
from jaxphase.crystals._symmetry import gemmi
from jaxphase.crystals._writing import Answer, wrapped

_RESIDUES_PER_CHAIN = 9999
_MTZ_TYPES = {"FP": "F", "SIGFP": "Q", "FC": "F", "PHIC": "P", "FOM": "W"}
_MTZ_TYPES |= {"FWT": "F", "PHWT": "P", "DELFWT": "F", "PHDELWT": "P"}


def _listed_group(structure: Answer) -> Any:
    if (listed := structure.group.listed) is None:
        raise ValueError("this format needs a space group that has a name; write .cif or .res.")
    return listed


def _model(structure: Answer) -> Any:
    """Free atoms, each a residue of its own: the chain is not traced."""
    library = gemmi()
    whole, model = library.Structure(), library.Model(1)
    whole.name, whole.cell = "jaxphase", library.UnitCell(*structure.reflections.cell)
    whole.spacegroup_hm = _listed_group(structure).xhm()
    for first in range(0, len(structure.atoms), _RESIDUES_PER_CHAIN):
        chain = library.Chain(chr(ord("A") + first // _RESIDUES_PER_CHAIN))
        for number, found in enumerate(structure.atoms[first:][:_RESIDUES_PER_CHAIN], 1):
            residue, atom = library.Residue(), library.Atom()
            residue.name, residue.het_flag, residue.seqid = "UNX", "H", library.SeqId(number, " ")
            atom.name, atom.element = found.element.upper(), library.Element(found.element)
            atom.pos = whole.cell.orthogonalize(library.Fractional(*found.site))
            # Programs apply every operation to every atom, even to one on a special position.
            atom.occ = found.occupancy * found.multiplicity / structure.group.order
            atom.b_iso = 8 * np.pi**2 * found.u_iso
            residue.add_atom(atom)
            chain.add_residue(residue)
        model.add_chain(chain)
    whole.add_model(model)
    whole.setup_entities()
    return whole


def as_pdb(structure: Answer, remarks: list[str]) -> bytes:
    """The cell, the group and the atoms."""
    header = [f"REMARK  99 {line}\n" for line in (SEAL, *wrapped(remarks, 68))]
    return ("".join(header) + _model(structure).make_pdb_string()).encode()


def as_mmcif(structure: Answer, remarks: list[str]) -> bytes:
    """The same as mmCIF."""
    header = [f"# {line}\n" for line in (SEAL, *wrapped(remarks, 76))]
    return ("".join(header) + _model(structure).make_mmcif_document().as_string()).encode()


def as_mtz(structure: Answer, remarks: list[str]) -> bytes:
    """The magnitudes, the model's phases, and the two maps that Coot opens by itself."""
    library, (hkl, _), columns = gemmi(), structure.coefficients, structure.map_columns
    assert columns is not None
    mtz = library.Mtz(with_base=True)
    mtz.spacegroup, mtz.title, mtz.history = (
        _listed_group(structure),
        SEAL,
        wrapped(remarks, 78)[:30],
    )
    mtz.add_dataset("jaxphase").wavelength = structure.reflections.wavelength or 0
    mtz.set_cell_for_all(library.UnitCell(*structure.reflections.cell))
    for label, kind in _MTZ_TYPES.items():
        mtz.add_column(label, kind)
    table = [hkl, columns.magnitude / structure.scale, columns.error / structure.scale]
    for factors in (columns.calculated, columns.best, columns.difference):
        table += [abs(factors) / structure.scale, np.degrees(np.angle(factors))]
    table.insert(5, columns.merit)
    mtz.set_data(np.column_stack(table).astype(np.float32))
    mtz.ensure_asu()
    mtz.sort()
    return _contents(mtz.write_to_file)


def as_map(structure: Answer, remarks: list[str]) -> bytes:
    """The density of the whole cell."""
    library, density_map, listed = gemmi(), gemmi().Ccp4Map(), structure.group.listed
    # The header's 0 would mean a stack of images.
    group = listed if listed is not None and listed.ccp4 else library.SpaceGroup("P 1")
    cell = library.UnitCell(*structure.reflections.cell)
    density_map.grid = library.FloatGrid(structure.density, cell, group)
    density_map.update_ccp4_header()
    density_map.set_header_str(57, SEAL.ljust(80))
    return _contents(density_map.write_ccp4_map)


def _contents(write: Any) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        write(str(path := Path(folder, "written")))
        return path.read_bytes()

"""The formats of macromolecules: MTZ reflections, a PDB file's cell, and CCP4 maps."""

import tempfile
from pathlib import Path

import numpy as np

from jaxphase.crystals._files.facts import Facts, HklFormat, Rows
from jaxphase.crystals._symmetry import gemmi

# MTZ's column types for values, each with that of its sigma and its layout; the best come first.
_TYPES = ("J", "Q", 4), ("K", "M", 4), ("F", "Q", 3), ("G", "L", 3)


def read_mtz(contents: bytes) -> Facts:
    """The first intensities, or else magnitudes. Only measured columns have a sigma after them."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "data.mtz")).write_bytes(contents)
        try:
            mtz = gemmi().read_mtz_file(str(path))
        except (RuntimeError, ValueError, IndexError, MemoryError) as error:
            reason = str(error).replace(str(path), "").strip(" :")
            raise ValueError(f"it is a truncated or damaged MTZ file ({reason})") from error
    types, table = [column.type for column in mtz.columns], np.array(mtz, float)
    if not np.isnan(mtz.valm):
        table[:, 3:][table[:, 3:] == mtz.valm] = np.nan
    for kind, sigma_kind, layout in _TYPES:
        found = [i for i in range(len(types)) if types[i : i + 2] == [kind, sigma_kind]]
        found = [i for i in found if np.isfinite(table[:, i]).any()][: 2 if kind in "KG" else 1]
        if found and types[:3] == ["H"] * 3:
            values, sigma = (table[:, np.add(found, step)].T.ravel() for step in (0, 1))
            group = mtz.spacegroup
            return Facts(
                Rows(np.tile(table[:, :3], (len(found), 1)), values, sigma),
                HklFormat(layout),
                mtz.get_cell(mtz.columns[found[0]].dataset_id).parameters,
                group and [operation.triplet() for operation in group.operations()],
                wavelength=max((dataset.wavelength for dataset in mtz.datasets), default=0) or None,
            )
    labels = ", ".join(mtz.column_labels()) or "none"
    raise ValueError(f"it has no intensities or magnitudes with sigmas; its columns are {labels}")


def read_pdb(text: str) -> Facts:
    """The cell and space group of the CRYST1 record."""
    for line in (record for record in text.splitlines() if record.startswith("CRYST1")):
        header = gemmi().read_pdb_string(line)
        group = header.find_spacegroup()
        operations = group and [operation.triplet() for operation in group.operations()]
        return Facts(cell=header.cell.parameters, symmetry=operations)
    return Facts()

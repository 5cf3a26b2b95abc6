"""The formats of macromolecules: MTZ reflections, a PDB file's cell, and CCP4 maps."""

import re
import tempfile
from pathlib import Path

import numpy as np

from jaxphase.crystals._files.facts import Facts, HklFormat, Rows, chosen
from jaxphase.crystals._symmetry import formula_counts, gemmi

# MTZ's column types for values, each with that of its sigma and its layout; the best come first.
_TYPES = ("J", "Q", 4), ("K", "M", 4), ("F", "Q", 3), ("G", "L", 3)
# The atoms of an average amino acid, but for sulphur.
_RESIDUE = {"C": 4.9, "H": 7.7, "N": 1.35, "O": 1.5}


def read_mtz(contents: bytes, crystal: str | None = None) -> Facts:
    """The first intensities, or else magnitudes. Only measured columns have a sigma after them."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "data.mtz")).write_bytes(contents)
        try:
            mtz = gemmi().read_mtz_file(str(path))
        except (RuntimeError, ValueError, IndexError, MemoryError) as error:
            reason = str(error).replace(str(path), "").strip(" :")
            raise ValueError(f"it is a truncated or damaged MTZ file ({reason})") from error
    if mtz.column_with_label("M/ISYM") is not None and mtz.spacegroup is not None:
        try:
            # Unmerged rows are stored folded into the asymmetric unit.
            mtz.switch_to_original_hkl()
        except (RuntimeError, IndexError) as error:
            raise ValueError(f"its M/ISYM column does not suit its symmetry ({error})") from error
    types, table = [column.type for column in mtz.columns], np.array(mtz, float)
    if not np.isnan(mtz.valm):
        table[:, 3:][table[:, 3:] == mtz.valm] = np.nan
    crystals: dict[str, list[int]] = {}
    for i, column in enumerate(mtz.columns):
        is_measured = any(types[i : i + 2] == list(kinds[:2]) for kinds in _TYPES)
        if is_measured and np.isfinite(table[:, i]).any():
            crystals.setdefault(column.dataset.crystal_name, []).append(i)
    own = chosen(crystals, crystal) if crystals else []
    for kind, _, layout in _TYPES:
        found = [i for i in own if types[i] == kind][: 2 if kind in "KG" else 1]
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
    """The cell, group, method and contents that the header states."""
    records: dict[str, list[str]] = {}
    for line in text.splitlines():
        records.setdefault(line[:6], []).append(line)
    if "CRYST1" not in records:
        return Facts()
    header = gemmi().read_pdb_string(records["CRYST1"][0])
    group = header.find_spacegroup()
    operations = group and [operation.triplet() for operation in group.operations()]
    method = " ".join(records.get("EXPDTA", [])).lower()
    kinds = (
        [] if "x-ray" in method else [name for name in ("electron", "neutron") if name in method]
    )
    contents = {name: n * len(operations or [0]) for name, n in _listed_atoms(records).items() if n}
    return Facts(
        cell=header.cell.parameters,
        symmetry=operations,
        contents=contents or None,
        radiation=kinds[0] if kinds else None,
    )


def _listed_atoms(records: dict[str, list[str]]) -> dict[str, float]:
    """Those of the asymmetric unit, from the sequence and the formulas of the other groups."""
    residues = [name for line in records.get("SEQRES", []) for name in line[19:70].split()]
    counts = {name: share * len(residues) for name, share in _RESIDUE.items()}
    counts["S"] = sum(name in ("CYS", "MET") for name in residues)
    for line in records.get("FORMUL", []):
        copies, formula = re.findall(r"(?:(\d+)\()?([^()]*)", line[19:70].strip())[0]
        words = [word.capitalize() for word in formula.split() if word[0].isalpha()]
        for name, count in formula_counts(" ".join(words), strict=False).items():
            counts[name] = counts.get(name, 0) + count * int(copies or 1)
    return counts

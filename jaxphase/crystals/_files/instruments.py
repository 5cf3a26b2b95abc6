"""What instruments and their programs leave: Bruker's .p4p, and XDS_ASCII."""

import re

import numpy as np

from jaxphase.crystals._files.facts import Facts, HklFormat, Rows
from jaxphase.crystals._symmetry import (
    CENTRINGS,
    basis_of,
    formula_counts,
    gemmi,
    lattice_operations,
)

# The cubic angstroms that an atom other than hydrogen usually takes.
_ATOMIC_VOLUME = 18.0


def _numbers(name: str, words: list[str], count: int) -> list[float]:
    try:
        numbers = [float(word) for word in words[:count]]
    except ValueError:
        numbers = []
    if len(numbers) < count or not np.isfinite(numbers).all():
        raise ValueError(f"its {name} should hold {count} numbers, not {' '.join(words)[:60]!r}")
    return numbers


def read_p4p(text: str) -> Facts:
    """The cell with its errors and centring, the wavelength, and the chemist's formula."""
    cards = {words[0].upper(): words[1:] for line in text.splitlines() if (words := line.split())}
    if "CELL" not in cards:
        raise ValueError("it has no CELL line")
    cell, contents = tuple(_numbers("CELL", cards["CELL"], 6)), None
    formula = formula_counts(" ".join(cards.get("CHEM", [])), strict=False)
    if heavy := sum(count for name, count in formula.items() if name != "H"):
        volume = np.nan_to_num(abs(np.linalg.det(basis_of(cell))), posinf=0)
        units = max(1, round(volume / _ATOMIC_VOLUME / heavy))
        contents = {name: units * count for name, count in formula.items()}
    letters = [word for word in cards.get("BRAVAIS", []) if word in CENTRINGS]
    return Facts(
        cell=cell,
        contents=contents,
        wavelength=_numbers("SOURCE", cards["SOURCE"][1:], 1)[0] if "SOURCE" in cards else None,
        cell_errors=tuple(_numbers("CELLSD", cards["CELLSD"], 6)) if "CELLSD" in cards else None,
        lattice=lattice_operations(letters[-1], cell) if letters else None,
    )


def is_xds(text: str) -> bool:
    """Whether it has the header of XDS_ASCII."""
    return text.lstrip().startswith("!FORMAT=XDS_ASCII")


def read_xds(text: str) -> Facts:
    """The header's cell, group and wavelength, and the rows. A negative sigma marks a misfit."""
    header, has_rows, rest = text.partition("!END_OF_HEADER")
    body, is_whole, _ = rest.partition("!END_OF_DATA")
    if not (has_rows and is_whole):
        raise ValueError("it is truncated: !END_OF_HEADER or !END_OF_DATA is missing")

    def stated(key: str, count: int = 1) -> list[float] | None:
        found = re.search(rf"[!\s]{re.escape(key)}=(.*)", header)
        return None if found is None else _numbers(key, found[1].split(), count)

    items = [stated(f"ITEM_{name}") for name in ("H", "K", "L", "IOBS", "SIGMA(IOBS)")]
    if None in items:
        raise ValueError("its header does not name the items H, K, L, IOBS and SIGMA(IOBS)")
    rows = [line.split() for line in body.splitlines() if line.strip() and line[0] != "!"]
    try:
        table = np.array(rows, float)[:, [int(item[0]) - 1 for item in items if item]]
    except (ValueError, IndexError):
        raise ValueError("its rows are not the numbers that its header names") from None
    cell, wavelength = stated("UNIT_CELL_CONSTANTS", 6), stated("X-RAY_WAVELENGTH")
    number = (stated("SPACE_GROUP_NUMBER") or [0])[0]
    group = gemmi().find_spacegroup_by_number(int(number)) if 1 < number <= 230 else None
    return Facts(
        Rows(table[:, :3], table[:, 3], table[:, 4]),
        HklFormat(4),
        cell=None if cell is None else tuple(cell),
        symmetry=group and [operation.triplet() for operation in group.operations()],
        wavelength=wavelength[0] if wavelength and wavelength[0] > 0 else None,
    )

"""CIF in its small-molecule and macromolecular dialects, .fcf among them."""

import dataclasses
import re
from typing import Any

import numpy as np

from jaxphase._util.messages import warn
from jaxphase.crystals._files.facts import Facts, HklFormat, Rows, chosen
from jaxphase.crystals._files.hkl import BEGINS_LIKE_A_ROW, read_rows
from jaxphase.crystals._files.shelx import read_instructions
from jaxphase.crystals._symmetry import formula_counts, gemmi

CELL_TAGS = "length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma"
# A category, its layout, and the columns of values and of their sigmas; the best come first.
_COLUMNS = (
    ("refln", 4, "f_squared_meas", "f_squared_sigma"),
    ("refln", 4, "intensity_meas", "intensity_sigma"),
    ("refln", 4, "pdbx_i_plus pdbx_i_minus", "pdbx_i_plus_sigma pdbx_i_minus_sigma"),
    ("refln", 3, "f_meas_au", "f_meas_sigma_au"),
    ("refln", 3, "f_meas", "f_sigma"),
    ("refln", 3, "f_meas", "f_meas_sigma"),
    ("refln", 3, "pdbx_f_plus pdbx_f_minus", "pdbx_f_plus_sigma pdbx_f_minus_sigma"),
    ("diffrn_refln", 4, "intensity_net", "intensity_u"),
    ("diffrn_refln", 4, "intensity_net", "intensity_sigma"),
)


class _Block:
    """A block's values, by tags in lower case and with no dots."""

    def __init__(self, block: Any) -> None:
        self._block, self._tags = block, {}
        for item in block:
            for tag in item.loop.tags if item.loop else item.pair[:1] if item.pair else ():
                self._tags[tag[1:].lower().replace(".", "_")] = tag

    def texts(self, *names: str) -> list[str]:
        """The values of the first of these tags that has any."""
        for name in (tag for tag in names if tag in self._tags):
            values = [gemmi().cif.as_string(v) for v in self._block.find_values(self._tags[name])]
            if any(value.strip() for value in values):
                return values
        return []

    def text(self, *names: str) -> str:
        return "".join(self.texts(*names)[:1])

    def numbers(self, name: str) -> np.ndarray:
        """NaN where a value is marked as unknown."""
        values, as_number = self.texts(name), gemmi().cif.as_number
        numbers = np.array([as_number(value.strip()) for value in values])
        for i in np.flatnonzero(np.isnan(numbers)):
            if values[i].strip() not in ("", "?", "."):
                raise ValueError(f"its {self._tags[name]} holds {values[i][:20]!r}, not a number")
        return numbers

    def number(self, name: str) -> float | None:
        try:
            return next((float(number) for number in self.numbers(name) if number > 0), None)
        except ValueError:
            return None


def is_cif(text: str) -> bool:
    """Whether a data block opens it. Scaling programs put one after a list of reflections."""
    block = re.search(r"(?mi)^[ \t]*data_", text)
    return (
        block is not None
        and sum(map(bool, map(BEGINS_LIKE_A_ROW.match, text[: block.start()].splitlines()))) < 3
    )


def _mended(text: str) -> str:
    """With the slips of hand-edited files put right: accents, and values of several bare words."""
    lines, in_text = text.replace("\x1a", "").encode("ascii", "replace").decode().split("\n"), False
    for number, line in enumerate(lines):
        in_text ^= line.startswith(";")
        bare = re.fullmatch(r"(\s*_\S+\s+)([^\s'\"#_]\S*(?:\s+[^\s#_]\S*)+)\s*", line)
        if bare and not in_text and not bare[1].lower().lstrip().startswith("_cell"):
            lines[number] = bare[1] + gemmi().cif.quote(bare[2])
    return "\n".join(lines)


def _parsed(text: str) -> Any:
    try:
        return gemmi().cif.read_string(text, check_level=0)
    except TypeError:
        # gemmi 0.7.1 has no such option, and refuses a tag that stands twice.
        return gemmi().cif.read_string(text)


def read_cif(text: str, crystal: str | None = None) -> Facts:
    """What a crystal's blocks say. Of several crystals, one must be named by a block of its own."""
    try:
        document = _parsed(_mended(text))
    except (RuntimeError, ValueError) as error:
        raise ValueError(f"it is truncated, or no valid CIF ({error})") from error
    blocks = [(block.name, _facts(_Block(block))) for block in document]
    leads = [it for it in blocks if it[1].rows is not None] or [it for it in blocks if it[1].cell]
    crystals: dict[str, Facts] = {}
    for number, (name, facts) in enumerate(leads, 1):
        if crystal or not any(_is_repeat(facts, other) for other in crystals.values()):
            crystals[f"{name}_{number}" if name in crystals else name] = facts
    found = chosen(crystals, crystal) if crystals else Facts()
    others = [
        facts for name, facts in blocks if facts is not found and not (crystal and name in crystals)
    ]
    cells = [facts.cell for facts in others if facts.cell]
    if found.cell is None and not all(is_same_cell(cell, cells[0]) for cell in cells):
        return found
    for other in others:
        if other.cell is None or is_same_cell(other.cell, found.cell or other.cell):
            found |= other
    return found


def _is_repeat(facts: Facts, other: Facts) -> bool:
    """Whether a block can be of another's measurement. Isomorphous cells differ only a little."""
    if facts.contents and other.contents and set(facts.contents) != set(other.contents):
        return False
    return not (facts.cell and other.cell) or np.allclose(facts.cell, other.cell, 2e-4)


def is_same_cell(first: tuple[float, ...], second: tuple[float, ...] | None) -> bool:
    """Whether two files can be of one crystal."""
    return second is not None and np.allclose(first, second, 0.01)


def _facts(block: _Block) -> Facts:
    cell: Any = tuple(block.number(f"cell_{name}") for name in CELL_TAGS)
    kind = block.text("diffrn_radiation_probe", "diffrn_radiation_type", "exptl_method").lower()
    stated = Facts(
        cell=cell if all(cell) else None,
        symmetry=_symmetry(block),
        contents=_contents(block),
        radiation=next((name for name in ("electron", "neutron") if name in kind), None),
        wavelength=block.number("diffrn_radiation_wavelength")
        or block.number("diffrn_radiation_wavelength_wavelength"),
        cell_errors=_cell_errors(block),
        units=block.number("cell_formula_units_z"),
    )
    kelvin = block.number("diffrn_ambient_temperature") or block.number(
        "cell_measurement_temperature"
    )
    embedded = block.text("shelx_res_file", "iucr_refine_instructions_details")
    raw = block.text("shelx_hkl_file", "iucr_refine_reflections_details")
    # Other programs keep their own instructions under the same tag.
    stated |= read_instructions(embedded) if re.search(r"(?mi)^(SFAC|HKLF)", embedded) else Facts()
    if kelvin:
        stated = dataclasses.replace(
            stated, cards={"TEMP": [kelvin - 273.15]} | (stated.cards or {})
        )
    if raw and not is_cif(raw):
        return Facts(read_rows(raw)) | stated
    listed = _listed(block)
    if listed.rows is None and (
        inner := raw or block.text("shelx_fcf_file", "iucr_refine_fcf_details")
    ):
        listed = read_cif(inner) if is_cif(inner) else listed
    return Facts(listed.rows, listed.layout) | stated | listed


def _cell_errors(block: _Block) -> tuple[float, ...] | None:
    """From the brackets of values such as 6.9196(1)."""
    found = (re.fullmatch(r"\d+\.?(\d*)\((\d+)\)", block.text(f"cell_{tag}")) for tag in CELL_TAGS)
    errors = tuple(int(match[2]) / 10 ** len(match[1]) if match else 0.0 for match in found)
    return errors if any(errors) else None


def _symmetry(block: _Block) -> str | list[str] | None:
    if listed := block.texts("space_group_symop_operation_xyz", "symmetry_equiv_pos_as_xyz"):
        return listed
    if hall := block.text("space_group_name_hall", "symmetry_space_group_name_hall"):
        try:
            return [operation.triplet() for operation in gemmi().symops_from_hall(hall.strip())]
        except RuntimeError as error:
            raise ValueError(f"its Hall symbol {hall!r} cannot be read") from error
    return block.text("space_group_name_h-m_alt", "symmetry_space_group_name_h-m").strip() or None


def _contents(block: _Block) -> dict[str, float] | None:
    units = block.number("cell_formula_units_z") or 1
    formula = block.text("chemical_formula_sum", "chemical_oxdiff_formula")
    return {name: units * count for name, count in formula_counts(formula, False).items()} or None


def _listed(block: _Block) -> Facts:
    """The reflections of a loop."""
    options = []
    for category, kind, names, sigma_names in _COLUMNS:
        values, sigma = (
            np.concatenate([block.numbers(f"{category}_{name}") for name in listed.split()])
            for listed in (names, sigma_names)
        )
        if count := int(np.isfinite(values).sum()):
            options.append((count, len(sigma) == len(values), category, kind, values, sigma))
    if not options:
        return Facts()
    most = max(option[0] for option in options)
    filled = [option for option in options if 3 * option[0] > most]
    _, has_sigma, category, kind, values, sigma = max(filled, key=lambda option: option[1])
    indices = [block.numbers(f"{category}_index_{axis}") for axis in "hkl"]
    if any(
        not len(column) or len(values) % len(column) or np.isnan(column).any() for column in indices
    ):
        raise ValueError("some of its reflections have no indices")
    hkl = np.tile(np.column_stack(indices), (len(values) // len(indices[0]), 1))
    values = np.where(
        np.resize(_is_set_aside(block, category, len(indices[0])), len(values)), np.nan, values
    )
    return Facts(Rows(hkl, values, sigma if has_sigma else None), HklFormat(kind))


def _is_set_aside(block: _Block, category: str, count: int) -> np.ndarray:
    """Which rows are declared unreliable, or are satellites of a modulated structure."""
    states = block.texts(
        *(f"{category}_{tag}" for tag in ("status", "include_status", "observed_status"))
    )
    aside = np.char.lower(states) == "x" if len(states) == count else np.zeros(count, bool)
    for number in (1, 2, 3):
        if len(orders := block.numbers(f"{category}_index_m_{number}")) == count and orders.any():
            warn(
                "the structure is modulated. Its satellites are left out, so the answer is its "
                "average."
            )
            aside |= orders != 0
    return aside

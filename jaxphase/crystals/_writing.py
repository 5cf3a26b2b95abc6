"""Write a structure as SHELX instructions and reflections, or as a CIF."""

import textwrap
from typing import Any, Protocol

import numpy as np

from jaxphase._saving.outputs import SEAL
from jaxphase.crystals._building import MapColumns
from jaxphase.crystals._files.cif import CELL_TAGS
from jaxphase.crystals._files.facts import HklFormat, Rows
from jaxphase.crystals._files.shelx import LATTICES
from jaxphase.crystals._hand import Flack
from jaxphase.crystals._reflections import Reflections
from jaxphase.crystals._symmetry import SpaceGroup, gemmi, lattice_operations, triplet
from jaxphase.crystals._twins import Twin

# The usual wavelengths, for data that state none: molybdenum's, and that of electrons at 200 kV.
_WAVELENGTHS = {"xray": 0.71073, "electron": 0.02508, "neutron": 1.0}
_PROBES = {"xray": "x-ray", "electron": "electron", "neutron": "neutron"}
# The largest value that fits SHELX's eight columns.
_LARGEST_VALUE = 99999.0


class Answer(Protocol):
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
    @property
    def flack(self) -> Flack | None: ...
    @property
    def twin(self) -> Twin | None: ...
    @property
    def coefficients(self) -> tuple[np.ndarray, np.ndarray]: ...
    @property
    def map_columns(self) -> MapColumns | None: ...


def wrapped(remarks: list[str], width: int) -> list[str]:
    """The lines of some sentences."""
    return [line for remark in remarks for line in textwrap.wrap(remark, width)]


def _symmetry_cards(group: SpaceGroup) -> list[str]:
    centring = {triplet(np.eye(3), shift) for shift in group.centring}
    numbers = [n for n, letter in LATTICES.items() if set(lattice_operations(letter)) == centring]
    if not numbers:
        return ["LATT -1", *(f"SYMM {operation.upper()}" for operation in group.triplets[1:])]
    is_inverted = "-x,-y,-z" in group.triplets
    listed = [
        f"SYMM {triplet(rotation, shift).upper()}"
        for rotation, shift in zip(group.rotations[1:], group.shifts[1:], strict=True)
        if not is_inverted or np.linalg.det(rotation) > 0
    ]
    return [f"LATT {numbers[0] if is_inverted else -numbers[0]}", *listed]


def _card(name: str, numbers: Any) -> str:
    lines = textwrap.wrap(" ".join([name, *(f"{number:.6g}" for number in numbers)]), 74)
    return " =\n  ".join(lines)


def _unit(structure: Answer) -> dict[str, float]:
    """The atoms in the cell: as stated, if the model bears that out; otherwise as found."""
    found: dict[str, float] = {}
    for atom in structure.atoms:
        found[atom.element] = found.get(atom.element, 0) + atom.multiplicity * atom.occupancy
    stated = structure.reflections.contents
    ratio = sum(n for name, n in stated.items() if name not in ("H", "D")) / sum(found.values())
    is_true = 0.8 < ratio < 1.25 and all(stated.get(name) for name in found)
    hydrogen = {
        name: round(stated[name] / ratio) for name in ("H", "D") if name in stated and ratio
    }
    contents = stated if is_true else dict.fromkeys(stated, 0.0) | found | hydrogen
    return {
        name: contents[name] for name in sorted(contents, key=lambda it: (it != "C", it != "H", it))
    }


def _formula_units(structure: Answer) -> int:
    """The most that a cell can hold, if each has whole atoms."""
    return int(np.gcd.reduce([atom.multiplicity for atom in structure.atoms]))


def _scattering_cards(names: list[str], radiation: str) -> list[str]:
    """A short SFAC card means X-rays, so electrons need each element's coefficients."""
    if radiation != "electron":
        return [*["NEUT"] * (radiation == "neutron"), "SFAC " + " ".join(names)]
    cards = []
    for name in names:
        element = gemmi().Element(name)
        heights, widths = np.array(element.c4322.a), np.array(element.c4322.b)
        # SHELX has four Gaussians and a constant, where the tables have five Gaussians.
        squares = np.linspace(0, 0.8, 80)[:, None] ** 2
        curve = np.exp(-squares * widths) @ heights
        widths = np.sort(widths)[1:]
        terms = np.column_stack([np.exp(-squares * widths), np.ones(len(squares))])
        *heights, constant = np.linalg.lstsq(
            terms / curve[:, None], np.ones(len(curve)), rcond=None
        )[0]
        pairs = np.column_stack([heights, widths]).ravel()
        rest = constant, 0, 0, 0, element.covalent_r, element.weight
        cards.append(_card(f"SFAC {name}", np.round([*pairs, *rest], 4)))
    return cards


def _twin_cards(source: Reflections, twin: Twin | None) -> list[str]:
    cards, rows = dict(source.experiment.cards or {}), source.experiment.rows
    if source.layout.kind == 5 and rows is not None and rows.batch is not None:
        cards.pop("TWIN", None)
        domains = max(int(abs(rows.batch).max()), 2)
        cards.setdefault("BASF", [round(1 / domains, 3)] * (domains - 1))
    elif twin is not None:
        cards.pop("BASF", None)
        cards["TWIN"] = [*twin.matrix, len(twin.fractions)]
        cards["BASF"] = np.round(twin.fractions[1:], 4).tolist()
    elif "TWIN" not in cards:
        cards.pop("BASF", None)
    return [_card(name, numbers) for name, numbers in cards.items()]


def _list_scale(source: Reflections) -> float:
    """The factor on the intensities with which they fit the columns of an .hkl."""
    if source.experiment.rows is not None:
        return 1.0
    _, intensity, sigma = source.unmerged
    return float(_LARGEST_VALUE / max(intensity.max(), sigma.max(), -10 * intensity.min()))


def _eight_columns(value: float) -> str:
    texts = (f"{value:#8.{places}f}" for places in (2, 1, 0))
    return next((text for text in texts if len(text) == 8), f"{value:8.1e}")


def as_hkl(source: Reflections) -> bytes:
    """The unmerged reflections, as `as_res` says that they are laid out."""
    if (rows := source.experiment.rows) is None:
        hkl, intensity, sigma = source.unmerged
        rows = Rows(hkl, intensity * _list_scale(source), sigma * _list_scale(source))
    assert rows.sigma is not None
    batches = np.zeros(len(rows.hkl)) if rows.batch is None else rows.batch
    lines = [
        "{:4.0f}{:4.0f}{:4.0f}".format(*(index + 0))
        + f"{_eight_columns(value)}{_eight_columns(max(error, 0.01))}"
        + f"{batch:4.0f}" * bool(batch)
        for index, value, error, batch in zip(
            rows.hkl, rows.values, rows.sigma, batches, strict=True
        )
        # Refinement programs stop at the marks of an unmeasured reflection.
        if np.isfinite(value) and (error > 0 or (error == 0 and value != 0))
    ]
    return "\n".join([*lines, "   0   0   0    0.00    0.00", "", f"REM {SEAL}", ""]).encode()


def as_res(structure: Answer, remarks: list[str]) -> bytes:
    """A file to go on refining from."""
    atoms, source, group = structure.atoms, structure.reflections, structure.group
    contents = _unit(structure)
    order, wavelength = list(contents), source.wavelength or _WAVELENGTHS[source.radiation]
    assumed = [] if source.wavelength else ["No wavelength was stated; correct the one on CELL."]
    lines = [
        "TITL jaxphase" + (f" in {group.name}" if group.listed else ""),
        *(f"REM {line}".replace(" =", "") for line in wrapped([*remarks, *assumed, SEAL], 72)),
        f"CELL {wavelength:.5f} " + " ".join(f"{n:.4f}" for n in source.cell),
        f"ZERR {source.experiment.units or _formula_units(structure):g} "
        + " ".join(f"{n:.5f}" for n in source.experiment.cell_errors or [0] * 6),
        *_symmetry_cards(group),
        *_scattering_cards(order, source.radiation),
        _card("UNIT", np.round(list(contents.values()), 2)),
        *_twin_cards(source, structure.twin),
        "L.S. 10",
        "FMAP 2",
        "PLAN 20",
        "WGHT 0.1",
        f"FVAR {structure.scale * _list_scale(source) ** 0.5:.5f}",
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
    return "\n".join([*lines, f"HKLF {kind}{turned}", "END", ""]).encode()


def as_cif(structure: Answer, remarks: list[str]) -> bytes:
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
    pairs["_diffrn_radiation_probe"] = _PROBES[structure.reflections.radiation]
    if structure.flack is not None:
        pairs["_refine_ls_abs_structure_Flack"] = (
            f"{structure.flack.x:.2f}({max(1, round(100 * structure.flack.deviation))})"
        )
    pairs["_computing_structure_solution"] = "jaxphase"
    pairs["_refine_ls_R_factor_gt"] = f"{structure.r1:.4f}"
    pairs["_refine_special_details"] = "\n".join(wrapped(remarks, 78))
    for tag, value in pairs.items():
        block.set_pair(tag, cif.quote(value))
    loop = block.init_loop("_space_group_symop_", ["operation_xyz"])
    for operation in group.triplets:
        loop.add_row([cif.quote(operation)])
    if (twin := structure.twin) is not None:
        tags = [f"twin_matrix_{i}{j}" for i in "123" for j in "123"]
        loop = block.init_loop("_twin_individual_", ["id", "mass_fraction_refined", *tags])
        for domain, fraction in enumerate(twin.fractions):
            own = twin._replace(law=np.linalg.matrix_power(twin.law, domain))
            loop.add_row([str(domain + 1), f"{fraction:.3f}", *(f"{n:g}" for n in own.matrix)])
    columns = "label type_symbol fract_x fract_y fract_z U_iso_or_equiv occupancy adp_type"
    loop = block.init_loop("_atom_site_", columns.split())
    for atom in atoms:
        numbers = (f"{number:.5f}" for number in (*atom.site, atom.u_iso, atom.occupancy))
        loop.add_row([atom.label, atom.element, *numbers, "Uiso"])
    return f"# {SEAL}\n{document.as_string()}".encode()

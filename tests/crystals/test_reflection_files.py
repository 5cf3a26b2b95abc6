"""The files of crystallography, with their quirks."""

import gzip
import json

import gemmi
import numpy as np
import pytest

import jaxphase as jp
from bench import structures
from jaxphase.crystals import Reflections
from jaxphase.crystals._files.cif import CELL_TAGS
from jaxphase.crystals._files.hkl import read_rows
from jaxphase.crystals._files.shelx import read_instructions
from jaxphase.crystals._symmetry import group_of
from tests.crystals.synthetic import as_hkl, measured, write_files

_, CELL, ROWS = measured()
WANTED = Reflections(*ROWS, CELL, "P 21")
FORMATS = [
    "{:4d}{:4d}{:4d}{:8.2f}{:8.2f}",
    "{:4d}{:4d}{:4d}{:8.2f}{:8.2f}   1-0.12345 0.54321",
    "{:4d}{:4d}{:4d}{:12.2f}{:8.2f}   2",
    "{} {} {} {} {}",
    "{}\t{}\t{}\t{:.7e}\t{}\t1",
]


@pytest.mark.parametrize("seed", range(40))
def test_any_layout_gives_back_its_rows(seed):
    rng = np.random.default_rng(seed)
    # The largest of these fill their columns, and run into the ones before.
    hkl = rng.integers(1, 130, (30, 3)) * rng.choice([-1, 1], (30, 3))
    values = (10 ** rng.uniform(-1, 5, (2, 30)) * [rng.choice([1, -0.09], 30), np.ones(30)]).round(
        2
    )
    layout = rng.choice(FORMATS)
    lines = [layout.format(*indices, *pair) for indices, pair in zip(hkl, values.T, strict=True)]
    terminator = layout.format(0, 0, 0, 0, 0)
    lines += [[], [terminator], [terminator, "TITL more", "   1   2   3 text"], ["", ""]][seed % 4]
    rows = read_rows(str(rng.choice(["\n", "\r\n"])).join([*lines, ""]))
    np.testing.assert_array_equal(rows.hkl, hkl)
    np.testing.assert_allclose([rows.values, rows.sigma], values, 1e-7)


@pytest.mark.parametrize(
    ("cards", "name"),
    [
        ("LATT 7\nSYMM -X, Y, 1/2-Z", "C 1 2/c 1"),
        ("latt -1\nsymm -Y, X-Y, =\n  0.33333+Z ! a screw", "P 31"),
        ("REM SYMM -X, Y, -Z =", "P -1"),
    ],
)
def test_lattice_and_operations_combine(cards, name):
    facts = read_instructions(f"CELL 1.54 5 5 7 90 90 90\n{cards}\nSFAC C =\n CL\nUNIT 8 2\n")
    assert group_of(facts.symmetry).name == name and list(facts.contents.values()) == [8, 2]


def looped(separator):
    names = "length_a length_b length_c angle_alpha angle_beta angle_gamma".split()  # noqa: SIM905
    lines = [
        f"_cell{separator}{name} {value:.4f}(2)" for name, value in zip(names, CELL, strict=True)
    ]
    lines += [f"_symmetry{separator}space_group_name_H-M 'P 1 21 1'", "loop_"]
    columns = "index_h", "index_k", "index_l", "F_squared_meas", "F_squared_sigma"
    lines += [f"_refln{separator}{name}" for name in columns]
    lines += [" ".join(map(str, [*hkl, *rest])) for hkl, *rest in zip(*ROWS, strict=True)]
    return "\n".join(["data_made", *lines, ""])


def embedded(folder):
    head = looped("_").partition("loop_")[0]
    return f"{head}_shelx_hkl_file\n;\n{as_hkl(*ROWS)};\n".encode()


def mtz(folder):
    mtz = gemmi.Mtz(with_base=True)
    mtz.spacegroup = gemmi.SpaceGroup("P 21")
    mtz.set_cell_for_all(gemmi.UnitCell(*CELL))
    mtz.add_column("IMEAN", "J")
    mtz.add_column("SIGIMEAN", "Q")
    mtz.set_data(np.float32(np.column_stack(ROWS)))
    mtz.write_to_file(str(folder / "a.mtz"))
    return (folder / "a.mtz").read_bytes()


FILES = {
    "a.fcf": lambda folder: looped("_").encode(),
    "a-sf.cif.gz": lambda folder: gzip.compress(looped(".").encode()),
    "a.cif": embedded,
    "a.mtz": mtz,
}


@pytest.mark.parametrize("name", FILES)
def test_every_format_reads_alike_and_is_refused_if_cut(tmp_path, name):
    (path := tmp_path / name).write_bytes(whole := FILES[name](tmp_path))
    found = jp.crystals.read(path)
    assert found.spacegroup == "P 1 21 1" and found.cell == pytest.approx(CELL, abs=1e-3)
    np.testing.assert_array_equal(found.hkl, WANTED.hkl)
    np.testing.assert_allclose(found.intensity, WANTED.intensity, rtol=0.01, atol=0.02)
    path.write_bytes(whole[:-62] if name == "a.fcf" else whole[: len(whole) // 2])
    with pytest.raises(ValueError, match="cannot read"):
        jp.crystals.read(path)


def test_magnitudes_and_twins(tmp_path):
    path, instructions = write_files(tmp_path), tmp_path / "made.ins"
    plain, text = jp.crystals.read(path), instructions.read_text()
    shared = (f"   1   1   1{row[12:]}  -2\n{row}   1\n" for row in path.read_text().splitlines())
    path.write_text("".join(shared))
    instructions.write_text(text.replace("HKLF 4", "HKLF 5"))
    np.testing.assert_allclose(jp.crystals.read(path).intensity, plain.intensity)
    path.write_text(as_hkl(WANTED.hkl, abs(WANTED.intensity) ** 0.5, np.ones(len(WANTED))))
    instructions.write_text(text.replace("HKLF 4", "HKLF 3"))
    np.testing.assert_allclose(jp.crystals.read(path).intensity, abs(WANTED.intensity), 0.01, 0.02)


def test_a_cut_list_and_a_missing_cell(tmp_path):
    path = write_files(tmp_path)
    (tmp_path / "made.ins").write_text("LATT -1\nHKLF 4\n")
    with pytest.raises(ValueError, match="no cell"):
        jp.crystals.read(path)
    assert len(jp.crystals.read(path, cell=CELL, spacegroup="P 21")) == len(WANTED)
    path.write_text(path.read_text()[: 29 * 900 + 17])
    with pytest.raises(ValueError, match="truncated"):
        jp.crystals.read(path, cell=CELL, spacegroup="P 21")


@pytest.mark.heavy
def test_published_files_against_their_references(data_folder):
    index = json.loads((data_folder / "crystals" / "index.json").read_text())
    for name in [entry["name"] for entry in index]:
        found, wanted = structures.measured(name), structures.reference(name)
        # Some references have a PDB file's angles, which are rounded to two decimals.
        assert found.cell[:3] == pytest.approx(wanted["cell"][:3], abs=2e-3), name
        assert found.cell[3:] == pytest.approx(wanted["cell"][3:], abs=5.1e-3), name
        present = ~wanted["absent"]
        unique, first = np.unique(found.group.unique(wanted["hkl"][present]), True, axis=0)
        # A reference ends where its model's refinement was cut off.
        finest = 1 / np.linalg.norm(unique @ np.linalg.inv(found.basis), axis=1).max()
        kept = found.spacings > finest - 1e-9
        np.testing.assert_array_equal(found.hkl[kept], unique, name)
        intensities = found.intensity[kept], wanted["intensity"][present][first]
        assert np.corrcoef(*intensities)[0, 1] > 0.999, name


@pytest.mark.parametrize(
    ("spelling", "name"),
    [
        ("P2(1)/n", "P 1 21/n 1"),
        ("P2_1/c (No. 14)", "P 1 21/c 1"),
        ("p 21 21 21", "P 21 21 21"),
        ("P1bar", "P -1"),
        ("Fddd", "F d d d:2"),
    ],
)
def test_symbols_as_people_spell_them(spelling, name):
    assert group_of(spelling).name == name


def test_readings_that_were_not_made_are_left_out():
    hkl, intensity, sigma = ROWS
    blank = np.zeros(len(hkl))
    both = (
        np.vstack([hkl, -hkl]),
        np.concatenate([intensity, blank]),
        np.concatenate([sigma, blank]),
    )
    np.testing.assert_allclose(Reflections(*both, CELL, "P 21").intensity, WANTED.intensity)


def test_rows_after_the_end_of_a_list_are_pointed_out():
    text = as_hkl(*ROWS)
    with pytest.warns(UserWarning, match=f"{len(ROWS[0]) + 1} more reflections follow"):
        assert len(read_rows(text + text).hkl) == len(ROWS[0])


def test_a_p4p_file_describes_the_list_beside_it(tmp_path):
    (tmp_path / "a.hkl").write_text(as_hkl(*ROWS))
    lines = "CHEM C10 H9 N O2 S", f"CELL {' '.join(map(str, CELL))} 800", "SOURCE CU 1.54184 1.5"
    (tmp_path / "a.p4p").write_text("\n".join(lines))
    found = jp.crystals.read(tmp_path / "a.hkl")
    assert found.cell == CELL and found.wavelength == 1.54184 and "S" in found.contents
    assert found.spacegroup == "P 1 2/m 1" and not found.is_stated


def test_xds_states_its_columns_and_its_misfits(tmp_path):
    header = ["!FORMAT=XDS_ASCII", "!SPACE_GROUP_NUMBER= 4", "!X-RAY_WAVELENGTH= 0.0251"]
    header += [f"!UNIT_CELL_CONSTANTS= {' '.join(map(str, CELL))}"]
    names = "XD", "H", "K", "L", "IOBS", "SIGMA(IOBS)"
    header += [f"!ITEM_{name}={number}" for number, name in enumerate(names, 1)]
    rows = [f"9.5 {h} {k} {third} {i} {s}" for (h, k, third), i, s in zip(*ROWS, strict=True)]
    lines = [*header, "!END_OF_HEADER", *rows, "9.5 1 1 1 1e6 -1.0", "!END_OF_DATA"]
    (path := tmp_path / "XDS_ASCII.HKL").write_text("\n".join(lines))
    found = jp.crystals.read(path)
    assert found.radiation == "electron" and found.spacegroup == "P 1 21 1"
    np.testing.assert_allclose(found.intensity, WANTED.intensity)
    path.write_text("\n".join(lines[:-1]))
    with pytest.raises(ValueError, match="truncated"):
        jp.crystals.read(path)


def test_of_isomorphous_crystals_in_one_cif_one_must_be_chosen(tmp_path):
    _, cell, rows = measured()
    text = ""
    for metal, growth in (("Co", 1), ("Ni", 1.005)):
        sizes = zip(CELL_TAGS, (growth * cell[0], *cell[1:]), strict=True)
        text += f"data_{metal}\n_chemical_formula_sum 'C8 {metal}'\n"
        text += "".join(f"_cell_{tag} {size:.4f}\n" for tag, size in sizes)
        text += f"_shelx_hkl_file\n;\n{as_hkl(*rows)};\n"
    (path := tmp_path / "two.cif").write_text(text)
    with pytest.raises(ValueError, match="2 crystals; choose one of Co, Ni"):
        jp.crystals.read(path)
    assert set(jp.crystals.read(path, crystal="Ni").contents) == {"C", "Ni"}

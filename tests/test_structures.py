"""From reflections to atoms, and on to files."""

import json

import gemmi
import numpy as np
import pytest

import jaxphase as jp
from bench import structures
from bench.structure_checks import match_of
from jaxphase._cli import main
from jaxphase.crystals import Reflections
from jaxphase.crystals._structure import labels
from tests.synthetic_crystals import measured, write_files

CRYSTAL, CELL, ROWS = measured()


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    return jp.crystals.solve(jp.crystals.read(write_files(tmp_path_factory.mktemp("made"))))


def test_the_atoms_and_their_elements_are_found(found):
    match = match_of(found, CRYSTAL._asdict())
    assert found.solved and match.found > 0.95 and match.elements > 0.8 and found.r1 < 0.15
    assert found.spacegroup == "P 1 21 1" and "hand is undetermined" in found.message
    _, places, bonds = found.molecules()
    lengths = np.linalg.norm(places[bonds[:, 0]] - places[bonds[:, 1]], axis=1)
    assert len(bonds) > len(found.atoms) / 2 and 1.3 < np.median(lengths) < 1.55


def test_every_output_holds_the_structure(found, tmp_path):
    for name in ("a.res", "a.cif", "a.ccp4"):
        found.write(tmp_path / name)
    sites = np.array([atom.site for atom in found.atoms])
    small = gemmi.read_small_structure(str(tmp_path / "a.cif"))
    np.testing.assert_allclose([site.fract.tolist() for site in small.sites], sites, atol=1e-5)
    assert small.spacegroup.xhm() == found.spacegroup
    lines = (tmp_path / "a.res").read_text().partition("FVAR")[2].splitlines()[1:-2]
    np.testing.assert_allclose(np.loadtxt(lines, usecols=(2, 3, 4)), sites, atol=1e-5)
    assert jp.crystals.read(write_files(tmp_path), tmp_path / "a.res").spacegroup == "P 1 21 1"
    grid = gemmi.read_ccp4_map(str(tmp_path / "a.ccp4")).grid
    heights = [grid.interpolate_value(gemmi.Fractional(*site)) for site in sites]
    assert np.median(heights) > 4 * np.std(grid.array)
    with pytest.raises(ValueError, match=r"\.res, \.cif or \.ccp4"):
        found.write(tmp_path / "a.pdb")


def test_the_command(tmp_path, capsys):
    command = f"structure {write_files(tmp_path)} --json -o {tmp_path}/out.res"
    assert main(f"{command} --plot {tmp_path}/out.png".split()) == 0
    assert json.loads(capsys.readouterr().out)["r1"] < 0.15
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")
    assert main(f"{command} --max-steps 0".split()) == 1
    assert "OUT_OF_STEPS" in (tmp_path / "out.res").read_text()
    assert main(command.replace("out.res", "made.ins").split()) == 2
    assert "overwrite" in capsys.readouterr().err


def test_shuffled_intensities_are_not_solved():
    nonsense = structures.shuffled(Reflections(*ROWS, CELL, "P 21"))
    assert jp.crystals.solve(nonsense, max_steps=200).status == jp.Status.OUT_OF_STEPS


def test_symmetry_that_was_not_stated_is_pointed_out():
    with pytest.warns(UserWarning, match="more symmetry than P 1"):
        assert jp.crystals.solve(Reflections(*ROWS, CELL)).solved


def test_a_group_that_the_solution_lacks_is_given_up():
    with pytest.warns(UserWarning, match="does not have the symmetry P 1 m 1|more symmetry"):
        found = jp.crystals.solve(Reflections(*ROWS, CELL, "P m"), max_steps=300)
    assert found.spacegroup == "P 1" and match_of(found, CRYSTAL._asdict()).is_right


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Reflections(*ROWS, CELL, "C 2"), "extinguishes"),
        (lambda: Reflections(*ROWS, (*CELL[:3], 90, 90, 90), "P 2 2 2"), "are unrelated"),
        (lambda: Reflections(*ROWS, CELL, "P 4"), "cell's shape"),
        (lambda: Reflections(*ROWS, CELL, "P 7"), "no space group"),
        (lambda: Reflections(*ROWS, CELL[:3]), "is no cell"),
        (lambda: Reflections(*(column[:30] for column in ROWS), CELL), "too few"),
        (lambda: Reflections(*(column[::9] for column in ROWS), CELL), "may be truncated"),
        (lambda: Reflections(*ROWS, (5e3, 5e3, 5e3, 90, 90, 90)), "cell's size"),
    ],
)
def test_what_cannot_be_solved_is_refused(make, message):
    with pytest.raises((ValueError, MemoryError), match=message):
        jp.crystals.solve(make())


def test_labels_stay_short_and_distinct():
    names = labels(["C"] * 5000 + ["Cl"] * 300)
    assert len({name.upper() for name in names}) == 5300 and max(map(len, names)) == 4


@pytest.mark.heavy
@pytest.mark.parametrize("name", ["zp2", "p21n_cf3"])
def test_a_measured_crystal(data_folder, name):
    run = structures.ours(name)
    assert run["right"] and run["solved"] and run["elements"] > 0.8

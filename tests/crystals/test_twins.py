"""Twins, and crystals that nearly have more symmetry than they do."""

import gemmi
import numpy as np
import pytest

import jaxphase as jp
from bench import structures, twins
from jaxphase.crystals._frame import frame_of
from jaxphase.crystals._symmetry import basis_of, group_of
from jaxphase.crystals._twins import twin_laws

KEEN = 7.58, 10.288, 12.082, 90, 108.365, 90


@pytest.mark.parametrize(
    ("cell", "group", "count"),
    [
        ((7, 8, 9, 90, 101, 90), "P 21/c", 0),
        ((7, 8, 9, 90, 90.4, 90), "P 21/c", 1),
        (KEEN, "P 21/c", 1),
        ((7, 7, 9, 90, 90, 90), "I 41/a", 1),
        ((7, 7, 9, 90, 90, 90), "P 4 2 2", 0),
        ((7, 7, 9, 90, 90, 120), "P 3", 3),
    ],
)
def test_the_laws_are_those_that_the_lattice_allows(cell, group, count):
    frame = frame_of(basis_of(cell), group_of(group))
    assert len(twin_laws(frame.basis, frame.group.rotations)) == count


@pytest.fixture(scope="module")
def twinned():
    case = twins.twin(7)
    return case, jp.crystals.solve(case.reflections)


def test_the_law_and_the_fraction_are_found_and_saved(twinned, tmp_path):
    case, found = twinned
    assert found.solved and found.group.listed.number == case.number
    np.testing.assert_allclose(found.twin.fractions, case.fractions, atol=0.02)
    assert "is a twin" in found.message
    found.write(tmp_path / "a.npz")
    assert jp.load(tmp_path / "a.npz").message == found.message


@pytest.mark.parametrize("seed", [7, pytest.param(16, marks=pytest.mark.heavy)])
def test_the_res_alone_predicts_the_twinned_list(seed, tmp_path):
    found = jp.crystals.solve(twins.twin(seed).reflections)
    instructions, rows = found.write(tmp_path / "a.res")
    found.write(tmp_path / "a.cif")
    cards = {line[:4]: line.split()[1:] for line in instructions.read_text().splitlines()}
    law, minor = np.array(cards["TWIN"][:9], float).reshape(3, 3), float(cards["BASF"][0])
    hkl, intensity, _ = jp.crystals.read(rows).unmerged
    small = gemmi.read_small_structure(str(tmp_path / "a.cif"))
    small.change_occupancies_to_crystallographic()
    calculator = gemmi.StructureFactorCalculatorX(small.cell)

    def own(indices):
        indices = np.rint(indices).astype(int).tolist()
        return (
            np.abs([calculator.calculate_sf_from_small_structure(small, h) for h in indices]) ** 2
        )

    def r_factor(total):
        sizes, measured = np.sqrt(total), np.sqrt(np.maximum(intensity, 0))
        return abs(measured - sizes * measured.sum() / sizes.sum()).sum() / measured.sum()

    assert r_factor((1 - minor) * own(hkl) + minor * own(hkl @ law.T)) < 0.5 * r_factor(own(hkl))


@pytest.mark.parametrize("seed", [7, 16])
def test_a_subgroup_wins_where_the_molecules_differ(seed):
    run = twins.outcome(twins.pseudo_symmetric(seed))
    assert run["right"] and run["solved"]


def test_a_close_call_writes_the_runners_up(tmp_path):
    found = jp.crystals.solve(twins.pseudo_symmetric(10).reflections)
    names = [path.name for path in found.write(tmp_path / "a.cif")]
    groups = [gemmi.read_small_structure(str(tmp_path / name)).spacegroup.number for name in names]
    assert names[:2] == ["a.cif", "a_b.cif"] and {9, 15} <= set(groups)
    assert not (found.solved and groups[0] == 15) and not found.runners_up[0].solved


@pytest.mark.heavy
def test_a_measured_twin_with_equal_domains(data_folder):
    given = jp.crystals.read(data_folder / "hard_crystals/keen.hkl", cell=KEEN, contents="C7 Cl N2")
    found = jp.crystals.solve(given)
    assert found.solved and found.group.listed.number == 14 and found.twin.fractions[1] > 0.35
    assert sorted(atom.element for atom in found.atoms) == ["C"] * 7 + ["Cl", "N", "N"]


@pytest.mark.heavy
@pytest.mark.parametrize("name", ["p21n_cf3", "bruce_twin", "biotin_ed"])
def test_disorder_or_multiple_scattering_does_not_pass_for_less_symmetry(data_folder, name):
    run = structures.ours(name, change=structures.without_group)
    assert run["group"] and run["solved"]

"""From reflections to atoms, and on to files."""

import json

import gemmi
import numpy as np
import pytest

import jaxphase as jp
from bench import any_group, structures
from bench.structure_checks import match_of
from jaxphase._cli import main
from jaxphase.crystals import Reflections, _scattering
from jaxphase.crystals._evidence import evidence_for
from jaxphase.crystals._frame import Data, frame_of
from jaxphase.crystals._structure import labels
from jaxphase.crystals._symmetry import group_of
from tests.crystals.synthetic import as_hkl, measured, write_files

CRYSTAL, CELL, ROWS = measured()


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    return jp.crystals.solve(jp.crystals.read(write_files(tmp_path_factory.mktemp("made"))))


def test_a_structure_opens_again_and_writes_the_same_files(found, tmp_path):
    found.write(tmp_path / "saved.npz")
    again = jp.load(tmp_path / "saved.npz")
    assert again.atoms == found.atoms and again.message == found.message
    for ending in (".res", ".cif", ".pdb", ".ccp4"):
        first, second = (it.write(tmp_path / f"{n}{ending}") for n, it in enumerate((found, again)))
        assert [path.read_bytes() for path in first] == [path.read_bytes() for path in second]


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
    with pytest.raises(ValueError, match=r"end the name in \.res, "):
        found.write(tmp_path / "a.xyz")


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
    with pytest.warns(UserWarning, match="more symmetry than P 1: it obeys P 1 21 1"):
        assert jp.crystals.solve(Reflections(*ROWS, CELL)).solved


def test_a_group_that_the_solution_lacks_is_given_up():
    with pytest.warns(UserWarning, match="does not have the symmetry P 1 m 1, .* in P 1 21 1"):
        found = jp.crystals.solve(Reflections(*ROWS, CELL, "P m"), max_steps=300)
    assert found.spacegroup == "P 1 21 1" and match_of(found, CRYSTAL._asdict()).is_right


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Reflections(*ROWS, CELL, "P 21", "C9 H9", "neutron"), "length of H is negative"),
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


@pytest.mark.parametrize(
    ("cell", "group", "cause"),
    [(CELL, "C 2", "extinguishes"), ((*CELL[:3], 90, 90, 90), "P 2 2 2", "are unrelated")],
)
def test_a_group_that_the_data_contradict_is_determined(cell, group, cause):
    with pytest.warns(UserWarning, match=cause):
        reflections = Reflections(*ROWS, cell, group)
    assert reflections.spacegroup == "P 1 2/m 1" and not reflections.is_stated


def test_the_group_is_found_in_other_axes_and_the_res_reads_the_same_list(tmp_path):
    hkl, intensity, sigma = ROWS
    (path := tmp_path / "a.hkl").write_text(as_hkl(hkl[:, [2, 0, 1]], intensity, sigma))
    given = jp.crystals.read(path, cell=np.take(CELL, [2, 0, 1, 5, 3, 4]), contents="C30 N4 O6 S2")
    found = jp.crystals.solve(given)
    assert found.solved and found.spacegroup == found.candidates[0].spacegroup == "P 1 21 1"
    assert structures.match_in(
        given, found, CRYSTAL._asdict() | {"sites": CRYSTAL.sites[:, [2, 0, 1]]}
    ).is_right
    found.write(tmp_path / "a.res")
    again = jp.crystals.read(path)
    order = np.lexsort(found.reflections.hkl.T), np.lexsort(again.hkl.T)
    np.testing.assert_allclose(found.reflections.intensity[order[0]], again.intensity[order[1]])


@pytest.mark.parametrize("name", ["a.res", "a.cif", "a.pdb", "a.mmcif", "a.mtz", "a.ccp4"])
def test_only_untouched_output_is_replaced(found, tmp_path, name):
    found.write(path := tmp_path / name)
    found.write(path)
    assert not list(tmp_path.glob("*.bak*"))
    path.write_bytes(refined := path.read_bytes() + b"REM refined\n")
    with pytest.warns(UserWarning, match=f"kept as {name}.bak"):
        found.write(path)
    assert (tmp_path / f"{name}.bak").read_bytes() == refined


def test_the_phases_beside_a_pdb_file_show_its_atoms(found, tmp_path):
    atoms, phases = found.write(tmp_path / "a.pdb")
    grid = gemmi.read_mtz_file(str(phases)).transform_f_phi_to_map("FWT", "PHWT", sample_rate=4)
    heights = [
        grid.interpolate_value(site.atom.pos) for site in gemmi.read_structure(str(atoms))[0].all()
    ]
    assert len(heights) == len(found.atoms) and np.median(heights) > 4 * np.std(grid.array)


def test_the_written_list_has_no_unmeasured_reflections(tmp_path):
    hkl, intensity, sigma = ROWS
    marked = np.where(np.arange(len(hkl)) < 5, -1, sigma)
    (path := tmp_path / "in.hkl").write_text(as_hkl(hkl, intensity, marked))
    given = jp.crystals.read(path, cell=CELL, spacegroup="P 21", contents="C30 N4 O6 S2")
    jp.crystals.solve(given).write(tmp_path / "out.res")
    lines = (tmp_path / "out.hkl").read_text().partition("   0   0   0")[0].splitlines()
    assert len(lines) == len(hkl) - 5 and min(float(line[20:28]) for line in lines) > 0


def test_a_wrong_cell_is_not_solved():
    stretched = Reflections(*ROWS, (0.7 * CELL[0], *CELL[1:]), "P 21", "C30 N4 O6 S2")
    with pytest.warns(UserWarning, match="Check the cell"):
        assert jp.crystals.solve(stretched).status == jp.Status.UNVERIFIED


def test_heavy_atoms_alone_are_no_solution():
    frame = frame_of(8.9 * np.eye(3), group_of("P -4 3 n"))
    hkl = frame.unique_among(frame.lattice_points(0.75))
    sites = np.array([[0.25, 0.5, 0], [0.5, 0.25, 0], [0.13, 0.15, 0.43]])
    columns = np.array([6.0, 6, 24]), np.array([31, 15, 8]), np.ones(3), np.full(3, 0.01)
    model, ones = _scattering.AtomicModel(sites, *columns), np.ones(len(hkl))
    exact = abs(_scattering.Scattering(Data(frame, hkl, ones, ones), "xray").factors(model)) ** 2
    scattering = _scattering.Scattering(Data(frame, hkl, exact, 0.02 * exact + 1), "xray")
    used = np.arange(len(hkl)) % 3 > 0
    skeleton = model.only([0, 1])._replace(z=np.array([8, 6]))
    assert evidence_for(scattering, model, used).status == jp.Status.SOLVED
    assert evidence_for(scattering, skeleton, used).status == jp.Status.UNVERIFIED


def test_sums_by_fft_are_the_direct_ones(monkeypatch):
    given, rng = Reflections(*ROWS, CELL, "P 21"), np.random.default_rng(0)
    frame = frame_of(given.basis, given.group)
    data = Data(frame, np.rint(given.hkl @ frame.edges).astype(int), given.intensity, given.sigma)
    sizes = rng.choice([6, 16], 9), rng.uniform(0.5, 1, 9), rng.uniform(0.01, 0.1, 9)
    model = _scattering.AtomicModel(rng.random((9, 3)), np.full(9, 2.0), *sizes)
    found = []
    for threshold in (np.inf, 0):
        monkeypatch.setattr(_scattering, "_GRID_FROM", threshold)
        scattering = _scattering.Scattering(data, "xray")
        refined = scattering.refined(model, np.ones(len(data), bool), 1, heights=True)
        found.append((scattering.factors(model), refined.sites, refined.occupancy))
    for direct, gridded, tolerance in zip(*found, (0.1, 1e-3, 0.02), strict=True):
        np.testing.assert_allclose(gridded, direct, atol=tolerance)


@pytest.mark.heavy
@pytest.mark.parametrize("number", [52, 87, 127])
def test_odd_angles_and_a_subgroups_closer_fit_do_not_mislead(number):
    found = jp.crystals.solve(any_group.measured(number, 100), key=100)
    assert found.solved and found.group.listed.number == number


@pytest.mark.heavy
@pytest.mark.parametrize("number", [2, 15, 43, 62, 78, 86, 148, 176, 205])
def test_groups_of_every_system_are_found(number):
    found = jp.crystals.solve(any_group.measured(number, 1))
    assert found.solved and any_group.is_same(found.group.listed.number, number)
    assert not found.group.is_centric or "-x,-y,-z" in found.group.triplets


@pytest.mark.heavy
@pytest.mark.parametrize("number", [43, 76, 78])
def test_friedel_pairs_give_the_hand(number):
    found = jp.crystals.solve(any_group.measured(number, 2, wavelength=1.54184))
    assert found.group.listed.number == number and "Friedel pairs give this hand" in found.message
    assert abs(found.flack.x) < 0.15


def test_labels_stay_short_and_distinct():
    names = labels(["C"] * 5000 + ["Cl"] * 300)
    assert len({name.upper() for name in names}) == 5300 and max(map(len, names)) == 4


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("name", "elements"), [("zp2", 0.95), ("p21n_cf3", 0.8), ("ncomms_agin", 0.97)]
)
def test_a_measured_crystal(data_folder, name, elements):
    run = structures.ours(name)
    assert run["right"] and run["solved"] and run["elements"] > elements


def test_a_centring_is_found_from_absences_in_weak_data():
    hkl, intensity, _ = ROWS
    exact = np.where(hkl[:, :2].sum(1) % 2, 0, intensity / intensity.mean())
    sigma = np.sqrt(0.04 + 0.2 * abs(exact))
    noisy = exact + sigma * np.random.default_rng(0).normal(size=len(hkl))
    assert Reflections(hkl, noisy, sigma, CELL, "auto").spacegroup.startswith("C")
    faint = noisy + np.where(exact == 0, 0.3 * intensity / intensity.mean(), 0)
    assert Reflections(hkl, faint, sigma, CELL, "auto").spacegroup.startswith("P")


def test_reflections_that_the_wavelength_cannot_reach_are_refused():
    with pytest.raises(ValueError, match=r"reach 0\.85 A, .* cannot pass 1\.15 A"):
        Reflections(*ROWS, CELL, "P 21", wavelength=2.3)


def test_junk_that_repeats_within_the_cell_is_not_partly_right():
    junk = structures.shuffled(Reflections(*ROWS, CELL))
    rows = junk.hkl * [3, 1, 1], junk.intensity, junk.sigma
    tripled = Reflections(
        np.vstack([rows[0] + [j, 0, 0] for j in range(3)]),
        np.r_[rows[1], 0.3 * np.random.default_rng(0).normal(size=2 * len(junk))],
        np.r_[rows[2], np.full(2 * len(junk), 0.3)],
        (3 * CELL[0], *CELL[1:]),
    )
    with pytest.warns(UserWarning, match="cell is too large"):
        assert jp.crystals.solve(tripled, 1.1, max_steps=48).status == jp.Status.OUT_OF_STEPS


@pytest.mark.heavy
def test_an_atom_on_a_centre_counts_once_and_z_is_kept(data_folder, tmp_path):
    found = jp.crystals.solve(structures.measured("mn_water"))
    assert "\nZERR 2 " in found.write(tmp_path / "a.res")[0].read_text()
    for name in ("a.pdb", "a.mmcif"):
        sites = gemmi.read_structure(str(found.write(tmp_path / name)[0]))[0].all()
        assert [site.atom.occ for site in sites][:2] == [0.5, 1]


@pytest.mark.heavy
@pytest.mark.parametrize("name", ["fe_mesylate", "cod2240189", "cod2242045"])
def test_bonds_to_heavier_atoms_show_a_wrong_cell(data_folder, name):
    assert not structures.ours(name, change=structures.wrong_cell, max_steps=48)["solved"]

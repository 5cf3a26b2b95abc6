"""The fragments that seed a large cell, and what a chain's bonds show of its hand and its cell."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import jaxphase as jp
from bench import structures
from jaxphase.crystals import _fragments
from jaxphase.crystals._chemistry import objection, strain_of
from jaxphase.crystals._frame import Data, frame_of
from jaxphase.crystals._hand import protein_hand
from jaxphase.crystals._placing import Placer
from jaxphase.crystals._scattering import AtomicModel
from jaxphase.crystals._symmetry import basis_of, group_of


def frame_in(group, cell=(24, 27, 30, 90, 90, 90)):
    return frame_of(basis_of(cell), group_of(group))


def factors(frame, hkl, sites, z):
    return sum(np.exp(2j * np.pi * hkl @ copy.T) @ z for copy in frame.group.images(sites))


def test_the_helix_has_the_textbook_shape():
    atoms = _fragments.helix(12).places.reshape(12, 5, 3)
    nitrogen, alpha, carbonyl, oxygen, beta = atoms.swapaxes(0, 1)
    np.testing.assert_allclose(np.linalg.norm(np.diff(alpha, axis=0), axis=1), 3.8, atol=0.02)
    np.testing.assert_allclose(np.linalg.norm(oxygen[:-4] - nitrogen[4:], axis=1), 3.0, atol=0.15)
    assert abs(alpha[11, 2] - alpha[0, 2]) / 11 == pytest.approx(1.5, abs=0.06)
    volumes = np.linalg.det(np.stack([nitrogen, carbonyl, beta], 1) - alpha[:, None])
    np.testing.assert_allclose(volumes, 2.5, atol=0.1)


@pytest.mark.parametrize(("residues", "mirror", "hand"), [(18, 1, 1), (18, -1, -1), (6, 1, 0)])
def test_residues_give_the_hand(residues, mirror, hand):
    frame, helix = frame_in("P 1", (40, 40, 40, 90, 90, 90)), _fragments.helix(residues)
    sites = mirror * helix.places @ np.linalg.inv(frame.basis).T
    ones = np.ones(len(sites))
    assert protein_hand(frame, AtomicModel(sites, ones, np.full(len(sites), 6), ones, ones)) == hand


@pytest.mark.parametrize("factor", [0.85, 1.0, 1.2])
def test_bonds_measure_a_wrong_edge(factor):
    frame, helix = frame_in("P 1"), _fragments.helix(6)
    ones = np.ones(len(helix.z))
    model = AtomicModel(helix.places @ np.linalg.inv(frame.basis).T, ones, helix.z, ones, ones)
    wrong = frame._replace(basis=frame.basis * [1, factor, 1])
    assert strain_of(wrong, model).size == pytest.approx(np.log(factor), abs=0.05)
    assert (objection(wrong, model) is None) == (factor == 1)


@pytest.mark.slow
@pytest.mark.parametrize("group", ["P 1", "P 1 21 1", "P 21 21 21"])
def test_a_helix_is_placed_among_random_atoms(group):
    frame, helix, rng = frame_in(group), _fragments.helix(6), np.random.default_rng(0)
    turned = Rotation.from_rotvec([0.4, -1.1, 2.0]).apply(helix.places)
    sites = turned @ np.linalg.inv(frame.basis).T + [0.13, 0.24, 0.09]
    others = rng.random((900 // frame.group.order, 3))
    hkl = frame.unique_among(frame.lattice_points(1.2))
    wanted = factors(frame, hkl, sites, helix.z)
    intensity = abs(wanted + factors(frame, hkl, others, np.full(len(others), 6))) ** 2
    best = Placer(Data(frame, hkl, intensity, np.ones(len(hkl))), helix).best(6, 1)[0]
    # Magnitudes do not depend on the origin.
    assert np.corrcoef(abs(factors(frame, hkl, best.sites, best.z)), abs(wanted))[0, 1] > 0.75


@pytest.mark.rate
@pytest.mark.parametrize("name", ["pdb1exr", "1aho"])
def test_a_protein_is_solved_in_its_natural_hand(data_folder, name):
    given = structures.without_contents(structures.measured(name))
    found = jp.crystals.solve(given, max_steps=200)
    assert found.solved and "undetermined" not in found.message
    assert structures.match_in(given, found, structures.reference(name)).is_right

"""Synthetic twins and pseudo-symmetric crystals, solved from the cell and the formula alone."""

import sys
import warnings
from typing import NamedTuple

import gemmi
import numpy as np
from scipy.spatial.transform import Rotation

import jaxphase as jp
from bench import any_group, molecules
from bench.common import proportion, run_parts, timed
from bench.structures import match_in
from jaxphase.crystals._scattering import form_factor
from jaxphase.crystals._symmetry import basis_of, closed, group_of

# The search was developed on lower seeds.
FIRST_SEED = 2000
# About a minute's worth, so that a failure does not take the whole default budget.
BUDGET = 1000
ABOUT_A, ABOUT_C = np.diag([1, -1, -1]), np.diag([-1, -1, 1])
ABOUT_DIAGONAL = np.array([[0, 1, 0], [1, 0, 0], [0, 0, -1]])
# For each kind of lattice: the law, which acts on rows of indices, and the groups that it twins.
TWINS = {
    "beta of 90": (ABOUT_A, ("P 21/c", "P 21", "C 2/c", "P c", "P 21/n")),
    "monoclinic, as if centred": ([[1, 0, -1], [0, -1, 0], [0, 0, -1]], ("P 21/c", "P 21")),
    "tetragonal": (ABOUT_DIAGONAL, ("P 41", "P -4", "I 41/a:2", "P 42/n:2", "I -4")),
    "hexagonal": (ABOUT_DIAGONAL, ("P 31", "P -3", "R 3", "R -3", "P 63")),
    "triclinic, as if monoclinic": (ABOUT_C, ("P -1", "P 1")),
}
HELD_OUT_TWINS = {
    "a equal to b": (ABOUT_DIAGONAL, ("P 21 21 21", "P n a 21", "P b c a")),
    "trigonal, as if hexagonal": (ABOUT_C, ("P 31 2 1", "P 3 1 c")),
    "three domains": ([[0, 0, -1], [0, 1, 0], [1, 0, -1]], ("P 21", "P 21/c")),
    "cubic": (ABOUT_DIAGONAL, ("P 21 3", "P a -3")),
}
# The true group, and the larger one that its heavy atoms obey, and its others roughly.
NEAR_GROUPS = (
    ("P 1", "P -1"),
    ("P 1 21 1", "P 1 21/n 1"),
    ("P 1 c 1", "P 1 21/c 1"),
    ("C 1 c 1", "C 1 2/c 1"),
    ("P -1", "P 1 21/c 1"),
    ("P 1 21/c 1", "P b c a"),
    ("P 1 21 1", "P 21 21 21"),
)


class Case(NamedTuple):
    """`atoms` has the sites, elements and occupancies of the whole cell."""

    family: str
    number: int
    atoms: dict
    law: np.ndarray
    fractions: np.ndarray
    reflections: jp.crystals.Reflections


def _operations(group):
    rotations = np.tile(group.rotations, (len(group.centring), 1, 1))
    return rotations, (group.shifts + group.centring[:, None]).reshape(-1, 3)


def _cell(rng, group, law, volume):
    """A random cell that has the group's shape, and the law's to a few tenths of a degree."""
    basis = basis_of((*np.exp(rng.uniform(-0.3, 0.3, 3)), *rng.uniform(80, 105, 3)))

    def averaged(rotations):
        return np.mean(rotations.mT @ basis.T @ basis @ rotations, 0)

    both = averaged(closed([*group.rotations, np.array(law)]))
    metric = both + 0.015 * (averaged(group.rotations) - both)
    lengths = np.sqrt(np.diag(metric))
    cosines = (metric / np.outer(lengths, lengths))[[1, 0, 0], [2, 2, 1]]
    factor = (volume / np.linalg.det(metric) ** 0.5) ** (1 / 3)
    return *(factor * lengths), *np.degrees(np.arccos(cosines))


def _unit(rng, group, law, heavy):
    """A cell, and an asymmetric unit that fills at least half of its share."""
    count = max(rng.uniform(40, 110) / len(group.rotations), 10)
    while True:
        cell = _cell(rng, group, law, molecules.VOLUME_PER_ATOM * count * group.order)
        unit = molecules.grown(rng, basis_of(cell), *_operations(group), heavy)
        if len(unit[0]) > count / 2:
            return cell, unit


def _measured(rng, family, group, cell, unit, law, fractions):
    """With anisotropic motion, absorption that sets equivalents apart, and a detector's noise."""
    (sites, z, occupancy, u), basis = unit, basis_of(cell)
    rotations, shifts = _operations(group)
    resolution = rng.uniform(0.75, 0.95)
    hkl = gemmi.make_miller_array(gemmi.UnitCell(*cell), gemmi.SpaceGroup("P 1"), resolution)
    hkl = hkl[group.is_on_lattice(hkl)].astype(int)
    shapes = np.eye(3) + 0.13 * rng.normal(size=(len(z), 3, 3))

    def intensities(indices):
        images = indices @ rotations
        vectors, total = images @ np.linalg.inv(basis), 0
        for site, element, share, size, shape in zip(sites, z, occupancy, u, shapes, strict=True):
            exponent = 2j * np.pi * (images @ site + shifts @ indices.T)
            exponent -= 2 * np.pi**2 * size * np.sum((vectors @ shape) ** 2, 2)
            form = form_factor(element, "xray", np.sum(vectors[0] ** 2, 1))
            total = total + share * form * np.exp(exponent).sum(0)
        return abs(total) ** 2

    turns = (np.linalg.matrix_power(law, domain) for domain in range(len(fractions)))
    exact = sum(share * intensities(hkl @ it) for share, it in zip(fractions, turns, strict=True))
    vectors = hkl @ np.linalg.inv(basis)
    along = vectors @ Rotation.random(rng=rng).apply([1, 0, 0]) / np.linalg.norm(vectors, axis=1)
    exact *= 1 - rng.uniform(0, 0.15) * along**2
    intensity, sigma, kept = molecules.measurement(rng, vectors, np.sqrt(exact))
    contents = {gemmi.Element(int(n)).name: group.order * occupancy[z == n].sum() for n in set(z)}
    rows = hkl[kept], intensity[kept], sigma[kept]
    atoms = {"sites": group.images(sites).reshape(-1, 3) % 1}
    atoms |= {"z": np.tile(z, group.order), "occupancy": np.tile(occupancy, group.order)}
    reflections = jp.crystals.Reflections(*rows, cell, "auto", contents)
    return Case(family, group.listed.number, atoms, law, np.asarray(fractions), reflections)


def twin(seed, families=TWINS):
    """The minor domains make up 0.2 to 0.5 of it; or up to two thirds, if there are two."""
    rng, family = np.random.default_rng([1, seed]), list(families)[seed % len(families)]
    law, names = families[family]
    group, minor = group_of(str(rng.choice(names))), rng.uniform(0.2, 0.5)
    shares = [1 - minor, minor] if family != "three domains" else [1 - minor, *[minor / 2] * 2]
    cell, unit = _unit(rng, group, law, rng.choice([0, 0, 17, 29]))
    return _measured(rng, family, group, cell, unit, np.array(law), shares)


def pseudo_symmetric(seed):
    """Every second molecule of a larger group is turned about its first atom. Some are twins."""
    rng = np.random.default_rng([2, seed])
    group, larger = map(group_of, NEAR_GROUPS[seed % len(NEAR_GROUPS)])
    cell, (sites, *columns) = _unit(rng, larger, np.eye(3, dtype=int), rng.choice([0, 17, 29, 46]))
    lost = next(
        i for i, it in enumerate(larger.rotations) if not (group.rotations == it).all((1, 2)).any()
    )
    basis, law = basis_of(cell), larger.rotations[lost]
    copy = (sites @ law.T + larger.shifts[lost]) @ basis.T
    # The others move by 0.3 to 0.7 A.
    axis = Rotation.random(rng=rng).apply([1, 0, 0])
    reach = np.sqrt(np.mean(np.sum(np.cross(axis, copy - copy[0]) ** 2, 1)))
    turn = axis * rng.uniform(0.3, 0.7) / reach
    copy = Rotation.from_rotvec(turn).apply(copy - copy[0]) + copy[0]
    # The subgroup's own origin is where its operations are the larger group's.
    origin = _origin_of(group, larger)
    unit = np.vstack([sites, copy @ np.linalg.inv(basis).T]) - origin, *np.tile(columns, 2)
    unit = unit[0], unit[1].astype(int), *unit[2:]
    minor = rng.uniform(0.2, 0.5) * (rng.random() < 0.5) * (group.order > 1)
    minor *= not any((group.rotations == -law).all((1, 2)))
    return _measured(rng, larger.name, group, cell, unit, law, [1 - minor, minor])


def _origin_of(group, larger):
    own = [np.argmax((larger.rotations == it).all((1, 2))) for it in group.rotations]
    for origin in np.indices((4, 4, 4)).reshape(3, -1).T / 4:
        gaps = larger.shifts[own] + group.rotations @ origin - origin - group.shifts
        if np.allclose(np.sin(np.pi * gaps), 0):
            return origin
    raise ValueError(f"{group.name} is no subgroup of {larger.name}")


def outcome(case, max_steps=BUDGET):
    """It is right if it has the true group, 80% of the atoms, and no element that is not there."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        found, seconds = timed(lambda: jp.crystals.solve(case.reflections, max_steps=max_steps))
    domains = (np.linalg.matrix_power(case.law, d) for d in range(len(case.fractions)))
    turned = (case.atoms | {"sites": case.atoms["sites"] @ it.T % 1} for it in domains)
    share = max(match_in(case.reflections, found, atoms).found for atoms in turned)
    is_own = {atom.element for atom in found.atoms} <= set(case.reflections.contents)
    is_group = any_group.is_same(found.group.listed.number, case.number)
    major = max(found.twin.fractions) if found.twin else 1.0
    run = {"right": is_group and is_own and share >= 0.8, "solved": found.solved}
    run |= {"fraction": abs(major - case.fractions.max()), "seconds": seconds}
    words = f"{case.family}, {case.number}, {case.fractions.max():.2f}: {share:.2f} {major:.2f}"
    print(
        f"{seconds:.1f} s",
        run["right"],
        words,
        found,
        *(it.spacegroup for it in found.runners_up),
        file=sys.stderr,
        flush=True,
    )
    return run


def summary(runs):
    good = [run for run in runs if run["right"] and run["solved"]]
    return {
        "right and SOLVED": proportion([run["right"] and run["solved"] for run in runs]),
        "wrong but SOLVED": sum(run["solved"] and not run["right"] for run in runs),
        "error of the fraction": float(np.median([run["fraction"] for run in good])),
        "seconds": np.quantile([run["seconds"] for run in runs], [0.5, 0.95]).tolist(),
    }


def twins():
    yield "twins", summary([outcome(twin(FIRST_SEED + n)) for n in range(100)])


def held_out():
    yield "twins", summary([outcome(twin(FIRST_SEED + n, HELD_OUT_TWINS)) for n in range(32)])


def near_symmetry():
    yield "crystals", summary([outcome(pseudo_symmetric(FIRST_SEED + n)) for n in range(70)])


if __name__ == "__main__":
    run_parts("twins", __doc__, [near_symmetry, twins, held_out])

"""Synthetic molecular crystals, and their diffraction as an instrument would measure it."""

from typing import NamedTuple

import numpy as np

from jaxphase.crystals._grids import as_problem, on_grid
from jaxphase.crystals._normalization import normalized

# Each group's operations, as the signs of x, y and z and a translation; and its oblique angles.
_SCREW = ((1, 1, 1), (0, 0, 0)), ((-1, 1, -1), (0, 0.5, 0.5))
GROUPS = {
    "P 1": (_SCREW[:1], (1, 1, 1)),
    "P -1": ((_SCREW[0], ((-1, -1, -1), (0, 0, 0))), (1, 1, 1)),
    "P 1 21 1": ((_SCREW[0], ((-1, 1, -1), (0, 0.5, 0))), (0, 1, 0)),
    "P 1 21/c 1": ((*_SCREW, ((-1, -1, -1), (0, 0, 0)), ((1, -1, 1), (0, 0.5, 0.5))), (0, 1, 0)),
    "P 21 21 21": (
        (*_SCREW, ((-1, -1, 1), (0.5, 0, 0.5)), ((1, -1, -1), (0.5, 0.5, 0))),
        (0, 0, 0),
    ),
}
VOLUME_PER_ATOM = 18.0
# The least distances between atoms that are not bonded: in one molecule, and in two.
_WITHIN, _BETWEEN = 2.2, 2.9


class Crystal(NamedTuple):
    """The cell's edges are the columns of `basis`. The atoms are those of the whole cell."""

    group: str
    basis: np.ndarray
    sites: np.ndarray
    z: np.ndarray
    occupancy: np.ndarray
    u: np.ndarray


def basis_of(lengths, angles):
    cos = np.cos(np.radians(angles))
    metric = np.array([[1, cos[2], cos[1]], [cos[2], 1, cos[0]], [cos[1], cos[0], 1]])
    return np.linalg.cholesky(metric * np.outer(lengths, lengths)).T


def _unit(vector):
    return vector / np.linalg.norm(vector)


def _branch(rng, at, bonded, length):
    """An atom or a flat ring that is bonded to `at`, with the neighbours of each new atom."""
    arms = [_unit(other - at) for other in bonded]
    if len(arms) > 1:
        bend = np.cross(*arms[:2]) * rng.choice([0, 1.3, -1.3]) * (len(arms) == 2)
        way = _unit(bend - sum(arms) + 0.03 * rng.normal(size=3))
    else:
        angle, back = np.radians(rng.uniform(108, 123)), arms[0] if arms else np.eye(3)[0]
        way = back * np.cos(angle) + _unit(np.cross(back, rng.normal(size=3))) * np.sin(angle)
    first = at + length * way
    if rng.random() > 0.25:
        return first[None], [[at]]
    size = rng.choice([5, 6, 6, 6])
    turns, radius = 2 * np.pi * np.arange(size)[:, None] / size, 0.695 / np.sin(np.pi / size)
    side = _unit(np.cross(way, rng.normal(size=3)))
    ring = first + radius * (way * (1 - np.cos(turns)) + side * np.sin(turns))
    return ring, [[ring[i - 1], ring[(i + 1) % size], *[at] * (i == 0)] for i in range(size)]


def random_crystal(rng, lengths, group=None, heavy=None):
    """Molecules of chains and rings, grown until they fill the cell."""
    group = group or rng.choice(list(GROUPS), p=[0.35, 0.2, 0.2, 0.15, 0.1])
    operations, oblique = GROUPS[group]
    signs, shifts = np.array(operations, float).transpose(1, 0, 2)[:, :, None]
    basis = basis_of(lengths, 90 + np.multiply(oblique, rng.uniform(-15, 18, 3)))
    heavy = rng.choice([0, 16, 29, 46], p=[0.55, 0.25, 0.13, 0.07]) if heavy is None else heavy
    sites, *columns = grown(rng, basis, signs * np.eye(3), shifts[:, 0], heavy)
    each = (np.tile(column, len(signs)) for column in columns)
    return Crystal(group, basis, (sites * signs + shifts).reshape(-1, 3) % 1, *each)


def grown(rng, basis, rotations, shifts, heavy):
    """The sites, elements, occupancies and displacements of an asymmetric unit."""
    inverse, wanted = np.linalg.inv(basis), np.linalg.det(basis) / VOLUME_PER_ATOM / len(shifts)
    places, bonded, molecule, z = np.zeros((0, 3)), [], [], []

    def has_room(new, parent, first_atom):
        every = np.vstack([places, new])
        gaps = (new @ inverse.T)[:, None, None] - (
            every @ inverse.T @ rotations.mT + shifts[:, None]
        )
        distances = np.linalg.norm((gaps - np.rint(gaps)) @ basis.T, axis=-1)
        least = np.full(distances.shape, _BETWEEN)
        least[:, 0, : len(places)][:, np.equal(molecule, first_atom)] = _WITHIN
        least[:, 0, len(places) :] = 0
        least[0, 0, parent] = 0
        return (distances >= least).all()

    for _ in range(int(14 * wanted)):
        if len(places) >= wanted:
            break
        open_ = [i for i, partners in enumerate(bonded) if len(partners) < 3 + (i % 4 == 0)]
        if not open_ or rng.random() < 0.06:
            parent, first_atom, new, links = [], len(places), rng.random((1, 3)) @ basis.T, [[]]
        else:
            parent = open_[rng.integers(len(open_))]
            length = rng.uniform(1.3, 1.54) if z[parent] < 10 else 1.5 + z[parent] / 55
            first_atom, (new, links) = (
                molecule[parent],
                _branch(rng, places[parent], bonded[parent], length),
            )
        if has_room(new, parent, first_atom):
            elements = list(rng.choice([6, 7, 8, 9], len(new), p=[0.72, 0.1, 0.15, 0.03]))
            if parent != []:
                bonded[parent].append(new[0])
            elif heavy and (not z or rng.random() < 0.2):
                elements = [heavy]
            places, bonded = np.vstack([places, new]), bonded + links
            molecule, z = molecule + [first_atom] * len(new), z + elements

    # Terminal atoms move more, and a molecule may be a loosely held or partly absent solvent.
    z, loose = np.array(z), (rng.random(len(places)) < 0.12)[molecule] & np.greater(molecule, 0)
    u = rng.uniform(0.015, 0.05) * rng.lognormal(0, 0.2, len(z)) * np.where(z > 10, 0.7, 1)
    u *= np.where([len(partners) < 2 for partners in bonded], 1.3, 1) * np.where(loose, 2.5, 1)
    return places @ inverse.T, z, np.where(loose, 0.6, 1.0), u


def diffraction(crystal, resolution):
    """One Friedel half of the reflections, their reciprocal vectors, and structure factors."""
    most = (np.linalg.norm(crystal.basis, axis=0) / resolution).astype(int)
    hkl = np.indices(2 * most + 1).reshape(3, -1).T - most
    hkl = hkl[len(hkl) // 2 + 1 :]
    vectors = hkl @ np.linalg.inv(crystal.basis)
    inside = np.sum(vectors**2, 1) <= resolution**-2
    hkl, vectors = hkl[inside], vectors[inside]
    squares, z = np.sum(vectors**2, 1, keepdims=True), crystal.z
    # A shell that shrinks as the charge grows, around a core.
    form = z * (0.72 * np.exp(-22 * z**-0.85 * squares) + 0.28 * np.exp(-0.15 * squares))
    form *= crystal.occupancy * np.exp(-2 * np.pi**2 * crystal.u * squares)
    return hkl, vectors, np.sum(form * np.exp(2j * np.pi * hkl @ crystal.sites.T), 1)


def measurement(rng, vectors, factors):
    """Intensities with their deviations, and which of them were recorded."""
    exact, sizes = abs(factors) ** 2, np.linalg.norm(vectors, axis=1)
    floor = exact[sizes > 0.9 * sizes.max()].mean() * 10 ** rng.uniform(-1.8, -0.3)
    sigma = np.hypot(floor, rng.uniform(0.02, 0.12) * exact)
    recorded = (rng.random(len(exact)) > rng.uniform(0, 0.2) ** 2) & (sizes > rng.uniform(0, 0.12))
    if rng.random() < 0.15:  # The wedge that a microscope's stage cannot turn to.
        first, second = np.linalg.qr(rng.normal(size=(3, 2)))[0].T @ vectors.T
        recorded &= abs(first) > np.tan(rng.uniform(0.05, 0.35)) * abs(second)
    return exact + sigma * rng.normal(size=len(exact)), sigma, recorded


def examples(rng, count, grid, resolutions):
    """A batch of problems as `jp.crystals.solve` poses them, and their true densities."""
    bases, magnitudes, truths = [], [], []
    for resolution in rng.uniform(*resolutions, count):
        lengths = np.multiply(grid, min(resolution, 1) / 2) * rng.uniform(0.84, 1.02, 3)
        crystal = random_crystal(rng, lengths)
        hkl, vectors, factors = diffraction(crystal, resolution)
        intensity, sigma, recorded = measurement(rng, vectors, factors)
        scaled = normalized(vectors[recorded], intensity[recorded], sigma[recorded])
        phases = np.exp(-1j * np.angle(factors[recorded]))
        bases.append(crystal.basis)
        magnitudes.append(on_grid(hkl[recorded], scaled, grid, np.nan))
        truths.append(
            np.fft.ifftn(on_grid(hkl[recorded], np.nan_to_num(scaled) * phases, grid)).real
        )
    return as_problem(np.array(bases), np.array(magnitudes)), np.float32(truths)

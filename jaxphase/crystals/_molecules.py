"""Gather atoms into molecules, and turn those so that they can be drawn."""

import heapq

import numpy as np

from jaxphase.crystals._elements import bond_reach
from jaxphase.crystals._frame import Frame

# A drawing stops growing at this many times the asymmetric unit, as that of a network must.
_MOST_GROWTH = 6
# Between molecules, in angstroms; and a page's width over its height.
_GAP, _ASPECT = 2.2, 1.5
_TRIED_VIEWS, _MOST_JUDGED = 60, 300


def _bonded(
    frame: Frame, site: np.ndarray, reach: np.ndarray, images: np.ndarray
) -> list[tuple[float, int, tuple[float, ...]]]:
    """The length, atom and site of each bond from `site` to a copy of an atom."""
    gaps = images - site
    gaps -= np.rint(gaps)
    lengths = frame.distances(gaps)
    return [
        (lengths[copy, atom], int(atom), tuple(site + gaps[copy, atom]))
        for copy, atom in np.argwhere((lengths < reach) & (lengths > 0.5))
    ]


def gathered(frame: Frame, sites: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The copy of each atom that joins it to its molecule, and that molecule's number.

    The largest molecule is number 0, and each has its middle in the stated cell.
    """
    images, reach = frame.group.images(sites), bond_reach(z)
    joined, molecule = sites.copy(), np.full(len(z), -1)
    while (molecule < 0).any():
        number, seed = molecule.max() + 1, int(np.argmax(molecule < 0))
        waiting = [(0.0, seed, tuple(sites[seed]))]
        while waiting:
            _, atom, site = heapq.heappop(waiting)
            if molecule[atom] < 0:
                joined[atom], molecule[atom] = site, number
                for bond in _bonded(frame, joined[atom], reach[atom] + reach, images):
                    heapq.heappush(waiting, bond)
        middle = frame.edges @ joined[molecule == number].mean(0)
        joined[molecule == number] -= np.linalg.solve(frame.edges, np.floor(middle))
    return joined, np.argsort(np.argsort(-np.bincount(molecule), kind="stable"))[molecule]


def grown(frame: Frame, sites: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """These sites, then the copies that complete their molecules; and the atom that each is."""
    images, reach = frame.group.images(sites), bond_reach(z)
    found, atoms = list(sites), list(range(len(z)))
    for site, atom in zip(found, atoms, strict=True):
        for _, other, place in _bonded(frame, site, reach[atom] + reach, images):
            is_new = abs(np.array(found) - place).max(1).min() > 1e-3
            if is_new and len(found) < _MOST_GROWTH * len(z) + 12:
                found.append(np.array(place))
                atoms.append(other)
    return np.array(found), np.array(atoms)


def _flattened(places: np.ndarray) -> np.ndarray:
    """Seen from the side on which the fewest atoms hide each other; the last column is depth."""
    centred = places - places.mean(0)
    centred = centred @ np.linalg.eigh(centred.T @ centred)[1][:, ::-1]
    few, rng = centred[:_MOST_JUDGED], np.random.default_rng(0)

    def crowding(turn: np.ndarray) -> float:
        flat = few @ turn[:, :2]
        return float(np.exp(-3 * np.sum((flat - flat[:, None]) ** 2, 2)).sum())

    tilts = (np.linalg.qr(np.eye(3) + rng.normal(0, 0.35, (3, 3)))[0] for _ in range(_TRIED_VIEWS))
    return centred @ min([np.eye(3), *tilts], key=crowding)


def laid_out(places: np.ndarray, molecules: np.ndarray) -> np.ndarray:
    """Each molecule in its own clearest view, in rows, the largest first."""
    members = [np.flatnonzero(molecules == number) for number in np.unique(molecules)]
    members.sort(key=len, reverse=True)
    views = [_flattened(places[indices]) for indices in members]
    sizes = np.array([np.ptp(view[:, :2], axis=0) + _GAP for view in views])
    width = max(sizes[:, 0].max(), np.sqrt(_ASPECT * sizes.prod(1).sum()) * 1.25)
    page, left, top, bottom = np.zeros_like(places), 0.0, 0.0, 0.0
    for indices, view, (across, down) in zip(members, views, sizes, strict=True):
        if left + across > width:
            left, top = 0.0, bottom
        page[indices] = view + np.array([left - view[:, 0].min(), top - view[:, 1].max(), 0])
        left, bottom = left + across, min(bottom, top - down)
    return page

"""Compare a found structure with the published one."""

from typing import NamedTuple

import gemmi
import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

from jaxphase.crystals._grids import quick_size

REACH, ENOUGH, SPARE_SITES = 0.5, 0.8, 1.2


class Match(NamedTuple):
    """The share of the whole atoms that were found, and of those that have their element."""

    found: float
    elements: float
    # How many of the found atoms have their element, and how many were found; and so for nitrogen.
    atoms: tuple[int, int] = (0, 0)
    nitrogens: tuple[int, int] = (0, 0)

    @property
    def is_right(self):
        return self.found >= ENOUGH


def _blurred(sites, grid):
    counts = np.zeros(grid, np.float32)
    np.add.at(counts, tuple((np.rint(sites * grid).astype(int) % grid).T), 1)
    return np.fft.rfftn(ndimage.gaussian_filter(counts, 0.6, mode="wrap"))


def match(basis, sites, z, true_sites, true_z, occupancy):
    """At the best origin and hand. `sites` are those of the whole cell, the strongest first."""
    count, whole = int(np.ceil(SPARE_SITES * len(true_sites))), occupancy > 0.99
    sites, z, true_sites, true_z = sites[:count], z[:count], true_sites[whole], true_z[whole]
    if not len(sites):
        return Match(0.0, 0.0)
    grid = np.array([quick_size(n / 0.35) for n in np.linalg.norm(basis, axis=0)])
    cells = np.indices((3, 3, 3)).reshape(3, -1).T - 1
    wanted, found, best = _blurred(true_sites, grid), _blurred(sites, grid), Match(0.0, 0.0)
    for hand, spectrum in ((1, found.conj()), (-1, found)):
        overlaps = np.fft.irfftn(wanted * spectrum, grid, (0, 1, 2)).ravel()
        tree = cKDTree((hand * sites % 1 + cells[:, None]).reshape(-1, 3) @ basis.T)
        for start in np.argpartition(-overlaps, 12)[:12]:
            shift = np.array(np.unravel_index(start, grid)) / grid
            for _ in range(3):
                places = (true_sites - shift) % 1 @ basis.T
                distances, nearest = tree.query(places)
                close = distances < REACH
                gaps = (places - tree.data[nearest])[close]
                shift = shift + np.linalg.solve(basis, gaps.sum(0) / max(len(gaps), 1))
            right = (z[nearest % len(z)] == true_z)[close]
            counts = [(int(it.sum()), len(it)) for it in (right, right[true_z[close] == 7])]
            share = float(right.sum() / max(len(right), 1))
            best = max(best, Match(float(close.mean()), share, *counts))
    return best


def whole_cell(structure):
    """The sites and atomic numbers of a `Structure`'s whole cell, the strongest first."""
    sites, z = [], []
    for atom in structure.atoms:
        copies = structure.group.images(np.array([atom.site]))[:, 0]
        gaps = copies[:, None] - copies
        same = abs(gaps - np.rint(gaps)).max(2) < 1e-3
        sites += list(copies[same.argmax(1) == np.arange(len(copies))])
        z += [gemmi.Element(atom.element).atomic_number] * (len(sites) - len(z))
    return np.array(sites), np.array(z)


def protein_sites(path):
    """The atoms other than hydrogen of a deposited model, over the whole cell."""
    model = gemmi.read_structure(str(path))
    atoms = [site.atom for site in model[0].all() if not site.atom.is_hydrogen()]
    places = [model.cell.fractionalize(atom.pos).tolist() for atom in atoms]
    operations = list(model.find_spacegroup().operations())
    return {
        "sites": np.array([op.apply_to_xyz(place) for op in operations for place in places]),
        "z": np.tile([atom.element.atomic_number for atom in atoms], len(operations)),
        "occupancy": np.tile([atom.occ for atom in atoms], len(operations)),
        "spacegroup": model.spacegroup_hm,
    }


def match_of(structure, published):
    """`published` has the `sites`, `z` and `occupancy` of the whole cell."""
    true = (published[name] for name in ("sites", "z", "occupancy"))
    return match(structure.reflections.basis, *whole_cell(structure), *true)

"""A synthetic crystal in any space group: a branched fragment with one sulphur, and its data."""

import gemmi
import numpy as np

import jaxphase as jp
from jaxphase.crystals._scattering import form_factor
from jaxphase.crystals._symmetry import basis_of, group_of

MIRROR_IMAGES = {78: 76, 95: 91, 96: 92, 145: 144, 153: 151, 154: 152, 170: 169, 172: 171}
MIRROR_IMAGES |= {179: 178, 181: 180, 213: 212}
RESOLUTION, VOLUME_PER_ATOM = 0.9, 22.0
# Atoms in the primitive cell; but the asymmetric unit has at least the second number.
ATOMS, FEWEST = 48, 4


def is_same(first, second):
    """Whether two numbers are one group, but for the hand."""
    return MIRROR_IMAGES.get(first, first) == MIRROR_IMAGES.get(second, second)


def _cell(rng, number, volume):
    a, b, c = np.exp(rng.uniform(-0.25, 0.25, 3))
    angles = [90.0] * 3
    if number <= 2:
        angles = list(rng.uniform(75, 105, 3))
    elif number <= 15:
        angles[1] = rng.uniform(93, 115)
    elif number >= 195:
        b = c = a
    elif number >= 75:
        b, angles[2] = a, 120.0 if number >= 143 else 90.0
    factor = (volume / np.linalg.det(basis_of((a, b, c, *angles)))) ** (1 / 3)
    return a * factor, b * factor, c * factor, *angles


def _sites(rng, basis, group, count):
    """Each atom is bonded to an earlier one, and keeps clear of all other atoms and copies."""
    sites = np.zeros((0, 3))
    for attempt in range(3000):
        sites = sites[:0] if attempt % 300 == 0 else sites
        parent, way = rng.integers(max(len(sites), 1)), rng.normal(size=3)
        bond = np.linalg.solve(basis, way / np.linalg.norm(way) * (1.45 if parent else 1.75))
        grown = np.vstack([sites, sites[parent] + bond if len(sites) else rng.random(3)])
        gaps = group.images(grown) - grown[-1]
        distances = np.linalg.norm((gaps - np.rint(gaps)) @ basis.T, axis=2)
        distances[0, [parent, -1]] = np.inf
        sites = grown if distances.min() > 2.25 else sites
        if len(sites) == count:
            return sites
    return None


def measured(number, seed, wavelength=None):
    """Reflections with no stated group. With a wavelength, Friedel mates are apart."""
    rng = np.random.default_rng([number, seed])
    group = group_of(gemmi.get_spacegroup_reference_setting(number).xhm())
    count, room, sites = max(FEWEST, ATOMS // len(group.rotations)), VOLUME_PER_ATOM, None
    while sites is None:
        cell = _cell(rng, number, room * count * group.order)
        sites, room = _sites(rng, basis_of(cell), group, count), 1.15 * room
    z = np.array([16, *rng.choice([6, 6, 6, 7, 8], count - 1)])
    unit_cell = gemmi.UnitCell(*cell)
    hkl = gemmi.make_miller_array(unit_cell, gemmi.SpaceGroup("P 1"), RESOLUTION).astype(int)
    hkl = hkl[group.is_on_lattice(hkl)]
    hkl = np.vstack([hkl, -hkl]) if wavelength else hkl
    squares, factors = unit_cell.calculate_1_d2_array(hkl), 0
    for site, element in zip(sites, z, strict=True):
        form = form_factor(element, "xray", squares)
        if wavelength:
            form = form + complex(
                *gemmi.cromer_liberman(z=int(element), energy=gemmi.hc / wavelength)
            )
        copies = site @ group.rotations.mT + group.shifts
        motion = np.exp(-2 * np.pi**2 * rng.uniform(0.02, 0.04) * squares)
        factors = factors + form * motion * np.exp(2j * np.pi * hkl @ copies.T).sum(1)
    intensity = abs(factors) ** 2
    sigma = 0.03 * intensity + 0.005 * intensity.mean()
    contents = {gemmi.Element(int(n)).name: group.order * np.sum(z == n) for n in set(z)}
    noisy = intensity + sigma * rng.normal(size=len(hkl))
    return jp.crystals.Reflections(hkl, noisy, sigma, cell, "auto", contents, wavelength=wavelength)

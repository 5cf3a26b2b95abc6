"""A made-up crystal, and its measurement in SHELX's files."""

import functools

import numpy as np

from bench import molecules

INSTRUCTIONS = """TITL made up
CELL 0.71073 {cell}
LATT -1
SYMM -X, 0.5+Y, -Z
SFAC C H N O F S
UNIT {unit}
HKLF 4
"""


@functools.cache
def measured(seed=0, group="P 1 21 1"):
    """The crystal; its cell; and indices, intensities and sigmas."""
    rng = np.random.default_rng(seed)
    crystal = molecules.random_crystal(rng, [8.1, 9.6, 10.4], group, heavy=16)
    hkl, _, factors = molecules.diffraction(crystal, 0.85)
    sigma = 0.03 * abs(factors) ** 2 + 0.3
    lengths = np.linalg.norm(crystal.basis, axis=0)
    units = crystal.basis / lengths
    angles = np.degrees(np.arccos(np.sum(units[:, [1, 0, 0]] * units[:, [2, 2, 1]], 0)))
    intensity = abs(factors) ** 2 + sigma * rng.normal(size=len(hkl))
    return crystal, (*lengths, *angles), (hkl, intensity, sigma)


def as_hkl(hkl, intensity, sigma):
    rows = zip(*np.transpose(hkl), intensity, sigma, strict=True)
    return "".join("{:4d}{:4d}{:4d}{:8.2f}{:8.2f}\n".format(*row) for row in [*rows, [0] * 5])


def write_files(folder):
    crystal, cell, rows = measured()
    unit = " ".join(str(np.sum(crystal.z == z)) for z in (6, 1, 7, 8, 9, 16))
    text = INSTRUCTIONS.format(cell=" ".join(f"{number:.4f}" for number in cell), unit=unit)
    (folder / "made.ins").write_text(text)
    (folder / "made.hkl").write_text(as_hkl(*rows))
    return folder / "made.hkl"

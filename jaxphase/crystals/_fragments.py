"""Rigid pieces that most proteins hold, built from the usual bond lengths and angles."""

from typing import NamedTuple

import numpy as np

# In angstroms and degrees: the bond to each atom, and the angle at the atom that it is bonded to.
_NITROGEN, _ALPHA, _CARBONYL = (1.329, 116.8), (1.458, 121.5), (1.525, 111.0)
_OXYGEN, _BETA = (1.231, 120.4), (1.530, 110.3)
_SULPHUR_BOND, _SULPHUR_ARM = 2.04, (1.81, 104.0)
# The torsions of an alpha helix, and the one that makes an amino acid left-handed.
_PHI, _PSI, _BETA_TORSION = -63.0, -42.0, 122.6


class Fragment(NamedTuple):
    """Atoms about their middle, in angstroms, with the longest axis last."""

    places: np.ndarray
    z: np.ndarray
    # How far real examples stray from it, along each axis.
    deviation: float

    @property
    def stride(self) -> float:
        """How far an atom may move between the orientations that are tried."""
        return 0.2 + 1.4 * self.deviation


def _next_atom(last: list[np.ndarray], bond: tuple[float, float], torsion: float) -> np.ndarray:
    """The atom that is bonded to the last of three."""
    first, second, third = last
    along = (third - second) / np.linalg.norm(third - second)
    normal = np.cross(second - first, along)
    normal /= np.linalg.norm(normal)
    angle, torsion = np.radians([bond[1], torsion])
    across = np.cos(torsion) * np.cross(normal, along) + np.sin(torsion) * normal
    return third + bond[0] * (np.sin(angle) * across - np.cos(angle) * along)


def _upright(places: np.ndarray) -> np.ndarray:
    centred = places - places.mean(0)
    axes = np.linalg.eigh(centred.T @ centred)[1]
    return centred @ (axes * np.linalg.det(axes))


def helix(residues: int) -> Fragment:
    """An alpha helix of alanines."""
    backbone = [np.array(place, float) for place in ((0, 1, 0), (0, 0, 0), (1, 0, 0))]
    atoms = []
    for _ in range(residues):
        for bond, torsion in ((_NITROGEN, _PSI), (_ALPHA, 180.0), (_CARBONYL, _PHI)):
            backbone.append(_next_atom(backbone[-3:], bond, torsion))
        nitrogen, alpha, carbonyl = backbone[-3:]
        oxygen = _next_atom([nitrogen, alpha, carbonyl], _OXYGEN, _PSI + 180)
        beta = _next_atom([nitrogen, carbonyl, alpha], _BETA, _BETA_TORSION)
        atoms += [nitrogen, alpha, carbonyl, oxygen, beta]
    return Fragment(_upright(np.array(atoms)), np.tile([7, 6, 6, 8, 6], residues), 0.15)


def disulphide(torsion: float) -> Fragment:
    """Two sulphurs with their carbons, which are twisted by so many degrees."""
    first, second = np.zeros(3), np.array([0, 0, _SULPHUR_BOND])
    carbon = _next_atom([np.array([1.0, 0, 0]), second, first], _SULPHUR_ARM, 0)
    other = _next_atom([carbon, first, second], _SULPHUR_ARM, torsion)
    places = _upright(np.array([carbon, first, second, other]))
    return Fragment(places, np.array([6, 16, 16, 6]), 0.05)


def usual() -> list[Fragment]:
    """In the order in which they are tried."""
    return [disulphide(-90), helix(9), helix(6), disulphide(90), helix(14)]

"""Place a map that was found with no symmetry on its space group's origin."""

from typing import NamedTuple

import numpy as np

from jaxphase.crystals._frame import Frame
from jaxphase.crystals._grids import fits, quick_size
from jaxphase.crystals._symmetry import encoded, gemmi

# The origin is sought with this many pairs of the strongest equivalent reflections.
_PAIRS = 12_000
_TRIED_ORIGINS, _NEWTON_STEPS = 12, 2
# A lattice may have a symmetry if its angles are within this many degrees of having it.
_OBLIQUITY = 1.0
# The correlation with its own image at which a structure has a symmetry.
_OBEYED = 0.95


class Placed(NamedTuple):
    """Structure factors averaged over the group, and how well their copies agreed, up to 1."""

    factors: np.ndarray
    agreement: float


def factors_at(spectrum: np.ndarray, hkl: np.ndarray) -> np.ndarray:
    """Entries of a map's inverse DFT, or zero beyond its grid."""
    flat = hkl.reshape(-1, 3)
    found = spectrum[tuple((flat % spectrum.shape).T)] * fits(flat, spectrum.shape)
    return found.reshape(hkl.shape[:-1])


def placed(frame: Frame, spectrum: np.ndarray, hkl: np.ndarray) -> Placed:
    """The unique reflections `hkl` of a map, at the origin and hand that suit the group best."""
    group, images = frame.group, hkl @ frame.group.rotations
    found, turns = factors_at(spectrum, images), np.exp(2j * np.pi * group.shifts @ hkl.T)
    if group.order == 1:
        return Placed(found[0], 1.0)
    first, second = np.triu_indices(group.order, 1)
    strong = np.argsort(-np.sum(abs(found) ** 2, 0))[: max(60, _PAIRS // len(first))]
    gaps = (images[:, strong][first] - images[:, strong][second]).reshape(-1, 3)
    options = []
    # Only a group with screws of a hand can tell the map from its inverse.
    is_handed = not np.allclose(np.sin(2 * np.pi * group.shifts), 0, atol=1e-6)
    for copies in (found * turns, found.conj() * turns)[: 1 + is_handed]:
        products = copies[:, strong][first] * copies[:, strong][second].conj()
        shift, agreement = _best_shift(gaps, products.ravel())
        options.append(Placed(np.mean(copies * np.exp(-2j * np.pi * images @ shift), 0), agreement))
    return max(options, key=lambda origin: origin.agreement)


def _best_shift(indices: np.ndarray, terms: np.ndarray) -> tuple[np.ndarray, float]:
    """Where the Fourier series with these terms is largest, and its share of the most possible."""
    # An axis along which all indices are even repeats itself, and a polar one does not vary.
    steps = np.maximum(np.gcd.reduce(indices, 0), 1)
    grid = tuple(quick_size(3 * n) if n else 1 for n in abs(indices // steps).max(0))
    series = np.zeros(grid, np.complex64)
    np.add.at(series, tuple((indices // steps % grid).T), terms)
    values, angles = np.fft.fftn(series).real.ravel(), 2 * np.pi * indices
    count = min(_TRIED_ORIGINS, values.size)
    best = np.zeros(3), -1.0
    for start in np.argpartition(-values, count - 1)[:count]:
        shift = np.array(np.unravel_index(start, grid)) / grid / steps
        for _ in range(_NEWTON_STEPS + 1):
            turned = terms * np.exp(-1j * (angles @ shift))
            share = float(turned.real.sum() / max(abs(terms).sum(), 1e-30))
            best = (shift, share) if share > best[1] else best
            bend = (angles.T * turned.real) @ angles
            shift = shift + np.linalg.pinv(bend, 1e-6) @ (turned.imag @ angles)
    return best


def unstated_symmetry(frame: Frame, hkl: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """The lattice's rotations that a structure obeys, about some axis, and its group lacks."""
    lengths = np.linalg.norm(frame.basis, axis=0)
    units = frame.basis / lengths
    angles = np.degrees(np.arccos(np.sum(units[:, [1, 0, 0]] * units[:, [2, 2, 1]], 0)))
    lattice = gemmi().find_lattice_symmetry(gemmi().UnitCell(*lengths, *angles), "P", _OBLIQUITY)
    proper = np.array([np.array(operation.rot) // operation.DEN for operation in lattice.sym_ops])
    hkl, factors = frame.expanded(hkl, factors)
    hkl, factors = np.vstack([hkl, -hkl]), np.concatenate([factors, factors.conj()])
    codes, first = np.unique(encoded(hkl), return_index=True)
    hkl, factors = hkl[first], factors[first]
    # A heavy atom's own symmetry shows mostly in the strongest, so all sizes take part.
    few, extra = np.argsort(np.sum(frame.vectors(hkl) ** 2, 1))[:3000], []
    for rotation in np.concatenate([-proper, proper]):
        if not (frame.group.rotations == rotation).all((1, 2)).any():
            wanted = encoded(hkl[few] @ rotation)
            places = np.minimum(np.searchsorted(codes, wanted), len(codes) - 1)
            paired = codes[places] == wanted
            unturned, turned = factors[few][paired], factors[places][paired]
            products, power = (
                turned * unturned.conj(),
                np.sum(abs(unturned) ** 2 + abs(turned) ** 2) / 2,
            )
            if paired.sum() > 50 and (likeness := abs(products).sum() / power) > _OBEYED:
                extra += [rotation] * bool(
                    _best_shift(hkl[few][paired], products)[1] * likeness > _OBEYED
                )
    return np.array(extra)

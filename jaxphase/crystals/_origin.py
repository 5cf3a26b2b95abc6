"""Place a map that was found with no symmetry on its space group's origin."""

from typing import NamedTuple

import numpy as np

from jaxphase.crystals._frame import Frame
from jaxphase.crystals._grids import fits, quick_size

# The origin is sought with this many pairs of the strongest equivalent reflections.
_PAIRS = 12_000
_TRIED_ORIGINS, _NEWTON_STEPS = 12, 2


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
    order = np.argsort(-np.sum(abs(found) ** 2, 0))
    strong = order[: max(60, _PAIRS // len(first))]
    gaps = (images[:, strong][first] - images[:, strong][second]).reshape(-1, 3)
    options = []
    for copies in (found * turns, found.conj() * turns)[: 1 + _is_handed(group.shifts)]:
        products = copies[:, strong][first] * copies[:, strong][second].conj()
        moved = copies * np.exp(-2j * np.pi * images @ _best_shift(gaps, products.ravel())[0])
        options.append(
            Placed(moved.mean(0), _agreement(moved[:, order[: max(60, len(order) // 3)]]))
        )
    return max(options, key=lambda origin: origin.agreement)


def _agreement(copies: np.ndarray) -> float:
    """The weighted mean cosine between the phases of each reflection's copies."""
    alone = np.sum(abs(copies) ** 2)
    return float(
        (np.sum(abs(copies.sum(0)) ** 2) - alone)
        / (np.sum(abs(copies).sum(0) ** 2) - alone + 1e-30)
    )


def _best_shift(
    indices: np.ndarray, terms: np.ndarray, tries: int = _TRIED_ORIGINS
) -> tuple[np.ndarray, float]:
    """Where the Fourier series with these terms is largest, and its share of the most possible."""
    # An axis along which all indices are even repeats itself, and a polar one does not vary.
    steps = np.maximum(np.gcd.reduce(indices, 0), 1)
    grid = tuple(quick_size(3 * n) if n else 1 for n in abs(indices // steps).max(0))
    series = np.zeros(grid, np.complex64)
    np.add.at(series, tuple((indices // steps % grid).T), terms)
    values, angles = np.fft.fftn(series).real.ravel(), 2 * np.pi * indices
    count = min(tries, values.size)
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


def agreement_with(
    spectrum: np.ndarray, hkl: np.ndarray, rotation: np.ndarray, shift: np.ndarray
) -> float:
    """How well a map, or its inverse, obeys one operation wherever that suits it best, up to 1."""
    images = hkl @ rotation
    products = factors_at(spectrum, images) * factors_at(spectrum, hkl).conj()
    options = [products, products.conj()][: 1 + _is_handed(shift)]
    turns = np.exp(2j * np.pi * hkl @ shift)
    return max(_best_shift(images - hkl, terms * turns, tries=3)[1] for terms in options)


def _is_handed(shifts: np.ndarray) -> bool:
    """Only screws with a hand can tell a map from its inverse."""
    return not np.allclose(np.sin(2 * np.pi * shifts), 0, atol=1e-6)

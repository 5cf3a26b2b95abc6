"""The peaks of a map, each once for all its symmetry copies."""

import itertools

import numpy as np
from scipy.spatial import KDTree

from jaxphase.crystals._frame import Frame, density
from jaxphase.crystals._grids import quick_size

# No two atoms other than hydrogen are closer than this, in angstroms.
CLOSEST = 0.95
_SAMPLES_PER_SPACING = 2.8
_AROUND = np.array(list(itertools.product((-1, 0, 1), repeat=3)))
_PAIRS = np.triu_indices(3)
# From the 27 values around a sample to a quadratic's terms. The nearest count most.
_WEIGHTS = 0.25 ** np.sum(_AROUND**2, 1)
_TERMS = np.column_stack([np.ones(27), _AROUND, _AROUND[:, _PAIRS[0]] * _AROUND[:, _PAIRS[1]]])
_FIT = np.linalg.pinv(_TERMS * _WEIGHTS[:, None]) * _WEIGHTS


def peaks(
    frame: Frame, hkl: np.ndarray, factors: np.ndarray, most: float, taken: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Sites and heights, in the map's rms, of about `most` peaks a cell, apart from `taken`."""
    finest = np.linalg.norm(frame.vectors(hkl), axis=1).max()
    lengths = np.linalg.norm(frame.basis, axis=0)
    grid = tuple(quick_size(_SAMPLES_PER_SPACING * finest * n + 1) for n in lengths)
    values = density(frame, hkl, factors, grid)
    values /= max(float(values.std()), 1e-30)
    sites, heights = highest_maxima(values, int(2 * most) + len(taken) * frame.group.order + 8)
    is_free = np.ones(len(sites), bool)
    is_free[close_pairs(frame, sites, taken, CLOSEST)[0]] = False
    first, second = close_pairs(frame, sites, sites, CLOSEST)[:2]
    rivals = np.split(second, np.searchsorted(first, np.arange(1, len(sites))))
    chosen: list[int] = []
    for number in range(len(sites)):
        if is_free[number] and len(chosen) * frame.group.order < most + 2 * frame.group.order:
            chosen.append(number)
            is_free[rivals[number]] = False
    return sites[chosen], heights[chosen]


def close_pairs(
    frame: Frame, sites: np.ndarray, others: np.ndarray, reach: float
) -> tuple[np.ndarray, ...]:
    """Sites with copies of others within `reach`: their numbers, the way there, and its length."""
    margins = reach * np.linalg.norm(np.linalg.inv(frame.basis), axis=1)
    spans = np.ceil(margins).astype(int)
    cells = np.indices(2 * spans + 1).reshape(3, -1).T - spans
    copies = (frame.group.images(others) % 1 + cells[:, None, None]).reshape(-1, 3)
    near = np.flatnonzero((abs(copies - 0.5) < 0.5 + margins).all(1))
    trees = (KDTree(points @ frame.basis.T) for points in (sites % 1, copies[near]))
    pairs = np.sort(KDTree.sparse_distance_matrix(*trees, reach, output_type="ndarray"), order="i")
    first, second = pairs["i"], near[pairs["j"]]
    return first, second % max(len(others), 1), copies[second] - sites[first] % 1, pairs["v"]


def highest_maxima(values: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The highest, between the samples, in falling order."""
    highest = values
    for axis in range(3):
        rolled = np.maximum(np.roll(highest, 1, axis), np.roll(highest, -1, axis))
        highest = np.maximum(highest, rolled)
    at = np.argwhere((values == highest) & (values > 0))
    at = at[np.argsort(-values[tuple(at.T)])[:count]]
    near = values[tuple(((at[:, None] + _AROUND) % values.shape).T)]
    terms = (_FIT @ near).T
    bend = np.zeros((len(at), 3, 3))
    bend[:, *_PAIRS] = terms[:, 4:]
    offsets = -(np.linalg.pinv(bend + bend.mT) @ terms[:, 1:4, None])[..., 0]
    offsets = np.clip(offsets, -0.7, 0.7)
    heights = near[13] + np.maximum(np.sum(offsets * terms[:, 1:4], 1), 0) / 2
    order = np.argsort(-heights)
    return ((at + offsets) / values.shape)[order], heights[order]


def on_special_positions(frame: Frame, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sites that meet their own copies, moved to the middle; and each one's count in the cell."""
    for _ in range(2):
        gaps = frame.group.images(sites) - sites
        gaps -= np.rint(gaps)
        same = frame.distances(gaps) < CLOSEST
        sites = sites + np.sum(gaps * same[..., None], 0) / same.sum(0)[:, None]
    return sites, frame.group.order / same.sum(0)

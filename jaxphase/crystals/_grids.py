"""A crystal's reflections in P1, as a problem on a grid."""

from typing import Any

import numpy as np

from jaxphase._problem.problem import Problem
from jaxphase._util.arrays import Shape

# The dynamics measure frequencies in cycles for this many angstroms.
_SAMPLE = 0.5
# A grid holds frequencies at least this fine, so that the dynamics can extend the data.
EXTENDED = 1.0
# Few sizes, so that a compiled program serves many crystals; and all quick to transform.
_SIZES = np.sort(np.outer([8, 10, 12], 2 ** np.arange(10)).ravel())
_QUICK = np.sort(
    (2 ** np.arange(14)[:, None] * np.outer([1, 3, 9, 27], [1, 5, 25]).ravel()).ravel()
)


def grid_for(basis: np.ndarray, resolution: float) -> Shape:
    """The grid of a cell whose edges are the columns of `basis`."""
    least = 2 * np.linalg.norm(basis, axis=0) / min(resolution, EXTENDED)
    return tuple(
        int(_SIZES[min(np.searchsorted(_SIZES, 0.97 * n), len(_SIZES) - 1)]) for n in least
    )


def quick_size(least: float) -> int:
    """The next length that has no prime factor above 5."""
    return int(_QUICK[np.searchsorted(_QUICK, least)])


def fits(hkl: np.ndarray, grid: Shape) -> np.ndarray:
    """Which reflections the grid can hold."""
    return np.all(2 * abs(hkl) < grid, 1)


def on_grid(hkl: np.ndarray, values: np.ndarray, grid: Shape, fill: float = 0) -> np.ndarray:
    """The Hermitian array, in `fftn`'s layout, with these values and their Friedel mates."""
    whole, inside = np.full(grid, fill, values.dtype), fits(hkl, grid)
    whole[tuple(hkl[inside].T)], whole[tuple(-hkl[inside].T)] = (
        values[inside],
        values[inside].conj(),
    )
    return whole


def as_problem(basis: np.ndarray, magnitudes: np.ndarray) -> Problem:
    """The problem of E values on a grid, with NaN where there are none. Both may be batches."""
    batch, grid = magnitudes.shape[:-3], magnitudes.shape[-3:]
    missing = np.isnan(magnitudes)
    # `problem`'s checks are for a detector's pattern, which has no such holes.
    fields: Any = {
        "amplitude": np.where(missing, 0, magnitudes).astype(np.float32),
        "missing": missing,
        "origin": np.zeros((*batch, 3), np.int32),
        "valid": np.ones(batch, bool),
        "lattice": np.float32(_SAMPLE * np.linalg.inv(basis).mT * np.array(grid)),
    }
    fields |= {"noise": None, "mask": None, "sparsity": None, "box": grid}
    return Problem(**fields, real=True, nonnegative=True, centered=False)

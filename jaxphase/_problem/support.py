"""From a user's `support` or `missing` to masks, and the box that solvers work in."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxphase._util.advice import Advice
from jaxphase._util.arrays import Shape, as_count, as_mask, is_concrete

# Boxes around irregular masks grow to a multiple of this, so similar masks share a compilation.
_BOX_STEP = 8


class Region(NamedTuple):
    """A periodic box, and the mask on the grid if the support is less than all of it."""

    box: Shape
    origin: Shape
    mask: Any


def parse_support(support: Any, batch: Shape, grid: Shape, centered: bool) -> Region:
    """The region that `support` describes."""
    if support is None:
        return Region(grid, (0,) * len(grid), None)
    if _is_size(support, grid):
        box = _box_size(support, grid)
        origin = tuple(n // 2 - b // 2 if centered else 0 for n, b in zip(grid, box, strict=True))
        return Region(box, origin, None)
    mask = as_mask("support", support, batch, grid)
    if not is_concrete(mask):
        return Region(grid, (0,) * len(grid), mask)
    sizes = mask.reshape(-1, math.prod(grid)).sum(1)
    if not sizes.all():
        raise ValueError("support is empty; mark with True where the signal may be nonzero.")
    box, origin = bounding_box(mask.reshape(-1, *grid).any(0))
    if (sizes == math.prod(box)).all():
        return Region(box, origin, None)
    padded = tuple(min(n, b + -b % _BOX_STEP) for n, b in zip(grid, box, strict=True))
    return Region(padded, origin, mask)


def region_mask(region: Region, grid: Shape) -> np.ndarray:
    """The samples that a concrete region allows in any problem of its batch."""
    if region.mask is not None:
        return np.asarray(np.reshape(region.mask, (-1, *grid)).any(0))
    corner = np.zeros(grid, bool)
    corner[tuple(map(slice, region.box))] = True
    return np.roll(corner, region.origin, range(len(grid)))


def _is_size(support: Any, grid: Shape) -> bool:
    if isinstance(support, tuple | list):
        if any(isinstance(item, bool | np.bool_) or np.ndim(item) for item in support):
            return False
        return len(support) == len(grid) or (len(support) <= 3 and (len(support),) != grid)
    return np.ndim(support) == 0


def _box_size(support: Any, grid: Shape) -> Shape:
    sizes = tuple(support) if isinstance(support, tuple | list) else (support,) * len(grid)
    if len(sizes) != len(grid):
        raise ValueError(
            f"support has {len(sizes)} sizes but the grid {grid} has {len(grid)} axes; "
            "give one size an axis, or a boolean mask."
        )
    box = tuple(as_count("support", size, least=-(2**31)) for size in sizes)
    if min(box) < 1:
        raise ValueError(f"support {support} is empty; every size must be at least 1.")
    if any(b > n for b, n in zip(box, grid, strict=True)):
        raise ValueError(
            f"support {support} is larger than the grid {grid}; give the object's size in "
            "samples, usually at most half the grid."
        )
    return box


def bounding_box(mask: np.ndarray) -> tuple[Shape, Shape]:
    """Size and origin of the smallest box that holds `mask`, wrapping around the edges."""
    box, origin = [], []
    for axis, n in enumerate(mask.shape):
        used = np.flatnonzero(np.moveaxis(mask, axis, 0).reshape(n, -1).any(1))
        gaps = np.diff(used, prepend=used[-1] - n)
        box.append(n - int(gaps.max()) + 1)
        origin.append(int(used[gaps.argmax()]))
    return tuple(box), tuple(origin)


def as_sparsity(
    sparsity: Any, region: Region, batch: Shape, ndim: int
) -> tuple[int | None, np.ndarray | None]:
    """The largest sparsity, and each problem's own if an array of them is given."""
    if sparsity is None:
        return None, None
    if not is_concrete(sparsity) or not np.ndim(sparsity):
        each = np.asarray(as_count("sparsity", sparsity, least=-(2**31)))
    elif (each := np.asarray(sparsity)).dtype.kind not in "iuf" or not np.all(each == each.round()):
        raise TypeError(f"sparsity must hold integers, not {sparsity!r}.")
    elif each.ndim > len(batch) or any(
        size not in (1, full) for size, full in zip(each.shape[::-1], batch[::-1], strict=False)
    ):
        raise ValueError(
            f"sparsity has shape {each.shape}; pass one number"
            + (f", or one a problem (shape {batch})." if batch else ", or set ndim for a batch.")
        )
    sizes = np.asarray(np.prod(region.box))
    if region.mask is not None and is_concrete(region.mask):
        sizes = np.asarray(region.mask.sum(tuple(range(-ndim, 0))))
    wanted, room = np.broadcast_arrays(each, sizes)
    if (bad := (wanted < 1) | (wanted > room)).any():
        raise ValueError(
            f"sparsity is {wanted[bad][0]:g} but must be between 1 and the support's size, "
            f"{room[bad].min()}; {Advice.LEAVE_OUT} if it is unknown."
        )
    return int(each.max()), np.broadcast_to(each, batch).astype(np.int32) if each.ndim else None

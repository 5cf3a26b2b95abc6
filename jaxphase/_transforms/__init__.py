"""The DFT of a signal that lives in a box, computed in the fastest way for its size."""

import jax

from jaxphase._arrays import Shape
from jaxphase._transforms.base import Spectrum, Transform
from jaxphase._transforms.factored import FactoredDFT
from jaxphase._transforms.fft import PrunedFFT, WholeFFT
from jaxphase._transforms.folded import FoldedDFT

__all__ = ["FactoredDFT", "FoldedDFT", "PrunedFFT", "Spectrum", "Transform", "WholeFFT", "choose"]

# Largest grid length times box length at which a dense product beats the alternatives.
_DENSE_LIMIT = 192 * 96


def choose(grid: Shape, box: Shape, real: bool) -> Transform:
    """The transform to use on the default device. All choices give the same numbers."""
    on_cpu = jax.default_backend() == "cpu"
    if len(grid) == 1 and real:
        if grid[0] <= 512 and grid[0] * box[0] <= _DENSE_LIMIT:
            return FoldedDFT(grid, box, real)
        if on_cpu and grid[0] <= 512 and grid[0] % FactoredDFT.RADIX == 0:
            return FactoredDFT(grid, box, real)
    if len(grid) > 1 and on_cpu and 4 * box[0] <= 3 * grid[0]:
        return PrunedFFT(grid, box, real)
    return WholeFFT(grid, box, real)

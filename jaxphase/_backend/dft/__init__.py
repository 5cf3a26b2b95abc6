"""The DFT of a signal that lives in a box, computed in the fastest way for its size."""

from jaxphase._backend.dft.base import Spectrum, Transform
from jaxphase._backend.dft.factored import FactoredDFT
from jaxphase._backend.dft.fft import PrunedFFT, WholeFFT
from jaxphase._backend.dft.folded import FoldedDFT
from jaxphase._backend.dft.parity import ParityDFT
from jaxphase._backend.machine import on_cpu
from jaxphase._util.arrays import Shape

__all__ = [
    "FactoredDFT",
    "FoldedDFT",
    "ParityDFT",
    "PrunedFFT",
    "Spectrum",
    "Transform",
    "WholeFFT",
    "choose",
    "every",
]

# Operations a sample up to which matrix products beat the FFT.
_MOST_OPERATIONS = 200


def every(grid: Shape, box: Shape, real: bool) -> list[Transform]:
    """All the transforms of such a box."""
    kinds: list[type[Transform]] = [WholeFFT, PrunedFFT]
    if len(grid) == 1 and real:
        kinds += [FoldedDFT, FactoredDFT, *[ParityDFT] * (grid[0] % 2 == 0)]
    return [kind(grid, box, real) for kind in kinds]


def choose(grid: Shape, box: Shape, real: bool, wide: bool = False) -> Transform:
    """The transform to use on the default device. All choices give the same numbers.

    `wide` says that `solve` will run many lanes of it side by side, on a CPU.
    """
    if len(grid) == 1 and real:
        forms: list[FoldedDFT | FactoredDFT | ParityDFT] = [FoldedDFT(grid, box, real)]
        if wide:
            forms += [
                FactoredDFT(grid, box, real),
                *[ParityDFT(grid, box, real)] * (grid[0] % 2 == 0),
            ]
        cheapest = min(forms, key=lambda form: form.cost)
        if cheapest.cost <= _MOST_OPERATIONS * grid[0] and (wide or grid[0] <= 512):
            return cheapest
    if len(grid) > 1 and on_cpu() and 4 * box[0] <= 3 * grid[0]:
        return PrunedFFT(grid, box, real)
    return WholeFFT(grid, box, real)

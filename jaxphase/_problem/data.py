"""The arrays and flags of a problem, and what follows from them."""

import math
from types import ModuleType
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from jaxphase._util.arrays import Shape, namespace
from jaxphase._util.pytree import Batched, Node, added_later, static
from jaxphase.operators import Operator


class NoiseEstimate(Node):
    """What the data themselves say of their noise: an intensity `I` has the variance
    `floor + gain * I`, with intensities in units of their largest. For Poisson noise, `gain` is
    the size of one count.
    """

    floor: Array
    gain: Array
    # The squared relative error of that variance; inf where the data offer no estimate.
    uncertainty: Array


class ProblemData(Node, Batched):
    """The fields of a `Problem`, from which its `Model` is built."""

    amplitude: Array
    missing: Array | None
    noise: Array | None
    # The support is a periodic box of this size and origin, and within it the mask if there is one.
    mask: Array | None
    origin: Array
    valid: Array
    box: Shape = static()
    sparsity: int | None = static()
    real: bool = static()
    nonnegative: bool = static()
    centered: bool = static()
    operator: Operator | None = added_later()
    # Those of one problem's data and signal, unless the operator is the DFT.
    shapes: tuple[Shape, Shape] | None = added_later(static=True)
    poisson: bool = added_later(False, static=True)
    estimate: NoiseEstimate | None = added_later()
    # Each problem's own sparsity, where they differ; `sparsity` is then the largest.
    bound: Array | None = added_later()
    # For an oblique grid, the matrix that takes a frequency to a frame with equal, square axes.
    lattice: Array | None = added_later()

    @property
    def ndim(self) -> int:
        """The number of axes of one signal."""
        return len(self.box)

    @property
    def grid(self) -> Shape:
        """The shape of one problem's data."""
        return self.amplitude.shape[-self.ndim :] if self.shapes is None else self.shapes[0]

    @property
    def signal_shape(self) -> Shape:
        """The shape of one signal."""
        return self.grid if self.shapes is None else self.shapes[1]

    @property
    def batch(self) -> Shape:
        """The leading axes: `()` for a single problem."""
        return self.amplitude.shape[: -len(self.grid)]


Data = TypeVar("Data", bound=ProblemData)


def support_of(xp: ModuleType, problem: ProblemData) -> Any:
    """`problem.support`, in NumPy or `jax.numpy`."""
    if problem.mask is not None:
        return problem.mask
    batch, shape = problem.batch, problem.signal_shape
    inside = xp.ones(batch + shape, bool)
    for axis, position in enumerate(np.indices(shape, np.int32, sparse=True)):
        origin = problem.origin[..., axis].reshape(batch + (1,) * problem.ndim)
        position = position.reshape((1,) * len(batch) + position.shape)
        inside &= (position - origin) % shape[axis] < problem.box[axis]
    return inside


def has_support(problem: ProblemData) -> bool:
    """Whether the support excludes anything."""
    return problem.mask is not None or problem.box != problem.signal_shape


def is_fourier(problem: ProblemData) -> bool:
    """Whether the operator is the DFT, with or without a transfer function."""
    return problem.shapes is None


def samples_of(problem: ProblemData) -> int:
    """The size of one run's largest arrays."""
    return max(math.prod(problem.grid), math.prod(problem.signal_shape))


def footprint(problem: ProblemData) -> int:
    """What one run costs, in samples. A matrix's entries are cheap, as products are fast."""
    entries = sum(leaf.size for leaf in jax.tree.leaves(problem.operator))
    return max(samples_of(problem), entries // math.prod(problem.batch) // 16)


def signal_dtype(problem: ProblemData) -> np.dtype:
    """The dtype of the problem's answers."""
    dtype = problem.amplitude.dtype
    return dtype if problem.real else np.result_type(dtype, np.complex64)


def flatten_batch(problem: Data) -> Data:
    """The same problems along exactly one batch axis."""
    rank = len(problem.batch)
    size = math.prod(problem.batch)
    return jax.tree.map(lambda leaf: leaf.reshape(size, *leaf.shape[rank:]), problem)


def without_entries(problem: Data, dropped: Any) -> Data:
    """The problem with these entries unmeasured too."""
    missing = dropped if problem.missing is None else dropped | problem.missing
    amplitude = namespace(problem.amplitude, missing).where(missing, 0, problem.amplitude)
    return problem.replace(amplitude=amplitude, missing=missing)

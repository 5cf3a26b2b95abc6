"""What `solve` returns."""

from typing import Any

import numpy as np
from jax import Array

from jaxphase._core.arrays import is_concrete
from jaxphase._core.pytree import Node, static
from jaxphase._core.status import Status


class Result(Node):
    """The answer to a problem. For a batch, every array has the batch's axes first.

    Pass it to `solve` as `x0` to go on from where it ended.

    Attributes:
        x: the signal, on the data's grid.
        residual: `norm(abs(fftn(x)) - c) / norm(c)` over the measured entries; inf if the input
            was bad or every run diverged.
        solved: whether `x` explains the data down to their noise or to rounding.
        status: a `Status` value that says why not.
        iterations: all steps spent, over all restarts. Under `jit` it saturates at the largest
            integer.
        restart_residuals: with a solver, the residual of each restart (the first 1,024).
        recipe: what ran.
    """

    x: Array
    residual: Array
    solved: Array
    status: Array
    iterations: Array
    restart_residuals: Array | None
    # The winning run's state and step count, and which solver and transform they belong to.
    _state: tuple[Any, ...]
    _state_kind: str = static()
    recipe: str = static()

    @property
    def message(self) -> str:
        """The status in words: one line for each status that occurs."""
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        return "\n".join(
            (f"{n:,} " if np.ndim(self.status) else "") + f"{Status(c).name}: {Status(c).message}"
            for c, n in zip(codes, counts, strict=True)
        )

    def __repr__(self) -> str:
        if not is_concrete(self) or getattr(self.solved, "dtype", None) != np.dtype(bool):
            return super().__repr__()
        residual, steps = np.asarray(self.residual), np.asarray(self.iterations).sum(dtype=np.int64)
        if residual.ndim:
            outcome = f"{np.asarray(self.solved).sum():,} of {residual.size:,} solved, median"
        else:
            outcome = f"{Status(int(self.status)).name},"
        return (
            f"Result({outcome} residual {np.median(residual):.3g}, {steps:,} steps, "
            f"x {self.x.dtype}{list(self.x.shape)}, recipe: {self.recipe})"
        )

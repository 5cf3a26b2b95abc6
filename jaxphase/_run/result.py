"""What `solve` returns."""

from collections.abc import Iterator

import numpy as np
from jax import Array

from jaxphase._saving.formats import Image, Writable
from jaxphase._util.advice import Advice
from jaxphase._util.arrays import Shape, is_concrete
from jaxphase._util.pytree import Batched, Node, added_later, static
from jaxphase._util.status import Status, describe


class Result(Node, Batched, Writable):
    """The answer to a problem. For a batch, every array has the batch's axes first, and
    `result[i]` picks from it.

    Pass it to `solve` as `x0` to go on from where it ended.

    Attributes:
        x: the signal, in the data's units.
        residual: `norm(abs(A x) - c) / norm(c)` over the measured entries; inf if the input
            was bad or no run had a finite estimate.
        solved: whether `x` explains the data down to their noise or to rounding, and the data
            determine it.
        status: a `Status` value that says why not.
        iterations: all steps spent, over all restarts. Under `jit` it saturates at the largest
            integer.
        restart_residuals: with a solver, the residual of each restart (the first 1,024).
        recipe: what ran.
        rivals: from a search, other signals that explain the data as well, on an axis before the
            signal's, and zeros where there are none. They make the status `AMBIGUOUS`.
        agreement: from a search, the correlation of `x` with the nearest answer of an independent
            run: a figure of quality that needs no truth. For a picture in a box, it is the
            correlation about the mean. 0 if none was compared.
        outliers: from a search, the entries of the data that were found to be bad and left out.
        uncertainty: the relative error, `norm(x - truth) / norm(x)`, that the noise allows. Where
            the noise is unknown the misfit stands in for it. It is inf if `x` does not explain the
            data, or if quite different signals explain them too.
        sure_entries: from a search on a signal that is only nearly sparse, how many entries of `x`
            are larger than its whole error. It is 0 for other signals.
        history: with `history=True`, the residual of the winning run as it went, on a last axis.
            It begins at the start and ends at `residual`. In a search, the polish comes last.
        history_steps: the step of that run at which each of those was taken.
    """

    x: Array
    residual: Array
    solved: Array
    status: Array
    iterations: Array
    restart_residuals: Array | None
    # The winning run's state and step count, and which solver and transform they belong to.
    state: tuple[Array, ...]
    state_kind: str = static()
    recipe: str = static()
    rivals: Array | None = added_later()
    agreement: Array | None = added_later()
    outliers: Array | None = added_later()
    uncertainty: Array | None = added_later()
    history: Array | None = added_later()
    history_steps: Array | None = added_later()
    sure_entries: Array | None = added_later()
    # The length that the solver was trained for, if its runs were at least that long.
    trained_steps: int | None = added_later(static=True)
    # Whether the solver had an L1 prior.
    has_l1: bool = added_later(False, static=True)

    @property
    def batch(self) -> Shape:
        """The leading axes: `()` for a single problem."""
        return np.shape(self.residual)

    @property
    def message(self) -> str:
        """The status in words: one line for each status that occurs."""
        return " ".join(
            [describe(self.status, self.residual, self.trained_steps), *self._remarks()]
        )

    def images(self) -> list[Image]:
        return [Image("x", np.asarray(self.x))]

    def _remarks(self) -> Iterator[str]:
        codes = np.unique(np.asarray(self.status))
        if Status.UNVERIFIED in codes and self.has_l1:
            yield "An L1 prior leaves some bias, which a search from x0=result.x removes."
        if Status.STALLED in codes and self.state_kind:
            yield f"Or try {Advice.NO_SOLVER}."
        if self.outliers is not None and (bad := np.argwhere(np.asarray(self.outliers))).size:
            places = ", ".join(str(tuple(at) if len(at) > 1 else at[0]) for at in bad[:5].tolist())
            yield f"{len(bad):,} bad entries were left out ({places}{', ...' * (len(bad) > 5)})."
        if self.rivals is not None and np.any(self.rivals):
            yield "result.rivals holds other signals that fit as well."
        if self.sure_entries is not None and np.any(sure := np.asarray(self.sure_entries)):
            yield (
                "Many runs came to the same large entries and none fitted the rest, so the signal "
                "is only nearly sparse, or the data hold unstated noise. The data determine its "
                f"{np.median(sure[sure > 0]):.0f} largest entries. A higher sparsity may find "
                "more, and more steps will not."
            )
        if self.uncertainty is not None and np.isfinite(self.uncertainty).any():
            bounded = np.asarray(self.uncertainty)[np.isfinite(self.uncertainty)]
            # Rounding is not worth a sentence.
            if (typical := np.median(bounded)) > 1e-4:
                yield f"The noise allows a relative error of about {typical:.2g}."
        if self.agreement is not None and np.any(self.agreement):
            agreement = np.median(np.asarray(self.agreement)[np.asarray(self.agreement) > 0])
            word = "good" if agreement > 0.97 else "fair" if agreement > 0.9 else "poor"
            yield f"The agreement of independent runs is {agreement:.3f}, which is {word}."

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

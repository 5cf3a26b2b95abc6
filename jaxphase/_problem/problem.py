"""What was measured and what is known about the signal."""

import math
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxphase._backend.machine import require_memory
from jaxphase._backend.sharded import placed_like
from jaxphase._detector.detector import Detector, as_detector
from jaxphase._problem import checks, geometry, readings, slips, values
from jaxphase._problem.build import build_model
from jaxphase._problem.data import ProblemData, has_support, signal_dtype, support_of
from jaxphase._problem.model import Model
from jaxphase._problem.support import as_sparsity, parse_support
from jaxphase._util.advice import Advice
from jaxphase._util.arrays import Shape, as_count, as_mask, is_concrete, namespace
from jaxphase._util.pytree import Node
from jaxphase.operators import Fourier, Masks, Operator, Propagation
from jaxphase.priors._base import needs_whole_grid


class Problem(ProblemData):
    """One phase retrieval problem, or a batch of them. Build it with `problem`.

    Every leaf carries the batch axes, so `problems[:8]`, `jax.vmap` and `jax.tree.map` split a
    batch. `amplitude` is in the user's layout and units, with zeros where `missing`.
    """

    @property
    def support(self) -> Array:
        """Where the signal may be nonzero, as a boolean array shaped like the answer."""
        return support_of(jnp, self)

    def model(self, solver: Node | None = None) -> Model:
        """The `Model` of one problem. Pass the solver if its prior must see the whole grid."""
        if self.batch:
            raise ValueError(
                f"a model is of one problem, not a batch of {self.batch}; use problems[i].model(), "
                "or jax.vmap a function that calls it."
            )
        return build_model(self, needs_whole_grid(solver))

    def __repr__(self) -> str:
        if not hasattr(self.amplitude, "shape"):
            return super().__repr__()
        kind = "non-negative" if self.nonnegative else "real" if self.real else "complex"
        parts = [f"{kind} signal on a grid of {_by(self.signal_shape)}"]
        if self.operator is not None:
            parts.append(f"{type(self.operator).__name__} data of {_by(self.grid)}")
        if self.batch:
            parts.append(f"batch of {_by(self.batch)}")
        if has_support(self):
            parts.append(f"support {'' if self.mask is None else 'mask within '}{_by(self.box)}")
        if self.sparsity:
            parts.append(f"sparsity {'' if self.bound is None else 'up to '}{self.sparsity}")
        if self.missing is not None and is_concrete(self.missing):
            parts.append(f"{np.sum(np.asarray(self.missing)):,} missing")
        parts += ["centred"] * self.centered + ["noise given"] * (self.noise is not None)
        return f"Problem({', '.join(parts + ['Poisson noise'] * self.poisson)})"


def _by(shape: Shape) -> str:
    return " x ".join(map(str, shape))


def require_problem(value: object) -> None:
    """Raise unless `value` is a `Problem`."""
    if not isinstance(value, Problem):
        raise TypeError(
            f"problem must come from jaxphase.problem(amplitude=...), not be a "
            f"{type(value).__name__}."
        )


def problem(
    *,
    amplitude: Any = None,
    intensity: Any = None,
    support: Any = None,
    sparsity: ArrayLike | None = None,
    missing: Any = None,
    real: bool | None = None,
    nonnegative: bool = False,
    centered: bool | None = None,
    ndim: int | None = None,
    noise: ArrayLike | Literal["poisson"] | None = None,
    operator: Operator | None = None,
    detector: Detector | None = None,
) -> Problem:
    """Describe the measurements `abs(fftn(x))`, or `abs(operator(x))`, and what is known about `x`.

    Args:
        amplitude: `abs(fftn(x))` on the full grid, with NumPy's unnormalised DFT.
        intensity: its square. Give exactly one of the two. Slightly negative values become 0.
        support: a boolean array shaped like the signal, or the size of a box at its start
            (around `n // 2` if `centered`).
        sparsity: the most nonzeros that the answer may have: one number, or one for each problem
            of a batch. It cannot be traced, since the largest sets shapes.
        missing: boolean, True where nothing was measured. A masked array's mask adds to it, as
            do the detector's faults. An image's mask holds for every frame of a volume.
        real: whether `x` is real. By default it is, and data that contradict this are refused.
        nonnegative: whether `x` is real and at least 0.
        centered: whether the zero frequency is at `n // 2`. Then `support`, `missing`, starts
            and answers are centred too. By default it is first, and data that look centred are
            refused.
        ndim: how many trailing axes are transformed (default: all). The rest are a batch.
        noise: the standard deviation of the noise on the intensities: one number, one a problem
            (the batch's shape) or one an entry. Or "poisson", if the intensities are counts.
        operator: one from `jaxphase.operators`. Axes before its own are a batch.
        detector: what you know of it. The rest is found from values that are not traced: the dark
            level is taken off, and saturated and bad pixels and a beamstop are left out.

    Shapes are always checked. Bad values raise an error if they are concrete, and come back
    as `Status.BAD_INPUT` if they are traced. So does a problem of a batch in which nothing is
    measured.

    >>> import jaxphase as jp, numpy as np
    >>> jp.problem(amplitude=abs(np.fft.fft([3, 0, -4, 1], 8)), support=4, sparsity=3)
    Problem(real signal on a grid of 8, support 4, sparsity 3)
    """
    if (amplitude is None) == (intensity is None):
        raise ValueError(
            "give exactly one of amplitude (abs(fftn(x))) and intensity (its square), not "
            + ("neither." if amplitude is None else "both.")
        )
    is_stated = slips.Stated(real=real is not None, centered=centered is not None)
    real, centered, detector = real is None or bool(real), bool(centered), as_detector(detector)
    if nonnegative and not real:
        raise ValueError(f"{Advice.SIGN_NEEDS_REAL}; drop one of them.")
    name, data = ("amplitude", amplitude) if intensity is None else ("intensity", intensity)
    given = values.as_values(name, data)
    dtype = values.working_dtype(given)
    answer_dtype = dtype if real else np.result_type(dtype, np.complex64)
    if isinstance(operator, Fourier) and operator.transfer is None:
        operator = None
    if operator is None:
        grid = signal = given.shape[-_checked_ndim(name, ndim, given.shape) :]
    else:
        ndim = None if ndim is None else as_count("ndim", ndim)
        grid, signal = geometry.shapes_of(operator, given.shape, ndim, support, answer_dtype)
        if centered and not isinstance(operator, Fourier | Masks):
            raise ValueError(
                f"{Advice.THE_CENTRING} means nothing for {type(operator).__name__}; drop it."
            )
    batch = given.shape[: -len(grid)]

    if missing is not None:
        missing = as_mask("missing", missing, batch, grid)
    if np.ma.is_masked(data):
        missing = np.ma.getmaskarray(data) | (False if missing is None else missing)
    region = parse_support(support, batch, signal, centered)
    pattern = None
    if isinstance(operator, Fourier | Masks | Propagation | None):
        is_plain = not isinstance(operator, Propagation | Masks)
        is_smooth = all(2.5 * b <= n for b, n in zip(region.box, signal, strict=True))
        # An object with no support is taken to be isolated, as the search takes it.
        is_smooth |= not is_plain or (support is None and sparsity is None)
        has_dark = name == "intensity" and noise is None
        if len(signal) > 1:
            pattern = readings.Exposure(has_dark, centered if is_plain else None, is_smooth)
    given, missing = readings.mended(detector, given, missing, grid, pattern)
    if noise is None and detector.gain is not None and name == "intensity":
        noise = readings.deviations(detector, given)
    magnitudes, valid = values.as_amplitude(name, given, missing, len(grid))
    if is_concrete((magnitudes, operator)):
        unmeasured = None if missing is None else np.asarray(missing)
        if operator is None:
            slips.check_pattern(
                magnitudes, unmeasured, len(grid), real, centered, nonnegative, is_stated
            )
        elif isinstance(operator, Fourier | Masks):
            slips.check_frames(magnitudes, unmeasured, operator, centered, is_stated)
    if not is_concrete(region.mask):
        valid = valid & region.mask.reshape(*batch, -1).any(-1)
    deviations, poisson = None, isinstance(noise, str) and noise.lower() == "poisson"
    if poisson and is_concrete(magnitudes):
        checks.warn_of_fractional_counts(magnitudes, len(grid))
    if noise is not None and not poisson:
        deviations, usable = values.as_deviations(noise, batch, grid, missing, dtype)
        valid = valid & usable
    shapes = None if operator is None or isinstance(operator, Fourier) else (grid, signal)
    if operator is not None:
        geometry.check_operator(operator, signal, region, sparsity is not None, answer_dtype)
        for leaf in jax.tree.leaves(operator):
            valid = valid & namespace(leaf).isfinite(leaf).all()
        copies = math.prod(batch) * sum(map(np.size, jax.tree.leaves(operator)))
        require_memory(
            16.0 * copies, "a copy of the operator for each problem", "use smaller batches"
        )
        operator = geometry.batched(operator, batch, dtype)

    origin = np.broadcast_to(np.array(region.origin, np.int32), (*batch, len(signal)))
    leaves = (magnitudes, missing, deviations, region.mask, origin, valid)
    leaves = placed_like(leaves, data, len(batch))
    most, bound = as_sparsity(sparsity, region, batch, len(signal))
    fields: Any = (*leaves, region.box, most, bool(real), bool(nonnegative), bool(centered))
    later: Any = jax.device_put({"operator": operator, "bound": bound})
    return Problem(*fields, **later | {"shapes": shapes, "poisson": poisson})


def _checked_ndim(name: str, ndim: int | None, shape: Shape) -> int:
    ndim = len(shape) if ndim is None else as_count("ndim", ndim)
    if ndim > min(len(shape), 3):
        raise ValueError(
            f"ndim is {ndim} and {name} has shape {shape}; set ndim to the number of trailing "
            "axes to transform, at most 3."
        )
    return ndim


def as_starts(problem: Problem, x0: ArrayLike) -> tuple[Any, bool]:
    """`x0` in the problem's dtype with a starts axis, and whether the user gave that axis."""
    xp = namespace(x0)
    starts = xp.asarray(x0)
    batch, grid = problem.batch, problem.signal_shape
    if starts.dtype.kind not in "iufc":
        raise TypeError(f"x0 must be a numeric array shaped like the signal, not {starts.dtype}.")
    if problem.real and starts.dtype.kind == "c":
        raise TypeError("x0 is complex but the problem is real; pass x0.real, or real=False.")
    lead = starts.shape[: max(starts.ndim - len(grid), 0)]
    several = len(lead) == len(batch) + 1
    given_batch = lead[:-1] if several else lead or (1,) * len(batch)
    fits = len(given_batch) == len(batch) and all(
        size in (1, full) for size, full in zip(given_batch, batch, strict=True)
    )
    if starts.shape[len(lead) :] != grid or not fits or starts.size == 0:
        several_shape = ", ".join(map(str, (*batch, "starts", *grid)))
        raise ValueError(
            f"x0 has shape {starts.shape}; pass {batch + grid} like the answer, or "
            f"({several_shape}) for several starts."
        )
    if xp is np and not np.isfinite(starts).all():
        raise ValueError("x0 contains NaN or inf; pass a finite start.")
    starts = starts.astype(signal_dtype(problem)).reshape(*given_batch, -1, *grid)
    return xp.broadcast_to(starts, batch + starts.shape[len(batch) :]), several

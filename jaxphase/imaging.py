"""Tools around the reconstruction of an image: before it, and to judge it without the truth."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxphase import metrics
from jaxphase._backend.dft.base import fftn
from jaxphase._problem.build import data_scale, uncentered
from jaxphase._problem.data import is_fourier
from jaxphase._problem.patterns import bin_pixels, correct, crop, find_center, recenter
from jaxphase._problem.problem import Problem, require_problem
from jaxphase._solve import solve
from jaxphase._util.arrays import as_count, as_key, mirror, nonzero, times
from jaxphase._util.messages import warn
from jaxphase._util.numerics import blur
from jaxphase.solvers import Solver

__all__ = [
    "PRTF",
    "autocorrelation_support",
    "average",
    "bin_pixels",
    "correct",
    "crop",
    "find_center",
    "hold_out",
    "prtf",
    "recenter",
    "reconstructions",
    "remove_ramp",
]

# The mean length of a sum of random unit phasors, over the square root of their number.
_RANDOM_WALK = math.sqrt(math.pi) / 2


def _require_single(problem: Problem, fourier: bool = True) -> None:
    require_problem(problem)
    if fourier and not is_fourier(problem):
        raise ValueError(
            f"this is for the Fourier operator, not {type(problem.operator).__name__}."
        )
    if problem.batch:
        raise ValueError(f"this takes one problem, not a batch of {problem.batch}; pick one.")


def remove_ramp(x: ArrayLike) -> Array:
    """A complex image without the linear phase that an off-centre pattern gives it.

    Its mean phase becomes zero too.
    """
    x = jnp.asarray(x)
    if not jnp.iscomplexobj(x):
        return x
    unit = times(x, 1 / nonzero(jnp.abs(x).max()))
    for axis, n in enumerate(x.shape):
        others = tuple(other for other in range(x.ndim) if other != axis)
        slope = jnp.angle(jnp.sum(jnp.roll(unit, -1, axis) * unit.conj()))
        # Positions are counted from the emptiest plane, so that an object may wrap around.
        first = jnp.argmin(jnp.sum(jnp.abs(unit), others))
        angles = -slope * ((jnp.arange(n, dtype=first.dtype) - first) % n).astype(slope.dtype)
        turn = jnp.expand_dims(jax.lax.complex(jnp.cos(angles), jnp.sin(angles)), others)
        x, unit = x * turn, unit * turn
    mean = jnp.sum(times(unit, jnp.abs(unit)))
    return x * times(mean.conj(), 1 / nonzero(jnp.abs(mean)))


def autocorrelation_support(problem: Problem, threshold: float = 0.01) -> Array:
    """A loose support: where the autocorrelation exceeds `threshold` times its peak.

    It is twice the object's size, and contains some shift of the object.
    """
    _require_single(problem)
    if not 0 < threshold < 1:
        raise ValueError(f"threshold is {threshold}; pass a fraction between 0 and 1.")
    amplitude, measured = uncentered(problem)
    intensity = (amplitude / data_scale(problem)) ** 2
    # A sharp edge in the data rings across the whole autocorrelation.
    intensity *= jnp.clip(1 - 2 * blur((~measured).astype(amplitude.dtype), 2.0), 0, 1) ** 2
    size = blur(jnp.abs(fftn(intensity)), 1.0)
    mask = size > threshold * size.max()
    return jnp.fft.fftshift(mask) if problem.centered else mask


def hold_out(
    problem: Problem, fraction: float = 0.05, *, key: ArrayLike | None = None, block: int = 3
) -> tuple[Problem, Problem]:
    """Split the measurements into a problem to solve and one to check the answer on.

    `diagnostics.residual(check, x)` stays high for an `x` that merely overfits. Neighbouring and
    opposite frequencies predict each other, so both go together, in blocks of `block` pixels.
    """
    _require_single(problem)
    if not 0 < fraction < 0.5:
        raise ValueError(f"fraction is {fraction}; hold out between 0 and 0.5 of the data.")
    block = as_count("block", block)
    cells = tuple(-(-n // block) for n in problem.grid)
    order = jax.random.permutation(as_key(key), math.prod(cells)).reshape(cells)
    held = order < max(1, round(fraction / 2 * order.size))
    held = held[jnp.ix_(*(jnp.arange(n) // block for n in problem.grid))]
    held |= mirror(held, problem.ndim)
    held = jnp.fft.fftshift(held) if problem.centered else held
    missing = False if problem.missing is None else problem.missing

    def without(dropped: Array) -> Problem:
        return problem.replace(amplitude=jnp.where(dropped, 0, problem.amplitude), missing=dropped)

    return without(held | missing), without(~held | missing)


def reconstructions(
    problem: Problem,
    solver: Solver | None = None,
    *,
    count: int = 8,
    key: ArrayLike | None = None,
    **options: Any,
) -> Array:
    """`count` independent answers, lowest residual first. `options` go to `solve`."""
    _require_single(problem, fourier=False)
    keys = jax.random.split(as_key(key), as_count("count", count))
    results = [solve(problem, solver, key=run_key, **options) for run_key in keys]
    order = jnp.argsort(jnp.stack([result.residual for result in results]))
    return jnp.stack([result.x for result in results])[order]


def average(signals: ArrayLike) -> Array:
    """The mean along axis 0, after aligning each to the first: sub-pixel shift, twin and phase."""
    signals = jnp.asarray(signals)
    if signals.ndim < 2:
        raise ValueError("signals must be a stack, with one reconstruction along each of axis 0.")
    return jnp.mean(metrics.align(signals, signals[0], subpixel=True), 0)


class PRTF(NamedTuple):
    """A phase retrieval transfer function.

    Attributes:
        frequency: the middle of each shell, in cycles per sample.
        value: the averaged reconstruction's amplitude over the measured one, in that shell,
            less the floor of chance.
        threshold: the level that defines the resolution.
        resolution: the half-period, in samples, at which `value` first falls below `threshold`;
            1 if it never does, and inf if it is below from the start.
    """

    frequency: np.ndarray
    value: np.ndarray
    threshold: float
    resolution: float


def prtf(
    problem: Problem,
    mean: ArrayLike,
    *,
    shells: int | None = None,
    threshold: float = 1 / math.e,
    count: int | None = None,
) -> PRTF:
    """How reproducible the phases are, from independent reconstructions.

    `mean` is their stack, or else their `average`, of `count` of them. Random phases keep about
    `0.89 / sqrt(count)` of their amplitude, and that floor is taken out, so that 0 is chance. Given
    an average and no `count`, the lowest part of the curve stands in for the floor, with a warning.
    """
    _require_single(problem)
    if np.shape(mean)[1:] == problem.grid:
        mean, count = average(mean), np.shape(mean)[0]
    if np.shape(mean) != problem.grid:
        raise ValueError(f"mean has shape {np.shape(mean)}; pass the average, {problem.grid}.")
    count = None if count is None else as_count("count", count, least=2)
    shells = max(2, min(problem.grid) // 8) if shells is None else as_count("shells", shells)
    amplitude, measured = (np.asarray(a) for a in uncentered(problem))
    radius = np.sqrt(sum(f**2 for f in np.ix_(*map(np.fft.fftfreq, problem.grid))))
    used = measured & (amplitude > 0) & (radius < 0.5)
    shell = (radius[used] * 2 * shells).astype(int)
    sizes = abs(np.fft.fftn(np.asarray(mean)))[used], amplitude[used]
    found, wanted = (np.bincount(shell, values, shells) for values in sizes)
    frequency = (np.flatnonzero(wanted) + 0.5) / (2 * shells)
    value = found[wanted > 0] / wanted[wanted > 0]
    floor = _floor(value, threshold) if count is None else _RANDOM_WALK / math.sqrt(count)
    value = np.sqrt(np.maximum(value**2 - floor**2, 0) / (1 - floor**2))
    resolution = 1.0
    if (below := np.flatnonzero(value < threshold)).size:
        crossing = [below[0], below[0] - 1]
        cutoff = np.interp(threshold, value[crossing], frequency[crossing])
        resolution = float(0.5 / cutoff) if below[0] else math.inf
    return PRTF(frequency, value, threshold, resolution)


def _floor(value: np.ndarray, threshold: float) -> float:
    """The floor of an unknown number of runs: that of the fewest that the curve allows."""
    lowest = float(np.quantile(value, 0.2))
    if lowest > 1.1 * _RANDOM_WALK / math.sqrt(2):
        return 0.0
    if lowest > 0.7 * threshold:
        warn(
            f"the PRTF's lowest part, {lowest:.2f}, may be the floor 0.89 / sqrt(count) of a few "
            "runs, and is taken for it; pass their stack or their count to be sure."
        )
    return min(lowest, _RANDOM_WALK / math.sqrt(2))

"""What the data say before any solving: how noisy they are, and which entries are bad.

A real signal's spectrum is symmetric, so the difference between `I[j]` and `I[-j]` is noise, once
it is seen to behave like noise. It is written for both NumPy and `jax.numpy`, on a flat batch.
"""

import math
from types import ModuleType
from typing import Any

import numpy as np

from jaxphase._detector.levels import step_of_counts
from jaxphase._detector.pixels import unmasked_gaps
from jaxphase._problem.data import NoiseEstimate, is_fourier, without_entries
from jaxphase._problem.problem import Problem
from jaxphase._util.arrays import AnyArray, mirror, repeated
from jaxphase._verdict.rivals import magnitudes
from jaxphase.operators import Fourier
from jaxphase.operators._base import lenient

# Asymmetry under this share of the rms amplitude is the rounding of the dtype.
_SYMMETRIC = 1e-5
_FEWEST_PAIRS = 12
# The squared asymmetry, in variances, from which a pair is suspect, and the most pairs that may be.
_OUTLYING, _MOST_OUTLIERS = 60.0, 0.2
# A lone bin is suspect at this many times the mean intensity, and its brighter neighbour.
_HOT, _ISOLATED = 7.5, 2.5
_FITTING_STEPS, _ROOTED = 12, 1.0
_TINY = 1e-30
_DIGITS = np.arange(2, 6)
_INSPECTED, _FEWEST_DISTINCT = 61, 8


def screened(xp: ModuleType, drop: bool, problem: Problem) -> tuple[Problem, Any]:
    """The problem with an estimate of its noise and, if `drop`, without its suspect entries.

    On the host, a problem of which there is nothing to say is returned as it is.
    """
    with lenient(), np.errstate(all="ignore"):
        suspect, estimate = _inspect(xp, problem)
    if estimate is not None:
        problem = problem.replace(estimate=estimate)
    if not drop or suspect is None or (xp is np and not suspect.any()):
        return problem, None
    kept = without_entries(problem, suspect)
    if estimate is not None and not problem.poisson:
        # The estimate is in units of the peak, which may have been a hot bin.
        axes = tuple(range(1, suspect.ndim))
        before, after = (version.amplitude.max(axes, keepdims=True) for version in (problem, kept))
        growth = xp.minimum(before / xp.where(after > 0, after, 1), 1e6) ** 2
        estimate = estimate.replace(
            floor=estimate.floor * growth**2, gain=estimate.gain * growth.ravel()
        )
    return kept.replace(estimate=estimate), suspect


def _inspect(xp: ModuleType, problem: Problem) -> tuple[Any, NoiseEstimate | None]:
    (size,), grid, dtype = problem.batch, problem.grid, problem.amplitude.dtype
    axes = tuple(range(1, len(grid) + 1))
    peak = xp.maximum(problem.amplitude.max(axes, keepdims=True), np.finfo(dtype).tiny)
    intensity = (problem.amplitude / peak) ** 2
    measured = xp.ones(intensity.shape, bool) if problem.missing is None else ~problem.missing
    floor = rounding_variance(xp, problem.amplitude, peak)
    gain, uncertainty = xp.zeros(size, dtype), xp.full(size, np.inf, dtype)
    suspect = None
    if is_fourier(problem):
        suspect = unmasked_gaps(xp, intensity, measured, problem.centered)
        if problem.sparsity and problem.operator is None:
            suspect |= _hot(xp, problem, intensity, measured)
    if is_fourier(problem) and problem.real:
        assert suspect is not None
        partner, paired = _pairs(xp, problem, intensity, measured & ~suspect)
        gaps = xp.where(paired, (xp.sqrt(intensity) - xp.sqrt(partner)) ** 2, 0)
        asymmetric = gaps.sum(axes) > _SYMMETRIC**2 * intensity.sum(axes)
        if xp is not np or asymmetric.any():
            outlying, found = _from_asymmetry(xp, problem, intensity, partner, paired, peak)
            suspect |= outlying & asymmetric.reshape(peak.shape)
            usable = asymmetric & (found.uncertainty < np.inf)
            floor = xp.where(usable.reshape(peak.shape), found.floor, floor)
            gain = xp.where(usable, found.gain, gain)
            uncertainty = xp.where(usable, found.uncertainty, uncertainty)
    if problem.poisson:
        gain = _size_of_a_count(xp, problem, measured)
        is_plain = xp is np and (gain == 1).all()
        return suspect, None if is_plain else NoiseEstimate(gain * 0, gain, gain * 0)
    if problem.noise is not None or (xp is np and not np.any(floor)):
        return suspect, None
    floor = xp.broadcast_to(floor, intensity.shape)
    return suspect, NoiseEstimate(
        floor.astype(dtype), gain.astype(dtype), uncertainty.astype(dtype)
    )


def _size_of_a_count(xp: ModuleType, problem: Problem, measured: AnyArray) -> Any:
    """1 for photons. Counts that were divided by an exposure are less noisy than they claim."""
    counts, axes = problem.amplitude**2, tuple(range(1, measured.ndim))
    size = step_of_counts(xp, counts.reshape(len(counts), -1))
    size = xp.where((size > 0) & (size < 0.9), size, 1)
    if is_fourier(problem) and problem.real:
        partner, paired = _pairs(xp, problem, counts, measured)
        scatter = xp.where(paired, (counts - partner) ** 2 / (counts + partner + _TINY), 0)
        scatter, pairs = scatter.sum(axes), paired.sum(axes)
        shows = (pairs > 4 * _FEWEST_PAIRS) & (scatter > 1e-6 * pairs) & (scatter < 0.4 * pairs)
        size = xp.where(shows & (size == 1), scatter / xp.maximum(pairs, 1), size)
    return size.astype(counts.dtype)


def _mirrored(xp: ModuleType, problem: Problem, values: AnyArray) -> Any:
    shift = [-(n % 2) * problem.centered for n in problem.grid]
    return xp.roll(mirror(values, problem.ndim), shift, tuple(range(-problem.ndim, 0)))


def _pairs(
    xp: ModuleType, problem: Problem, intensity: AnyArray, measured: AnyArray
) -> tuple[Any, Any]:
    """The intensity at each entry's opposite frequency, and where that is a second reading."""
    partner, index = _mirrored(xp, problem, intensity), np.arange(intensity[0].size)
    index = index.reshape(problem.grid)
    paired = measured & _mirrored(xp, problem, measured) & (index != _mirrored(np, problem, index))
    if isinstance(problem.operator, Fourier):
        passed = xp.abs(problem.operator.transfer)
        paired &= xp.abs(passed - _mirrored(xp, problem, passed)) <= 1e-5 * passed
    # Two empty bins agree whatever the noise.
    return partner, paired & (intensity + partner > 0)


def _hot(xp: ModuleType, problem: Problem, intensity: AnyArray, measured: AnyArray) -> Any:
    """Bins that stand out from their neighbours more than an oversampled spectrum allows."""
    axes = tuple(range(1, intensity.ndim))
    if any(2 * b > n + 1 for b, n in zip(problem.box, problem.grid, strict=True)):
        return xp.zeros(intensity.shape, bool)
    count = xp.maximum(measured.sum(axes, keepdims=True), 1)
    mean = intensity.sum(axes, keepdims=True) / count
    mean = xp.minimum(intensity, 4 * mean).sum(axes, keepdims=True) / count
    mean = xp.minimum(intensity, 4 * mean).sum(axes, keepdims=True) / count
    hot = intensity > (_HOT + max(0.0, math.log(intensity[0].size / 128))) * mean
    around = xp.where(measured, intensity, np.inf)
    for axis in axes:
        nearest = xp.minimum(xp.roll(around, 1, axis), xp.roll(around, -1, axis))
        hot &= intensity > 2 * _ISOLATED * nearest
    return hot & (hot.sum(axes, keepdims=True) < 0.08 * count)


def _from_asymmetry(
    xp: ModuleType, problem: Problem, intensity: AnyArray, partner: Any, paired: Any, peak: Any
) -> tuple[Any, NoiseEstimate]:
    shape, size = intensity.shape, len(intensity)
    reading, other, paired = (a.reshape(size, -1) for a in (intensity, partner, paired))
    squares = (reading - other) ** 2 / 2

    def laws(level: Any) -> Any:
        """Read noise, counts, relative error, and the high frequencies of a deconvolution."""
        terms = [xp.ones_like(level), level, level**2]
        if problem.missing is not None and problem.ndim == 1:
            f = np.fft.fftfreq(shape[1])
            f = xp.where(paired, abs(np.fft.fftshift(f) if problem.centered else f), 0)
            terms.append((f / xp.maximum(f.max(1, keepdims=True), _TINY)).astype(level.dtype) ** 6)
        return xp.stack(terms, 1)

    if problem.noise is not None:
        deviation = problem.noise.reshape(size, -1) / peak.reshape(size, 1) / peak.reshape(size, 1)
        given = xp.broadcast_to(deviation**2, reading.shape).reshape(shape)
        rough = ((given + _mirrored(xp, problem, given)) / 2).reshape(size, -1)
    else:
        # The lower reading of a pair sets its scale, so that a hot one cannot excuse itself.
        # A reading of 0 may have been clipped, and sets none.
        lower = xp.minimum(reading, other)
        terms = laws(xp.where(lower > 0, lower, (reading + other) / 2))
        rough = (_variance_weights(xp, terms, squares, paired, robust=True) * terms).sum(1)
    outlying = paired & (squares > _OUTLYING * rough + (1e-3 * (reading + other)) ** 2 + 1e-12)
    pairs = paired.sum(1)
    few = outlying.sum(1) <= _MOST_OUTLIERS * pairs
    good = paired & ~outlying

    terms = laws((reading + other) / 2)
    weights = _variance_weights(xp, terms, squares, good, robust=False)
    variance = xp.maximum((weights * terms).sum(1), _TINY)
    gain = weights[:, 1, 0]
    floor = xp.maximum(variance - gain[:, None] * terms[:, 1], 0) + 0.05 * gain[:, None] ** 2
    errors = xp.where(good, (reading - other) / xp.sqrt(2 * variance), 0).reshape(shape)
    count = xp.maximum(good.sum(1), 1)
    noiselike = few & (pairs >= _FEWEST_PAIRS) & _is_white(xp, errors, count)
    noiselike &= ~_is_rooted(xp, (reading + other) / 2, squares, good)
    uncertainty = xp.where(noiselike, 6 / count, np.inf)
    return (outlying & few[:, None]).reshape(shape), NoiseEstimate(
        floor.reshape(shape), gain, uncertainty
    )


def _variance_weights(
    xp: ModuleType, terms: Any, squares: AnyArray, used: AnyArray, robust: bool
) -> Any:
    """The non-negative mix of `terms` that best explains `squares`, by maximum likelihood."""
    count = xp.maximum(used.sum(1), 1)[:, None, None]
    used, squares = used[:, None], squares[:, None]
    # Geometric means give a start that no outlier, and no range of intensities, can mislead.
    ratios = xp.log((squares + 1e-20) / (terms + 1e-20))
    counted = used & (terms > 0) & (squares > 0)
    ratios = xp.where(counted, ratios, 0).sum(2, keepdims=True)
    first = xp.exp(ratios / xp.maximum(counted.sum(2, keepdims=True), 1)).astype(terms.dtype)
    first = xp.where(counted.sum(2, keepdims=True) * 4 > count, first, _TINY)

    # Clipping makes faint readings scatter in proportion, so the bright ones bound that law.
    whole = xp.where(used, squares, 0).sum(2, keepdims=True)
    most = 4 * whole / (xp.where(used, terms, 0).sum(2, keepdims=True) + _TINY)
    most = xp.where(np.arange(terms.shape[1])[:, None] == 2, most + _TINY, np.inf)

    def improved(weights: AnyArray) -> Any:
        parts = weights * terms
        variance = xp.maximum(parts.sum(1, keepdims=True), _TINY)
        ratio = xp.minimum(squares / variance, 1e12)
        ratio = 4 * ratio / (3 + ratio) if robust else ratio
        shares = xp.where(used, parts / variance, 0)
        change = (shares * ratio).sum(2, keepdims=True) / (shares.sum(2, keepdims=True) + _TINY)
        return xp.minimum(weights * xp.clip(change, 0.1, 100) ** 1.4, most)

    return repeated(xp, improved, first, _FITTING_STEPS)


def _is_white(xp: ModuleType, errors: Any, count: Any) -> Any:
    """A wrong centre or a complex object gives asymmetries that their neighbours share."""
    axes = tuple(range(1, errors.ndim))
    total = xp.maximum((errors**2).sum(axes), _TINY)
    white = (errors**4).sum(axes) * count < 12 * total**2
    for axis in axes:
        shared = (errors * xp.roll(errors, 1, axis)).sum(axes) / total
        white &= shared < 0.2 + 5 / xp.sqrt(count)
    return white


def _is_rooted(xp: ModuleType, level: Any, squares: AnyArray, used: AnyArray) -> Any:
    """Whether it is the squared intensities that are evenly noisy, as amplitudes' would be.

    No detector's faint readings scatter more than its bright ones.
    """
    count, level = xp.maximum(used.sum(1), 1), xp.where(used, xp.maximum(level, 1e-9), 1)
    plain, squared = ((used * gaps).sum(1) + _TINY for gaps in (squares, squares * level**2))
    # The log-likelihood ratio of the two laws. Each pair stands twice.
    return (count / 2 * xp.log(plain / squared) + xp.log(level).sum(1)) / 2 > _ROOTED


def outliers_of(xp: ModuleType, problem: Problem, suspect: AnyArray, x: AnyArray) -> Any:
    """The suspect entries that the answer contradicts, more than it does their opposites."""
    axes = tuple(range(1, x.ndim))
    with lenient():
        fitted = magnitudes(xp, problem, x)
        errors = xp.abs(fitted - problem.amplitude)
        trusted = ~suspect if problem.missing is None else ~suspect & ~problem.missing
        typical = xp.where(trusted, errors, 0).sum(axes, keepdims=True)
        typical = typical / xp.maximum(trusted.sum(axes, keepdims=True), 1)
        bad = suspect & (errors > 8 * typical + 1e-3 * fitted)
        return bad & (3 * errors > _mirrored(xp, problem, errors)) if problem.real else bad


def rounding_variance(xp: ModuleType, amplitude: AnyArray, peak: Any) -> Any:
    """The variance that rounding gave each intensity, in units of the peak's; 0 if none shows.

    Either the amplitudes or the intensities may have been rounded, to significant digits or to
    decimal places.
    """
    size, variance = len(amplitude), xp.zeros_like(peak)
    flat = amplitude.reshape(size, -1)
    sample = flat[:, :: max(1, flat.shape[1] // _INSPECTED)]
    distinct = (xp.diff(xp.sort(sample, 1), axis=1) > 1e-5 * peak.reshape(size, 1)).sum(1)
    for degree in (1, 2):
        for is_relative in (True, False):
            leading = _decade(xp, (sample if is_relative else peak.reshape(size, 1)) ** degree)
            steps = (sample**degree / leading)[:, None] * 10.0 ** (_DIGITS[:, None] - 1)
            whole = (xp.abs(steps - xp.rint(steps)) < 0.002 + 4e-7 * steps).all(2)
            whole &= (distinct >= _FEWEST_DISTINCT)[:, None]
            if xp is np and not whole.any():
                continue
            step = xp.where(whole, 10.0 ** (1 - _DIGITS), 0).max(1).reshape(peak.shape)
            # No fit follows the small entries to their last digit, so they count as typical ones.
            level = xp.maximum(amplitude, flat.mean(1).reshape(peak.shape)) if is_relative else peak
            step = 1.3 * step * _decade(xp, level**degree) / peak**degree
            added = step**2 / 12 * (1 if degree == 2 else 4 * (amplitude / peak) ** 2 + step**2 / 4)
            variance = xp.maximum(variance, xp.where(added < np.inf, added, 0))
    return variance


def _decade(xp: ModuleType, values: AnyArray) -> Any:
    """The power of ten at or below each value, or a tiny one for zero."""
    # A table, because a computed power would be a few roundings off.
    exponents = xp.clip(xp.floor(xp.log10(xp.maximum(values, 1e-36)) + 1e-6), -36, 36)
    table = xp.asarray(10.0 ** np.arange(-36, 37), values.dtype)
    return table[exponents.astype(np.int32) + 36]

"""How far apart two answers are, modulo what the operator cannot see. For NumPy or JAX."""

import math
from types import ModuleType
from typing import Any

import numpy as np
from jax import lax

from jaxphase._problem.data import has_support, is_fourier
from jaxphase._problem.problem import Problem
from jaxphase._util.alignment import best_shift
from jaxphase._util.arrays import AnyArray
from jaxphase.operators import Fourier
from jaxphase.operators._base import lenient

# A picture that varies by less than this share of its rms is a plain one.
_LEAST_CONTRAST = 0.05


def distance(xp: ModuleType, x: AnyArray, reference: AnyArray, problem: Problem) -> Any:
    """For each pair along the first axis, the least distance once both have norm 1.

    Any two pictures in one frame are alike in their mean, so theirs is over the norm of the rest.
    """
    apart = xp.sqrt(xp.maximum(2 - 2 * overlap(xp, x, reference, problem), 0))
    return apart / contrast_of(xp, reference, problem)


def error(xp: ModuleType, x: AnyArray, reference: AnyArray, problem: Problem) -> Any:
    """For each pair, about `metrics.relative_error`: it allows shifts by whole samples only."""
    return xp.sqrt(xp.maximum(2 - 2 * overlap(xp, x, reference, problem, finely=False), 0))


def likeness(xp: ModuleType, x: AnyArray, reference: AnyArray, problem: Problem) -> Any:
    """`overlap`; or for pictures, which any blank one resembles, one about the mean."""
    plain = overlap(xp, x, reference, problem)
    if not is_picture(problem):
        return plain
    contrast = contrast_of(xp, reference, problem)
    unexplained = (1 - plain**2) / contrast**2
    # It is the correlation about the mean, with a tail that leaves poor answers a slope.
    correlation = xp.sqrt(1 - xp.minimum(unexplained, 0.75))
    return xp.where(unexplained < 0.75, correlation, 0.375 / xp.maximum(unexplained, 0.75))


def is_picture(problem: Problem) -> bool:
    """Whether the signal is dense and held in a frame, so that its mean says nothing of it."""
    if problem.sparsity:
        return False
    if not is_fourier(problem):
        return True
    return problem.ndim > 1 and has_support(problem) and problem.mask is None


def contrast_of(xp: ModuleType, x: AnyArray, problem: Problem) -> Any:
    """For each picture along the first axis, the share of its norm that is not its mean; else 1."""
    if not is_picture(problem):
        return xp.ones(len(x), x.real.dtype)
    flat = xp.abs(unit(xp, x).sum(tuple(range(1, x.ndim)))) ** 2 / math.prod(problem.box)
    return xp.sqrt(xp.maximum(1 - flat, _LEAST_CONTRAST**2))


def unit(xp: ModuleType, x: AnyArray) -> Any:
    """Each signal along the first axis, scaled to norm 1 unless it is zero."""
    axes = tuple(range(1, x.ndim))
    with lenient():
        peak = xp.abs(x if xp is np else lax.stop_gradient(x)).max(axes, keepdims=True)
        x = x * (1 / xp.where(peak > np.finfo(peak.dtype).tiny, peak, 1))
        return x / xp.sqrt(xp.maximum((x * x.conj()).real.sum(axes, keepdims=True), 0.5))


def overlap(
    xp: ModuleType, x: AnyArray, reference: AnyArray, problem: Problem, finely: bool = True
) -> Any:
    """For each pair along the first axis, the largest normalised inner product.

    If `finely`, an image may be shifted by a fraction of a sample.
    """
    axes, dtype = tuple(range(1, x.ndim)), x.real.dtype
    unseen = (problem.operator or Fourier()).ambiguities()

    with lenient():
        x, reference = unit(xp, x), unit(xp, reference)
        poses = [x] + [x.conj()] * unseen.conjugation
        poses += [xp.flip(pose, axes).conj() for pose in poses] * unseen.reversal
        if unseen.shift:
            wanted = xp.fft.fftn(reference, axes=axes)
            crossed = (wanted * xp.fft.fftn(pose, axes=axes).conj() for pose in poses)
            between = finely and len(axes) > 1 and problem.sparsity is None
            overlaps = [abs(best_shift(xp, spectrum, int(between))[1]) for spectrum in crossed]
        else:
            overlaps = [xp.abs((reference * pose.conj()).sum(axes)) for pose in poses]
        return xp.stack(overlaps).max(0).astype(dtype)

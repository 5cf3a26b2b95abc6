"""Build rivals of an answer on purpose, and keep one that the data cannot tell from it.

A search favours some solutions over others, so it may never find these by itself. This runs once a
problem, on a flat batch, in NumPy or `jax.numpy`.
"""

from functools import partial
from types import ModuleType
from typing import Any

import jax
import numpy as np

from jaxphase._backend import kept
from jaxphase._problem.data import is_fourier, support_of
from jaxphase._problem.problem import Problem
from jaxphase._problem.similarity import distance, unit
from jaxphase._util.alignment import moved_inside
from jaxphase._util.arrays import AnyArray, mirror, on_rows, select, take
from jaxphase._verdict.claims import Candidate
from jaxphase._verdict.factors import with_factor_reversed
from jaxphase._verdict.fit import ROUNDING
from jaxphase._verdict.roots import with_root_reflected
from jaxphase._verdict.rules import RULES
from jaxphase.operators import Fourier
from jaxphase.operators._base import lenient


def built_rival(xp: ModuleType, problems: Problem, best: Candidate, needed: AnyArray) -> Any:
    """For each answer that is `needed`, another signal with its magnitudes; or zeros."""
    rival = xp.zeros_like(best.x)
    if xp is np and not needed.any():
        return rival
    with lenient(), np.errstate(all="ignore"):
        x, axes = unit(xp, best.x), tuple(range(1, best.x.ndim))
        # What a refit of the rival could still gain is of the size of the answer's own error.
        noise = xp.where(needed, xp.minimum(best.uncertainty, best.residual), 0)
        allowed = 1.3 * noise + 5 * ROUNDING
        apart = xp.minimum(best.claim.apart, RULES.nearest_rival + 4 * noise)
        apart = xp.where(best.claim.dense, best.claim.apart, apart)
        proposals = []
        if is_fourier(problems):
            # What rounding leaves in the gaps of a sparse answer must not count as entries.
            entries = xp.where(abs(x) > ROUNDING, x, 0)
            reversed_ = partial(with_factor_reversed, xp, problems.sparsity)
            proposals.append(on_rows(xp, needed & best.claim.may_factor, reversed_, entries, noise))
            if problems.ndim == 1:
                reflected = partial(with_root_reflected, xp)
                is_sparse = needed & ~best.claim.dense
                proposals.append(on_rows(xp, is_sparse, reflected, entries, problems, noise))
            # These keep the magnitudes of a product of one signal along each axis.
            proposals += [xp.flip(x, axis) for axis in axes if problems.ndim > 1]
        else:
            proposals += [xp.flip(x, axes).conj(), mirror(x, problems.ndim).conj(), x.conj()]
            proposals += [_with_a_part_negated(xp, x, axis) for axis in axes]
        for proposal in proposals:
            exists = needed & (proposal != 0).any(axes)
            inputs = proposal, x, problems, allowed, apart
            accepted = on_rows(xp, exists, partial(_if_it_rivals, xp), *inputs)
            rival = select((accepted != 0).any(axes), accepted, rival)
        scale = (best.x * x.conj()).real.sum(axes, keepdims=True)
        return (rival * scale).astype(best.x.dtype)


def _if_it_rivals(
    xp: ModuleType, proposal: Any, x: AnyArray, problems: Problem, allowed: Any, apart: Any
) -> Any:
    """The proposal, made feasible, if it is `apart` from `x` and its misfit is `allowed`."""
    proposal = _feasible(xp, problems, proposal)
    wanted = magnitudes(xp, problems, x)
    fits = _norms(magnitudes(xp, problems, proposal) - wanted) < allowed * _norms(wanted)
    if xp is not np or fits.any():
        fits &= distance(xp, proposal, x, problems) > apart
    return select(fits, proposal, xp.zeros_like(proposal))


def _with_a_part_negated(xp: ModuleType, x: AnyArray, axis: int) -> Any:
    """`x` with the other sign beyond its quietest place along this axis."""
    others = tuple(other for other in range(1, x.ndim) if other != axis)
    profile = (xp.abs(x) ** 2).sum(others)
    before, length = xp.cumsum(profile, 1), profile.shape[1]
    reach, index = max(1, length // 64), np.arange(length)
    nearby = before[:, (index + reach).clip(max=length - 1)] - before[:, (index - reach).clip(0)]
    is_inner = (before > RULES.least_free_part) & (before < 1 - RULES.least_free_part)
    cut = xp.where(is_inner, nearby, np.inf).argmin(1)
    return xp.where(xp.expand_dims(index > cut[:, None], others), -x, x)


def _feasible(xp: ModuleType, problems: Problem, x: AnyArray) -> Any:
    """`x` within the support and of the stated sign. Under the DFT it is first moved inside."""
    support = support_of(xp, problems)
    x = xp.where(support, moved_inside(xp, x, support) if is_fourier(problems) else x, 0)
    return xp.maximum(x, 0) if problems.nonnegative else x


def magnitudes(xp: ModuleType, problems: Problem, x: AnyArray) -> Any:
    """The magnitudes of `x` in the data's layout, with zeros where nothing was measured."""
    axes = tuple(range(-problems.ndim, 0))
    if is_fourier(problems):
        sizes = xp.abs(xp.fft.fftn(x, axes=axes))
    else:
        # Batches are padded to a power of two, so that few programs are compiled.
        rows = np.arange(len(x) if xp is not np else 2 ** (len(x) - 1).bit_length()) % len(x)
        sizes = kept.call(_through_operator, *take((problems.operator, x), rows))
        sizes = xp.asarray(sizes)[: len(x)]
    sizes = xp.fft.fftshift(sizes, axes) if problems.centered else sizes
    if isinstance(problems.operator, Fourier):
        sizes = sizes * xp.abs(problems.operator.transfer)
    return sizes if problems.missing is None else xp.where(problems.missing, 0, sizes)


def _through_operator(operators: Any, x: AnyArray) -> Any:
    return jax.vmap(lambda operator, signal: abs(operator(signal)))(operators, x)


def _norms(values: AnyArray) -> Any:
    return (values**2).sum(tuple(range(1, values.ndim))) ** 0.5

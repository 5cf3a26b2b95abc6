"""Rivals of a sparse 1-D signal, from reflecting a root of its polynomial in the unit circle.

Every such reflection keeps the magnitudes, but most fill the signal's gaps. Those that do not are
roots of a signal on a short lattice, or of a pulse that the signal repeats. Either way they are
roots of the cluster around the largest entry, which is short. For NumPy or JAX, on rows of norm 1.
"""

from functools import partial
from types import ModuleType
from typing import Any

import numpy as np

from jaxphase._problem.problem import Problem
from jaxphase._util.arrays import AnyArray, on_rows, repeated
from jaxphase._verdict.fit import ROUNDING
from jaxphase._verdict.rules import RULES

# The most sites of a cluster, and the steps that find its roots.
_SITES, _ROOT_STEPS = 12, 30
# How many more entries a rival may have than the answer, and than the user allowed: for exact data,
# and for noisy data, in which a sparser fit is more often luck.
_EXTRA_ENTRIES, _BEYOND_BOUND = (1, 5), (0, 2)
# A rival is less alike than this correlation, which is a distance of 0.25.
_MOST_ALIKE = 0.969


def with_root_reflected(xp: ModuleType, x: AnyArray, problems: Problem, noise: Any) -> Any:
    """The nearest to sparse of these rivals, cut to the entries that it may have; or zeros."""
    step = _lattice_step(xp, x)
    cluster, is_whole = _cluster(xp, x, step)
    is_used, rows, n = x != 0, xp.arange(len(x))[:, None], x.shape[1]
    near = sum(is_used[rows, (np.arange(n) + k * step[:, None]) % n] for k in (-2, -1, 1, 2))
    entries = is_used.sum(1)
    is_paired = (is_used & (near > 0)).sum(1) >= RULES.least_paired_entries * entries
    is_exact = noise < ROUNDING
    most = entries + xp.where(is_exact, *_EXTRA_ENTRIES)
    if problems.sparsity is not None:
        bound = problems.sparsity if problems.bound is None else problems.bound
        most = xp.minimum(most, bound + xp.where(is_exact, *_BEYOND_BOUND))
    needed = (is_whole | is_paired) & ((cluster != 0).sum(1) > 1) & (entries > 2)
    best = partial(_sparsest_reflection, xp, problems.nonnegative)
    return on_rows(xp, needed, best, x, cluster, step, xp.minimum(most, n - 1).astype(np.int32))


def _offsets(xp: ModuleType, x: Any) -> Any:
    """The shortest way from the largest entry to each sample."""
    n = x.shape[1]
    return (np.arange(n, dtype=np.int32) - abs(x).argmax(1)[:, None] + n // 2) % n - n // 2


def _lattice_step(xp: ModuleType, x: AnyArray) -> Any:
    """The spacing of the lattice that all entries lie on, if some of them are near in it."""
    offsets = xp.where(x != 0, abs(_offsets(xp, x)), 0)
    nearest = xp.where(offsets > 0, offsets, x.shape[1]).min(1)
    steps = xp.maximum(nearest[:, None] // np.arange(1, _SITES), 1)
    largest = -xp.sort(-offsets, 1)[:, : 4 * _SITES]
    divides = (largest[:, None] % steps[..., None] == 0).all(2)
    return xp.where(divides, steps, 1).max(1)


def _cluster(xp: ModuleType, x: Any, step: Any) -> tuple[Any, Any]:
    """The sites around the largest entry from their first on, and whether those are all of `x`.

    A cluster ends at two empty sites. One that is too long is given as zeros.
    """
    rows, n, sites = xp.arange(len(x))[:, None], x.shape[1], np.arange(-_SITES - 1, _SITES + 2)
    moves = sites * step[:, None]
    values = x[rows, (abs(x).argmax(1)[:, None] + moves) % n]
    values = xp.where((-(n // 2) <= moves) & (moves < n - n // 2), values, 0)
    is_used = values != 0

    def ends(chosen: Any) -> tuple[Any, Any]:
        return xp.where(chosen, sites, 0).min(1), xp.where(chosen, sites, 0).max(1)

    first, last = ends(is_used)
    is_whole = (is_used.sum(1) == (x != 0).sum(1)) & (last - first < _SITES)
    is_gap = ~is_used & ~xp.roll(is_used, 1, 1)
    before = xp.where(is_gap & (sites < 0), sites, sites[0]).max(1)[:, None]
    after = xp.where(is_gap & (sites > 0), sites, sites[-1]).min(1)[:, None]
    first, last = ends(is_used & (is_whole[:, None] | ((sites > before) & (sites < after))))
    wanted = first[:, None] + np.arange(_SITES)
    is_inside = (wanted <= last[:, None]) & (last - first < _SITES)[:, None]
    return xp.where(is_inside, values[rows, xp.minimum(wanted, _SITES) - sites[0]], 0), is_whole


def _roots(xp: ModuleType, cluster: Any) -> Any:
    """Those of each row's polynomial, all at once, by Durand and Kerner's iteration."""
    dtype = np.result_type(cluster.dtype, np.complex64)
    monic = (cluster / xp.where(cluster[:, :1] == 0, 1, cluster[:, :1])).astype(dtype)
    others = ~np.eye(_SITES - 1, dtype=bool)

    def step(roots: Any) -> Any:
        value = xp.ones_like(roots)
        for power in range(1, _SITES):
            value = value * roots + monic[:, power, None]
        gaps = xp.where(others, roots[..., None] - roots[:, None], 1).prod(2)
        return roots - xp.nan_to_num(value / gaps, posinf=0, neginf=0)

    first = ((0.4 + 0.9j) ** np.arange(_SITES - 1)).astype(dtype)
    return repeated(xp, step, xp.zeros_like(monic[:, 1:]) + first, _ROOT_STEPS)


def _sparsest_reflection(
    xp: ModuleType, nonnegative: bool, x: AnyArray, cluster: Any, step: Any, most: Any
) -> Any:
    roots, n, rows = _roots(xp, cluster)[..., None], x.shape[1], xp.arange(len(x))
    turns = (np.arange(n) * step[:, None] % n).astype(x.real.dtype)[:, None]
    delay = xp.exp(-2j * np.pi / n * turns)

    def all_pass(roots: Any) -> Any:
        factor = (delay - roots.conj()) * (1 - roots * delay).conj()
        return xp.nan_to_num(factor / abs(factor), nan=1.0)

    filters, spectrum = all_pass(roots), xp.fft.fft(x)[:, None]
    if x.dtype.kind == "f":
        # A real signal's other roots come in pairs.
        filters = filters * xp.where(abs(roots.imag) > 1e-3 * abs(roots), all_pass(roots.conj()), 1)
    spectra = spectrum * filters
    likeness = xp.maximum(*(abs(xp.fft.ifft(spectra * it)) for it in (spectrum, spectrum.conj())))
    rivals = xp.fft.ifft(spectra)
    rivals = rivals.real if x.dtype.kind == "f" else rivals
    if nonnegative:
        rivals = xp.maximum(rivals * xp.sign(rivals.sum(2, keepdims=True)), 0)
    level = -xp.sort(-abs(rivals), 2)[rows, :, most]
    rivals = xp.where(abs(rivals) > level[..., None], rivals, 0)
    kept = xp.where(likeness.max(2) < _MOST_ALIKE, (abs(rivals) ** 2).sum(2), 0)
    return xp.where(kept.max(1)[:, None] > 0, rivals[rows, kept.argmax(1)], 0).astype(x.dtype)

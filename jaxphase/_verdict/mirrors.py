"""Weak entries that lie on the wrong side of a strong one. For NumPy or `jax.numpy`.

With the strongest entry at the origin and real, mirroring another about it leaves the real part of
the spectrum alone. The magnitudes then change only to second order in the weak entries, which
noise can hide from a search. This is the mirror artefact of interferometry.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxphase._problem.data import is_fourier, support_of
from jaxphase._problem.problem import Problem
from jaxphase._problem.similarity import unit
from jaxphase._util.alignment import moved_inside
from jaxphase._util.arrays import AnyArray, on_rows, select, take
from jaxphase._util.status import Status
from jaxphase._verdict.claims import Candidate
from jaxphase._verdict.fit import ROUNDING
from jaxphase._verdict.rules import RULES
from jaxphase.operators import Fourier
from jaxphase.operators._base import lenient

# The most entries that are tried, and that are moved.
_MOST_TRIED, _MOST_MOVED = 32, 3
_VALUES_AT_ONCE = 2**17
# An entry may also be the sum of two, one on each side. Its odds of 1 in 20 cost this deviance.
_SHARES, _PRICE_OF_AN_ENTRY = (1.0, 0.5), 6.0


class _Data(NamedTuple):
    """Intensities with the zero frequency first, for a signal of norm 1, and their precisions."""

    intensity: Any
    precision: Any
    transfer: Any


class _Mirrorings(NamedTuple):
    """For each share of an entry tried: both its places and values, and the deviance added."""

    places: Any
    images: Any
    values: Any
    mirrored: Any
    costs: Any
    # The changes to all the entries tried that then fit best.
    refits: Any


def allowed_for(xp: ModuleType, problems: Problem, best: Candidate, mends: bool) -> Candidate:
    """Solved answers, with entries moved to the likelier side if it `mends`.

    The uncertainty then grows by the chance that any entry is still on the wrong side.
    """
    needed = (best.status == Status.SOLVED.value) & (best.residual > ROUNDING) & ~best.claim.dense
    may_be_sparse = is_fourier(problems) and (problems.sparsity or problems.ndim == 1)
    if not may_be_sparse or (xp is np and not needed.any()):
        return best
    axes, tried = tuple(range(1, best.x.ndim)), _tried(problems)
    with lenient(), np.errstate(all="ignore"):
        needed &= xp.abs(unit(xp, best.x)).max(axes) ** 2 > RULES.least_share_to_mirror
        needed &= (best.x != 0).sum(axes) <= (problems.sparsity or tried)
        x, residual = best.x, best.residual
        if mends:
            x = select(needed, _on_rows(xp, needed, _mended, x, x, problems), x)
            moved = (x != best.x).any(axes)
            found = _on_rows(xp, moved, _residual, residual, x, problems)
            residual = xp.where(moved, found, residual)
        doubt = _on_rows(xp, needed, _doubt, residual, x, problems)
        uncertainty = xp.where(needed, xp.sqrt(best.uncertainty**2 + doubt), best.uncertainty)
        is_open = needed & (
            (uncertainty > RULES.most_uncertainty)
            | (doubt**0.5 > RULES.most_doubt_from_mirrors * best.uncertainty)
        )
        status = xp.where(is_open, np.int32(Status.AMBIGUOUS), best.status)
    return best._replace(x=x, residual=residual, uncertainty=uncertainty, status=status)


def _on_rows(
    xp: ModuleType,
    needed: AnyArray,
    function: Callable[..., Any],
    like: Any,
    x: AnyArray,
    problems: Problem,
) -> Any:
    """`on_rows`, a few at a time, since each row holds a spectrum for each of its entries."""
    size = max(1, _VALUES_AT_ONCE // (_tried(problems) * x[0].size))

    def in_slices(_: object, *rows: Any) -> Any:
        if xp is np:
            slices = (slice(first, first + size) for first in range(0, len(rows[0]), size))
            return np.concatenate([function(np, *take(rows, part)) for part in slices])
        width, count = min(size, len(x)), len(x)
        index = (np.arange(count + -count % width) % count).reshape(-1, width)
        rows = jax.tree.map(xp.asarray, rows)
        parts = jax.lax.map(lambda part: function(xp, *take(rows, part)), index)
        return parts.reshape(-1, *like.shape[1:])[:count]

    return on_rows(xp, needed, in_slices, like, x, problems)


def _tried(problems: Problem) -> int:
    return min(problems.sparsity or _MOST_TRIED, _MOST_TRIED, int(np.prod(problems.box)))


def _flat(xp: ModuleType, problems: Problem, values: AnyArray) -> Any:
    """Values for each reading or each problem, in rows with the zero frequency first."""
    values = values.reshape(values.shape + (1,) * (1 + problems.ndim - values.ndim))
    values = xp.broadcast_to(values, problems.amplitude.shape)
    axes = tuple(range(1, values.ndim))
    values = xp.fft.ifftshift(values, axes) if problems.centered else values
    return values.reshape(len(values), -1)


def _data(xp: ModuleType, x: AnyArray, problems: Problem) -> _Data:
    amplitude, axes = _flat(xp, problems, problems.amplitude), tuple(range(1, x.ndim))
    norm = (x * unit(xp, x).conj()).real.sum(axes)[:, None]
    intensity, peak = (amplitude / norm) ** 2, amplitude.max(1, keepdims=True)
    relative = (amplitude / peak) ** 2
    # Only the ratios of the variances matter, since the misfit sets their level.
    if problems.poisson:
        variance = relative + 1 / peak**2
    elif problems.noise is not None:
        noise = _flat(xp, problems, problems.noise)
        variance = (noise / noise.max(1, keepdims=True)) ** 2
    elif problems.estimate is not None:
        floor, gain = (
            _flat(xp, problems, it) for it in (problems.estimate.floor, problems.estimate.gain)
        )
        variance = floor + gain * relative
    else:
        variance = xp.ones_like(relative)
    precision = 1 / (variance / (variance.mean(1, keepdims=True) + 1e-30) + 1e-2)
    if problems.missing is not None:
        precision = xp.where(_flat(xp, problems, problems.missing), 0, precision)
    if isinstance(problems.operator, Fourier):
        transfer = xp.abs(problems.operator.transfer) ** 2
        return _Data(intensity, precision, _flat(xp, problems, transfer))
    return _Data(intensity, precision, xp.ones_like(relative))


def _power(xp: ModuleType, x: AnyArray) -> Any:
    return xp.abs(xp.fft.fftn(x, axes=tuple(range(1, x.ndim)))).reshape(len(x), -1) ** 2


def _residual(xp: ModuleType, x: AnyArray, problems: Problem) -> Any:
    intensity, precision, transfer = _data(xp, x, problems)
    gaps = (xp.sqrt(transfer * _power(xp, unit(xp, x))) - xp.sqrt(intensity)) ** 2
    return xp.sqrt(xp.where(precision > 0, gaps, 0).sum(1) / intensity.sum(1))


def _mirrorings(xp: ModuleType, x: AnyArray, problems: Problem) -> _Mirrorings:
    (intensity, precision, transfer), grid = _data(xp, x, problems), x.shape[1:]
    flat, rows = unit(xp, x).reshape(len(x), -1), xp.arange(len(x))[:, None]
    places = xp.argsort(-xp.abs(flat), 1)[:, : _tried(problems)]
    shares = np.repeat(np.array(_SHARES, intensity.dtype), places.shape[1])[None]
    places = xp.tile(places, (1, len(_SHARES)))
    values = flat[rows, places] * shares
    turn = values[:, :1] / xp.abs(values[:, :1])
    fits, images = values != 0, xp.zeros_like(places)
    phases, origin = (xp.zeros((1,) * rank, intensity.dtype) for rank in (3, 2))
    frequencies = np.indices(grid).reshape(len(grid), -1)
    along = xp.unravel_index(places, grid), grid, problems.box, frequencies
    for at, n, box, frequency in zip(*along, strict=True):
        offsets = xp.where(values != 0, (at - at[:, :1] + n // 2) % n - n // 2, 0)
        ends = offsets.max(1, keepdims=True), offsets.min(1, keepdims=True)
        extent = xp.maximum(ends[0], -offsets) - xp.minimum(ends[1], -offsets)
        fits &= (extent < box) | (2 * box > n) | (offsets == ends[0]) | (offsets == ends[1])
        images = images * n + (at[:, :1] - offsets) % n
        angle = (2 * np.pi / n * frequency).astype(intensity.dtype)
        phases = phases + offsets[..., None].astype(angle.dtype) * angle
        origin = origin + at[:, :1].astype(angle.dtype) * angle
    spectrum = xp.fft.fftn(unit(xp, x), axes=tuple(range(1, x.ndim))).reshape(len(x), -1)
    spectrum = spectrum * xp.exp(1j * origin) * turn.conj()
    turned = (values * turn.conj())[..., None]
    own = turned.imag * xp.cos(phases) - turned.real * xp.sin(phases)
    change = 4 * own * (own - spectrum.imag[:, None]) * transfer[:, None]
    misfit = intensity - transfer * xp.abs(spectrum) ** 2
    # The two halves of a real signal's data may be one reading, and then count once.
    variance = (precision * misfit**2).sum(1) / (precision > 0).sum(1) * (2 if problems.real else 1)
    kept = slice(_tried(problems))
    waves = 2 * spectrum.conj()[:, None] * xp.exp(-1j * phases[:, kept]) * transfer[:, None]
    slopes = waves * (values[:, kept] != 0)[..., None]
    slopes = slopes.real if problems.real else xp.concatenate([slopes.real, -slopes.imag], 1)
    misfits = misfit[:, None] - xp.concatenate([0 * change[:, :1], change], 1)
    left, refits = _refitted(xp, misfits, slopes, precision)
    costs, refits = left[:, 1:] - left[:, :1], refits[:, 1:]
    refits = refits if problems.real else refits[..., kept] + 1j * refits[..., kept.stop :]
    costs = costs / variance[:, None] + _PRICE_OF_AN_ENTRY * (shares < 1).astype(shares.dtype)
    most = problems.sparsity or flat.shape[1]
    has_room = (flat != 0).sum(1) < (most if problems.bound is None else problems.bound)
    costs = xp.where(fits & (images != places) & ((shares == 1) | has_room[:, None]), costs, np.inf)
    return _Mirrorings(
        places, images, values, turn**2 * values.conj(), costs, refits * turn[:, None]
    )


def _refitted(
    xp: ModuleType, misfits: AnyArray, slopes: AnyArray, precision: AnyArray
) -> tuple[Any, Any]:
    """What one step of descent on the entries' values leaves of each misfit, and that step."""
    weighted = (precision[:, None] * slopes).swapaxes(1, 2)
    with jax.default_matmul_precision("highest"):
        pulls = misfits @ weighted
        steps = pulls / ((slopes * weighted.swapaxes(1, 2)).sum(2)[:, None] + 1e-20)
        curvature = (precision[:, None] * (steps @ slopes) ** 2).sum(2)
    length = (pulls * steps).sum(2) / (curvature + 1e-30)
    left = (precision[:, None] * misfits**2).sum(2) - length**2 * curvature
    return left, steps * length[..., None]


def _mended(xp: ModuleType, x: AnyArray, problems: Problem) -> Any:
    if xp is not np:
        return jax.lax.fori_loop(0, _MOST_MOVED, lambda _, x: _with_one_moved(xp, x, problems), x)
    for _ in range(_MOST_MOVED):
        x = _with_one_moved(np, x, problems)
    return x


def _with_one_moved(xp: ModuleType, x: Any, problems: Problem) -> Any:
    support, index = support_of(xp, problems), xp.arange(x[0].size)[None]
    tried = _mirrorings(xp, x, problems)
    pick = xp.arange(len(x)), tried.costs.argmin(1)
    place, image, value, mirrored, cost = (part[pick][:, None] for part in tried[:5])
    if xp is np and not (cost < 0).any():
        return x
    flat, kept = x.reshape(len(x), -1), tried.places[:, : _tried(problems), None]
    scale = abs(flat).max(1, keepdims=True) / abs(tried.values[:, :1])
    flat = flat + scale * ((kept == index[None]) * tried.refits[pick][..., None]).sum(1)
    share = xp.asarray(_SHARES, cost.dtype)[pick[1] // _tried(problems)][:, None]
    entry = flat[pick[0], place[:, 0]][:, None] * share * (mirrored / value)
    moved = (flat * (1 - share * (index == place)) + (index == image) * entry).reshape(x.shape)
    moved = moved_inside(xp, moved.astype(x.dtype), support)
    is_wrong = ((moved != 0) & ~support) | ((moved.real < 0) & problems.nonnegative)
    is_inside = ~is_wrong.reshape(len(x), -1).any(1)
    return select((cost[:, 0] < 0) & is_inside, moved, x)


def _doubt(xp: ModuleType, x: AnyArray, problems: Problem) -> Any:
    """The squared relative error to expect from entries on the wrong side."""
    tried = _mirrorings(xp, x, problems)
    shape = len(x), len(_SHARES), -1
    odds = xp.exp(-xp.clip(xp.nan_to_num(tried.costs, nan=np.inf) / 2, -80, 80)).reshape(shape)
    chances = (odds / (1 + odds.sum(1, keepdims=True))).reshape(len(x), -1)
    return (2 * chances * xp.abs(tried.values) ** 2).sum(1).astype(problems.amplitude.dtype)

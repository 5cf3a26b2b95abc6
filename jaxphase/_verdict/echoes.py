"""Signs that an answer is a convolution, one of whose factors could be reversed unseen.

A search that meets them looks further for rivals. For NumPy or JAX, on a first axis of signals.
"""

import math
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from jaxphase._problem.problem import Problem
from jaxphase._problem.similarity import unit
from jaxphase._util.arrays import AnyArray, on_rows
from jaxphase._verdict.claims import Candidate
from jaxphase.operators._base import lenient

NONE, FAINT, STRONG = range(3)
# A guess at an echo pairs one of the largest few entries with another; it is checked on the most.
_ANCHORS, _PARTNERS, _CHECKED = 4, 14, 40
# The least uncertainty of an answer of norm 1.
_ROUNDING = 1e-6
# The share of the energy that has one echo by chance: where all entries differ in size, and where
# they all look alike.
_CHANCE_IF_UNLIKE, _CHANCE_IF_ALIKE = 0.12, 0.8
# A copy of an image, at more than this many samples and with this strength, is an echo.
_NEAR_LAGS, _LEAST_COPY = 2.5, 0.28


class Echoes(NamedTuple):
    """For each signal, guesses at an echo: `x[at + lag] = ratio * x[at]`, with flat indices."""

    # The share of the energy that each explains, and 0 if it holds for one entry only.
    promise: Any
    lags: Any
    ratios: Any
    # Which of the `places` of the largest entries it holds for.
    matches: Any
    places: Any


def echoes_of(xp: ModuleType, sparsity: int | None, x: Any, uncertainty: Any) -> Echoes:
    """For sparse signals of norm 1."""
    flat, rows = x.reshape(len(x), -1), xp.arange(len(x))[:, None]
    checked = max(2, min(sparsity or _CHECKED, _CHECKED))
    places = xp.argsort(-abs(flat), 1)[:, :checked].astype(np.int32)
    values, count = flat[rows, places], places.shape[1]
    first, second = np.triu_indices(min(_ANCHORS, count), 1, min(_PARTNERS, count))
    ratios = values[:, second] / xp.where(values[:, first] == 0, 1, values[:, first])
    lags: Any = 0
    moved: Any = 0
    for at, n in zip(xp.unravel_index(places, x.shape[1:]), x.shape[1:], strict=True):
        lag = (at[:, second] - at[:, first]) % n
        lags, moved = lags * n + lag, moved * n + (at[:, None] + lag[..., None]) % n
    found = flat.ravel()[moved + flat.shape[1] * rows[..., None]]
    expected = ratios[..., None] * values[:, None]
    deviation = (uncertainty + _ROUNDING) / xp.sqrt(xp.maximum((flat != 0).sum(1), 1))
    matches = (abs(found - expected) < 4 * deviation[:, None, None]) & (found * expected != 0)
    energy = xp.where(matches, abs(values[:, None]) ** 2, 0).sum(2) * (1 + abs(ratios) ** 2)
    return Echoes(xp.where(matches.sum(2) > 1, energy, 0), lags, ratios, matches, places)


def signs_of_echoes(xp: ModuleType, problems: Problem, found: Candidate, needed: AnyArray) -> Any:
    """For each answer that is `needed`: `NONE`, `FAINT` or `STRONG`."""
    with lenient():
        x, is_sparse = unit(xp, found.x), needed & ~found.claim.dense
        uncertainty = xp.where(is_sparse, xp.minimum(found.uncertainty, 1), 0)
        none = xp.zeros(len(x), np.int32)
        repeat = partial(_entries_repeat, xp, problems.sparsity)
        signs = on_rows(xp, is_sparse, repeat, none, x, uncertainty)
        if problems.ndim > 1:
            signs += on_rows(xp, needed & ~is_sparse, partial(_image_repeats, xp), none, x)
    return signs


def _entries_repeat(
    xp: ModuleType, sparsity: int | None, _: object, x: AnyArray, uncertainty: AnyArray
) -> Any:
    """Strong if more of a sparse signal has one and the same echo than chance would give it."""
    echoes = echoes_of(xp, sparsity, x, uncertainty)
    sizes = abs(x.reshape(len(x), -1)[xp.arange(len(x))[:, None], echoes.places])
    entries = xp.maximum((sizes > 0).sum(1), 2)
    tolerance = 4 * (uncertainty + _ROUNDING) / xp.sqrt(entries)
    alike = ((-xp.diff(sizes, axis=1) < tolerance[:, None]) & (sizes[:, 1:] > 0)).sum(1)
    chance = _CHANCE_IF_UNLIKE + (_CHANCE_IF_ALIKE - _CHANCE_IF_UNLIKE) * alike / (entries - 1)
    promise = echoes.promise.max(1)
    return xp.where(promise > chance, STRONG, xp.where(promise > 0, FAINT, NONE)).astype(np.int32)


def _image_repeats(xp: ModuleType, _: object, x: AnyArray) -> Any:
    """The factors of a convolution add in the cepstrum, where a copy of an image is one spike."""
    axes, grid = tuple(range(1, x.ndim)), x.shape[1:]
    intensity = abs(xp.fft.fftn(x, axes=axes)) ** 2
    cepstrum = xp.fft.ifftn(xp.log(intensity + 1e-9), axes=axes)
    height = abs(cepstrum)
    for axis in axes:
        around = (xp.roll(cepstrum, 1, axis) + xp.roll(cepstrum, -1, axis)) / 2
        height = xp.minimum(height, abs(cepstrum - around))
    # A picture's frame makes spikes too, but at lags where it does not overlap itself.
    is_echo = (lag_lengths(grid) > _NEAR_LAGS) & (abs(xp.fft.ifftn(intensity, axes=axes)) > 0.1)
    speckle = 7 / math.sqrt(math.prod(grid))
    repeats = xp.where(is_echo, height, 0).max(axes) > max(_LEAST_COPY, speckle)
    return xp.where(repeats, STRONG, NONE).astype(np.int32)


def lag_lengths(grid: tuple[int, ...]) -> np.ndarray:
    """The length of each periodic lag, in samples."""
    return np.sqrt(sum(lag**2 for lag in np.ix_(*(np.fft.fftfreq(n) * n for n in grid))))

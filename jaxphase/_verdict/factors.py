"""Write a sparse signal as a convolution of two sparser ones, if it is one. For NumPy or JAX.

Reversing one factor keeps the magnitudes, so an echo or a repeated pulse has a rival that no
search need find by luck. All arrays have a first axis of signals, and periodic axes after it.
"""

from functools import partial
from types import ModuleType
from typing import Any

import numpy as np

from jaxphase._problem.similarity import unit
from jaxphase._util.arrays import AnyArray, on_rows, repeated
from jaxphase._verdict.echoes import Echoes, echoes_of
from jaxphase._verdict.rules import RULES

_GUESSES = 4
# A rival may have one more entry for every so many of the signal's.
_GROWTH, _REFITTING_STEPS = 3, 36
_FIRST_ROUNDS, _MORE_ROUNDS = 3, 10
# A factor's entries are shrunk by this share of its largest, and by less with every round.
_FIRST_SHRINKAGE, _COOLING = 0.1, 0.8
# A factor's merit is the share that it explains, less this much for as many entries as the signal.
_PRICE = 0.5


def with_factor_reversed(
    xp: ModuleType, sparsity: int | None, x: AnyArray, uncertainty: AnyArray
) -> Any:
    """About `a * reversed(b)` where `x`, of norm 1, is about `a * b`; and otherwise zeros."""

    def fitted(x: AnyArray, *parts: Any) -> Any:
        promise, source, kernel = _first_factors(xp, x, Echoes(*parts))
        each = xp.repeat(x, _GUESSES, 0)
        source, kernel = _improved(xp, each, source, kernel, 0, _FIRST_ROUNDS)
        fit = unit(xp, _convolved(xp, source, kernel))
        explained = abs((each * fit.conj()).reshape(len(x), _GUESSES, -1).sum(2)) ** 2
        # Factors with as many entries as the signal explain nothing.
        spent = (_spread(source) + _spread(kernel)) / _spread(each)
        merit = xp.where(
            promise > RULES.promising_factor, explained - _PRICE * spent.reshape(promise.shape), -9
        )
        best = xp.arange(len(x)) * _GUESSES + merit.argmax(1)
        return on_rows(
            xp, merit.max(1) > RULES.likely_factor, finished, x, source[best], kernel[best]
        )

    def finished(x: AnyArray, source: Any, kernel: Any) -> Any:
        source, kernel = _improved(xp, x, source, kernel, _FIRST_ROUNDS, _MORE_ROUNDS)
        return _refitted(xp, _convolved(xp, source, kernel, reverse=True), x)

    guesses = echoes_of(xp, sparsity, x, uncertainty)
    return on_rows(xp, guesses.promise.max(1) > RULES.promising_factor, fitted, x, *guesses)


def _first_factors(xp: ModuleType, x: AnyArray, guesses: Echoes) -> tuple[Any, Any, Any]:
    """For the best guesses: their promise, and along one axis their sources and their two taps."""
    promise, lags, ratios, matches, places = guesses
    flat, rows = x.reshape(len(x), -1), xp.arange(len(x))[:, None]
    # Several pairs may stand for one echo.
    order = np.arange(promise.shape[1])
    ahead = promise[:, None] + 1e-6 * (order[:, None] > order) > promise[..., None]
    promise = xp.where((ahead & (lags[:, None] == lags[..., None])).any(2), 0, promise)
    best = xp.argsort(-promise, 1)[:, np.arange(_GUESSES) % len(order)]

    index = np.arange(flat.shape[1])
    kernel = (index == 0) + (index == lags[rows, best][..., None]) * ratios[rows, best][..., None]
    chosen = xp.where(matches[rows, best], places[:, None], -1)
    source = (chosen[..., None] == index).any(2) * flat[:, None]
    factors = (factor.astype(x.dtype).reshape(-1, *x.shape[1:]) for factor in (source, kernel))
    return promise[rows, best], *factors


def _improved(
    xp: ModuleType, x: AnyArray, source: Any, kernel: Any, done: int, rounds: int
) -> tuple[Any, Any]:
    """Each factor in turn takes a step of sparse deconvolution, after `done` such rounds.

    Any filter can move from one factor to the other, so only the shrinkage keeps both sparse.
    """
    axes = tuple(range(1, x.ndim))
    forward, inverse = _transforms(xp, x)
    wanted = forward(x)

    def stepped(pair: Any, other: Any, shrinkage: Any) -> tuple[Any, Any]:
        """A factor and its spectrum, given the spectrum of the other."""
        factor, spectrum = pair
        gain = abs(other) ** 2
        damping = gain.mean(axes, keepdims=True) + 1e-12
        factor = factor + inverse((wanted - spectrum * other) * other.conj() / (gain + damping))
        sizes = abs(factor)
        level = shrinkage * sizes.max(axes, keepdims=True)
        factor = factor * xp.maximum(1 - (level / (sizes + 1e-20)) ** 2, 0)
        return factor, forward(factor)

    def one_round(state: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        source, kernel, shrinkage = state
        kernel = stepped(kernel, source[1], shrinkage)
        return stepped(source, kernel[1], shrinkage), kernel, shrinkage * _COOLING

    shrinkage = xp.asarray(_FIRST_SHRINKAGE * _COOLING**done, x.real.dtype)
    state = (source, forward(source)), (kernel, forward(kernel)), shrinkage
    source, kernel, _ = repeated(xp, one_round, state, rounds)
    return source[0], kernel[0]


def _refitted(xp: ModuleType, rival: Any, x: AnyArray) -> Any:
    """`rival`, brought closer to the magnitudes of `x`, with about as many entries as that has."""
    forward, inverse = _transforms(xp, x)
    wanted, rows = abs(forward(x)), xp.arange(len(x))
    entries = (x != 0).reshape(len(x), -1).sum(1)
    most = xp.minimum(entries + (entries + 2) // _GROWTH, x[0].size - 1)

    def step(pair: tuple[Any, Any]) -> tuple[Any, Any]:
        before, ahead = pair
        spectrum = forward(ahead)
        moved = inverse(spectrum * (1.4 * wanted / (abs(spectrum) + 1e-12) - 0.4))
        sizes = abs(moved).reshape(len(x), -1)
        is_kept = sizes > -xp.sort(-sizes, 1)[rows, most][:, None]
        after = xp.where(is_kept.reshape(x.shape), moved, 0)
        return after, after + 0.6 * (after - before)

    return repeated(xp, step, (rival, rival), _REFITTING_STEPS)[0]


def _spread(x: Any) -> Any:
    """About how many entries each signal has, with faint ones counting for less."""
    sizes = abs(x).reshape(len(x), -1)
    return (sizes / (sizes + 0.1 * sizes.max(1, keepdims=True) + 1e-20)).sum(1) + 1e-20


def _transforms(xp: ModuleType, x: AnyArray) -> tuple[Any, ...]:
    """The FFT of signals like `x`, and its inverse."""
    axes, is_real = tuple(range(1, x.ndim)), x.dtype.kind == "f"
    pair = (xp.fft.rfftn, xp.fft.irfftn) if is_real else (xp.fft.fftn, xp.fft.ifftn)
    return tuple(partial(transform, s=x.shape[1:], axes=axes) for transform in pair)


def _convolved(xp: ModuleType, a: Any, b: Any, reverse: bool = False) -> Any:
    forward, inverse = _transforms(xp, a)
    return inverse(forward(a) * (forward(b).conj() if reverse else forward(b)))

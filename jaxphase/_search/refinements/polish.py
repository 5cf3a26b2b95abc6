"""From a rough sparse candidate to the exact fit on its support."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxphase._backend import blocks
from jaxphase._backend.dft import Transform
from jaxphase._problem.build import uncentered
from jaxphase._problem.model import Model
from jaxphase._problem.problem import Problem
from jaxphase._search.parts import Refinement
from jaxphase._util.alignment import moved_inside
from jaxphase._util.arrays import count, nonzero, norm, pad_to, power, root, times
from jaxphase._util.pytree import static
from jaxphase._verdict.fit import ROUNDING

STEPS_PER_ROUND = 12
_MOMENTUM = 0.72
# Rounds in which entries may appear anywhere on the grid, before the support is imposed.
_FREE_ROUNDS = 3
# An entry is kept if it is this many standard errors from zero: leniently at first.
_LENIENT, _STRICT = 2.0, 4.0
_LEAST_GAIN, _QUIET = 0.03, 1e-4
# Faint echoes of a signal can change its magnitudes only to second order. So the first exact fit
# is swept of entries under this share of its norm, and is put back if the sweep ends worse.
_FAINT = 3e-3


class Polish(Refinement):
    """For sparse signals. With `poses`, the answer is then put in a fixed pose."""

    rounds: ArrayLike
    poses: bool = static(True)

    def refined(
        self, problem: Problem, model: Model, x: Array, attempt: Array
    ) -> tuple[Model, Array, Array]:
        is_plain = problem.operator is None and isinstance(model.transform, Transform)
        x, steps = polish(model, x, self.rounds, is_pair=is_plain and _has_one_lag(problem))
        return model, posed(problem, model, x) if self.poses else x, steps


def _has_one_lag(problem: Problem) -> Array:
    """Whether these are the magnitudes of two spikes, which many denser signals share."""
    amplitude, measured = uncentered(problem)
    lags = jnp.abs(jnp.fft.ifftn(power(times(amplitude, 1 / nonzero(amplitude.max())))))
    shown = lags > _negligible(lags.dtype) * lags.max()
    return jnp.all(measured) & (count(shown, lags.dtype) <= 3)


def _negligible(dtype: DTypeLike) -> float:
    """1e-5 in single precision."""
    return float(jnp.finfo(dtype).eps) ** 0.72


class _Round(NamedTuple):
    x: Array
    residual: Array
    improving: Array
    number: Array
    unswept: Array
    unswept_residual: Array


def polish(
    model: Model, x: Array, rounds: ArrayLike, roams: bool = True, is_pair: ArrayLike = False
) -> tuple[Array, Array]:
    """Hard thresholding pursuit from the box `x`; returns the new box and the steps taken.

    Each round picks the significant entries and fits their values with no shrinkage. If it
    `roams`, the first rounds ignore the support: a candidate whose strong entries are right but
    shifted has its weak ones beyond the edge, and is moved back inside once they have appeared.
    """
    free, rounds = model, jnp.asarray(rounds, jnp.int32)
    roams = roams and isinstance(model.transform, Transform)
    if roams and isinstance(model.transform, Transform):
        whole = model.transform.widened()
        free = model.replace(transform=whole, mask=None)
    inside = jnp.ones(model.shape, bool) if model.mask is None else model.mask
    inside = pad_to(inside, free.shape)
    eps = float(jnp.finfo(model.scale.dtype).eps)
    negligible = _negligible(model.scale.dtype)

    weights = bin_weights(model)
    wanted = model.amplitude if model.noise is None else root(model.noise.intensity)
    # Only the radial half of a coefficient's error shows in the misfit.
    curvature = jnp.sum(free.weight * weights) / (2 * free.size)

    # A close fit takes up some of the noise, which makes a needless entry look sure.
    variance = jnp.zeros_like(curvature) if model.noise is None else model.noise.typical_variance()
    within_noise = 2 * _STRICT * jnp.sqrt(variance / nonzero(jnp.sum(model.weight)))
    within_noise = jnp.where(variance < _QUIET, within_noise, 0)

    # Flat magnitudes are a lone spike's, and as exactly those of its many all-pass filterings.
    is_flat = jnp.sum(model.weight * (model.amplitude - 1) ** 2) < _QUIET**2 * model.size
    faint = jnp.where(is_flat, 0.5, jnp.full_like(curvature, _FAINT))

    def descent(x: Array) -> Array:
        spectrum = free.lift(x).spectrum
        gain = weights * (wanted * lax.rsqrt(spectrum.power + eps**2) - 1)
        return free.transform.adjoint(spectrum * gain)

    first = jnp.where((rounds > _FREE_ROUNDS + 1) & roams, jnp.int32(0), _FREE_ROUNDS)

    def one_round(state: _Round) -> _Round:
        placed = state.number >= _FREE_ROUNDS
        x = state.x
        if roams:
            is_due = state.number == _FREE_ROUNDS
            x = blocks.cond(is_due, lambda: placed_inside(state.x, inside), lambda: state.x)
        pull = times(descent(x), 1 / nonzero(curvature))
        guess = free.constrain(jnp.where(inside | ~placed, x + pull, 0))
        # Away from the entries, the pull is the noise that each entry's value suffers.
        error = jnp.sqrt(jnp.mean(power(pull)))
        level = jnp.where(state.number > _FREE_ROUNDS, _STRICT, _LENIENT) * error
        level = jnp.maximum(level, jnp.where(state.number > _FREE_ROUNDS, within_noise, 0))
        sweep = (state.number > _FREE_ROUNDS) & (state.residual <= ROUNDING)
        sweep &= jnp.isinf(state.unswept_residual)
        level = jnp.maximum(level, jnp.where(sweep, faint, negligible))
        level = jnp.minimum(level, jnp.abs(guess).max() / 2)
        sizes = jnp.abs(free.truncate(guess, in_loop=False))
        second = jnp.max(jnp.where(sizes < sizes.max(), sizes, 0))
        kept = (sizes > level) & (sizes >= jnp.where(is_pair, second, 0))

        def step(_: int, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            x, ahead = pair
            new = free.constrain(jnp.where(kept, ahead + times(descent(ahead), 1.25), 0))
            return new, new + times(new - x, _MOMENTUM)

        x = jnp.where(kept, jnp.where(x == 0, times(guess, 0.6), x), 0)
        x = lax.fori_loop(0, STEPS_PER_ROUND - 1, step, (x, x))[0]
        residual = free.residual(free.lift(x))
        improving = (residual < (1 - _LEAST_GAIN) * state.residual) & (norm(x - state.x) > eps)
        improving |= sweep | (state.number <= _FREE_ROUNDS + 1)
        unswept = jnp.where(sweep, state.x, state.unswept)
        unswept_residual = jnp.where(sweep, state.residual, state.unswept_residual)
        return _Round(x, residual, improving, state.number + 1, unswept, unswept_residual)

    x, unknown = pad_to(x, free.shape), jnp.full_like(model.scale, jnp.inf)
    last = blocks.while_loop(
        lambda state: state.improving & (state.number < first + rounds),
        one_round,
        _Round(x, unknown, jnp.asarray(True), first, x, unknown),
        STEPS_PER_ROUND,
    )
    worse = last.residual > last.unswept_residual + 8 * eps
    box = jnp.where(worse, last.unswept, last.x)[tuple(slice(size) for size in model.shape)]
    return box, (last.number - first) * STEPS_PER_ROUND


def bin_weights(model: Model) -> Array:
    """How much each amplitude counts: by its noise, but evenly enough for a quick descent."""
    if model.noise is None:
        # Noise on the intensities blows up in the small amplitudes, so these count for less.
        weights = jnp.clip(model.target**2, 0.1, 1)
        if model.emphasis is not None:
            weights *= model.emphasis[0] / (model.emphasis[0] + 1e-4)
    else:
        typical = model.noise.typical_variance()
        least = 0.1 * model.noise.trust(30 * typical + 1e-6)
        weights = jnp.clip(0.7 * typical / model.noise.amplitude_variance(), least, 1)
    return jnp.where(model.weight > 0, weights, 0)


def placed_inside(x: Array, inside: Array) -> Array:
    """`moved_inside` for one signal."""
    return moved_inside(jnp, x[None], inside[None])[0]


def posed(problem: Problem, model: Model, x: Array) -> Array:
    """The box `x`, in a fixed shift, reversal and phase if it is free to move.

    Several restarts often find the same solution in different poses, and rounding decides which of
    them wins. Fixing the pose makes the answer the same on any device, in any batch and any units.
    """
    free_to_move = isinstance(model.transform, Transform) and model.mask is None
    return _canonical(x, problem.centered) if free_to_move else x


def _canonical(x: Array, centered: bool) -> Array:
    """The box `x` with its weight towards the start, its first nonzero positive, and its extent at
    the start of the box, or in the middle if `centered`.
    """
    size, positions, lean = jnp.abs(x), [], jnp.zeros((), x.real.dtype)
    for axis, n in enumerate(x.shape):
        profile = jnp.sum(size, tuple(other for other in range(x.ndim) if other != axis))
        index = jnp.arange(n, dtype=jnp.int32)
        first, last = (jnp.min(jnp.where(profile > 0, order, n)) for order in (index, index[::-1]))
        last = n - 1 - last
        # Unequal weights keep the leanings along different axes from cancelling.
        lean += 0.7**axis * jnp.sum(profile * (2 * index - first - last).astype(size.dtype))
        index -= n // 2 - (last - first + 1) // 2 if centered else 0
        positions.append(((first + index) % n, (last - index) % n))
    for axis, (forwards, backwards) in enumerate(positions):
        x = jnp.take(x, jnp.where(lean > 0, backwards, forwards), axis, mode="clip")
    x = jnp.where(lean > 0, x.conj(), x)
    lead = x.ravel()[jnp.argmax(x.ravel() != 0)]
    return x * times(lead.conj(), 1 / nonzero(jnp.abs(lead)))

"""Phase masks for a modulator, by Gerchberg and Saxton's iteration with weights and momentum.

It works in rounds. While the phases of the lit pixels are free, the mask gains efficiency. While
they are held, each weight acts on its pixel alone, and the light evens out in a few steps.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxphase._backend import blocks
from jaxphase._backend.machine import require_device_memory
from jaxphase._util.arrays import (
    MOST_PIXELS,
    as_complex,
    as_count,
    as_key,
    is_concrete,
    namespace,
    nonzero,
    power,
    select,
)
from jaxphase.operators._base import lenient
from jaxphase.optics._mask import (
    Hologram,
    checked_beam,
    checked_fill,
    envelope_on,
    of_shape,
    phase_of,
    unit,
)

_FREE_STEPS, _ROUND, _DEFAULT_STEPS = 20, 32, 128
_MOMENTUM = 0.7
# A run ends at this unevenness.
_EVEN = 0.008
# For a picture: the exponent of the weights' correction, and how fast held phases still follow.
_PICTURE_FEEDBACK, _PICTURE_DRIFT = 0.6, 0.7
# The share of its light that the free zone keeps in a step, and the feedback on dark pixels.
_KEPT_IF_FREE, _DARKENING = 0.6, 0.3
# The arrays that a design holds at once.
_BYTES_PER_PIXEL = 128


def hologram(
    target: ArrayLike,
    *,
    beam: ArrayLike | None = None,
    free: ArrayLike | None = None,
    levels: int | None = None,
    fill: float = 1.0,
    max_steps: int | None = None,
    key: ArrayLike | None = None,
) -> Hologram:
    """Design the phase mask whose far field shows `target`. It works under `jit` and `vmap`.

    Args:
        target: the wanted intensity, in any unit, with the optical axis at `n // 2`: spots or a
            picture. Axes before the last two are a batch.
        beam: the amplitude of the light on the modulator; by default uniform. A complex one
            includes known aberrations, which the mask then corrects.
        free: boolean, True where stray light does no harm. With it, the target's other zeros are
            made dark, at some cost in efficiency.
        levels: how many evenly spaced phases the modulator has; by default any phase.
        fill: the share of its pitch that a pixel of the modulator covers. The far field falls off
            as `sinc(fill * f)**2` along each axis, which the mask allows for. 0 is for points.
        max_steps: the limit on the steps, by default 128. Spots usually need about 30.
        key: a random key or a seed; None is a fixed key.

    A traced target that is negative, not finite or all dark gives NaN in every figure.

    >>> import jaxphase as jp, numpy as np
    >>> target = np.zeros((64, 64))
    >>> target[10:30:5, 20:50:6] = 1
    >>> mask = jp.optics.hologram(target)
    >>> bool(mask.unevenness < 0.01), bool(mask.efficiency > 0.65)
    (True, True)
    """
    target = _checked_target(target)
    shape = target.shape[-2:]
    beam = None if beam is None else checked_beam(beam, shape)
    if free is not None:
        free = of_shape("free", free, shape, "b")
        is_at_hand = is_concrete((target, free))
        if is_at_hand and not np.where(free, 0, target).any((-2, -1)).all():
            raise ValueError("free covers all of the target; it marks where stray light may go.")
    levels = None if levels is None else as_count("levels", levels, least=2)
    steps = _DEFAULT_STEPS if max_steps is None else as_count("max_steps", max_steps)
    return _designs(target, beam, free, levels, checked_fill(fill), steps, as_key(key))


def _checked_target(target: Any) -> Any:
    xp = namespace(target)
    target = xp.asarray(target)
    if target.dtype.kind not in "biuf":
        raise TypeError(f"target must hold real intensities, not {target.dtype}.")
    if target.ndim < 2 or target.size == 0:
        raise ValueError(f"target has shape {target.shape}; pass an image, or a batch of them.")
    what = f"a hologram for a target of shape {target.shape}"
    if target.shape[-2] * target.shape[-1] > MOST_PIXELS:
        raise ValueError(f"{what} is over the limit of {MOST_PIXELS:,} pixels.")
    require_device_memory(_BYTES_PER_PIXEL * target.size, what, "use your modulator's size")
    target = target if target.dtype.kind == "f" and target.itemsize >= 4 else target.astype("f")
    peaks = target.max((-2, -1), keepdims=True)
    if xp is np and not (np.isfinite(peaks).all() and target.min() >= 0):
        raise ValueError("target has values that are negative, NaN or inf; pass intensities.")
    if xp is np and not peaks.all():
        raise ValueError("target is dark everywhere; light at least one pixel of each image.")
    return target / peaks


class _Design(NamedTuple):
    k: Array
    # The far field that the next mask aims at, and the phases of the last one's.
    weights: Array
    phases: Array
    last_phases: Array
    darkening: Array
    aim: Array
    best_aim: Array
    least_error: Array
    is_even: Array


@jax.jit
def _designs(
    targets: Array,
    beam: Any,
    free: ArrayLike,
    levels: ArrayLike,
    fill: Any,
    steps: Array,
    key: Array,
) -> Hologram:
    batch, shape = targets.shape[:-2], targets.shape[-2:]
    beam = jnp.ones(shape, targets.dtype) if beam is None else beam
    falloff = envelope_on(shape, jnp.asarray(fill, targets.dtype))
    with lenient():
        beam = beam.astype(as_complex(targets).dtype if jnp.iscomplexobj(beam) else targets.dtype)
        beam /= jnp.max(jnp.abs(beam))
        # One at a time, so that each ends when it is even, and stays in the cache.
        found = lax.map(
            lambda target: _design(target, beam, free, levels, falloff, steps, key),
            targets.reshape(-1, *shape),
        )
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), found)


def _design(
    target: Array,
    beam: Array,
    free: ArrayLike,
    levels: ArrayLike,
    falloff: Array,
    steps: Array,
    key: Array,
) -> Hologram:
    is_valid = jnp.all(target >= 0)
    target = target if free is None else jnp.where(free, 0, target)
    is_picture = _is_picture(target > 0)
    start = jnp.where(is_picture, _lens(target, beam), _speckle(target, key))
    target, start = jnp.fft.ifftshift(target), jnp.fft.ifftshift(start)
    free = None if free is None else jnp.fft.ifftshift(free)
    # Pixels that were points would have to make this.
    shown, target = target, target / falloff
    wanted, lit = jnp.sqrt(target), target > 0

    def mask_for(aim: Array) -> Array:
        mask = jnp.fft.ifft2(aim) * (beam.conj() if jnp.iscomplexobj(beam) else jnp.sign(beam))
        return unit(mask) if levels is None else jnp.exp(1j * phase_of(mask, levels))

    def step(run: _Design) -> _Design:
        far = jnp.fft.fft2(beam * mask_for(run.aim), norm="ortho")
        intensity = power(far)
        unevenness, error = _figures(intensity * falloff, shown, free)
        size, phases = jnp.sqrt(intensity), unit(far)
        level = jnp.sum(size * wanted) / jnp.sum(target)
        shortfall = jnp.clip(level * wanted / (size + 1e-12), 0.5, 2)
        weights = run.weights * (1 + jnp.where(is_picture, _PICTURE_FEEDBACK, 1) * (shortfall - 1))
        weights *= level * jnp.sqrt(jnp.sum(target) / jnp.sum(weights**2))
        ahead = phases + jnp.where(run.k < _ROUND, _MOMENTUM, 0) * (phases - run.last_phases)
        held = run.phases + jnp.where(is_picture, _PICTURE_DRIFT, 0) * phases
        next_phases = unit(jnp.where(run.k % _ROUND < _FREE_STEPS, ahead, held))
        aim, darkening = weights * next_phases, run.darkening
        if free is not None:
            darkening = jnp.where(lit | free, 0, darkening - _DARKENING * far)
            aim += jnp.where(free, _KEPT_IF_FREE * far, darkening)
        is_even = (unevenness < _EVEN) & (error < _EVEN) & (run.k > _FREE_STEPS)
        # The first steps may be even by chance, but are not yet efficient.
        is_best = (error < run.least_error) | (run.k <= _FREE_STEPS) | is_even
        best_aim, least = select(is_best, (run.aim, error), (run.best_aim, run.least_error))
        return _Design(
            run.k + 1, weights, next_phases, phases, darkening, aim, best_aim, least, is_even
        )

    aim, no_light = wanted * start, jnp.zeros((() if free is None else start.shape), start.dtype)
    worst = jnp.full((), jnp.inf, target.dtype)
    first = _Design(jnp.int32(0), wanted, start, start, no_light, aim, aim, worst, jnp.array(False))
    last = blocks.while_loop(lambda run: (run.k < steps) & ~run.is_even, step, first)

    phase = phase_of(mask_for(last.best_aim), levels)
    intensity = power(jnp.fft.fft2(beam * jnp.exp(1j * phase)))
    intensity *= falloff / jnp.sum(intensity)
    figures = [*_figures(intensity, shown, free), jnp.sum(intensity, where=lit)]
    figures = [jnp.where(is_valid, figure, jnp.nan) for figure in figures]
    return Hologram(phase, jnp.fft.fftshift(intensity), *figures)


def _figures(intensity: Array, target: Array, free: Any) -> tuple[Array, Array]:
    """The unevenness and the error."""
    lit = target > 0
    ratio = intensity / nonzero(target)
    most, least = jnp.max(jnp.where(lit, ratio, 0)), jnp.min(jnp.where(lit, ratio, jnp.inf))
    energy = jnp.sum(target**2)
    scaled = intensity * (energy / jnp.sum(intensity * target))
    errors = jnp.sum((scaled - target) ** 2, where=lit if free is None else ~free)
    return (most - least) / (most + least), jnp.sqrt(errors / energy)


def _is_picture(lit: Array) -> Array:
    """Whether most lit pixels have lit neighbours."""
    return 2 * jnp.sum(lit & (jnp.roll(lit, 1, 0) | jnp.roll(lit, 1, 1))) > jnp.sum(lit)


def _speckle(target: Array, key: Array) -> Array:
    return jnp.exp(2j * jnp.pi * jax.random.uniform(key, target.shape, target.dtype))


def _lens(target: Array, beam: Array) -> Array:
    """The far field's phase from a lens that spreads the beam over the target, with no vortex."""
    turns = jnp.zeros_like(target)
    for axis, n in enumerate(target.shape):
        places = jnp.arange(n, dtype=target.dtype)
        centre, width = _extent(jnp.sum(target, 1 - axis), places)
        beam_centre, beam_width = _extent(jnp.sum(power(beam), 1 - axis), places)
        offsets = places - centre
        delays = beam_centre * offsets + 0.95 * beam_width / width * offsets**2 / 2
        turns += jnp.expand_dims(delays / n, 1 - axis)
    return jnp.exp(-2j * jnp.pi * turns)


def _extent(profile: Array, places: Array) -> tuple[Array, Array]:
    """The centre and the width of a uniform profile with these moments."""
    centre = jnp.sum(profile * places) / jnp.sum(profile)
    return centre, jnp.sqrt(12 * jnp.sum(profile * (places - centre) ** 2) / jnp.sum(profile) + 1)

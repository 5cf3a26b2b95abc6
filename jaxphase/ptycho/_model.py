"""What a batch of frames says about each unknown."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxphase._backend import blocks
from jaxphase._backend.layout import device_lanes
from jaxphase._util.arrays import power, times
from jaxphase.ptycho._state import MISSING, TINY, Frames, ScanState
from jaxphase.ptycho._waves import (
    Optics,
    Passage,
    from_detector,
    over_modes,
    places,
    slopes_of,
    to_detector,
)

# In roots of counts: a misfit within this is weighed as Poisson noise, and beyond it as amplitudes.
_NOISE_REACH = 1.5
# The samples that are worked on together, which suit one CPU core's cache.
_CHUNK_SAMPLES = 2**14


class Sums(NamedTuple):
    """What frames say. The sums of two batches add up to those of both."""

    # The steepest descent of the misfit, and its curvature, for each kind of unknown.
    object_pull: Array
    object_coverage: Array
    probe_pull: Array
    probe_coverage: Array
    background_pull: Array
    background_weight: Array
    drift_pull: Any
    # For each frame: Gauss-Newton steps, its squared misfit, and what noise would make that.
    shifts: Array
    gain_changes: Array
    misfits: Array
    noise: Array
    descan_changes: Any
    gap_pulls: Any


_ON_CANVAS, _BY_FRAME = Sums._fields[:2], Sums._fields[7:]


def no_sums(state: ScanState, zeros_like: Any = jnp.zeros_like) -> Sums:
    """Those of no frames."""
    like: Any = (
        state.object,
        state.object_coverage,
        state.probe,
        *[state.background] * 3,
        state.drift,
    )
    like += (
        state.positions,
        *[state.gains] * 3,
        state.descan,
        None if state.gap is None else state.gains,
    )
    return jax.tree.map(zeros_like, Sums(*like))


def intensities(frames: Frames, state: ScanState) -> Array:
    """The frames at all of the state's positions, before any gain or background."""
    optics, count = Optics(frames, jax.tree.map(jnp.asarray, state)), len(state.positions)

    def frame(number: Array) -> Array:
        return power(to_detector(Passage(optics, number).leaving, frames.transfer)).sum(0)

    return lax.map(frame, jnp.arange(count), batch_size=_chunk_size(count, state.probe.size))


def most_in_a_chunk(samples: int) -> int:
    """How many frames are worked on together, if each has this many samples over all modes."""
    return device_lanes(samples) or max(1, _CHUNK_SAMPLES // samples)


def _chunk_size(frames: int, samples: int) -> int:
    most = most_in_a_chunk(samples)
    return max(size for size in range(1, min(most, frames) + 1) if frames % size == 0)


def _damped(pull: Array, curvature: Array) -> Array:
    return pull / (curvature + 0.2 * curvature.sum() + TINY)


def _shift(
    slopes: Array, wave: Array, weight: Array, factor: Array, transfer: Array | None
) -> Array:
    """The Gauss-Newton step of one position, by the first mode's `wave` at the detector."""
    changes = (wave.conj()[None] * to_detector(slopes, transfer)).real
    return _damped(
        jnp.sum(changes * factor[None], (1, 2)), jnp.sum(changes**2 * weight[None], (1, 2))
    )


def _shift_in_depth(passage: Passage, pulls: Array) -> Array:
    """The same for slices. Half of a change in the wave is taken to show in its magnitudes."""
    slopes, light = jax.vmap(slopes_of)(passage.patches), power(passage.incident[0]).sum(0)
    pull = jnp.sum((slopes.conj() * pulls[:, None]).real, (0, 2, 3))
    return _damped(pull, jnp.sum(power(slopes) * light[None, None], (0, 2, 3)) / 2)


def _descan_change(waves: Array, change: Array) -> Array:
    """The same for the pattern's place on the detector, by the first mode."""
    light, torque, steps = power(waves[0]), (waves[0].conj() * change[0]).imag, []
    for axis, at in enumerate(places(light.shape)):
        along, turns = light.sum(1 - axis), (2 * np.pi * at).astype(light.dtype)
        turns -= jnp.sum(along * turns) / (jnp.sum(along) + TINY)
        steps.append(jnp.sum(torque.sum(1 - axis) * turns) / (jnp.sum(along * turns**2) + TINY))
    return jnp.stack(steps)


def _of_frame(
    optics: Optics, light: Array, moves: Array, measured: Array, number: Array
) -> tuple[Array, Sums]:
    """One frame's corner and its sums, in which the object's are those of its patch."""
    frames, state, passage = optics.frames, optics.state, Passage(optics, number)
    quantum, dtype = frames.noise.quantum, measured.dtype
    waves = to_detector(passage.leaving, frames.transfer)
    beam = state.gains[number] * over_modes(power(waves))
    expected = beam + state.background

    is_used = (number >= 0).astype(dtype)
    is_exceeded = (measured >= frames.saturation) & (expected > measured)
    seen = is_used * ((measured > MISSING) & ~is_exceeded).astype(dtype)
    amplitude = frames.noise.root(expected)
    error = seen * (frames.noise.root(measured) - amplitude)
    # Within the noise this is the gradient of Poisson's likelihood, and far from the data it is
    # the projection onto their magnitudes, which is bounded.
    reach = _NOISE_REACH * jnp.sqrt(quantum)
    surplus = error * (2 * amplitude + error)
    factor = surplus / (amplitude * (2 * amplitude + error - jnp.clip(error, -reach, reach)))
    weight = seen / amplitude**2

    change = from_detector(times(waves, factor[None]), frames.transfer)
    pulls = passage.back(change)

    def shift() -> Array:
        if state.gap is not None:
            return _shift_in_depth(passage, pulls.patches)
        return _shift(passage.slopes(), waves[0], weight, factor, frames.transfer)

    if optics.moves_pupil:
        light = power(passage.incident[0]).sum(0)
    elif state.gap is not None:
        light = (light + power(passage.incident[-1]).sum(0)) / 2
    drift = None
    if state.drift is not None:
        drift = times(pulls.probe[:1], frames.trends[number, : len(state.drift), None, None])
    is_dark = jnp.exp(-1.3 * expected / (quantum + TINY))
    noise = quantum / 4 * (1 + (frames.noise.in_the_dark - 1) * is_dark)
    return passage.corner, Sums(
        object_pull=pulls.object.reshape(state.object.shape[:-2] + measured.shape),
        object_coverage=is_used * light,
        probe_pull=pulls.probe,
        probe_coverage=is_used
        * passage.on_pupil(functools.reduce(jnp.multiply, power(passage.patches))),
        background_pull=2 * factor,
        background_weight=weight,
        drift_pull=drift,
        shifts=blocks.cond(moves, shift, lambda: jnp.zeros(2, dtype)),
        gain_changes=2 * jnp.sum(factor * beam) / (jnp.sum(weight * beam**2) + TINY),
        misfits=jnp.sum(error**2),
        noise=jnp.sum(seen * noise),
        descan_changes=None if state.descan is None else _descan_change(passage.leaving, change),
        gap_pulls=None if state.gap is None else pulls.gap,
    )


def _reach_of_light(probe: Array) -> Array:
    """The probe's intensity, widened: between pixels, a sharp edge also lights the next one."""
    light = widened = power(probe).sum(0)
    for axis in (0, 1):
        beside = jnp.maximum(jnp.roll(widened, 1, axis), jnp.roll(widened, -1, axis))
        widened = jnp.maximum(widened, beside)
    return (light + widened) / 2


def _with_patches(canvas: Array, corners: Array, patches: Array) -> Array:
    axes = canvas.ndim - 2, canvas.ndim - 1
    windows = lax.ScatterDimensionNumbers(tuple(range(1, patches.ndim)), (), axes)
    return lax.scatter_add(canvas, corners, patches, windows, mode="promise_in_bounds")


def sums_of(frames: Frames, state: ScanState, moves: Any) -> Sums:
    """Those of these frames. Their shifts are computed only if `moves`."""
    frames, state = jax.tree.map(jnp.asarray, (frames, state))
    optics, light = Optics(frames, state), _reach_of_light(state.probe_ahead)

    def added(total: Sums, chunk: tuple[Array, Array]) -> tuple[Sums, None]:
        corners, parts = jax.vmap(lambda *frame: _of_frame(optics, light, moves, *frame))(*chunk)

        def joined(name: str, whole: Any, part: Any) -> Any:
            if whole is None:
                return None
            if name in _ON_CANVAS:
                return _with_patches(whole, corners, part)
            return (
                whole.at[chunk[1]].add(part)
                if name in _BY_FRAME
                else whole + (part[0] if size == 1 else part.sum(0))
            )

        return Sums(*map(joined, Sums._fields, total, parts)), None

    size = _chunk_size(len(frames.numbers), state.probe.size)
    chunks = (
        frames.intensity.reshape(-1, size, *state.probe.shape[1:]),
        frames.numbers.reshape(-1, size),
    )
    total = lax.scan(added, no_sums(state), chunks)[0]
    probe, drift = jax.tree.map(optics.as_probe, (total.probe_pull, total.drift_pull))
    return total._replace(probe_pull=probe, drift_pull=drift)

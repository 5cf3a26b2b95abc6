"""The model of a frame, and what a batch of frames says about each unknown.

All three kinds of scan are a probe times a patch, carried to the detector. In a Fourier scan the
probe is the pupil, and the patch is one of the object's spectrum.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxphase._core.arrays import Shape, power, times
from jaxphase._core.pytree import Node, static
from jaxphase._engine.parallel import on_cpu

# An intensity that stands for a pixel that was not measured.
MISSING = -1.0
# Anscombe's offset, in counts: with it, the root of a count has nearly the same noise at any level.
_OFFSET = 0.375
# In roots of counts: a misfit within this is weighed as Poisson noise, and beyond it as amplitudes.
_NOISE_REACH = 1.5
_TINY = 1e-9
# The samples that are worked on together, which suit one CPU core's cache.
_CHUNK_SAMPLES = 2**14


class Frames(Node):
    """Frames as the solver sees them: with a mean of about 1, and zero frequency in the corner.

    Attributes:
        intensity: `(frames, rows, columns)`, negative where nothing was measured.
        numbers: which entry of the state's positions and gains belongs to each frame, or -1 for a
            frame that only fills a batch.
        quantum: the intensity of one count, or 0 if these are no counts.
        saturation: the level from which a reading is only a lower bound.
        transfer: a near field's propagation; otherwise None.
        pupil: where a Fourier scan's probe may be nonzero; otherwise None.
        view: the rows and columns of the state's object that are the answer, which a prior sees.
    """

    intensity: Any
    numbers: Any
    quantum: Any
    saturation: Any
    transfer: Any
    pupil: Any
    view: tuple[tuple[int, int], ...] = static()

    def take(self, rows: Any) -> "Frames":
        """A batch of these frames. A row of -1 gives a frame that has no effect."""
        numbers = jnp.where(rows < 0, -1, jnp.asarray(self.numbers)[rows])
        return self.replace(intensity=jnp.asarray(self.intensity)[rows], numbers=numbers)


class ScanState(NamedTuple):
    """The unknowns, and what the solver remembers. Positions are corners in `object`, in pixels."""

    object: Any
    probe: Any
    positions: Any
    gains: Any
    background: Any
    # The object and the probe, carried on by their momentum.
    object_ahead: Any
    probe_ahead: Any
    # Running means of how much a batch lights each pixel of the two, and the batches in them.
    object_coverage: Any
    probe_coverage: Any
    batches: Any


def fresh_state(
    object_: Any, probe: Any, positions: Any, gains: Any = None, background: Any = None
) -> ScanState:
    """A state at rest, on the host."""
    object_, probe = np.asarray(object_, np.complex64), np.asarray(probe, np.complex64)
    dark = np.zeros(probe.shape[1:], np.float32)
    return ScanState(
        object_,
        probe,
        np.asarray(positions, np.float32),
        np.asarray(np.ones(len(positions)) if gains is None else gains, np.float32),
        dark if background is None else np.asarray(background, np.float32),
        object_,
        probe,
        np.zeros(object_.shape, np.float32),
        dark,
        np.float32(0),
    )


class Sums(NamedTuple):
    """What frames say. The sums of two batches add up to those of both."""

    # The steepest descent of the misfit, and its curvature, for each kind of unknown.
    object_pull: Array
    object_coverage: Array
    probe_pull: Array
    probe_coverage: Array
    background_pull: Array
    background_weight: Array
    # For each frame: Gauss-Newton steps, its squared misfit, and what noise would make that.
    shifts: Array
    gain_changes: Array
    misfits: Array
    noise: Array


def no_sums(state: ScanState) -> Sums:
    """Those of no frames."""
    like = state.object, state.object_coverage, state.probe, *[state.background] * 3
    return Sums(*map(jnp.zeros_like, (*like, state.positions, *[state.gains] * 3)))


def root_of_counts(intensity: Any, quantum: Any) -> Any:
    """The amplitude in which misfits are measured."""
    return (intensity + _OFFSET * quantum + _TINY) ** 0.5


def _to_detector(waves: Array, transfer: Array | None) -> Array:
    spectra = jnp.fft.fft2(waves)
    if transfer is None:
        return times(spectra, math.prod(waves.shape[-2:]) ** -0.5)
    return jnp.fft.ifft2(spectra * jnp.broadcast_to(transfer, waves.shape))


def _from_detector(waves: Array, transfer: Array | None) -> Array:
    if transfer is None:
        return jnp.fft.ifft2(times(waves, math.prod(waves.shape[-2:]) ** 0.5))
    return jnp.fft.ifft2(jnp.fft.fft2(waves) * jnp.broadcast_to(transfer.conj(), waves.shape))


def _patch(object_: Array, position: Array, shape: Shape) -> tuple[Array, Array, Array]:
    """The patch at a position, its corner in whole pixels, and the ramp that moves it the rest."""
    limit = np.subtract(object_.shape, shape).astype(position.dtype)
    whole = jnp.clip(jnp.round(lax.stop_gradient(position)), 0, limit)
    angles = [
        2 * np.pi * np.fft.fftfreq(n).astype(position.dtype) * (position - whole)[axis]
        for axis, n in enumerate(shape)
    ]
    # Without the barrier, XLA computes these sines anew for every pixel.
    rows, columns = lax.optimization_barrier([lax.complex(jnp.cos(a), jnp.sin(a)) for a in angles])
    corner, ramp = whole.astype(jnp.int32), rows[:, None] * columns[None, :]
    patch = lax.dynamic_slice(object_, (corner[0], corner[1]), shape)
    return jnp.fft.ifft2(jnp.fft.fft2(patch) * ramp), corner, ramp


def intensities(object_: Array, probe: Array, positions: Array, transfer: Array | None) -> Array:
    """The frames at these positions, before any gain or background."""

    def frame(position: Array) -> Array:
        patch = _patch(object_, position, probe.shape[1:])[0]
        return power(_to_detector(probe * patch[None], transfer)).sum(0)

    return lax.map(frame, positions, batch_size=_chunk_size(len(positions), probe.size))


def _chunk_size(frames: int, samples: int) -> int:
    most = max(1, _CHUNK_SAMPLES * (1 if on_cpu() else 1024) // samples)
    return max(size for size in range(1, min(most, frames) + 1) if frames % size == 0)


def _shift(
    patch: Array, probe: Array, waves: Array, weight: Array, pull: Array, transfer: Array | None
) -> Array:
    """The Gauss-Newton step of one position, by the first mode. `pull` is that on the patch."""
    slopes = jnp.stack([jnp.roll(patch, -1, axis) - jnp.roll(patch, 1, axis) for axis in (0, 1)])
    inside = np.zeros((1, *patch.shape), np.float32)
    inside[:, 1:-1, 1:-1] = 0.5
    slopes = times(slopes, inside)
    changes = (waves[:1].conj() * _to_detector(probe[:1] * slopes, transfer)).real
    share = power(probe[0]).sum() / power(probe).sum()
    curvature = jnp.sum(changes**2 * weight[None], (1, 2)) / share
    descent = jnp.sum((slopes.conj() * pull[None]).real, (1, 2))
    return descent / (curvature + 0.2 * curvature.sum() + _TINY)


def _of_frame(
    frames: Frames, state: ScanState, moves: Array, measured: Array, number: Array
) -> tuple[Array, Sums]:
    """One frame's corner and its sums, in which the object's are those of its patch."""
    probe, quantum, dtype = state.probe_ahead, frames.quantum, measured.dtype
    patch, corner, ramp = _patch(state.object_ahead, state.positions[number], measured.shape)
    waves = _to_detector(probe * patch[None], frames.transfer)
    beam = state.gains[number] * power(waves).sum(0)
    expected = beam + state.background

    is_used = (number >= 0).astype(dtype)
    is_exceeded = (measured >= frames.saturation) & (expected > measured)
    seen = is_used * ((measured >= 0) & ~is_exceeded).astype(dtype)
    amplitude = root_of_counts(expected, quantum)
    error = seen * (root_of_counts(jnp.maximum(measured, 0), quantum) - amplitude)
    # Within the noise this is the gradient of Poisson's likelihood, and far from the data it is
    # the projection onto their magnitudes, which is bounded.
    reach = _NOISE_REACH * jnp.sqrt(quantum)
    surplus = error * (2 * amplitude + error)
    factor = surplus / (amplitude * (2 * amplitude + error - jnp.clip(error, -reach, reach)))
    weight = seen / amplitude**2

    change = _from_detector(times(waves, factor[None]), frames.transfer)
    pull = jnp.sum(probe.conj() * change, 0)
    shift = lax.cond(
        moves,
        lambda: _shift(patch, probe, waves, weight, pull, frames.transfer),
        lambda: jnp.zeros(2, dtype),
    )
    noise = -quantum / 4 * jnp.expm1(-1.3 * expected / (quantum + _TINY))
    return corner, Sums(
        object_pull=jnp.fft.ifft2(jnp.fft.fft2(pull) * ramp.conj()),
        object_coverage=is_used * power(probe).sum(0),
        probe_pull=patch.conj()[None] * change,
        probe_coverage=is_used * power(patch),
        background_pull=2 * factor,
        background_weight=weight,
        shifts=shift,
        gain_changes=2 * jnp.sum(factor * beam) / (jnp.sum(weight * beam**2) + _TINY),
        misfits=jnp.sum(error**2),
        noise=jnp.sum(seen * noise),
    )


def _with_patches(canvas: Array, corners: Array, patches: Array) -> Array:
    windows = lax.ScatterDimensionNumbers((1, 2), (), (0, 1))
    return lax.scatter_add(canvas, corners, patches, windows, mode="promise_in_bounds")


def accumulated(total: Sums, frames: Frames, state: ScanState, moves: Any) -> Sums:
    """`total` plus the sums of these frames. Their shifts are computed only if `moves`."""
    state = jax.tree.map(jnp.asarray, state)

    def added(total: Sums, chunk: tuple[Array, Array]) -> tuple[Sums, None]:
        corners, parts = jax.vmap(lambda *frame: _of_frame(frames, state, moves, *frame))(*chunk)
        on_canvas = (_with_patches(total[i], corners, parts[i]) for i in range(2))
        on_window = (total[i] + parts[i].sum(0) for i in range(2, 6))
        by_frame = (total[i].at[chunk[1]].add(parts[i]) for i in range(6, 10))
        return Sums(*on_canvas, *on_window, *by_frame), None

    size = _chunk_size(len(frames.numbers), state.probe.size)
    chunks = (
        frames.intensity.reshape(-1, size, *state.probe.shape[1:]),
        frames.numbers.reshape(-1, size),
    )
    return lax.scan(added, total, chunks)[0]

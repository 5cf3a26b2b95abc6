"""The model of a frame, and what a batch of frames says about each unknown.

All three kinds of scan are a probe times a patch, carried to the detector. In a Fourier scan the
probe is the pupil, and the patch is one of the object's spectrum.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array, lax

from jaxphase._backend import blocks
from jaxphase._backend.layout import device_lanes
from jaxphase._util.arrays import power, times
from jaxphase._util.pytree import Node, static

# An intensity that stands for a pixel that was not measured.
MISSING = -(2.0**60)
# Anscombe's offset, in counts: with it, the root of a count has nearly the same noise at any level.
_OFFSET = 0.375
# In roots of counts: a misfit within this is weighed as Poisson noise, and beyond it as amplitudes.
_NOISE_REACH = 1.5
_TINY = 1e-9
# The samples that are worked on together, which suit one CPU core's cache.
_CHUNK_SAMPLES = 2**14


class FrameNoise(NamedTuple):
    """A detector's noise, in the solver's units."""

    # The intensity of one photon, or 0 if the frames show no noise.
    quantum: Any
    # What is added under a root, so that the root is about equally noisy at any level.
    offset: Any
    # The squared error of that root with no light, as a share of its value in bright light.
    in_the_dark: Any

    def root(self, intensity: Any) -> Any:
        """The amplitude in which misfits are measured."""
        return ((intensity + self.offset).clip(0) + _TINY) ** 0.5


def frame_noise(quantum: float, read_noise: float) -> FrameNoise:
    """From the intensity of a photon, and the standard deviation with no light."""
    if not quantum:
        return FrameNoise(*np.zeros(3, np.float32))
    read = read_noise / quantum
    offset, draws = _OFFSET + read**2, scipy.special.ndtri((np.arange(256) + 0.5) / 256)
    dark = 4 * np.mean((np.sqrt(np.maximum(offset + read * draws, 0)) - offset**0.5) ** 2)
    return FrameNoise(*np.array([quantum, offset * quantum, dark], np.float32))


class Frames(Node):
    """Frames as the solver sees them: with a mean of about 1, and zero frequency in the corner.

    Attributes:
        intensity: `(frames, rows, columns)`, above the dark level; `MISSING` where unmeasured.
        numbers: which entry of the state's positions and gains belongs to each frame, or -1 for a
            frame that only fills a batch.
        noise: that of the detector.
        saturation: the level from which a reading is only a lower bound.
        transfer: a near field's propagation; otherwise None.
        pupil: where a Fourier scan's probe may be nonzero; otherwise None.
        view: the rows and columns of the state's object that are the answer, which a prior sees.
    """

    intensity: Any
    numbers: Any
    noise: FrameNoise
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


def _to_detector(waves: Array, transfer: Array | None) -> Array:
    spectra = jnp.fft.fft2(waves)
    if transfer is None:
        return times(spectra, math.prod(waves.shape[-2:]) ** -0.5)
    return jnp.fft.ifft2(spectra * jnp.broadcast_to(transfer, waves.shape))


def _from_detector(waves: Array, transfer: Array | None) -> Array:
    if transfer is None:
        return jnp.fft.ifft2(times(waves, math.prod(waves.shape[-2:]) ** 0.5))
    return jnp.fft.ifft2(jnp.fft.fft2(waves) * jnp.broadcast_to(transfer.conj(), waves.shape))


def _between(values: Array, fraction: Array) -> Array:
    """Images moved by less than a pixel along their last two axes, by linear interpolation."""
    for axis in (-2, -1):
        ahead, behind = jnp.maximum(fraction[axis], 0), jnp.maximum(-fraction[axis], 0)
        moved = times(jnp.roll(values, 1, axis), ahead) + times(jnp.roll(values, -1, axis), behind)
        values = times(values, 1 - ahead - behind) + moved
    return values


class _Placement:
    """The probe and the patch at one position, and the way from them back to the unknowns.

    A position's fraction of a pixel moves the patch, by a Fourier ramp. But a spectrum has a sharp
    peak, which would ring, so in a Fourier scan the pupil is moved the other way instead.
    """

    def __init__(self, object_: Array, probe: Array, position: Array, moves_probe: bool) -> None:
        shape, self._moves_probe = probe.shape[1:], moves_probe
        limit = np.subtract(object_.shape, shape).astype(position.dtype)
        whole = jnp.clip(jnp.round(lax.stop_gradient(position)), 0, limit)
        self.corner, self._fraction = whole.astype(jnp.int32), jnp.clip(position - whole, -1, 1)
        self.patch = lax.dynamic_slice(object_, (self.corner[0], self.corner[1]), shape)
        if moves_probe:
            self.probe = _between(probe, self._fraction)
            return
        frequencies = [np.fft.fftfreq(n).astype(position.dtype) for n in shape]
        angles = [2 * np.pi * frequencies[axis] * self._fraction[axis] for axis in (0, 1)]
        # Without the barrier, XLA computes these sines anew for every pixel.
        rows, columns = lax.optimization_barrier(
            [lax.complex(jnp.cos(a), jnp.sin(a)) for a in angles]
        )
        self._ramp = rows[:, None] * columns[None, :]
        self.probe, self.patch = probe, jnp.fft.ifft2(jnp.fft.fft2(self.patch) * self._ramp)

    @property
    def waves(self) -> Array:
        """Each mode behind the object."""
        return self.probe * self.patch[None]

    def on_object(self, values: Array) -> Array:
        """A pull on the patch, as one on the object's whole pixels."""
        return (
            values if self._moves_probe else jnp.fft.ifft2(jnp.fft.fft2(values) * self._ramp.conj())
        )

    def on_probe(self, values: Array) -> Array:
        """The same for the probe."""
        return _between(values, -self._fraction) if self._moves_probe else values

    def slopes(self) -> Array:
        """How the first mode's wave changes with the position, along each axis."""
        moved, other = (
            (-self.probe[0], self.patch) if self._moves_probe else (self.patch, self.probe[0])
        )
        differences = jnp.stack(
            [jnp.roll(moved, -1, axis) - jnp.roll(moved, 1, axis) for axis in (0, 1)]
        )
        inside = np.zeros((1, *moved.shape), np.float32)
        inside[:, 1:-1, 1:-1] = 0.5
        return times(differences, inside) * other[None]


def intensities(
    is_fourier: bool, object_: Array, probe: Array, positions: Array, transfer: Array | None
) -> Array:
    """The frames at these positions, before any gain or background."""

    def frame(position: Array) -> Array:
        waves = _Placement(object_, probe, position, is_fourier).waves
        return power(_to_detector(waves, transfer)).sum(0)

    return lax.map(frame, positions, batch_size=_chunk_size(len(positions), probe.size))


def most_in_a_chunk(samples: int) -> int:
    """How many frames are worked on together, if each has this many samples over all modes."""
    return device_lanes(samples) or max(1, _CHUNK_SAMPLES // samples)


def _chunk_size(frames: int, samples: int) -> int:
    most = most_in_a_chunk(samples)
    return max(size for size in range(1, min(most, frames) + 1) if frames % size == 0)


def _shift(
    slopes: Array, wave: Array, weight: Array, factor: Array, transfer: Array | None
) -> Array:
    """The Gauss-Newton step of one position, by the first mode's `wave` at the detector."""
    changes = (wave.conj()[None] * _to_detector(slopes, transfer)).real
    curvature = jnp.sum(changes**2 * weight[None], (1, 2))
    return jnp.sum(changes * factor[None], (1, 2)) / (curvature + 0.2 * curvature.sum() + _TINY)


def _of_frame(
    frames: Frames, state: ScanState, light: Array, moves: Array, measured: Array, number: Array
) -> tuple[Array, Sums]:
    """One frame's corner and its sums, in which the object's are those of its patch."""
    quantum, dtype, is_fourier = frames.noise.quantum, measured.dtype, frames.pupil is not None
    place = _Placement(state.object_ahead, state.probe_ahead, state.positions[number], is_fourier)
    waves = _to_detector(place.waves, frames.transfer)
    beam = state.gains[number] * power(waves).sum(0)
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

    change = _from_detector(times(waves, factor[None]), frames.transfer)
    shift = blocks.cond(
        moves,
        lambda: _shift(place.slopes(), waves[0], weight, factor, frames.transfer),
        lambda: jnp.zeros(2, dtype),
    )
    is_dark = jnp.exp(-1.3 * expected / (quantum + _TINY))
    noise = quantum / 4 * (1 + (frames.noise.in_the_dark - 1) * is_dark)
    return place.corner, Sums(
        object_pull=place.on_object(jnp.sum(place.probe.conj() * change, 0)),
        object_coverage=is_used * (power(place.probe).sum(0) if is_fourier else light),
        probe_pull=place.on_probe(place.patch.conj()[None] * change),
        probe_coverage=is_used * place.on_probe(power(place.patch)),
        background_pull=2 * factor,
        background_weight=weight,
        shifts=shift,
        gain_changes=2 * jnp.sum(factor * beam) / (jnp.sum(weight * beam**2) + _TINY),
        misfits=jnp.sum(error**2),
        noise=jnp.sum(seen * noise),
    )


def _reach_of_light(probe: Array) -> Array:
    """The probe's intensity, widened: between pixels, a sharp edge also lights the next one."""
    light = widened = power(probe).sum(0)
    for axis in (0, 1):
        beside = jnp.maximum(jnp.roll(widened, 1, axis), jnp.roll(widened, -1, axis))
        widened = jnp.maximum(widened, beside)
    return (light + widened) / 2


def _with_patches(canvas: Array, corners: Array, patches: Array) -> Array:
    windows = lax.ScatterDimensionNumbers((1, 2), (), (0, 1))
    return lax.scatter_add(canvas, corners, patches, windows, mode="promise_in_bounds")


def accumulated(total: Sums, frames: Frames, state: ScanState, moves: Any) -> Sums:
    """`total` plus the sums of these frames. Their shifts are computed only if `moves`."""
    state = jax.tree.map(jnp.asarray, state)
    light = _reach_of_light(state.probe_ahead)

    def added(total: Sums, chunk: tuple[Array, Array]) -> tuple[Sums, None]:
        corners, parts = jax.vmap(lambda *frame: _of_frame(frames, state, light, moves, *frame))(
            *chunk
        )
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

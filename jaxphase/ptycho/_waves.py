"""The way of a wave from the probe, through the object's slices, to the detector; and back.

All three kinds of scan are a probe times a patch, carried to the detector. In a Fourier scan the
probe is the pupil, and the patch is one of the object's spectrum.
"""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxphase._util.arrays import times
from jaxphase.ptycho._state import Frames, ScanState


def to_detector(waves: Array, transfer: Array | None) -> Array:
    """In the far field, or with a `transfer` in the near field."""
    spectra = jnp.fft.fft2(waves)
    if transfer is None:
        return times(spectra, math.prod(waves.shape[-2:]) ** -0.5)
    return jnp.fft.ifft2(_each(spectra, transfer))


def from_detector(waves: Array, transfer: Array | None) -> Array:
    """The inverse of `to_detector`."""
    if transfer is None:
        return jnp.fft.ifft2(times(waves, math.prod(waves.shape[-2:]) ** 0.5))
    return jnp.fft.ifft2(_each(jnp.fft.fft2(waves), transfer.conj()))


def over_modes(values: Array) -> Array:
    """The sum over the first axis, written out: a CPU's reduction over a short one is slow."""
    return functools.reduce(jnp.add, values)


def _each(stack: Array, image: Array) -> Array:
    return stack * jnp.broadcast_to(image, stack.shape)


def _phasor(angles: Array) -> Array:
    # Without the barrier, XLA computes these sines anew for every pixel.
    return lax.optimization_barrier(lax.complex(jnp.cos(angles), jnp.sin(angles)))


def _ramp(axes: list[np.ndarray], slopes: Array) -> Array:
    rows, columns = (
        _phasor(2 * np.pi * at.astype(slopes.dtype) * slopes[i]) for i, at in enumerate(axes)
    )
    return rows[:, None] * columns[None, :]


def places(shape: tuple[int, ...]) -> list[np.ndarray]:
    """Along each axis of a frame, from its middle, as shares of its side."""
    return [(np.arange(n) - n // 2) / n for n in shape]


def _between(values: Array, fraction: Array) -> Array:
    """Images moved by less than a pixel along their last two axes, by linear interpolation."""
    for axis in (-2, -1):
        ahead, behind = jnp.maximum(fraction[axis], 0), jnp.maximum(-fraction[axis], 0)
        moved = times(jnp.roll(values, 1, axis), ahead) + times(jnp.roll(values, -1, axis), behind)
        values = times(values, 1 - ahead - behind) + moved
    return values


def slopes_of(values: Array) -> Array:
    """The central differences of an image along both axes, and 0 at its rim."""
    differences = jnp.stack([jnp.roll(values, -1, i) - jnp.roll(values, 1, i) for i in (0, 1)])
    inside = np.zeros((1, *values.shape), np.float32)
    inside[:, 1:-1, 1:-1] = 0.5
    return times(differences, inside)


class Optics:
    """What all frames of a batch share.

    A position's fraction of a pixel moves the patch by a Fourier ramp. Before a far field's slices
    it moves the probe, which takes fewer transforms. A spectrum has a sharp peak, which would ring,
    so in a Fourier scan the pupil is interpolated.
    """

    def __init__(self, frames: Frames, state: ScanState) -> None:
        self.frames, self.state = frames, state
        self.slices = state.object_ahead.reshape(-1, *state.object.shape[-2:])
        self.moves_pupil = frames.pupil is not None
        is_far = frames.transfer is None and not self.moves_pupil
        self.moves_probe = is_far and len(self.slices) > 1
        self.probe, self.drift = (
            jnp.fft.fft2(it) if self.moves_probe and it is not None else it
            for it in (state.probe_ahead, state.drift)
        )
        if state.gap is not None:
            self.propagator = _phasor(-np.pi * state.gap * frames.squares)

    def as_probe(self, pull: Array) -> Array:
        """From a sum of `Pulls.probe` to the probe's own pixels."""
        return jnp.fft.ifft2(pull) if self.moves_probe else pull


class Pulls(NamedTuple):
    """The steepest descent of one frame's misfit."""

    # On each slice's patch: where the wave met it, and on the object's whole pixels.
    patches: Array
    object: Array
    probe: Array
    gap: Any


class Passage:
    """The waves of one frame."""

    def __init__(self, optics: Optics, number: Array) -> None:
        self._optics, state = optics, optics.state
        position, probe, shape = state.positions[number], optics.probe, optics.probe.shape[1:]
        limit = np.subtract(state.object.shape[-2:], shape).astype(position.dtype)
        whole = jnp.clip(jnp.round(lax.stop_gradient(position)), 0, limit)
        self.corner, self._fraction = whole.astype(jnp.int32), jnp.clip(position - whole, -1, 1)
        start = jnp.int32(0), self.corner[0], self.corner[1]
        self.patches = lax.dynamic_slice(optics.slices, start, (len(optics.slices), *shape))
        if optics.drift is not None:
            times_ = optics.frames.trends[number, : len(optics.drift), None, None]
            probe = probe.at[0].add(times(optics.drift, times_).sum(0))
        self._ramp = _ramp([np.fft.fftfreq(n) for n in shape], self._fraction)
        if optics.moves_pupil:
            probe = _between(probe, self._fraction)
        elif optics.moves_probe:
            probe = jnp.fft.ifft2(_each(probe, self._ramp.conj()))
        else:
            self.patches = jnp.fft.ifft2(_each(jnp.fft.fft2(self.patches), self._ramp))
        # What falls on each slice, and its spectrum behind the slice before.
        self.incident, self._spectra = [probe], []
        for patch in self.patches[:-1]:
            self._spectra.append(
                _each(jnp.fft.fft2(_each(self.incident[-1], patch)), optics.propagator)
            )
            self.incident.append(jnp.fft.ifft2(self._spectra[-1]))
        self._tilt = None if state.descan is None else _ramp(places(shape), state.descan[number])
        self.leaving = self._tilted(_each(self.incident[-1], self.patches[-1]))

    def _tilted(self, waves: Array, back: bool = False) -> Array:
        return (
            waves if self._tilt is None else _each(waves, self._tilt.conj() if back else self._tilt)
        )

    def back(self, change: Array) -> Pulls:
        """From a change of the waves that leave, to the unknowns."""
        optics, change, pulls = self._optics, self._tilted(change, True), []
        gap: Any = 0
        for number in reversed(range(len(self.patches))):
            pulls.append(over_modes(self.incident[number].conj() * change))
            change = _each(change, self.patches[number].conj())
            if number:
                spectra = jnp.fft.fft2(change)
                turn = over_modes((spectra.conj() * self._spectra[number - 1]).imag)
                gap += jnp.sum(turn * optics.frames.squares)
                change = jnp.fft.ifft2(_each(spectra, optics.propagator.conj()))
        patches = object_ = jnp.stack(pulls[::-1])
        if optics.moves_probe:
            change = _each(jnp.fft.fft2(change), self._ramp)
        elif not optics.moves_pupil:
            object_ = jnp.fft.ifft2(_each(jnp.fft.fft2(patches), self._ramp.conj()))
        return Pulls(patches, object_, self.on_pupil(change), gap)

    def on_pupil(self, values: Array) -> Array:
        """Values where the moved pupil is, on the pupil's own pixels."""
        return _between(values, -self._fraction) if self._optics.moves_pupil else values

    def slopes(self) -> Array:
        """How the first mode's wave behind a thin object changes with the position."""
        probe, patch = self.incident[0][0], self.patches[0]
        moved, other = (-probe, patch) if self._optics.moves_pupil else (patch, probe)
        return self._tilted(_each(slopes_of(moved), other))

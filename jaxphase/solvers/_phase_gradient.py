"""A spectrogram's phase, estimated from the slopes of its log-magnitude.

For a Gaussian window the one determines the other (Prusa, Balazs and Sondergaard, 2017). The slopes
are integrated along the loudest path, where they are most reliable.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxphase.operators import STFT

# Levels below this share of the peak are taken as silence.
_SILENCE = 1e-6


def estimated_phase(stft: STFT, amplitude: Array) -> Array:
    """The phase of each bin of `amplitude`, which has the frames first."""
    dtype, (frames, bins) = amplitude.dtype, amplitude.shape
    level = jnp.log(amplitude + _SILENCE * jnp.max(amplitude) + jnp.finfo(dtype).tiny)
    squares = jnp.asarray(stft.window, dtype) ** 2
    offsets = jnp.arange(stft.size, dtype=dtype) - stft.size / 2
    # The window is taken for the Gaussian of the same spread.
    aspect = 4 * np.pi * jnp.sum(squares * offsets**2) / jnp.sum(squares) / (stft.hop * stft.size)
    padded = jnp.pad(jnp.pad(level, ((1, 1), (0, 0)), "edge"), ((0, 0), (1, 1)), "reflect")
    carrier = 2 * np.pi / stft.size * (stft.hop * np.arange(bins) % stft.size)
    in_time = (padded[1:-1, 2:] - padded[1:-1, :-2]) / (2 * aspect)
    in_frequency = (padded[:-2, 1:-1] - padded[2:, 1:-1]) * (aspect / 2)
    advance = (in_time + jnp.roll(in_time, 1, 0)) / 2 + jnp.asarray(carrier, dtype)[None]
    across = jnp.cumsum(in_frequency, 1) - in_frequency / 2

    sources = _sources(jnp.concatenate([level[:1] - 1, level[:-1]]), level)
    moves = across + jnp.take_along_axis(advance - across, sources, 1)

    def next_frame(phase: Array, frame: tuple[Array, Array]) -> tuple[Array, Array]:
        phase = (phase[frame[0]] + frame[1]) % (2 * np.pi)
        return phase, phase

    phase = lax.scan(next_frame, jnp.zeros(bins, dtype), (sources, moves), frames)[1]
    # So far the phase refers to a frame's centre, and the transform's to its start.
    return phase + jnp.asarray(np.pi * (np.arange(bins) % 2), dtype)[None]


def _sources(before: Array, now: Array) -> Array:
    """For each bin, the bin of the frame before from which the path's faintest point is loudest."""

    def carry_on(best: tuple[Array, Array], bin_: tuple[Array, ...]) -> tuple[tuple, tuple]:
        (width, source), (fresh_width, level, index) = best, bin_
        source, width = (
            jnp.where(fresh_width >= width, index, source),
            jnp.maximum(fresh_width, width),
        )
        return (jnp.minimum(width, level), source), (width, source)

    first = jnp.full(len(now), -jnp.inf, now.dtype), jnp.zeros(len(now), jnp.int32)
    columns = before.T, now.T, jnp.arange(now.shape[1], dtype=jnp.int32)
    up, down = (lax.scan(carry_on, first, columns, reverse=way)[1] for way in (False, True))
    return jnp.where(up[0] >= down[0], up[1], down[1]).T

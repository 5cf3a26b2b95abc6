"""Masks for spots at any place and depth. Each spot's field is a direct sum over the modulator."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxphase._backend import blocks
from jaxphase._backend.machine import require_device_memory
from jaxphase._util.arrays import MOST_PIXELS, as_count, as_key, power, select
from jaxphase._util.numerics import contract
from jaxphase.operators._base import lenient
from jaxphase.optics._mask import (
    Hologram,
    checked_beam,
    checked_fill,
    envelope,
    envelope_on,
    phase_of,
    unit,
)

# The spots' phases are free for this many steps, and then held while their light evens out.
_FREE_STEPS, _DEFAULT_STEPS, _EVEN = 20, 200, 0.005


def spots(
    shape: tuple[int, int],
    positions: ArrayLike,
    *,
    depths: ArrayLike = 0.0,
    intensities: ArrayLike = 1.0,
    beam: ArrayLike | None = None,
    levels: int | None = None,
    fill: float = 1.0,
    max_steps: int | None = None,
    key: ArrayLike | None = None,
) -> Hologram:
    """Design the phase mask for spots that need lie neither on the grid nor in one plane.

    The figures are those of the light at each spot's own place and depth. `intensity` shows the
    focal plane.

    Args:
        shape: the modulator's rows and columns.
        positions: each spot's (row, column) in the far field, as in the target of `hologram`: the
            axis is at `n // 2`.
        depths: how far each is beyond the focal plane, in units of `wavelength * (f / width)**2`,
            for a lens of focal length `f` and the modulator's longer side.
        intensities: how bright each is, in any unit.
        beam, levels, fill, key: as for `hologram`.
        max_steps: the limit on the steps, by default 200.

    >>> import jaxphase as jp
    >>> mask = jp.optics.spots((64, 64), [(20.5, 30.2), (40, 44.7), (28, 12)], depths=[0, 9, -6])
    >>> bool(mask.unevenness < 0.01)
    True
    """
    rows, columns = (as_count("each side in shape", n, 2) for n in np.broadcast_to(shape, 2))
    places = np.asarray(positions, float)
    if (
        places.ndim != 2
        or places.shape[1] != 2
        or not ((places >= 0) & (places < (rows, columns))).all()
        or not len(places)
    ):
        raise ValueError(f"positions must be (row, column) pairs within {rows} x {columns}.")
    if rows * columns > MOST_PIXELS:
        raise ValueError(f"{rows} x {columns} is over the limit of {MOST_PIXELS:,} pixels.")
    size = 64 * (rows * columns + len(places) * (rows + columns))
    require_device_memory(size, f"a mask for {len(places):,} spots", "use fewer")
    depths, wanted = (
        _for_each(*pair, len(places)) for pair in (("depths", depths), ("intensities", intensities))
    )
    if not (wanted > 0).all():
        raise ValueError("intensities must be positive; leave dark spots out.")
    frequencies = (places - (rows // 2, columns // 2)) / (rows, columns)
    factors = []
    for n, along in zip((rows, columns), frequencies.T, strict=True):
        at = np.arange(n) - n // 2
        turns = np.outer(along, at) + np.outer(depths, (at / max(rows, columns)) ** 2) / 2
        factors.append(np.exp(2j * np.pi * turns))
    beam = np.ones((rows, columns)) if beam is None else checked_beam(beam, (rows, columns))
    levels = None if levels is None else as_count("levels", levels, least=2)
    steps = _DEFAULT_STEPS if max_steps is None else as_count("max_steps", max_steps)
    return _design(
        *factors,
        frequencies,
        wanted / wanted.max(),
        beam,
        levels,
        checked_fill(fill),
        steps,
        as_key(key),
    )


def _for_each(name: str, values: ArrayLike, count: int) -> np.ndarray:
    if np.shape(values) not in ((), (count,)) or not np.isfinite(values).all():
        raise ValueError(f"{name} must be one finite number, or one for each of the {count} spots.")
    return np.broadcast_to(np.asarray(values, float), count)


@jax.jit
def _design(down: Array, across: Array, frequencies: Array, wanted: Array, *rest: Any) -> Hologram:
    beam, levels, fill, steps, key = rest
    fill = jnp.asarray(fill, wanted.dtype)
    falloff = envelope(frequencies[:, 0], frequencies[:, 1], fill)

    def phase_for(aim: Array) -> Array:
        return phase_of(contract((aim[:, None] * down).T, across) * beam.conj(), levels)

    def fields(phase: Array) -> Array:
        along = contract(across.conj(), (beam * jnp.exp(1j * phase)).T)
        return jnp.sum(along * down.conj(), 1) / jnp.sqrt(beam.size * jnp.sum(power(beam)))

    def unevenness(light: Array) -> Array:
        return jnp.ptp(ratio := light / wanted) / (ratio.max() + ratio.min())

    def step(run: tuple[Array, ...]) -> tuple[Array, ...]:
        k, aim, best, least = run
        light = power(found := fields(phase_for(aim))) * falloff
        shortfall = jnp.sqrt(wanted * jnp.sum(light) / jnp.sum(wanted) / (light + 1e-20))
        # A few spots interfere so strongly that a whole correction would overshoot.
        weights = jnp.abs(aim) * jnp.clip(shortfall, 0.5, 2) ** (1 - 1 / jnp.sqrt(len(aim) + 1.0))
        is_best = (unevenness(light) < least) & (k >= jnp.minimum(_FREE_STEPS, steps - 1))
        best, least = select(is_best, (aim, unevenness(light)), (best, least))
        return (
            k + 1,
            weights / weights.max() * unit(jnp.where(k < _FREE_STEPS, found, aim)),
            best,
            least,
        )

    with lenient():
        aim = jnp.sqrt(wanted / falloff) * jnp.exp(
            2j * jnp.pi * jax.random.uniform(key, wanted.shape)
        )
        first: tuple[Array, ...] = jnp.int32(0), aim, aim, jnp.full((), jnp.inf, wanted.dtype)
        phase = phase_for(
            blocks.while_loop(lambda run: (run[0] < steps) & (run[3] > _EVEN), step, first)[2]
        )
        light, plane = (
            power(fields(phase)) * falloff,
            power(jnp.fft.fft2(beam * jnp.exp(1j * phase))),
        )
        plane *= envelope_on(plane.shape, fill) / jnp.sum(plane)
        scaled = light * jnp.sum(wanted**2) / jnp.sum(light * wanted)
        error = jnp.linalg.norm(scaled - wanted) / jnp.linalg.norm(wanted)
        return Hologram(phase, jnp.fft.fftshift(plane), unevenness(light), error, jnp.sum(light))

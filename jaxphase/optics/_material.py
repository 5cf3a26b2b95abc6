"""A sample of one material, whose phase and absorption are in a known ratio: X-rays' usual case.

The wave is `exp(phase * (i + 1 / delta_beta))`, so the unknown is the phase, which never wraps.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.optimize
from jax import Array, lax

from jaxphase._util.arrays import power
from jaxphase.operators import Propagation
from jaxphase.optics._images import Images, fringe_width, grid_for

# Where a point spreads by less, in pixels, the linear filter is as good as the wave on a grid.
_LEAST_SPREAD = 1.0
_STEPS = 100
# The share of a full contrast at which the transfer function's zeros are damped.
_DAMPING = 0.05


def phase_of(
    images: Images, optics: Propagation, delta_beta: float
) -> tuple[np.ndarray, float, int]:
    """The phase, the rms misfit of the amplitudes, and the steps that were taken."""
    shape = images.intensity.shape[1:]
    grid = grid_for(images, optics)
    transfer = np.asarray(optics.replace(shape=grid).transfer())
    # The contrast transfer function. Near the sample it is Paganin's filter.
    contrasts = 2 * (transfer.real / delta_beta - transfer.imag)
    is_fine = np.maximum.reduce(abs(np.angle(transfer))) > 1
    is_fine |= _beyond_first_fringe(is_fine)
    stiffness = np.sum(contrasts**2, 0) + is_fine * (2 * _DAMPING) ** 2
    logarithms = np.log(np.maximum(_extended(images.intensity, grid), 1e-3))
    spectrum = np.sum(contrasts * scipy.fft.fft2(logarithms), 0) / stiffness
    phase, window = scipy.fft.ifft2(spectrum).real, np.s_[..., : shape[0], : shape[1]]
    if fringe_width(optics) < _LEAST_SPREAD:
        errors = (scipy.fft.ifft2(contrasts * spectrum).real - logarithms)[window] / 2
        return phase[window], float(np.sqrt(np.mean(errors**2))), 1
    widths = [(0, 0), *((0, whole - n) for whole, n in zip(grid, shape, strict=True))]
    data = np.pad(np.sqrt(images.intensity), widths), np.pad(~images.missing, widths), transfer
    known = jax.device_put(
        (*data, np.float32(phase), np.float32(stiffness**-0.5), np.float32(delta_beta))
    )

    def cost(move: np.ndarray) -> tuple[float, np.ndarray]:
        (value, _), slope = _cost_and_slope(np.float32(move).reshape(grid), *known)
        return float(value), np.asarray(slope, float).ravel()

    found = scipy.optimize.minimize(
        cost,
        np.zeros(phase.size),
        jac=True,
        method="L-BFGS-B",
        options={"maxiter": _STEPS, "gtol": 0, "maxcor": 6},
    )
    (value, refined), _ = _cost_and_slope(np.float32(found.x).reshape(grid), *known)
    return np.asarray(refined)[window], float(np.sqrt(float(value) / data[1].sum())), int(found.nit)


def _beyond_first_fringe(is_fine: np.ndarray) -> np.ndarray:
    squares = np.add.outer(*(np.fft.fftfreq(n) ** 2 for n in is_fine.shape))
    return squares >= squares[is_fine].min(initial=np.inf)


def _extended(images: np.ndarray, grid: tuple[int, ...]) -> np.ndarray:
    """With a margin that leads smoothly from each edge to the opposite one."""
    for axis, size in enumerate(grid, 1):
        first, last = (
            np.take(images, rows, axis).mean(axis, keepdims=True)
            for rows in ([0, 1, 2], [-3, -2, -1])
        )
        way = np.sin(np.linspace(0, np.pi / 2, size - images.shape[axis])) ** 2
        images = np.concatenate(
            [images, last + (first - last) * np.expand_dims(way, (0, 3 - axis))], axis
        )
    return images


@jax.jit
def _cost_and_slope(move: Array, *known: Array) -> tuple[tuple[Array, Array], Array]:
    amplitude, is_seen, transfer, start, scale, delta_beta = known

    def cost(move: Array) -> tuple[Array, Array]:
        # In these units all frequencies are about equally well measured.
        phase = start + jnp.fft.ifft2(jnp.fft.fft2(move) * scale.astype(transfer.dtype)).real
        wave = jnp.exp(lax.complex(phase / delta_beta, phase))
        sizes = jnp.sqrt(power(jnp.fft.ifft2(jnp.fft.fft2(wave)[None] * transfer)) + 1e-9)
        return jnp.sum((sizes - amplitude.astype(sizes.dtype)) ** 2, where=is_seen), phase

    return jax.value_and_grad(cost, has_aux=True)(move)


def unwrapped(wave: np.ndarray) -> np.ndarray:
    """The wave's phase, with the whole turns that make it smoothest (Ghiglia and Romero, 1994)."""
    phase, sources = np.angle(wave), np.zeros(wave.shape, np.float32)
    is_lit = scipy.ndimage.minimum_filter(abs(wave), 3) > 0.3 * np.median(abs(wave))
    for axis in (0, 1):
        steps = (np.diff(phase, axis=axis) + np.pi) % (2 * np.pi) - np.pi
        # Where the wave is dark, its phase means nothing.
        steps *= np.delete(is_lit, 0, axis) & np.delete(is_lit, -1, axis) & (abs(steps) < 2)
        sources += np.diff(steps, axis=axis, prepend=0, append=0)
    bends = np.add.outer(*(2 * np.cos(np.pi * np.arange(n) / n) - 2 for n in wave.shape))
    smooth = scipy.fft.idctn(scipy.fft.dctn(sources) / np.where(bends, bends, np.inf))
    smooth += np.angle(np.sum(wave * np.exp(-1j * smooth)))
    turns = np.rint((smooth - phase) / (2 * np.pi))
    return (phase + 2 * np.pi * (turns - np.median(turns).round())).astype(phase.dtype)

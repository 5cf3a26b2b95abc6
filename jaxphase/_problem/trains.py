"""Spikes at continuous positions: their spectrum, the peaks that suggest them, and a local fit.

The model must use `WholeFFT`, so that its frequencies lie on a plain grid.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxphase._backend.dft import Spectrum
from jaxphase._problem.model import Model, Signal
from jaxphase._util.arrays import as_complex, nonzero, pad_to, power, root, select, times
from jaxphase._util.numerics import contract, solve_definite


class Train(NamedTuple):
    """Positions in samples from the box's corner, one row a spike, and amplitudes."""

    positions: Array
    amplitudes: Array


class Fitted(NamedTuple):
    """`support` is how much the misfit would grow without each spike; inf for unused ones."""

    train: Train
    misfit: Array
    support: Array


def frequencies(model: Model) -> list[np.ndarray]:
    """Cycles a sample, along each axis of the model's spectrum."""
    pairs = zip(model.transform.grid, model.target.shape, strict=True)
    return [np.fft.fftfreq(n) if n == kept else np.arange(kept) / n for n, kept in pairs]


def _waves(model: Model, positions: Array) -> list[Array]:
    """For each axis, the phase factors with shape (spikes, frequencies)."""
    waves = []
    for axis, f in enumerate(frequencies(model)):
        turns = positions[:, axis, None] * jnp.asarray(f, positions.dtype)[None]
        angles = -2 * np.pi * (turns - jnp.rint(turns))
        waves.append(lax.complex(jnp.cos(angles), jnp.sin(angles)))
    return waves


def spectrum_of(model: Model, train: Train) -> Array:
    """The complex spectrum of the spikes."""
    waves = _waves(model, train.positions)
    if len(waves) == 1:
        return jnp.sum(waves[0] * as_complex(train.amplitudes)[:, None], 0)
    subscripts = ",".join(["k", *(f"k{axis}" for axis in "abc"[: len(waves)])])
    return jnp.einsum(
        f"{subscripts}->{'abc'[: len(waves)]}",
        as_complex(train.amplitudes),
        *waves,
        precision="highest",
    )


def peaks(model: Model, spectrum: Array, weights: Array, count: int) -> Train:
    """The `count` highest peaks, within the support, of the signal with this weighted spectrum."""
    grid, ndim = model.transform.grid, len(model.shape)
    zoom = 4 if ndim == 1 else 2
    fine, padded = tuple(zoom * n for n in grid), times(spectrum, weights)
    for axis, n in enumerate(grid[:-1] if model.real else grid):
        low, high = jnp.split(padded, [(n + 1) // 2], axis)
        zeros = jnp.zeros((*low.shape[:axis], (zoom - 1) * n, *low.shape[axis + 1 :]), low.dtype)
        padded = jnp.concatenate([low, zeros, high], axis)
    image = jnp.fft.irfftn(padded, fine) if model.real else jnp.fft.ifftn(padded)
    multiplicity = jnp.asarray(model.transform.multiplicity(), weights.dtype)
    image = times(image, math.prod(fine) / nonzero(jnp.sum(weights * multiplicity)))
    height = image if model.nonnegative else jnp.abs(image)

    allowed = pad_to(jnp.ones(model.shape, bool) if model.mask is None else model.mask, grid)
    is_peak = height > 0
    for axis in range(ndim):
        allowed = jnp.roll(jnp.repeat(allowed, zoom, axis), -(zoom // 2), axis)
        allowed |= jnp.roll(allowed, zoom // 2, axis)
        is_peak &= (height > jnp.roll(height, 1, axis)) & (height >= jnp.roll(height, -1, axis))
    tops, flat = lax.top_k(jnp.where(is_peak & allowed, height, 0).ravel(), count)
    at = list(jnp.unravel_index(flat, fine))

    positions, summit = [], tops
    for axis, n in enumerate(fine):
        left, right = (height[(*at[:axis], (at[axis] + d) % n, *at[axis + 1 :])] for d in (-1, 1))
        offset = jnp.clip((right - left) / nonzero(2 * (2 * tops - left - right)), -0.5, 0.5)
        positions.append((at[axis].astype(tops.dtype) + offset) / zoom)
        summit += (right - left) * offset / 4
    amplitudes = times(image.ravel()[flat], jnp.where(tops > 0, summit / nonzero(tops), 0))
    return Train(jnp.stack(positions, 1), amplitudes)


def evened(amplitudes: Array, share: Array | float) -> Array:
    """The amplitudes with their moduli moved, by `share`, to the mean of the nonzero ones."""
    sizes = jnp.abs(amplitudes)
    mean = jnp.sum(sizes) / nonzero(jnp.sum((sizes > 0).astype(sizes.dtype)))
    return times(amplitudes, 1 + share * (mean / nonzero(sizes) - 1))


def _errors(model: Model, size: Array, weights: Array | None) -> tuple[Array, Array]:
    """Each bin's weighted error, and its slope in the fitted magnitude."""
    if weights is not None or model.noise is None:
        assert weights is not None
        slope = root(weights * model.weight)
        return slope * (size - model.amplitude), slope
    scale = jnp.sqrt(model.weight / len(model.weights) / model.noise.variance(size * size))
    return scale * (size * size - model.noise.intensity), 2 * scale * size


def _linearised(model: Model, train: Train, weights: Array | None) -> tuple[Array, Array, Array]:
    """The misfit, and the normal equations for the amplitudes' parts and then the positions."""
    waves, count = _waves(model, train.positions), len(train.amplitudes)
    atoms = waves[0]
    for wave in waves[1:]:
        atoms = (atoms[:, :, None] * wave[:, None]).reshape(count, -1)
    amplitudes = as_complex(train.amplitudes)[:, None]
    spectrum = jnp.sum(atoms * amplitudes, 0)
    size = jnp.sqrt(power(spectrum) + 1e-20)
    errors, slope = (
        values.ravel() for values in _errors(model, size.reshape(model.target.shape), weights)
    )
    turned = atoms * times(spectrum.conj(), slope / size)[None]
    rows = [turned.real] if model.real else [turned.real, -turned.imag]
    for f in np.meshgrid(*frequencies(model), indexing="ij"):
        rows.append(
            (turned * amplitudes).imag * jnp.asarray(2 * np.pi * f.ravel(), size.dtype)[None]
        )
    jacobian = jnp.where(jnp.tile(amplitudes != 0, (len(rows), 1)), jnp.concatenate(rows), 0)
    with jax.default_matmul_precision("highest"):
        return jnp.sum(errors**2), jacobian @ jacobian.T, jacobian @ errors


def _solved(normal: Array, target: Array, damping: Array | float) -> Array:
    """Marquardt's system. Its ridge also fixes the free shift and phase."""
    diagonal = jnp.diagonal(normal)
    unit = lax.rsqrt(diagonal + 1e-4 * jnp.mean(diagonal) + 1e-30)
    scaled = normal * unit[None] * unit[:, None] + damping * jnp.eye(len(unit), dtype=unit.dtype)
    return unit[:, None] * solve_definite(scaled, unit[:, None] * target)


def fit(
    model: Model,
    train: Train,
    weights: Array | None,
    steps: Array | int,
    alike: bool,
    pinned: bool = False,
) -> Fitted:
    """Levenberg-Marquardt on the weighted amplitudes; with no `weights`, on the likelihood.

    A spike of amplitude 0 is unused, and stays so. If `alike`, the amplitudes share one modulus.
    If `pinned`, the positions stay.
    """
    count, dtype = len(train.amplitudes), train.positions.dtype
    parts, least = 1 if model.real else 2, 16 * float(jnp.finfo(dtype).eps)

    def system(train: Train) -> tuple[Array, Array, Array]:
        misfit, normal, gradient = _linearised(model, train, weights)
        if pinned:
            free = np.arange(len(gradient)) < parts * count
            normal, gradient = (
                jnp.where(np.outer(free, free), normal, 0),
                jnp.where(free, gradient, 0),
            )
        if not alike:
            return misfit, normal, gradient
        # A stiff spring holds the moduli together.
        a = times(train.amplitudes, 1 / nonzero(jnp.abs(train.amplitudes)))
        radial = jnp.concatenate([jnp.diag(part) for part in (a.real, a.imag)[:parts]])
        radial = jnp.pad(radial, ((0, len(gradient) - len(radial)), (0, 0)))
        radial -= (
            jnp.sum(radial, 1, keepdims=True) * jnp.abs(a)[None] / nonzero(jnp.sum(jnp.abs(a)))
        )
        return misfit, normal + 30 * normal[0, 0] * contract(radial, radial.T), gradient

    def step(_: Array, carry: tuple) -> tuple:
        train, (misfit, normal, gradient), damping = carry
        change = jnp.nan_to_num(_solved(normal, gradient[:, None], damping)).reshape(-1, count)
        amplitudes = train.amplitudes - (change[0] if model.real else lax.complex(*change[:2]))
        if model.nonnegative:
            amplitudes = jnp.maximum(amplitudes, train.amplitudes / 4)
        moved = Train(
            train.positions - change[parts:].T, evened(amplitudes, 1.0) if alike else amplitudes
        )
        new = system(moved)
        better = new[0] < misfit
        damping = jnp.clip(damping * jnp.where(better, 0.2, 6).astype(dtype), least, 1e3)
        return *select(better, (moved, new), (train, carry[1])), damping

    train = train._replace(amplitudes=evened(train.amplitudes, 1.0)) if alike else train
    first = train, system(train), jnp.asarray(0.01, dtype)
    train, (misfit, normal, _), _ = lax.fori_loop(0, steps, step, first)
    variances = jnp.diagonal(_solved(normal, jnp.eye(len(normal), dtype=dtype), 64 * least))
    support = power(train.amplitudes) / jnp.min(variances[: parts * count].reshape(parts, -1), 0)
    return Fitted(train, misfit, jnp.where(train.amplitudes == 0, jnp.inf, jnp.nan_to_num(support)))


def signal_of(model: Model, train: Train) -> Signal:
    """The spectrum of the spikes, with each at its nearest sample in the box."""
    spectrum = spectrum_of(model, train)
    at = jnp.rint(train.positions).astype(jnp.int32)
    index = tuple(at[:, axis] % n for axis, n in enumerate(model.transform.grid))
    whole = jnp.zeros(model.transform.grid, train.amplitudes.dtype).at[index].add(train.amplitudes)
    return Signal(whole[tuple(map(slice, model.shape))], Spectrum(spectrum.real, spectrum.imag))

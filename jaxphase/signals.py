"""The paper's test signals and noise models, and a real sparse scene."""

import importlib.resources
import math
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxphase._util.arrays import Shape, as_count, as_key, root

__all__ = ["measure", "noise_level", "pleiades", "sparse"]

_FAMILIES = ("paper", "gaussian", "uniform", "binary", "wide")


def sparse(
    key: ArrayLike,
    grid: int | Shape,
    sparsity: int,
    *,
    support: int | Shape | None = None,
    batch: int | Shape = (),
    family: str = "paper",
    nonnegative: bool = False,
) -> Array:
    """Random real signals with `sparsity` nonzeros, placed uniformly in a box.

    Args:
        key: a random key or a seed.
        grid: the shape of one signal.
        sparsity: its number of nonzeros.
        support: the size of the box at the start of the grid; by default half of each axis.
        batch: leading axes.
        family: how the moduli are drawn: `"paper"` (uniform in [3, 4]), `"gaussian"`,
            `"uniform"` (in [0, 1]), `"binary"` (all 1) or `"wide"` (log-uniform in [1, 100]).
        nonnegative: leave out the random signs.

    >>> import jaxphase as jp
    >>> int((jp.signals.sparse(0, 128, 12)[:64] != 0).sum())
    12
    """
    grid, batch = _as_shape(grid), _as_shape(batch)
    box = tuple((n + 1) // 2 for n in grid) if support is None else _as_shape(support, len(grid))
    if len(box) != len(grid) or any(not 1 <= b <= n for b, n in zip(box, grid, strict=True)):
        raise ValueError(f"support {box} does not fit in the grid {grid}.")
    if family not in _FAMILIES:
        raise ValueError(f"family is {family!r}; choose from {', '.join(_FAMILIES)}.")
    sparsity = as_count("sparsity", sparsity, most=math.prod(box))
    return _sparse(as_key(key), grid, box, batch, sparsity, family, nonnegative)


@jax.jit(static_argnums=range(1, 7))
def _sparse(
    key: Array, grid: Shape, box: Shape, batch: Shape, sparsity: int, family: str, positive: bool
) -> Array:
    place, size, sign = jax.random.split(key, 3)
    shape = (*batch, math.prod(box))
    chosen = jnp.argsort(jax.random.uniform(place, shape)) < sparsity
    u = 1 - jax.random.uniform(size, shape)
    moduli = {
        "paper": 3 + u,
        "gaussian": jnp.abs(jax.random.normal(size, shape)),
        "uniform": u,
        "binary": jnp.ones_like(u),
        "wide": 100**u,
    }[family]
    values = moduli if positive else moduli * jax.random.rademacher(sign, shape, moduli.dtype)
    padding = [(0, 0)] * len(batch) + [(0, n - b) for n, b in zip(grid, box, strict=True)]
    return jnp.pad(jnp.where(chosen, values, 0).reshape(batch + box), padding)


def _as_shape(size: int | Shape, ndim: int = 1) -> Shape:
    return tuple(size) if isinstance(size, tuple | list) else (int(size),) * ndim


def noise_level(values: ArrayLike, snr: float, ndim: int | None = None) -> Array:
    """The standard deviation that gives `snr` decibels: `rms(values) / 10^(snr / 20)`."""
    values = jnp.asarray(values)
    axes = tuple(range(-(ndim or values.ndim), 0))
    peak = jnp.maximum(jnp.max(values, axes, keepdims=True), jnp.finfo(values.dtype).tiny)
    return jnp.squeeze(peak, axes) * root(jnp.mean((values / peak) ** 2, axes)) / 10 ** (snr / 20)


def measure(
    x: Any,
    *,
    snr: float | None = None,
    key: ArrayLike | None = None,
    noise_on: Literal["intensity", "amplitude"] = "intensity",
    ndim: int | None = None,
) -> Array:
    """The amplitudes `abs(fftn(x))` over the trailing `ndim` axes, with optional noise.

    White Gaussian noise at `snr` decibels is added to the intensities, as in the paper's
    experiments, or to the amplitudes, as in its model. Negative values become 0.
    """
    if noise_on not in ("intensity", "amplitude"):
        raise ValueError(f"noise_on is {noise_on!r}; choose 'intensity' or 'amplitude'.")
    x = jnp.asarray(x)
    axes = tuple(range(-(ndim or x.ndim), 0))
    with jax.numpy_dtype_promotion("standard"):
        amplitude = jnp.abs(jnp.fft.fftn(x, axes=axes))
    if snr is None:
        return amplitude
    clean = amplitude**2 if noise_on == "intensity" else amplitude
    level = jnp.expand_dims(noise_level(clean, snr, ndim), axes)
    noisy = jnp.maximum(clean + level * jax.random.normal(as_key(key), x.shape, clean.dtype), 0)
    return root(noisy) if noise_on == "intensity" else noisy


def pleiades(size: int = 64) -> np.ndarray:
    """The fluxes of 32 stars of the Pleiades, on a `size` x `size` grid, the brightest being 1.

    Positions and magnitudes are from ESA's Hipparcos catalogue (van Leeuwen, 2007). North is up
    and east is left.
    """
    table = importlib.resources.files("jaxphase").joinpath("pleiades.csv").read_text()
    _, ascension, declination, magnitude = np.loadtxt(table.splitlines(), delimiter=",").T
    sky = -np.stack([declination, ascension * np.cos(np.radians(declination.mean()))])
    sky -= sky.min(1, keepdims=True)
    rows, columns = np.rint(sky / sky.max() * (as_count("size", size) - 1)).astype(int)
    scene = np.zeros((size, size))
    np.add.at(scene, (rows, columns), 10 ** (-0.4 * (magnitude - magnitude.min())))
    return scene

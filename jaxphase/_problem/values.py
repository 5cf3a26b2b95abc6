"""From a user's measured values and their noise to clean arrays in the working dtype."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxphase._backend.machine import require_memory
from jaxphase._problem import checks
from jaxphase._util.arrays import Shape, is_concrete, namespace, root


def as_values(name: str, data: ArrayLike) -> Any:
    """The data as an array of real numbers."""
    try:
        values = namespace(data).asarray(data)
    except ValueError as error:
        raise ValueError(f"{name} is ragged; give every row the same length.") from error
    if values.dtype.kind == "c":
        raise TypeError(f"{name} is complex; pass magnitudes, such as abs(fftn(x)).")
    if not (jnp.issubdtype(values.dtype, jnp.floating) or values.dtype.kind in "iu"):
        raise TypeError(f"{name} must hold real numbers, not {values.dtype}; pass a numeric array.")
    if values.size == 0 or values.ndim == 0:
        cause = "empty" if values.size == 0 else "a single number"
        raise ValueError(f"{name} is {cause}; pass the magnitudes on the whole Fourier grid.")
    require_memory(20.0 * values.size, f"{name} of shape {values.shape}", "solve it in parts")
    return values


def working_dtype(values: Any) -> np.dtype:
    """Single precision for data in it, and otherwise JAX's default."""
    narrow = values.dtype.kind not in "iu" and values.dtype.itemsize <= 4
    return np.dtype(np.float32 if narrow else jax.dtypes.canonicalize_dtype(float))


def as_amplitude(name: str, values: Any, missing: Any, ndim: int) -> tuple[Any, Any]:
    """Clean amplitudes in the working dtype, and whether each problem's were usable."""
    dtype, axes = working_dtype(values), tuple(range(-ndim, 0))
    if is_concrete((values, missing)):
        narrow = values.dtype.kind not in "iu" and values.dtype.itemsize <= 4
        values = values.astype(np.float32 if narrow else float, copy=False)
        if missing is not None:
            values = np.where(missing, 0, values)
        checks.check_values(name, values, missing, ndim)
        values = np.maximum(values, 0)
        values = np.sqrt(values) if name == "intensity" else values
        checks.check_range(name, values.max(axes), dtype)
        valid = np.ones(values.shape[:-ndim], bool) if missing is None else ~missing.all(axes)
        return values.astype(dtype, copy=False), np.asarray(valid)

    values = jnp.asarray(values, dtype)
    if missing is not None:
        values = jnp.where(missing, 0, values)
    valid = jnp.isfinite(values).all(axes) & ~checks.mostly_negative(values, axes)
    if missing is not None:
        valid &= ~missing.all(axes)
    values = jnp.where(jnp.expand_dims(valid, axes) & (values > 0), values, 0)
    return root(values) if name == "intensity" else values, valid


def as_deviations(
    noise: Any, batch: Shape, grid: Shape, missing: Any, dtype: np.dtype
) -> tuple[Any, Any]:
    """One deviation for each problem or for each entry, and whether each problem's are usable."""
    xp = namespace(noise, missing)
    level = xp.asarray(noise)
    if level.dtype.kind not in "iuf":
        raise TypeError(f"noise must be a standard deviation or 'poisson', not {noise!r}.")
    each_entry = level.shape not in ((), batch)
    shape = batch + grid if each_entry else batch
    sizes = zip(level.shape[::-1], shape[::-1], strict=False)
    if level.ndim > len(shape) or any(size not in (1, full) for size, full in sizes):
        raise ValueError(
            f"noise has shape {level.shape}; pass one number, one an entry (shape {grid})"
            + (f", or one a problem (shape {batch})." if batch else ".")
        )
    level = xp.broadcast_to(level, shape)
    if each_entry and missing is not None:
        level = xp.where(missing, 0, level)
    usable = (level >= 0) & (level.astype(float) <= float(np.finfo(dtype).max))
    if xp is np and not usable.all():
        raise ValueError(
            "noise is negative or not finite; pass standard deviations, and mark entries that "
            "mean nothing as missing."
        )
    usable = usable.reshape(*batch, -1).all(-1)
    return xp.where(level >= 0, level, 0).astype(dtype), usable

"""What was measured and what is known about the signal."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxphase._core.arrays import Shape, as_count, is_concrete, namespace, root
from jaxphase._core.memory import require_memory
from jaxphase._core.pytree import Node, static
from jaxphase._problems import checks
from jaxphase._problems.support import Region, as_mask, parse_support


class Problem(Node):
    """One phase retrieval problem, or a batch of them. Build it with `problem`.

    Every leaf carries the batch axes, so `jax.vmap` and `jax.tree.map` split a batch.
    `amplitude` is in the user's layout and units, with zeros where `missing`.
    """

    amplitude: Array
    missing: Array | None
    noise: Array | None
    _mask: Array | None
    _origin: Array
    _valid: Array
    _box: Shape = static()
    sparsity: int | None = static()
    real: bool = static()
    nonnegative: bool = static()
    centered: bool = static()

    @property
    def ndim(self) -> int:
        """The number of transformed axes."""
        return len(self._box)

    @property
    def grid(self) -> Shape:
        """The shape of one problem's data."""
        return self.amplitude.shape[-self.ndim :]

    @property
    def batch(self) -> Shape:
        """The leading axes: `()` for a single problem."""
        return self.amplitude.shape[: -self.ndim]

    @property
    def support(self) -> Array:
        """Where the signal may be nonzero, as a boolean array shaped like the data."""
        if self._mask is not None:
            return self._mask
        shape = self.amplitude.shape
        inside = jnp.ones(shape, bool)
        for axis, (n, size) in enumerate(zip(self.grid, self._box, strict=True)):
            position = jax.lax.broadcasted_iota(jnp.int32, shape, len(self.batch) + axis)
            origin = self._origin[..., axis].reshape(self.batch + (1,) * self.ndim)
            inside &= (position - origin) % n < size
        return inside

    def __repr__(self) -> str:
        if not hasattr(self.amplitude, "shape"):
            return super().__repr__()
        kind = "non-negative" if self.nonnegative else "real" if self.real else "complex"
        parts = [f"{kind} signal on a grid of {_by(self.grid)}"]
        if self.batch:
            parts.append(f"batch of {_by(self.batch)}")
        if has_support(self):
            parts.append(f"support {'' if self._mask is None else 'mask within '}{_by(self._box)}")
        if self.sparsity:
            parts.append(f"sparsity {self.sparsity}")
        if self.missing is not None and is_concrete(self.missing):
            parts.append(f"{np.sum(np.asarray(self.missing)):,} missing")
        parts += ["centred"] * self.centered + ["noise given"] * (self.noise is not None)
        return f"Problem({', '.join(parts)})"


def _by(shape: Shape) -> str:
    return " x ".join(map(str, shape))


def has_support(problem: Problem) -> bool:
    """Whether the support excludes anything."""
    return problem._mask is not None or problem._box != problem.grid


def flatten_batch(problem: Problem) -> Problem:
    """The same problems along exactly one batch axis."""
    rank = len(problem.batch)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[rank:]), problem)


def require_problem(value: Any) -> None:
    """Raise unless `value` is a `Problem`."""
    if not isinstance(value, Problem):
        raise TypeError(
            f"problem must come from jaxphase.problem(amplitude=...), not be a "
            f"{type(value).__name__}."
        )


def problem(
    *,
    amplitude: Any = None,
    intensity: Any = None,
    support: Any = None,
    sparsity: int | None = None,
    missing: Any = None,
    real: bool = True,
    nonnegative: bool = False,
    centered: bool = False,
    ndim: int | None = None,
    noise: ArrayLike | None = None,
) -> Problem:
    """Describe the measurements `abs(fftn(x))` and what is known about `x`.

    Args:
        amplitude: `abs(fftn(x))` on the full grid, with NumPy's unnormalised DFT.
        intensity: its square. Give exactly one of the two. Slightly negative values become 0.
        support: a boolean array on the grid, or the size of a box at the start of the grid
            (around `n // 2` if `centered`).
        sparsity: the most nonzeros that the answer may have.
        missing: boolean, True where nothing was measured. A masked array's mask adds to it.
        real: whether `x` is real.
        nonnegative: whether `x` is real and at least 0.
        centered: whether the zero frequency is at `n // 2`. Then `support`, `missing`, starts
            and answers are centred too.
        ndim: how many trailing axes are transformed (default: all). The rest are a batch.
        noise: the standard deviation of the noise on the intensities, for all or each problem.

    Shapes are always checked. Bad values raise an error if they are concrete, and come back
    as `Status.BAD_INPUT` if they are traced.

    >>> import jaxphase as jp, numpy as np
    >>> jp.problem(amplitude=abs(np.fft.fft([3, 0, -4, 1], 8)), support=4, sparsity=3)
    Problem(real signal on a grid of 8, support 4, sparsity 3)
    """
    if (amplitude is None) == (intensity is None):
        raise ValueError(
            "give exactly one of amplitude (abs(fftn(x))) and intensity (its square), not "
            + ("neither." if amplitude is None else "both.")
        )
    if nonnegative and not real:
        raise ValueError("nonnegative=True needs real=True; drop one of them.")
    name, data = ("amplitude", amplitude) if intensity is None else ("intensity", intensity)
    values = _as_values(name, data)
    ndim = _checked_ndim(name, ndim, values.shape)
    batch, grid = values.shape[:-ndim], values.shape[-ndim:]

    if missing is not None:
        missing = as_mask("missing", missing, batch, grid)
    if np.ma.is_masked(data):
        missing = np.ma.getmaskarray(data) | (False if missing is None else missing)
    region = parse_support(support, batch, grid, centered)
    magnitudes, valid = _as_amplitude(name, values, missing, ndim)
    if is_concrete(magnitudes):
        unmeasured = None if missing is None else np.asarray(missing)
        checks.warn_of_slips(magnitudes, unmeasured, ndim, real, centered, nonnegative)
    if not is_concrete(region.mask):
        valid = valid & region.mask.any(tuple(range(-ndim, 0)))
    if noise is not None:
        noise = _as_noise(noise, batch, magnitudes.dtype)
        valid = valid & (noise >= 0) & (noise < np.inf)

    origin = np.broadcast_to(np.array(region.origin, np.int32), (*batch, ndim))
    leaves = jax.device_put((magnitudes, missing, noise, region.mask, origin, valid))
    sparsity = _checked_sparsity(sparsity, region, ndim)
    fields: Any = (*leaves, region.box, sparsity, bool(real), bool(nonnegative), bool(centered))
    return Problem(*fields)


def _as_values(name: str, data: Any) -> Any:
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


def _checked_ndim(name: str, ndim: int | None, shape: Shape) -> int:
    ndim = len(shape) if ndim is None else as_count("ndim", ndim)
    if ndim > min(len(shape), 3):
        raise ValueError(
            f"ndim is {ndim} and {name} has shape {shape}; set ndim to the number of trailing "
            "axes to transform, at most 3."
        )
    return ndim


def _as_amplitude(name: str, values: Any, missing: Any, ndim: int) -> tuple[Any, Any]:
    """Clean amplitudes in the working dtype, and whether each problem's were usable."""
    narrow = values.dtype.kind not in "iu" and values.dtype.itemsize <= 4
    dtype = np.float32 if narrow else jax.dtypes.canonicalize_dtype(float)
    axes = tuple(range(-ndim, 0))
    if is_concrete((values, missing)):
        values = values.astype(np.float32 if narrow else float, copy=False)
        if missing is not None:
            values = np.where(missing, 0, values)
        checks.check_values(name, values, missing, ndim)
        values = np.maximum(values, 0)
        values = np.sqrt(values) if name == "intensity" else values
        checks.check_range(name, values.max(axes), dtype)
        return values.astype(dtype, copy=False), np.ones(values.shape[:-ndim], bool)

    values = jnp.asarray(values, dtype)
    if missing is not None:
        values = jnp.where(missing, 0, values)
    valid = jnp.isfinite(values).all(axes) & ~checks.mostly_negative(values, axes)
    if missing is not None:
        valid &= ~missing.all(axes)
    values = jnp.where(jnp.expand_dims(valid, axes) & (values > 0), values, 0)
    return root(values) if name == "intensity" else values, valid


def _as_noise(noise: Any, batch: Shape, dtype: Any) -> Any:
    xp = namespace(noise)
    level = xp.asarray(noise)
    if level.dtype.kind not in "iuf":
        raise TypeError(f"noise must be a real standard deviation, not {noise!r}.")
    if level.shape not in ((), batch):
        raise ValueError(
            f"noise has shape {level.shape}; pass one number, or one a problem (shape {batch})."
        )
    if xp is np and not ((level >= 0) & (level <= np.finfo(dtype).max)).all():
        raise ValueError("noise is negative or not finite; pass a standard deviation, or None.")
    return xp.broadcast_to(level.astype(dtype), batch)


def _checked_sparsity(sparsity: int | None, region: Region, ndim: int) -> int | None:
    if sparsity is None:
        return None
    size = math.prod(region.box)
    if region.mask is not None and is_concrete(region.mask):
        size = int(region.mask.sum(tuple(range(-ndim, 0))).min())
    sparsity = as_count("sparsity", sparsity, least=-(2**31))
    if not 1 <= sparsity <= size:
        raise ValueError(
            f"sparsity is {sparsity} but must be between 1 and the support's size, {size}; "
            "pass None if it is unknown."
        )
    return sparsity

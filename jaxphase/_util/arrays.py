"""Array helpers that are safe at zero, in any units, and on traced values."""

import math
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

Shape = tuple[int, ...]
# For code that is written for both NumPy and `jax.numpy`.
AnyArray = np.ndarray | Array
# The most pixels of a camera's image, or of a modulator.
MOST_PIXELS = 2**26


def is_concrete(tree: Any) -> bool:
    """Whether every leaf's value can be read on this host."""
    return all(_is_readable(leaf) for leaf in jax.tree.leaves(tree))


def _is_readable(leaf: object) -> bool:
    if type(leaf) is np.ndarray or not isinstance(leaf, jax.Array):
        return True
    try:
        return leaf.is_fully_addressable or leaf.is_fully_replicated
    except (AttributeError, jax.errors.ConcretizationTypeError):
        return False


def is_tracing() -> bool:
    """Whether JAX is staging operations out, as under `jit`, even those on constants."""
    return not is_concrete(jax.device_put(np.float32(0)))


def namespace(*trees: Any) -> Any:
    """NumPy for values at hand, which compiles nothing; `jax.numpy` for traced ones."""
    return np if is_concrete(trees) else jnp


def power(x: Array) -> Array:
    """`abs(x) ** 2`, with a derivative at zero."""
    return x.real**2 + x.imag**2 if jnp.iscomplexobj(x) else x * x


def root(x: Array) -> Array:
    """The square root, with value and derivative 0 where `x <= 0`."""
    positive = ~(x <= 0)
    return jnp.where(positive, jnp.sqrt(jnp.where(positive, x, 1)), 0)


def modulus(x: Array) -> Array:
    """`abs(x)`, with derivative 0 at zero."""
    if not jnp.iscomplexobj(x):
        return jnp.abs(x)
    return jnp.where(x == 0, 0, jnp.abs(jnp.where(x == 0, 1, x)))


def norm(x: Array) -> Array:
    """The Euclidean norm of values of moderate size, with derivative 0 at zero."""
    return root(jnp.sum(power(x)))


def wide_norm(x: Array) -> Array:
    """The Euclidean norm of values whose squares may leave the dtype's range."""
    peak = lax.stop_gradient(nonzero(jnp.max(jnp.abs(x))))
    return peak * norm(times(x, 1 / peak))


def nonzero(x: Array) -> Array:
    """`x` with zeros replaced by ones: a safe divisor."""
    return jnp.where(x == 0, 1, x)


def times(x: Array, factor: Any) -> Array:
    """`x * factor` for a real factor, in the dtype of `x` even under strict promotion."""
    factor = jnp.asarray(factor, x.real.dtype)
    return lax.complex(x.real * factor, x.imag * factor) if jnp.iscomplexobj(x) else x * factor


def rescaled(value: Array, unit: Array, degree: int) -> Array:
    """`value * unit ** degree`, where that power alone may leave the dtype's range.

    It multiplies, because XLA would turn repeated divisions into one division by the power.
    """
    for _ in range(degree):
        value = value * unit
    return value


def inner(a: Array, b: Array) -> Array:
    """The real inner product."""
    return jnp.sum((a.conj() * b).real)


def count(mask: Array, dtype: DTypeLike) -> Array:
    """The number of True entries, as a `dtype`."""
    return jnp.sum(mask.astype(dtype), dtype=dtype)


def select(condition: Array, if_true: Any, if_false: Any) -> Any:
    """`where` over two pytrees; `condition` spans the leading axes of every leaf."""

    shape = np.shape(condition)

    def pick(a: Any, b: Any) -> Any:
        xp = np if all(map(_is_readable, (condition, a, b))) else jnp
        return xp.where(xp.reshape(condition, shape + (1,) * (np.ndim(a) - len(shape))), a, b)

    return jax.tree.map(pick, if_true, if_false)


def take(tree: Any, index: Any) -> Any:
    """Index every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def picked(tree: Any, columns: Any) -> Any:
    """Entry `columns[i]` of row `i` of every leaf."""
    if isinstance(columns, np.ndarray):
        return take(tree, (np.arange(len(columns)), columns))

    def of_row(row: Any, column: Array) -> Any:
        return jax.tree.map(lambda leaf: lax.dynamic_index_in_dim(leaf, column, 0, False), row)

    return over_rows(of_row)(tree, columns)


def over_rows(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.vmap(function)`, in the way that is quickest to trace."""

    def mapped(*args: Any) -> Any:
        if len(jax.tree.leaves(args)[0]) > 1:
            # Mapping a finished trace is quicker than mapping each `jax.numpy` call within it.
            return jax.vmap(jax.jit(function))(*args)
        alone = function(*jax.tree.map(lambda leaf: lax.squeeze(leaf, [0]), args))
        return jax.tree.map(lambda leaf: lax.expand_dims(jnp.asarray(leaf), [0]), alone)

    return mapped


def take_from_batch(tree: Any, batch: Shape, index: Any) -> Any:
    """Index the leading `batch` axes of every leaf, as NumPy would index an array of that shape."""
    if not batch:
        raise TypeError(f"this {type(tree).__name__} is not a batch, so it cannot be indexed.")
    xp = namespace(index)
    rows = xp.arange(math.prod(batch), dtype=np.int32).reshape(batch)[index]

    def pick(leaf: Any) -> Any:
        flat = leaf.reshape(math.prod(batch), *leaf.shape[len(batch) :])
        return flat[rows] if xp is np else jnp.asarray(flat)[rows]

    return jax.tree.map(pick, tree)


def crop(x: Array, origin: Array, box: Shape) -> Array:
    """The periodic box of `x` that begins at `origin`."""
    for axis, size in enumerate(box):
        index = (origin[axis] + jnp.arange(size, dtype=origin.dtype)) % x.shape[axis]
        x = jnp.take(x, index, axis, mode="clip")
    return x


def pad_to(x: Array, grid: Shape) -> Array:
    """`x`, followed by zeros."""
    return jnp.pad(x, [(0, n - b) for n, b in zip(grid, x.shape, strict=True)])


def place(x: Array, origin: Array, grid: Shape) -> Array:
    """The inverse of `crop`, with zeros outside the box."""
    return crop(pad_to(x, grid), -origin, grid)


def as_complex(x: Array) -> Array:
    """`x` in the complex dtype of its precision, even under strict promotion."""
    return x if jnp.iscomplexobj(x) else lax.complex(x, jnp.zeros_like(x))


def mirror(x: ArrayLike, ndim: int) -> Any:
    """`x[-j]` over the trailing `ndim` axes, with periodic indices."""
    xp = np if isinstance(x, np.ndarray) else jnp
    axes = tuple(range(-ndim, 0))
    return xp.roll(xp.flip(x, axes), (1,) * ndim, axes)


def wrap_key(data: Any) -> Array:
    """A typed key from its words, whichever generator is the default."""
    words = data.shape[-1]
    default = jax.config.values["jax_default_prng_impl"]
    fits = (words == 2) == (default == "threefry2x32")
    return jax.random.wrap_key_data(
        data, impl=None if fits else "threefry2x32" if words == 2 else "rbg"
    )


def is_key(leaf: object) -> bool:
    """Whether this is a typed random key."""
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def key_words(key: Array) -> Array:
    """Two words that stand for a key of any generator, as a key of JAX's standard one.

    Only that one gives the same numbers under `vmap`, and so in any batch.
    """
    words = jax.random.key_data(key)
    return words if len(words) == 2 else words[:2] ^ (words[2:] * np.uint32(0x9E3779B8))


def as_key(key: Any) -> Array:
    """A typed PRNG key from a key of either style, an integer seed, or None (seed 0)."""
    if key is None or isinstance(key, int | np.integer):
        return jax.random.key(0 if key is None else int(key))
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return key
    if dtype == np.uint32 and shape in ((2,), (4,)):
        return wrap_key(key)
    raise TypeError(
        f"key must be one JAX random key or an integer seed, not {key!r}; "
        "pass jax.random.key(0), and use jax.vmap for several keys."
    )


def as_count(name: str, value: Any, least: int = 1, most: int = 2**31 - 1) -> int:
    """`value` as a Python integer in `[least, most]`, or an error that names it."""
    if not is_concrete(value):
        raise TypeError(f"{name} sets array shapes, so it cannot be traced; pass a Python int.")
    array = np.asarray(value)
    whole = array.dtype.kind in "iuf" and array.shape == () and float(array).is_integer()
    if not whole and type(value) is not int:
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if not least <= int(value) <= most:
        raise ValueError(
            f"{name} is {int(value):,}; it must be at least {least} and at most {most:,}."
        )
    return int(value)


def repeated(xp: ModuleType, function: Callable[[Any], Any], value: object, times: int) -> Any:
    """`function`, applied this many times."""
    if xp is not np:
        return lax.fori_loop(0, times, lambda _, now: function(now), value)
    for _ in range(times):
        value = function(value)
    return value


def on_rows(xp: ModuleType, needed: Any, function: Callable[..., Any], *arrays: Any) -> Any:
    """`function(*arrays)` in the rows that are `needed`, and zeros in the others.

    Its result is shaped like the first array. NumPy works on those rows alone, and JAX on all or
    none.
    """
    if xp is not np:
        nothing = xp.zeros_like(arrays[0])
        return lax.cond(
            needed.any(), lambda: select(needed, function(*arrays), nothing), lambda: nothing
        )
    result = np.zeros_like(arrays[0])
    if needed.all():
        result[...] = function(*arrays)
    elif needed.any():
        result[needed] = function(*take(arrays, needed))
    return result


def as_mask(name: str, value: object, batch: Shape, grid: Shape) -> Any:
    """A boolean array of shape `batch + grid`."""
    xp = namespace(value)
    mask = xp.asarray(value)
    shape = batch + grid
    if name == "missing" and 1 < mask.ndim < len(grid) and mask.shape == grid[-mask.ndim :]:
        mask = xp.broadcast_to(mask, grid)  # A detector's mask holds for every frame.
    lead = mask.shape[: max(mask.ndim - len(grid), 0)]
    fits = len(lead) <= len(batch) and all(
        size in (1, full) for size, full in zip(lead[::-1], batch[::-1], strict=False)
    )
    if mask.shape[len(lead) :] != grid or not fits:
        raise ValueError(
            f"{name} has shape {mask.shape} but must fit shape {shape}; "
            f"pass a boolean mask of shape {grid}" + (f" or {shape}." if batch else ".")
        )
    if mask.dtype != bool:
        if mask.dtype.kind not in "iuf" or (xp is np and not np.isin(mask, (0, 1)).all()):
            raise TypeError(
                f"{name} must be a boolean mask, but holds values other than 0 and 1; "
                f"pass a comparison such as `{name} > 0`."
            )
        mask = mask != 0
    return xp.broadcast_to(mask, shape)

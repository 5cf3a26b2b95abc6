"""Picking entries: the largest of an array, and those that belong to each row."""

from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxphase._util.arrays import count


def keep_largest(x: Array, k: int | Array, in_loop: bool = True) -> Array:
    """Zero all but the `k` entries of largest modulus. Ties go to the lowest index."""
    if isinstance(k, int) and k >= x.size:
        return x
    return jnp.where(largest(jnp.abs(x), k, in_loop), x, 0)


def largest(values: Array, k: int | Array, in_loop: bool = True) -> Array:
    """Mask of the `k` largest of non-negative `values`; zeros may be left out.

    On a CPU, bisection runs several times faster than `top_k` but compiles slower, so it is for
    selections `in_loop`, at every step. Its data-dependent loop would stall an accelerator.
    """
    flat = lax.stop_gradient(values).ravel()
    if not isinstance(k, int):
        mask = lax.platform_dependent(flat, k, cpu=_by_bisection, default=_by_sorting)
    elif in_loop:
        mask = lax.platform_dependent(
            flat, cpu=lambda v: _by_bisection(v, k), default=lambda v: _by_top_k(v, k)
        )
    else:
        mask = _by_top_k(flat, k)
    return mask.reshape(values.shape)


def _by_top_k(values: Array, k: int) -> Array:
    top, indices = lax.top_k(values, min(k, values.size))
    # Reductions, not slices: XLA merges a slice into top_k and then falls back to a full sort.
    least = jnp.min(top)
    last = jnp.max(jnp.where(top == least, indices, 0))
    earlier = jnp.arange(values.size, dtype=indices.dtype) <= last
    return (values > least) | ((values == least) & earlier)


def _by_sorting(values: Array, k: Array) -> Array:
    order = jnp.argsort(values, descending=True, stable=True)
    return jnp.zeros(values.size, bool).at[order].set(jnp.arange(values.size, dtype=k.dtype) < k)


def _by_bisection(values: Array, k: int | Array) -> Array:
    # Non-negative floats order like their bit patterns, so the search ends exactly.
    info = jnp.finfo(values.dtype)
    bits = lax.bitcast_convert_type(values, jnp.dtype(f"int{info.bits}"))
    two_octaves = 2 << info.nmant
    # Float sums vectorise better than integer ones, and are exact this far.
    tally = jnp.float32 if values.size <= 2**24 else jnp.int32
    wanted = jnp.asarray(k, tally)

    def narrow(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        pivot = jnp.maximum(low + (high - low) // 2, high - two_octaves)
        above = count(bits > pivot, tally)
        return jnp.where(above >= wanted, pivot, low), jnp.where(above <= wanted, pivot, high)

    top = jnp.where(count(bits > 0, tally) > wanted, jnp.max(bits), 0)
    low, high = lax.while_loop(lambda b: b[1] - b[0] > 1, narrow, (jnp.zeros_like(top), top))

    # An open bracket means ties at `high`: bisect the index up to which they are kept.
    index = jnp.arange(values.size, dtype=jnp.int32)

    def kept(end: Array) -> Array:
        return (bits > high) | ((bits == high) & (index < end))

    def narrow_ties(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        first, last = bracket
        middle = first + (last - first + 1) // 2
        fits = count(kept(middle), tally) <= wanted
        return jnp.where(fits, middle, first), jnp.where(fits, last, middle - 1)

    last = jnp.where(low < high, jnp.int32(values.size), jnp.int32(0))
    end, _ = lax.while_loop(lambda b: b[0] < b[1], narrow_ties, (jnp.zeros_like(last), last))
    return kept(end)


class Segments(NamedTuple):
    """Entry `i` of the values belongs to row `rows[i]`, one of `size`."""

    xp: ModuleType
    rows: Any
    size: int

    def sum(self, values: Any) -> Any:
        """Flags are counted."""
        values = values if values.dtype.kind == "f" else values.astype(np.int32)
        totals = self.xp.zeros((self.size, *values.shape[1:]), values.dtype)
        if self.xp is not np:
            return totals.at[self.rows].add(values)
        np.add.at(totals, self.rows, values)
        return totals

    def min(self, values: Any, empty: float = np.inf) -> Any:
        """It is `empty` for a row that has no entries."""
        least = self.xp.full(self.size, empty, values.dtype)
        if self.xp is not np:
            return least.at[self.rows].min(values)
        with np.errstate(invalid="ignore"):
            np.minimum.at(least, self.rows, values)
        return least

    def argmin(self, values: Any) -> Any:
        """The first entry that has its row's least value; any entry for a row that has none."""
        last, is_least = len(values) - 1, values == self.min(values)[self.rows]
        return self.min(
            self.xp.where(is_least, self.xp.arange(last + 1, dtype=np.int32), last), last
        )

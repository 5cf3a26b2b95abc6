"""Priors on the entries of the signal."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxphase._util.arrays import (
    as_count,
    as_mask,
    count,
    is_concrete,
    modulus,
    namespace,
    nonzero,
    power,
    times,
)
from jaxphase._util.pytree import Schedule, added_later, schedule, static
from jaxphase._util.selection import keep_largest
from jaxphase.priors._base import Prior, as_signal, weight


class L1(Prior):
    """`g(x) = lam * norm(x, 1)`, whose prox is soft thresholding.

    >>> import jaxphase as jp
    >>> jp.priors.L1(1.0).prox([3.0, -0.5, -2.0]).tolist()
    [2.0, 0.0, -1.0]
    """

    needs_grid = False
    lam: Schedule = schedule(nonnegative=True)

    def prox(self, x: Array, step: ArrayLike = 1.0) -> Array:
        x = as_signal(x)
        threshold = weight(self.lam, x, step)
        if not jnp.iscomplexobj(x):
            return x - jnp.clip(x, -threshold, threshold)
        size = modulus(x)
        return times(x, jnp.where(size > threshold, 1 - threshold / nonzero(size), 0))

    def penalty(self, x: Array) -> Array:
        x = as_signal(x)
        return weight(self.lam, x) * jnp.sum(modulus(x))


class L0(Prior):
    """At most `k` nonzeros. The prox keeps the largest; ties go to the lowest index.

    With no `k`, it is each problem's own `sparsity`, so that a sweep over that compiles once.

    >>> import jaxphase as jp
    >>> jp.priors.L0(2).prox([3.0, -0.5, -2.0]).tolist()
    [3.0, 0.0, -2.0]
    """

    needs_grid = False
    k: int | None = static(None)
    # Inside a solver, what stands in for a `k` of None.
    own: Array | None = added_later()

    def __post_init__(self) -> None:
        vars(self)["k"] = None if self.k is None else as_count("L0's sparsity k", self.k)

    @property
    def most(self) -> int | Array:
        """How many nonzeros it keeps."""
        if (most := self.k if self.own is None else self.own) is None:
            raise ValueError(
                "L0() takes its k from the problem; pass sparsity=K to problem(), or use L0(k)."
            )
        return most

    def within(self, sparsity: int | Array | None) -> "L0":
        """The prior for a problem of this sparsity."""
        if self.k is not None or sparsity is None:
            return self
        return L0(sparsity) if isinstance(sparsity, int) else L0(own=sparsity)

    def prox(self, x: Array, step: ArrayLike = 1.0) -> Array:
        return keep_largest(as_signal(x), self.most)


class L0Penalty(Prior):
    """`g(x) = lam * count_nonzero(x)`, whose prox zeroes entries up to `sqrt(2 * lam)`."""

    needs_grid = False
    lam: Schedule = schedule(nonnegative=True)

    def prox(self, x: Array, step: ArrayLike = 1.0) -> Array:
        x = as_signal(x)
        return jnp.where(jnp.abs(x) > jnp.sqrt(2 * weight(self.lam, x, step)), x, 0)

    def penalty(self, x: Array) -> Array:
        size = jnp.abs(as_signal(x))
        # A round trip through a basis leaves rounding errors where the zeros were.
        floor = 16 * jnp.finfo(size.dtype).eps * jnp.max(size)
        return weight(self.lam, size) * count(size > floor, size.dtype)


class Box(Prior):
    """`lower <= x <= upper`, entry by entry. A bound of None is open. For real signals.

    `MaxModulus` bounds a complex one.
    """

    needs_grid = False
    lower: Schedule | None = schedule(None)
    upper: Schedule | None = schedule(None)

    def __post_init__(self) -> None:
        for name, open_end in (("lower", -np.inf), ("upper", np.inf)):
            if isinstance(bound := getattr(self, name), float) and bound == open_end:
                vars(self)[name] = None
        super().__post_init__()
        bounds: Any = (self.lower, self.upper)
        if all(bound is not None for bound in bounds) and is_concrete(bounds):
            steps = np.arange(max(map(np.size, bounds)))
            lower, upper = (np.take(np.asarray(bound), steps, mode="clip") for bound in bounds)
            if (lower > upper).any():
                raise ValueError("Box's lower bound is above its upper bound; swap them.")

    def prox(self, x: Array, step: ArrayLike = 1.0) -> Array:
        x = _real_signal(self, x)
        return jnp.clip(x, *(b if b is None else weight(b, x) for b in (self.lower, self.upper)))


class NonNegative(Prior):
    """`x >= 0`. For real signals."""

    needs_grid = False

    def prox(self, x: Array, step: ArrayLike = 1.0) -> Array:
        return jnp.maximum(_real_signal(self, x), 0)


class Support(Prior):
    """`x = 0` wherever the boolean `mask` is False."""

    mask: Any

    def __post_init__(self) -> None:
        vars(self)["mask"] = as_mask("Support's mask", self.mask, (), np.shape(self.mask))

    def prox(self, x: Array, step: ArrayLike = 1.0) -> Array:
        x = as_signal(x)
        return jnp.where(as_mask("Support's mask", self.mask, (), x.shape), x, 0)


def _real_signal(prior: Prior, x: Array) -> Array:
    if jnp.iscomplexobj(x := as_signal(x)):
        raise TypeError(f"{type(prior).__name__} needs a real signal; drop it, or pass real=True.")
    return x


class MaxModulus(Prior):
    """`abs(x) <= bound`, entry by entry, as for a sample that only absorbs. For any signal.

    >>> import jaxphase as jp
    >>> jp.priors.MaxModulus(2.0).prox([4j, 1, -8]).tolist()
    [2j, (1+0j), (-2+0j)]
    """

    needs_grid = False
    bound: Schedule = schedule(1.0, nonnegative=True)

    def prox(self, x: Array, step: ArrayLike = 1.0) -> Array:
        x = as_signal(x)
        size, bound = modulus(x), weight(self.bound, x)
        return times(x, jnp.where(size > bound, bound / nonzero(size), 1))


class Modulus(Prior):
    """`abs(x) = values`, entry by entry: the constraint of Gerchberg and Saxton (1972).

    `values` is one number, or an array shaped like the signal. The prox keeps each phase, and
    gives a zero the phase 0. Pass `real=False` to `problem`, or only signs are left to find.

    >>> import jaxphase as jp
    >>> jp.priors.Modulus([2.0, 1.0, 3.0]).prox([4j, 0, -2]).tolist()
    [2j, (1+0j), (-3+0j)]
    """

    values: Any = 1.0

    def __post_init__(self) -> None:
        values = namespace(self.values).asarray(self.values)
        if values.dtype.kind not in "biuf":
            raise TypeError(f"Modulus needs real values, not {values.dtype}; pass abs(values).")
        if is_concrete(values) and not (np.isfinite(values) & (values >= 0)).all():
            raise ValueError("Modulus has values that are negative, NaN or inf; pass amplitudes.")
        vars(self)["values"] = values if values.dtype.kind == "f" else values.astype(np.float32)

    def prox(self, x: Array, step: ArrayLike = 1.0) -> Array:
        x = as_signal(x)
        if np.shape(self.values) not in ((), x.shape):
            raise ValueError(
                f"Modulus has shape {np.shape(self.values)} but the signal has shape {x.shape}; "
                "pad it with zeros to that, or use jax.vmap to give each problem its own."
            )
        size = modulus(x)
        phase = jnp.where(size > 0, times(x, 1 / nonzero(size)), 1)
        return times(phase, jnp.asarray(self.values, size.dtype))

    def allowed_move(self, x: Array, move: Array) -> Array:
        return move - times(x, (x.conj() * move).real / nonzero(power(x)))

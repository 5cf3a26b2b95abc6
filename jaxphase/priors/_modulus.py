"""A known modulus."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxphase._core.arrays import is_concrete, modulus, namespace, nonzero, power, times
from jaxphase.priors._base import Prior, as_signal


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

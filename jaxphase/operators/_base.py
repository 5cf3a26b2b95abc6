"""The interface of an operator."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxphase._util.arrays import Shape, as_complex, is_concrete, namespace
from jaxphase._util.pytree import Node


class Ambiguities(NamedTuple):
    """What, besides a global sign or phase, leaves an operator's magnitudes unchanged.

    Attributes:
        shift: circular shifts.
        reversal: reversal together with conjugation.
        conjugation: conjugation alone.
    """

    shift: bool = False
    reversal: bool = False
    conjugation: bool = False


class Operator(Node):
    """A linear map of one signal. Subclass it, declare its arrays as fields, and define `forward`.

    The rest is optional. Without `gram_diagonal`, the way back from the measurements is found by
    conjugate gradients.

    >>> import jax, jax.numpy as jnp, jaxphase as jp
    >>> class Differences(jp.operators.Operator):
    ...     def forward(self, x):
    ...         return x - jnp.roll(x, 1)
    >>> Differences().adjoint(jnp.array([1.0, 0, 0])).tolist()
    [1.0, 0.0, -1.0]
    """

    def forward(self, x: Array) -> Array:
        """The complex measurements of `x`. Calling the operator does the same."""
        if type(self).__call__ is Operator.__call__:
            raise NotImplementedError(f"{type(self).__name__} must define forward(self, x).")
        return self(x)

    def __call__(self, x: ArrayLike) -> Array:
        with lenient():
            return self.forward(as_inexact(x))

    def adjoint(self, y: ArrayLike) -> Array:
        """The conjugate transpose, applied to `y`. By default it is derived from `forward`."""
        y = as_inexact(y)
        return derived_adjoint(self, y, self.signal_shape(y.shape), y.dtype)

    def signal_shape(self, data_shape: Shape) -> Shape:
        """The shape of one signal, given that of the data or of a batch of them.

        By default it is a `shape` field if there is one, or else the last axes of the data.
        """
        if (declared := getattr(self, "shape", None)) is not None:
            return tuple(np.atleast_1d(declared).tolist())
        ranks = [np.ndim(leaf) for leaf in jax.tree.leaves(self)]
        most = min(len(data_shape), max(ranks, default=0) or len(data_shape))
        # A short first axis usually counts measurements, as that of masks does.
        stacked = most > 1 and data_shape[-most] < min(9, *data_shape[1 - most :])
        shapes = [data_shape[-rank:] for rank in range(1, len(data_shape) + 1)]
        first = data_shape[stacked - most :]
        columns = [np.shape(leaf)[-1:] for leaf in jax.tree.leaves(self) if np.ndim(leaf) == 2]
        for shape in (first, *shapes[::-1], *columns):
            with contextlib.suppress(TypeError, ValueError, IndexError):
                if ends_with(data_shape, output_shape(self, shape, np.float32)):
                    return shape
        return first

    def gram_diagonal(self) -> ArrayLike | None:
        """The diagonal of `adjoint(forward(x))` if that is diagonal, as 1 for a unitary map."""
        return None

    def ambiguities(self) -> Ambiguities:
        """What the magnitudes cannot see, for the metrics and the verdict."""
        return Ambiguities()


@contextlib.contextmanager
def lenient() -> Iterator[None]:
    """JAX's usual promotion, so that an operator may mix real and complex arrays."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def as_inexact(x: ArrayLike) -> Array:
    """`x` as a real or complex floating-point array."""
    x = jnp.asarray(x)
    return x if jnp.issubdtype(x.dtype, jnp.inexact) else x.astype(float)


def ends_with(shape: Shape, tail: Shape) -> bool:
    """Whether `tail` is not empty, and the last axes of `shape`."""
    return bool(tail) and shape[-len(tail) :] == tail


def output_shape(operator: Operator, shape: Shape, dtype: DTypeLike) -> Shape:
    """The shape of the measurements of a signal."""
    return jax.eval_shape(lambda x: operator(x), jax.ShapeDtypeStruct(shape, dtype)).shape


def derived_adjoint(operator: Operator, y: Array, shape: Shape, dtype: DTypeLike) -> Array:
    """The adjoint on signals of this shape and dtype, by differentiation."""
    with lenient():
        value, pull = jax.vjp(lambda x: as_complex(operator(x)), jnp.zeros(shape, dtype))
        return pull(y.conj().astype(value.dtype))[0].conj()


def checked_array(name: str, value: object, ranks: range) -> Any:
    """An operator's array, finite and of an allowed rank."""
    array = namespace(value).asarray(value)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, not {array.dtype}.")
    if array.ndim not in ranks or array.size == 0:
        wanted = " to ".join(map(str, sorted({ranks[0], ranks[-1]})))
        raise ValueError(f"{name} has shape {array.shape}; pass an array with {wanted} axes.")
    if is_concrete(array) and not np.isfinite(array).all():
        raise ValueError(f"{name} contains NaN or inf; pass finite values.")
    if isinstance(value, jax.Array) and array.dtype.kind in "fc":
        return value
    return array if array.dtype.kind in "fc" else array.astype(np.float32)


def probe(shape: Shape, dtype: DTypeLike, seed: int = 0) -> np.ndarray:
    """A fixed random signal of norm 1."""
    parts = np.random.default_rng(seed).choice([-1.0, 1.0], (2, *shape))
    x = parts[0] if np.dtype(dtype).kind == "f" else (parts[0] + 1j * parts[1]) / math.sqrt(2)
    return (x / math.sqrt(x.size)).astype(dtype)

"""Match an operator with the data and the support, and refuse one that cannot work."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxphase._problem.support import Region, region_mask
from jaxphase._util.advice import Advice
from jaxphase._util.arrays import Shape, is_concrete, is_tracing
from jaxphase.operators import STFT, Fourier, Masks, Matrix, Operator, Propagation
from jaxphase.operators._base import ends_with, lenient, output_shape, probe

_BUILT_IN = (Fourier, Masks, Matrix, Propagation, STFT)


def shapes_of(
    operator: Operator, shape: Shape, ndim: int | None, support: Any, dtype: DTypeLike
) -> tuple[Shape, Shape]:
    """The shapes of one problem's data and signal."""
    if not isinstance(operator, Operator):
        raise TypeError(
            f"operator must be a jaxphase.operators.Operator, not a {type(operator).__name__}; "
            "wrap an array in operators.Matrix, Masks or Fourier, and a function in a subclass."
        )
    name = type(operator).__name__
    if isinstance(operator, STFT) and np.dtype(dtype).kind == "c":
        raise ValueError(f"STFT is for real signals; {Advice.NOT_COMPLEX}.")
    candidates = [tuple(operator.signal_shape(shape if ndim is None else shape[-ndim:]))]
    if not isinstance(operator, _BUILT_IN) and hasattr(support, "shape") and support.shape:
        candidates.append(support.shape)
    for signal in candidates:
        try:
            data = output_shape(operator, signal, dtype)
        except (TypeError, ValueError, IndexError) as error:
            outcome = f"fails on a signal of shape {signal} ({error})"
            continue
        if ends_with(shape, data) and len(signal) <= 3:
            return data, signal
        outcome = f"measures a signal of shape {signal} as {data}"
    remedy = "check its size and layout"
    if not isinstance(operator, _BUILT_IN):
        remedy = "if that is not the signal's shape, define signal_shape(self, data_shape)"
    raise ValueError(f"{name} does not fit data of shape {shape}: it {outcome}; {remedy}.")


def check_operator(
    operator: Operator, signal: Shape, region: Region, sparse: bool, dtype: DTypeLike
) -> None:
    """Raise if an operator that is at hand is not linear, or cannot see part of the support."""
    if not is_concrete((operator, region.mask)):
        return
    name, inside = type(operator).__name__, region_mask(region, signal)
    if isinstance(operator, Fourier) and not np.any(operator.transfer):
        raise ValueError("the transfer function is zero everywhere, so nothing is measured.")
    if isinstance(operator, Masks):
        _require_seen(name, np.count_nonzero(operator.masks, 0) > 0, inside)
    if isinstance(operator, Matrix):
        a = np.asarray(operator.a)
        _require_seen(name, np.count_nonzero(a, 0) > 0, inside)
        a = a[:, inside]
        a = np.concatenate([a.real, a.imag]) if np.dtype(dtype).kind == "f" else a
        if not sparse and len(operator.a) >= a.shape[1]:  # type: ignore[arg-type]
            values = np.linalg.svd(a / abs(a).max(), compute_uv=False)
            if (rank := np.sum(values > 8 * np.finfo(dtype).eps * values[0])) < a.shape[1]:
                raise ValueError(
                    f"the matrix is singular: its rank is {rank}, for {a.shape[1]} unknowns; add "
                    "rows, or give a support or a sparsity."
                )
    if not isinstance(operator, _BUILT_IN) and not is_tracing():
        _check_users_operator(operator, signal, inside, dtype)


def _require_seen(name: str, seen: np.ndarray, inside: np.ndarray) -> None:
    if (unseen := inside & ~seen).any():
        first = tuple(int(i) for i in np.unravel_index(unseen.argmax(), unseen.shape))
        raise ValueError(
            f"{name} is singular: no measurement depends on {unseen.sum():,} of the samples, the "
            f"first at {first}; add measurements, or leave those samples out of the support."
        )


def _check_users_operator(
    operator: Operator, signal: Shape, inside: np.ndarray, dtype: DTypeLike
) -> None:
    name, (u, v) = type(operator).__name__, (probe(signal, dtype, seed) for seed in (0, 1))
    factor = -1.7 if np.dtype(dtype).kind == "f" else -1.7 + 0.6j
    of_u, of_v, of_sum = (np.asarray(operator(x), complex) for x in (u, v, u * factor + v))
    if not np.isfinite([of_u, of_v, of_sum]).all():
        raise ValueError(f"{name}'s forward map gave NaN or inf for a finite signal.")
    size = np.linalg.norm(of_u)
    if np.linalg.norm(of_u * factor + of_v - of_sum) > 1e-3 * size:
        raise ValueError(
            f"{name}'s forward map is not linear; it must return the complex measurements, "
            "with no abs, offset or conjugate."
        )
    y = probe(of_u.shape, np.result_type(dtype, np.complex64), 2)
    with lenient():
        value, pull = jax.vjp(lambda x: operator(x).astype(y.dtype), jnp.asarray(u))
        derived = np.asarray(pull(jnp.asarray(y.conj(), value.dtype))[0]).conj()
        _require_seen(name, (derived != 0) | (np.asarray(pull(value.conj())[0]) != 0), inside)
        given = derived if type(operator).adjoint is Operator.adjoint else operator.adjoint(y)
    given = np.asarray(given).real if np.dtype(dtype).kind == "f" else np.asarray(given)
    peak = abs(derived).max() * math.sqrt(derived.size)
    if given.shape != derived.shape or np.linalg.norm((given - derived) / peak) > 1e-3:
        raise ValueError(
            f"{name}'s adjoint is not the conjugate transpose of its forward map; correct it, or "
            "remove it to have it derived."
        )


def batched(operator: Operator, batch: Shape, dtype: DTypeLike) -> Operator:
    """The operator in the problem's precision, with the batch's axes on every leaf."""

    def spread(leaf: object) -> Any:
        xp = np if is_concrete(leaf) else jnp
        leaf = xp.asarray(leaf)
        if leaf.dtype.kind in "fc":
            precision = np.result_type(dtype, np.complex64) if leaf.dtype.kind == "c" else dtype
            leaf = leaf.astype(precision)
        return xp.broadcast_to(leaf, batch + leaf.shape)

    return jax.tree.map(spread, operator)

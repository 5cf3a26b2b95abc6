"""Compare signals modulo what magnitudes cannot see: shift, reversal and global phase.

Every function takes batches: `ndim` trailing axes (default: all of the reference's) are a signal.
With `operator=`, only what that operator cannot see is allowed for.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxphase._core.alignment import best_shift, ramped, rolled
from jaxphase._core.arrays import mirror, nonzero, norm, times, wide_norm
from jaxphase.operators import Ambiguities, Fourier, Operator
from jaxphase.operators._dft.base import fftn

__all__ = ["align", "correlation", "recovered", "relative_error"]


def align(
    x: ArrayLike,
    reference: ArrayLike,
    *,
    ndim: int | None = None,
    subpixel: bool = False,
    operator: Operator | None = None,
) -> Array:
    """`x` shifted, conjugate-reversed and turned in phase to lie closest to `reference`.

    With `subpixel` the shift is refined to a small fraction of a sample, by a Fourier phase ramp.

    >>> import jaxphase as jp
    >>> jp.metrics.align([0.0, -2, -1, 0], [1.0, 2, 0, 0]).tolist()
    [1.0, 2.0, -0.0, -0.0]
    """
    return _over_pairs(_align_finely if subpixel else _align, x, reference, ndim, operator)


def relative_error(
    x: ArrayLike, reference: ArrayLike, *, ndim: int | None = None, operator: Operator | None = None
) -> Array:
    """`norm(align(x, reference) - reference) / norm(reference)`. It is differentiable."""
    return _over_pairs(_relative_error, x, reference, ndim, operator)


def recovered(
    x: ArrayLike, reference: ArrayLike, *, ndim: int | None = None, operator: Operator | None = None
) -> Array:
    """The paper's metric: whether some alignment gives `sign(x) == sign(reference)` everywhere.

    For complex signals, whether some alignment gives the same nonzero positions.
    """
    return _over_pairs(_recovered, x, reference, ndim, operator)


def correlation(
    x: ArrayLike, reference: ArrayLike, *, ndim: int | None = None, operator: Operator | None = None
) -> Array:
    """The largest normalised inner product of `abs(x)` and `abs(reference)` over alignments."""
    return _over_pairs(_correlation, x, reference, ndim, operator)


def _over_pairs(
    function: Callable[..., Array],
    x: ArrayLike,
    reference: ArrayLike,
    ndim: int | None,
    operator: Operator | None,
) -> Array:
    x, reference = jnp.asarray(x), jnp.asarray(reference)
    ndim = ndim or reference.ndim
    if x.shape[-ndim:] != reference.shape[-ndim:] or not 1 <= ndim <= min(3, reference.ndim):
        raise ValueError(
            f"x has shape {x.shape} and the reference {reference.shape}; their last ndim={ndim} "
            "axes (at most 3) must match, so pad both to the data's grid."
        )
    return _mapped(function, x, reference, ndim, (operator or Fourier()).ambiguities())


@functools.partial(jax.jit, static_argnums=(0, 3, 4))
def _mapped(
    function: Callable[..., Array], x: Array, reference: Array, ndim: int, unseen: Ambiguities
) -> Array:
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(x, reference, 1.0)
    shape = jnp.broadcast_shapes(x.shape, reference.shape)
    pair = (jnp.broadcast_to(a.astype(dtype), shape) for a in (x, reference))
    values = jax.vmap(functools.partial(function, unseen=unseen))(
        *(a.reshape(-1, *shape[-ndim:]) for a in pair)
    )
    return values.reshape(shape[:-ndim] + values.shape[1:])


def _unit(x: Array) -> Array:
    return times(x, 1 / nonzero(wide_norm(x)))


def _phase_of(value: Array) -> Array:
    return jnp.where(value == 0, 1, times(value, 1 / nonzero(jnp.abs(value))))


def _align(x: Array, reference: Array, unseen: Ambiguities, refinements: int = 0) -> Array:
    poses = [x] + [x.conj()] * unseen.conjugation
    # Where shifts are seen, a reversal is about the middle rather than about sample 0.
    poses += [
        (mirror(pose, x.ndim) if unseen.shift else jnp.flip(pose)).conj() for pose in poses
    ] * unseen.reversal
    units = [_unit(lax.stop_gradient(pose)) for pose in poses]
    wanted = _unit(lax.stop_gradient(reference))
    if unseen.shift:
        crossed = jnp.stack([fftn(wanted) * fftn(pose).conj() for pose in units])
        shifts, overlaps = best_shift(jnp, crossed, refinements)
    else:
        overlaps = jnp.stack([jnp.sum(wanted * pose.conj()) for pose in units])
    best = jnp.argmax(jnp.abs(overlaps))
    aligned, overlap = jnp.stack(poses)[best], overlaps[best]
    if unseen.shift and refinements:
        aligned = jnp.fft.ifftn(ramped(jnp, fftn(aligned)[None], shifts[best][None])[0])
        aligned = aligned if jnp.iscomplexobj(x) else aligned.real
    elif unseen.shift:
        aligned = rolled(jnp, aligned[None], shifts[best][None])[0]
    if jnp.iscomplexobj(x):
        return aligned * _phase_of(overlap)
    return jnp.where(overlap.real < 0, -aligned, aligned)


def _align_finely(x: Array, reference: Array, unseen: Ambiguities) -> Array:
    return _align(x, reference, unseen, refinements=3)


def _relative_error(x: Array, reference: Array, unseen: Ambiguities) -> Array:
    return norm(times(_align(x, reference, unseen) - reference, 1 / nonzero(wide_norm(reference))))


def _recovered(x: Array, reference: Array, unseen: Ambiguities) -> Array:
    signs = (lambda a: (a != 0).astype(a.real.dtype)) if jnp.iscomplexobj(x) else jnp.sign
    return jnp.all(_align(signs(x), signs(reference), unseen) == signs(reference))


def _correlation(x: Array, reference: Array, unseen: Ambiguities) -> Array:
    x, reference = _unit(jnp.abs(x)), _unit(jnp.abs(reference))
    return jnp.sum(_align(x, reference, unseen) * reference)

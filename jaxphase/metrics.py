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


def _align(x: Array, reference: Array, unseen: Ambiguities) -> Array:
    poses = [x] + [x.conj()] * unseen.conjugation
    # Where shifts are seen, a reversal is about the middle rather than about sample 0.
    poses += [
        (mirror(p, x.ndim) if unseen.shift else jnp.flip(p)).conj() for p in poses
    ] * unseen.reversal
    own, wanted = [_unit(lax.stop_gradient(p)) for p in poses], _unit(lax.stop_gradient(reference))
    if unseen.shift:
        overlaps = jnp.stack([jnp.fft.ifftn(fftn(wanted) * fftn(p).conj()) for p in own])
    else:
        overlaps = jnp.stack([jnp.sum(wanted * p.conj(), keepdims=True) for p in own])
    pose, *shift = jnp.unravel_index(jnp.argmax(jnp.abs(overlaps)), overlaps.shape)
    overlap = overlaps[(pose, *shift)]
    x = jnp.roll(jnp.stack(poses)[pose], jnp.stack(shift), range(x.ndim))
    return x * _phase_of(overlap) if jnp.iscomplexobj(x) else jnp.where(overlap.real < 0, -x, x)


def _align_finely(x: Array, reference: Array, unseen: Ambiguities) -> Array:
    if not unseen.shift:
        return _align(x, reference, unseen)
    spectrum = fftn(_align(x, reference, unseen))
    wanted = fftn(_unit(reference))
    for reach in (0.6, 0.06):
        shifts = jnp.linspace(-reach, reach, 21, dtype=spectrum.real.dtype)
        turns = (jnp.outer(shifts, jnp.fft.fftfreq(n, dtype=shifts.dtype)) for n in x.shape)
        ramps = [jnp.exp(2j * jnp.pi * turn.astype(spectrum.dtype)) for turn in turns]
        overlaps = wanted * _unit(spectrum).conj()
        for ramp in ramps:
            overlaps = jnp.tensordot(overlaps, ramp, (0, 1), precision=lax.Precision.HIGHEST)
        best = jnp.unravel_index(jnp.argmax(jnp.abs(overlaps)), overlaps.shape)
        for axis, ramp in enumerate(ramps):
            others = tuple(a for a in range(x.ndim) if a != axis)
            spectrum *= jnp.expand_dims(ramp[best[axis]].conj(), others)
    if not jnp.iscomplexobj(x):
        return jnp.fft.ifftn(spectrum).real
    return jnp.fft.ifftn(spectrum) * _phase_of(overlaps[best])


def _relative_error(x: Array, reference: Array, unseen: Ambiguities) -> Array:
    return norm(times(_align(x, reference, unseen) - reference, 1 / nonzero(wide_norm(reference))))


def _recovered(x: Array, reference: Array, unseen: Ambiguities) -> Array:
    signs = (lambda a: (a != 0).astype(a.real.dtype)) if jnp.iscomplexobj(x) else jnp.sign
    return jnp.all(_align(signs(x), signs(reference), unseen) == signs(reference))


def _correlation(x: Array, reference: Array, unseen: Ambiguities) -> Array:
    x, reference = _unit(jnp.abs(x)), _unit(jnp.abs(reference))
    return jnp.sum(_align(x, reference, unseen) * reference)

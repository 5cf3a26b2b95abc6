"""Compare signals modulo what magnitudes cannot see: shift, reversal and global phase.

Every function takes batches: `ndim` trailing axes (default: all of the reference's) are a signal.
With `operator=`, the default is the axes of that operator's signal, and only what it cannot see is
allowed for. `align_object` and `object_error` are for the objects of ptychography, one at a time.
"""

import contextlib
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.ndimage
from jax import Array, lax
from jax.typing import ArrayLike

from jaxphase._backend.dft.base import fftn
from jaxphase._util.alignment import best_shift, ramped, rolled
from jaxphase._util.arrays import mirror, nonzero, norm, times, wide_norm
from jaxphase.operators import Ambiguities, Fourier, Operator
from jaxphase.operators._base import output_shape

__all__ = ["align", "align_object", "correlation", "object_error", "recovered", "relative_error"]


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


def align_object(
    x: ArrayLike, reference: ArrayLike, *, weights: ArrayLike | None = None
) -> np.ndarray:
    """A scan's object, with the factor, phase ramp and shift that bring it closest to `reference`.

    The two may differ in shape, and the answer has the reference's. `weights`, of that shape too,
    say which pixels count: pass the illumination, since a scan says nothing of the others.
    """
    x, reference = np.asarray(x, complex), np.asarray(reference, complex)
    weights = np.ones(reference.shape) if weights is None else np.asarray(weights, float)
    if x.ndim != 2 or reference.ndim != 2 or weights.shape != reference.shape:
        raise ValueError("pass two 2-D objects, and weights of the reference's shape.")
    grid = np.maximum(x.shape, reference.shape) * 5 // 4
    x = np.pad(x, [(0, size - n) for size, n in zip(grid, x.shape, strict=True)], "symmetric")

    def slopes(field: np.ndarray, weight: ArrayLike) -> np.ndarray:
        # A ramp adds a constant to these, and a factor leaves them alone.
        ratios = np.stack([np.roll(field, -1, axis) * field.conj() for axis in (0, 1)])
        ratios /= np.mean(abs(ratios)) + 1e-300
        changes = np.log(ratios * np.exp(-1j * np.angle(ratios.sum((1, 2), keepdims=True))) + 0.05)
        return np.fft.fft2(weight * (changes - changes.mean((1, 2), keepdims=True)), grid)

    inner = np.zeros(grid)
    inner[: np.shape(x)[0] * 4 // 5, : np.shape(x)[1] * 4 // 5] = 1
    crossed = np.sum(slopes(reference, weights) * slopes(x, inner).conj(), 0)
    # A lattice matches at many shifts, of which some leave the field. The least are tried too.
    matches = abs(np.fft.ifft2(crossed))
    peaks = np.argwhere(matches == scipy.ndimage.maximum_filter(matches, 5, mode="wrap"))
    peaks = peaks[matches[*peaks.T] > 0.6 * matches.max()] if matches.any() else peaks[:1]
    nearest = peaks[np.argmin(np.hypot(*((peaks + grid // 2) % grid - grid // 2).T))]
    shifts = [*peaks[np.argsort(-matches[*peaks.T])[:4]], nearest, (0, 0)]
    options = (
        _aligned_from(x, reference, weights, np.array(it, float)) for it in set(map(tuple, shifts))
    )
    return min(options, key=lambda it: np.sum(weights * abs(it - reference) ** 2))


def _aligned_from(
    x: np.ndarray, reference: np.ndarray, weights: ArrayLike, shift: np.ndarray
) -> np.ndarray:
    grid, window = np.array(x.shape), (slice(reference.shape[0]), slice(reference.shape[1]))
    places = np.indices(x.shape) / grid[:, None, None]
    for _ in range(5):
        moved = np.fft.ifft2(ramped(np, np.fft.fft2(x)[None], shift[None])[0])
        product = np.zeros(x.shape, complex)
        product[window] = weights * moved[window] * reference.conj()
        turns = best_shift(np, np.fft.ifftshift(product)[None], 4)[0][0]
        moved = moved * np.exp(2j * np.pi * np.tensordot(turns, places, 1))
        # One least-squares step in what is left of the shift.
        terms = np.stack([moved, *np.gradient(moved)])[:, *window] * np.sqrt(weights)
        target = (reference * np.sqrt(weights)).ravel()
        fit = np.linalg.lstsq(terms.reshape(3, -1).T, target, rcond=None)[0]
        shift -= np.clip((fit[1:] / (fit[0] or 1)).real, -1, 1)
    moved = moved[window]
    return moved * np.vdot(moved, weights * reference) / (np.vdot(moved, weights * moved).real or 1)


def object_error(x: ArrayLike, reference: ArrayLike, *, weights: ArrayLike | None = None) -> float:
    """The error that `align_object` leaves, as a share of the reference's contrast."""
    reference = np.asarray(reference)
    weights = np.ones(reference.shape) if weights is None else np.asarray(weights)
    errors = abs(align_object(x, reference, weights=weights) - reference) ** 2
    contrast = abs(reference - np.average(reference, weights=weights)) ** 2
    return float(np.sqrt(np.sum(weights * errors) / np.sum(weights * contrast)))


def _over_pairs(
    function: Callable[..., Array],
    x: ArrayLike,
    reference: ArrayLike,
    ndim: int | None,
    operator: Operator | None,
) -> Array:
    x, reference = jnp.asarray(x), jnp.asarray(reference)
    ndim = ndim or _axes_of_a_signal(operator, reference)
    if x.shape[-ndim:] != reference.shape[-ndim:] or not 1 <= ndim <= min(3, reference.ndim):
        raise ValueError(
            f"x has shape {x.shape} and the reference {reference.shape}; their last ndim={ndim} "
            "axes (at most 3) must match, so pad both to the data's grid."
        )
    return _mapped(function, x, reference, ndim, (operator or Fourier()).ambiguities())


def _axes_of_a_signal(operator: Operator | None, signals: Array) -> int:
    """As many as `problem` would take for one signal, given the measurements of these."""
    if operator is None:
        return signals.ndim
    for ndim in range(1, signals.ndim):
        batch, one = signals.shape[:-ndim], signals.shape[-ndim:]
        with contextlib.suppress(TypeError, ValueError, IndexError):
            if tuple(operator.signal_shape(batch + output_shape(operator, one, np.float32))) == one:
                return ndim
    return signals.ndim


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

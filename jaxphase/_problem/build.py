"""From a problem to its model: normalised, cropped, and with its transform chosen."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxphase._backend import dft
from jaxphase._problem import noise
from jaxphase._problem.data import ProblemData, has_support, is_fourier, signal_dtype, support_of
from jaxphase._problem.model import Model
from jaxphase._util.arrays import count, crop, modulus, nonzero, rescaled, wide_norm
from jaxphase.operators import Fourier
from jaxphase.operators._inverses import Prepared, prepare

# Where a transfer function is weaker than this, beside its peak, only rounding is left.
_FAINTEST_TRANSFER = 1e-4
# Frequencies passed more weakly than this say little about the signal's norm.
_RELIABLE_TRANSFER = 0.1


def zero_first(problem: ProblemData, values: Array) -> Array:
    """Values in the data's layout, moved to `fftn`'s."""
    values = jnp.asarray(values)
    return jnp.fft.ifftshift(values, range(-problem.ndim, 0)) if problem.centered else values


def uncentered(problem: ProblemData) -> tuple[Array, Array]:
    """One problem's amplitudes and measured mask, in `fftn`'s layout."""
    measured = jnp.ones(problem.grid, bool) if problem.missing is None else ~problem.missing
    return zero_first(problem, problem.amplitude), zero_first(problem, measured)


def _transfer(problem: ProblemData) -> tuple[Array, Array] | None:
    """The modulus of the transfer function over its peak, and that peak."""
    if not isinstance(problem.operator, Fourier):
        return None
    gains = modulus(zero_first(problem, jnp.asarray(problem.operator.transfer)))
    peak = lax.stop_gradient(nonzero(jnp.max(gains)))
    return gains * (1 / peak), peak


def _data_unit(problem: ProblemData) -> Array:
    """The rms amplitude, with a transfer function of peak 1 divided out; 1 for all-zero data."""
    amplitude, measured = uncentered(problem)
    if (transfer := _transfer(problem)) is None:
        return nonzero(wide_norm(amplitude) / jnp.sqrt(nonzero(count(measured, amplitude.dtype))))
    inverse = lax.rsqrt(transfer[0] ** 2 + _RELIABLE_TRANSFER**2)
    passed = jnp.sum(jnp.where(measured, transfer[0] * inverse, 0) ** 2)
    return nonzero(wide_norm(amplitude * inverse) / jnp.sqrt(nonzero(passed)))


def data_scale(problem: ProblemData) -> Array:
    """The signal's norm as the data imply it: for the DFT, by Parseval's identity."""
    return _data_unit(problem) if problem.operator is None else build_model(problem).scale


def build_model(
    problem: ProblemData,
    whole_grid: bool = False,
    transform: dft.Transform | Prepared | None = None,
) -> Model:
    """The model of one problem. `whole_grid` makes the box the grid, in the user's layout."""
    box = problem.signal_shape if whole_grid else problem.box
    origin = jnp.zeros_like(problem.origin) if whole_grid else jnp.asarray(problem.origin)
    mask = None
    if problem.mask is not None or (whole_grid and has_support(problem)):
        mask = crop(jnp.asarray(support_of(jnp, problem)), origin, box)
    if problem.shapes is not None and problem.operator is not None:
        transform = prepare(
            problem.operator, problem.shapes, box, origin, mask, signal_dtype(problem)
        )
    transform = transform or dft.choose(problem.grid, box, problem.real)

    amplitude, measured = uncentered(problem)
    unit, emphasis, transfer = _data_unit(problem), None, _transfer(problem)
    scale, to_model = unit / transform.gain, 1 / unit
    if transfer is not None:
        measured &= transfer[0] > _FAINTEST_TRANSFER
        scale, emphasis = unit / transfer[1], transform.sides(transfer[0] ** 2)
        to_model = jnp.where(measured, to_model / jnp.where(measured, transfer[0], 1), 0)
    amplitudes = transform.sides(amplitude / unit if transfer is None else amplitude * to_model)
    shares = transform.sides(measured).astype(unit.dtype) / len(amplitudes)
    multiplicity = jnp.asarray(transform.multiplicity(), unit.dtype)
    multiplicity = jnp.broadcast_to(multiplicity, shares.shape[1:])[None]
    if not is_fourier(problem) and transform.size != math.prod(problem.grid):
        emphasis = 1 / multiplicity
    weights = shares * multiplicity
    return Model(
        amplitudes=amplitudes,
        weights=weights,
        emphasis=emphasis,
        amplitude=jnp.sum(shares * amplitudes, 0) / nonzero(jnp.sum(shares, 0)),
        target=jnp.sum(shares * amplitudes, 0),
        kept=None if problem.missing is None and transfer is None else 1 - jnp.sum(shares, 0),
        noise=_noise_model(problem, transform, to_model, amplitudes, weights),
        missing_power=None,
        smoothing=None,
        origin=origin,
        mask=mask,
        scale=scale,
        transform=transform,
        sparsity=problem.sparsity,
        nonnegative=problem.nonnegative,
        soft=problem.poisson or (problem.noise is not None and problem.noise.ndim > 0),
        bound=problem.bound,
        lattice=problem.lattice,
    )


def _noise_model(
    problem: ProblemData,
    transform: dft.Transform | Prepared,
    to_model: Array,
    amplitudes: Array,
    weights: Array,
) -> noise.Gaussian | None:
    def arranged(values: Array) -> Array:
        return transform.sides(jnp.broadcast_to(values, problem.grid))

    def on_grid(values: Array) -> Array:
        return zero_first(problem, values) if values.ndim else jnp.asarray(values)

    quantum: Array | None
    if problem.poisson:
        quantum = jnp.minimum(to_model, 1e4) ** 2
        quantum *= 1 if problem.estimate is None else problem.estimate.gain
        floor = noise.counting_floor(quantum)
    elif problem.noise is not None:
        floor, quantum = jnp.minimum(rescaled(on_grid(problem.noise), to_model, 2), 1e8) ** 2, None
    elif problem.estimate is not None:
        peak = jnp.max(problem.amplitude) * to_model
        floor = rescaled(on_grid(problem.estimate.floor), peak, 4)
        quantum = rescaled(on_grid(problem.estimate.gain), peak, 2)
    else:
        return None
    quanta = None if quantum is None else arranged(quantum)
    return noise.merged(amplitudes**2, weights, arranged(floor), quanta)

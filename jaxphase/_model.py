"""One problem as a solver sees it: normalised, cropped, and with its transform chosen."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxphase._core.arrays import (
    Shape,
    count,
    mirror,
    nonzero,
    norm,
    rescaled,
    root,
    times,
    wide_norm,
)
from jaxphase._core.pytree import Node, at_step, map_schedules, static
from jaxphase._core.selection import keep_largest
from jaxphase._problems.problem import Problem, has_support
from jaxphase.operators import _dft
from jaxphase.operators._dft import Spectrum, Transform
from jaxphase.priors import Prior


class Signal(Node):
    """A signal on the whole grid, held as its `spectrum` and its values in the `box`.

    Sums and real multiples update both, so an iterate that spreads beyond the support needs no
    transform of the whole grid.
    """

    box: Array
    spectrum: Spectrum

    def __add__(self, other: "Signal") -> "Signal":
        return Signal(self.box + other.box, self.spectrum + other.spectrum)

    def __sub__(self, other: "Signal") -> "Signal":
        return Signal(self.box - other.box, self.spectrum - other.spectrum)

    def __mul__(self, factor: Any) -> "Signal":
        return Signal(times(self.box, factor), self.spectrum * factor)


class Model(Node):
    """The operations that solvers are written in.

    Arrays cover the support's bounding box and are in units of `scale`, the norm that the data
    imply for the signal, so nothing overflows and constants mean the same for all data.
    """

    # Axis 0 of these two holds c[j] and, for a real signal, c[-j].
    _amplitudes: Array
    _weights: Array
    _target: Array
    _unmeasured: Array | None
    _origin: Array
    _missing_power: Array | None
    mask: Array | None
    scale: Array
    _transform: Transform = static()
    sparsity: int | None = static()
    nonnegative: bool = static()

    @property
    def shape(self) -> Shape:
        """The shape of the box."""
        return self._transform.box

    @property
    def size(self) -> int:
        """The number of samples on the whole grid: the paper's n."""
        return math.prod(self._transform.grid)

    @property
    def real(self) -> bool:
        """Whether the signal is real."""
        return self._transform.real

    def lift(self, x: Array) -> Signal:
        """The signal that equals `x` in the box and is zero elsewhere: one forward transform."""
        return Signal(x, self._transform.forward(x))

    def project(self, x: Signal) -> Signal:
        """`P(x)`, the nearest signal with the measured magnitudes (its real part if `real`).

        One inverse transform. A coefficient of zero takes phase 0 at the box's corner.
        """
        spectrum = x.spectrum
        fixed = self._transform.phase()
        at_zero = (jnp.asarray(part, self.scale.dtype) for part in (fixed.real, fixed.imag))
        projected = Spectrum(*_phase(spectrum.re, spectrum.im, *at_zero))
        projected *= self._target
        if self._unmeasured is not None:
            projected += spectrum * (self._unmeasured * self._damping(spectrum))
        return Signal(self._transform.inverse(projected), projected)

    def _damping(self, spectrum: Spectrum) -> ArrayLike:
        if self._missing_power is None or self._unmeasured is None:
            return 1.0
        free = self.energy(spectrum * jnp.floor(self._unmeasured))
        allowed = self._missing_power * jnp.sum(self._weights * self._amplitudes**2) / self.size
        return jnp.where(self._unmeasured < 1, 1, jnp.minimum(1, root(allowed / nonzero(free))))

    def constrain(self, x: Array) -> Array:
        """The projection onto the problem's support and sign."""
        x = x if self.mask is None else jnp.where(self.mask, x, 0)
        return jnp.maximum(x, 0) if self.nonnegative else x

    def truncate(self, x: Array, in_loop: bool = True) -> Array:
        """The projection onto the problem's support, sign and sparsity.

        With `in_loop=False` it compiles faster and runs slower, which suits a single use.
        """
        x = self.constrain(x)
        return x if self.sparsity is None else keep_largest(x, self.sparsity, in_loop)

    def prox(self, prior: Prior | None, x: Array, k: ArrayLike, step: ArrayLike = 1.0) -> Array:
        """The prox of `step * g` at step `k` of its schedules, within the support and sign."""
        if prior is None:
            return self.constrain(x)
        project = self.constrain if self.mask is not None or self.nonnegative else None
        y = _frozen_at(prior, k, x)._prox_within(times(x, self.scale), step, project)
        if y.shape != x.shape or jnp.iscomplexobj(y) > jnp.iscomplexobj(x):
            raise ValueError(
                f"{type(prior).__name__}'s prox turned a {x.dtype} array of shape {x.shape} into "
                f"{y.dtype} of shape {y.shape}; it must keep both."
            )
        return times(y.astype(x.dtype), 1 / self.scale)

    def penalty(self, prior: Prior | None, x: Array, k: ArrayLike) -> Array:
        """`g(x)`, in units of `scale ** 2`."""
        if prior is None:
            return jnp.zeros_like(self.scale)
        value = _frozen_at(prior, k, x).penalty(times(x, self.scale))
        return rescaled(jnp.asarray(value, self.scale.dtype), 1 / self.scale, 2)

    def misfit(self, x: Signal) -> Array:
        """`norm(abs(F x) - c)^2 / (2 n)` over the measured entries."""
        errors = root(x.spectrum.power)[None] - self._amplitudes
        return jnp.sum(jnp.sum(self._weights * errors**2, 0)) / (2 * self.size)

    def _distance(self, x: Signal) -> Array:
        """`misfit` less the constant that asymmetric data add to it, which is faster."""
        weights = jnp.sum(self._weights, 0)
        amplitude = jnp.sum(self._weights * self._amplitudes, 0) / nonzero(weights)
        return jnp.sum(weights * (root(x.spectrum.power) - amplitude) ** 2) / (2 * self.size)

    def residual(self, x: Signal) -> Array:
        """`norm(abs(F x) - c) / norm(c)` over the measured entries."""
        total = jnp.sum(self._weights * self._amplitudes**2) / (2 * self.size)
        return root(self.misfit(x) / nonzero(total))

    def intensity_misfit(self, x: Signal) -> Array:
        """`norm(abs(F x)^2 - c^2)^2 / (2 n)` over the measured entries."""
        return jnp.sum(self._weights * self._intensity_errors(x) ** 2) / (2 * self.size)

    def intensity_gradient(self, x: Signal) -> Array:
        """The gradient of `intensity_misfit` in the box: one inverse transform."""
        pull = jnp.sum(self._weights * self._intensity_errors(x), 0) / self._multiplicity
        return self._transform.inverse(x.spectrum * (2 * pull))

    def _intensity_errors(self, x: Signal) -> Array:
        return x.spectrum.power[None] - self._amplitudes**2

    @property
    def _multiplicity(self) -> Array:
        return jnp.asarray(self._transform.multiplicity(), self.scale.dtype)

    def energy(self, spectrum: Spectrum) -> Array:
        """The squared norm, on the whole grid, of the signal with this spectrum."""
        return jnp.sum(self._multiplicity * spectrum.power) / self.size


def _frozen_at(prior: Prior, k: ArrayLike, like: Array) -> Prior:
    return map_schedules(lambda _, values, __: at_step(values, k, like), prior)


@jax.custom_jvp
def _phase(re: Array, im: Array, zero_re: Array, zero_im: Array) -> tuple[Array, Array]:
    # A nudge too small to move any other coefficient gives zero its phase, with no branch.
    info = jnp.finfo(re.dtype)
    nudge = float(info.tiny) ** 0.5 / float(info.eps) ** 0.25
    re, im = re + zero_re * nudge, im + zero_im * nudge
    shrink = lax.rsqrt(re * re + im * im)
    return re * shrink, im * shrink


@_phase.defjvp
def _phase_jvp(primals: Any, tangents: Any) -> Any:
    # The phase of a coefficient within rounding of zero is arbitrary: it passes no gradient.
    re, im = primals[:2]
    cos, sin = _phase(*primals)
    size = re * re + im * im
    present = size > (8 * jnp.finfo(size.dtype).eps) ** 2
    shrink = jnp.where(present, lax.rsqrt(jnp.where(present, size, 1)), 0)
    turn = (cos * tangents[1] - sin * tangents[0]) * shrink
    return (cos, sin), (-sin * turn, cos * turn)


def both_sides(transform: Transform, values: Array) -> Array:
    """Values in `fftn`'s layout, at each stored frequency and, if `real`, at its negative."""
    sides = [values, mirror(values, values.ndim)] if transform.real else [values]
    return jnp.stack([transform.arrange(side) for side in sides])


def uncentered(problem: Problem) -> tuple[Array, Array]:
    """One problem's amplitudes and measured mask, in `fftn`'s layout."""
    amplitude = jnp.asarray(problem.amplitude)
    measured = jnp.ones(problem.grid, bool) if problem.missing is None else ~problem.missing
    if problem.centered:
        return jnp.fft.ifftshift(amplitude), jnp.fft.ifftshift(measured)
    return amplitude, jnp.asarray(measured)


def data_scale(problem: Problem) -> Array:
    """The signal's norm by Parseval's identity, or 1 for all-zero data."""
    amplitude, measured = uncentered(problem)
    return nonzero(wide_norm(amplitude) / jnp.sqrt(nonzero(count(measured, amplitude.dtype))))


def build_model(
    problem: Problem,
    whole_grid: bool = False,
    transform: Transform | None = None,
    wide: bool = False,
) -> Model:
    """The model of one problem. `whole_grid` makes the box the grid, in the user's layout."""
    box = problem.grid if whole_grid else problem._box
    transform = transform or _dft.choose(problem.grid, box, problem.real, wide)
    amplitude, measured = uncentered(problem)
    scale = data_scale(problem)
    amplitudes = both_sides(transform, amplitude / scale)
    shares = both_sides(transform, measured).astype(scale.dtype) / len(amplitudes)
    origin = jnp.zeros_like(problem._origin) if whole_grid else problem._origin
    mask = None
    if problem._mask is not None or (whole_grid and has_support(problem)):
        mask = _crop(jnp.asarray(problem.support), origin, box)
    return Model(
        _amplitudes=amplitudes,
        _weights=shares * jnp.asarray(transform.multiplicity(), scale.dtype)[None],
        _target=jnp.sum(shares * amplitudes, 0),
        _unmeasured=None if problem.missing is None else 1 - jnp.sum(shares, 0),
        _origin=origin,
        _missing_power=None,
        mask=mask,
        scale=scale,
        _transform=transform,
        sparsity=problem.sparsity,
        nonnegative=problem.nonnegative,
    )


def _crop(x: Array, origin: Array, box: Shape) -> Array:
    for axis, size in enumerate(box):
        index = (origin[axis] + jnp.arange(size, dtype=origin.dtype)) % x.shape[axis]
        x = jnp.take(x, index, axis, mode="clip")
    return x


def from_grid(model: Model, x: Array) -> Signal:
    """A signal in the user's layout and units, as the model sees it."""
    x = times(_crop(x, model._origin, x.shape), 1 / model.scale)
    return Signal(x[tuple(slice(size) for size in model.shape)], model._transform.forward_grid(x))


def pad_to_grid(model: Model, x: Array) -> Array:
    """A box, padded with zeros."""
    return jnp.pad(x, [(0, n - b) for n, b in zip(model._transform.grid, x.shape, strict=True)])


def to_grid(model: Model, x: Array) -> Array:
    """A box, in the user's layout and units."""
    return _crop(pad_to_grid(model, times(x, model.scale)), -model._origin, model._transform.grid)


def random_start(model: Model, key: Array) -> tuple[Signal, Array]:
    """A random start on the support with the norm that the data imply, and a key for the solver.

    It is white Gaussian noise. A dense image also gets a constant, which keeps vortices out of its
    phase and favours the support's own orientation over the twin.
    """
    dtype, shape = model.scale.dtype, (1 if model.real else 2, *model.shape)
    words = jax.random.key_data(key).size
    bits = _random_bits(key, math.prod(shape) + words)
    uniform = ((bits[words:] >> 9).astype(dtype) + 0.5) / 2**22 - 1
    noise = lax.erf_inv(uniform).reshape(shape)
    x = noise[0] if model.real else lax.complex(noise[0], noise[1])
    x = x + 0.7 if x.ndim > 1 and model.sparsity is None else x
    x = model.constrain(jnp.abs(x) if model.nonnegative else x)
    return model.lift(times(x, 1 / nonzero(norm(x)))), jax.random.wrap_key_data(bits[:words])


def _random_bits(key: Array, size: int) -> Array:
    """A counter, hashed with each word of the key by MurmurHash3's finaliser.

    That is ample for a start. `jax.random.bits` would cost a CPU as much as twenty steps, and is
    slow to compile.
    """
    bits = jnp.arange(size, dtype=jnp.uint32)
    for word in jax.random.key_data(key):
        bits = (bits ^ word) + np.uint32(0x9E3779B9)
        bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)
        bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
        bits ^= bits >> 16
    return bits

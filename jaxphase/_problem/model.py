"""The operations that solvers are written in: operator, noise model and constraints together."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxphase._backend.dft import Spectrum, Transform
from jaxphase._problem.noise import Gaussian
from jaxphase._util.arrays import (
    Shape,
    as_complex,
    crop,
    nonzero,
    norm,
    place,
    power,
    rescaled,
    root,
    times,
    wrap_key,
)
from jaxphase._util.numerics import random_bits
from jaxphase._util.pytree import Node, at_step, map_schedules, nodes, static
from jaxphase._util.selection import keep_largest
from jaxphase.operators._inverses import Prepared
from jaxphase.priors import L0, Prior
from jaxphase.priors._base import needs_whole_grid

# Bins whose amplitudes have more variance than this barely steer a smooth solver.
_SEARCH_UNCERTAINTY = 0.3


class Signal(Node):
    """A signal on the whole grid, held as its `spectrum` and its values in the `box`.

    Sums and real multiples update both, so an iterate that spreads beyond the support needs no
    transform of the whole grid. For any operator, the spectrum is a point among the measurements,
    and the box is the way back from it.
    """

    box: Array
    spectrum: Spectrum

    def __add__(self, other: "Signal") -> "Signal":
        return Signal(self.box + other.box, self.spectrum + other.spectrum)

    def __sub__(self, other: "Signal") -> "Signal":
        return Signal(self.box - other.box, self.spectrum - other.spectrum)

    def __mul__(self, factor: ArrayLike) -> "Signal":
        return Signal(times(self.box, factor), self.spectrum * factor)


class Model(Node):
    """The operations that solvers are written in.

    Arrays cover the support's bounding box and are in units of `scale`, the norm that the data
    imply for the signal, so nothing overflows and constants mean the same for all data. Spectra
    are in the transform's own layout, scaled to an rms of 1, with any transfer function divided
    out.

    Attributes:
        scale: the unit of the signal.
        mask: the support within the box, or None.
        sparsity: the problem's; in a batch, the largest.
        amplitude: the measured magnitudes, laid out like a spectrum.
        noise: the noise model, with `variance(power)` and `deviance(power)`; None if unknown.
    """

    # Axis 0 of these three holds c[j] and, for a real signal's DFT, c[-j].
    amplitudes: Array
    weights: Array
    # What turns squared errors back into the data's own, up to a constant; None is 1.
    emphasis: Array | None
    amplitude: Array
    # The hard projection is `target * phase + kept * coefficient`.
    target: Array
    kept: Array | None
    noise: Gaussian | None
    # A bound on the unmeasured power, over the measured.
    missing_power: Array | None
    # In training only: how much `project` is softened where a coefficient is near zero.
    smoothing: Array | None
    origin: Array
    mask: Array | None
    scale: Array
    transform: Transform | Prepared
    sparsity: int | None = static()
    nonnegative: bool = static()
    # Whether `project` and `misfit` follow the noise model.
    soft: bool = static()
    # These two are the problem's.
    bound: Array | None = None
    lattice: Array | None = None
    # What a solver has computed once for all its steps.
    precomputed: Any = None

    @property
    def shape(self) -> Shape:
        """The shape of the box."""
        return self.transform.box

    @property
    def size(self) -> int:
        """The number of measurements: the paper's n."""
        return self.transform.size

    @property
    def real(self) -> bool:
        """Whether the signal is real."""
        return self.transform.real

    @property
    def entries(self) -> Array:
        """The most nonzeros that this problem's signal may have, as a real number."""
        most = self.sparsity or math.prod(self.shape)
        return jnp.asarray(most if self.bound is None else self.bound, self.scale.dtype)

    @property
    def weight(self) -> Array:
        """How many measurements each entry of a spectrum stands for; 0 where there is none."""
        return jnp.sum(self.weights, 0)

    def start(self, x0: ArrayLike) -> Signal:
        """The `Signal` for a solver's `init`, from a signal in the user's layout and units."""
        x = jnp.asarray(x0)
        if x.shape != self.transform.grid:
            raise ValueError(f"x0 has shape {x.shape}; pass one of shape {self.transform.grid}.")
        if self.real and jnp.iscomplexobj(x):
            raise TypeError("x0 is complex but the problem is real; pass x0.real, or real=False.")
        zero = jnp.zeros_like(self.scale)
        x = x.astype(zero.dtype if self.real else as_complex(zero).dtype)
        x = times(crop(x, self.origin, x.shape), 1 / self.scale)
        box = x[tuple(slice(size) for size in self.shape)]
        if isinstance(self.transform, Transform):
            return Signal(box, self.transform.forward_grid(x))
        return self.lift(box if self.mask is None else jnp.where(self.mask, box, 0))

    def random_start(self, key: Array) -> tuple[Signal, Array]:
        """A random start on the support, of the norm that the data imply, and a solver's key.

        It is white Gaussian noise. Under the DFT a dense image also gets a constant, which keeps
        vortices out of its phase and favours the support's own orientation over the twin.
        """
        dtype, shape = self.scale.dtype, (1 if self.real else 2, *self.shape)
        words = jax.random.key_data(key).size
        bits = random_bits(key, math.prod(shape) + words)
        uniform = ((bits[words:] >> 9).astype(dtype) + 0.5) / 2**22 - 1
        noise = lax.erf_inv(uniform).reshape(shape)
        x = noise[0] if self.real else lax.complex(noise[0], noise[1])
        x = x + 0.7 if x.ndim > 1 and self.sparsity is None and self.transform.is_fourier else x
        x = self.constrain(jnp.abs(x) if self.nonnegative else x)
        return self.lift(times(x, 1 / nonzero(norm(x)))), wrap_key(bits[:words])

    def answer(self, box: Array) -> Array:
        """An estimate, in the user's layout and units."""
        return place(times(box, self.scale), self.origin, self.transform.grid)

    def lift(self, x: Array) -> Signal:
        """The signal that equals `x` in the box and is zero elsewhere: one forward transform."""
        return Signal(x, self.transform.forward(x))

    def with_spectrum(self, x: Signal, spectrum: Spectrum) -> Signal:
        """The least-squares way back from `spectrum`; where that is not unique, nearest to `x`."""
        if self.transform.is_direct:
            return Signal(self.transform.inverse(spectrum), spectrum)
        return Signal(x.box + self.transform.inverse(spectrum - x.spectrum), spectrum)

    def project(self, x: Signal) -> Signal:
        """`P(x)`, the nearest signal with the measured magnitudes (its real part if `real`).

        One inverse transform. A coefficient of zero takes phase 0 at the box's corner. With
        Poisson noise or a deviation for each entry, it moves each magnitude only as far as that
        entry deserves.
        """
        spectrum = x.spectrum
        if self.soft and self.noise is not None:
            return self.with_gain(x, self.noise.gain(spectrum.power), self._unmeasured())
        if self.smoothing is not None:
            return self.with_gain(x, self.soft_gain(x, self.smoothing**2), self.distrust())
        fixed = self.transform.phase()
        at_zero = (jnp.asarray(part, self.scale.dtype) for part in (fixed.real, fixed.imag))
        projected = Spectrum(*phase_of(spectrum.re, spectrum.im, *at_zero))
        projected *= self.target
        if self.kept is not None:
            projected += spectrum * (self.kept * self._damping(spectrum))
        return self.with_spectrum(x, projected)

    def with_gain(self, x: Signal, gain: Array, kept: Array | None = None) -> Signal:
        """`x` with each coefficient multiplied by `gain`, except for a share `kept` of it."""
        if kept is not None:
            gain = gain * (1 - kept) + kept * self._damping(x.spectrum)
        return self.with_spectrum(x, x.spectrum * gain)

    def soft_gain(self, x: Signal, variance: ArrayLike) -> Array:
        """The hard projection's factor `c / |p|`, made smooth for a `p` of this uncertainty."""
        c = self.amplitude
        return c * lax.rsqrt(x.spectrum.power + variance * (1 / (c * c + 0.3)))

    def distrust(self) -> Array | None:
        """The share of each coefficient that a smooth projection keeps: 1 if it is unmeasured."""
        if self.soft and self.noise is not None:
            return jnp.where(self.weight > 0, 1 - self.noise.trust(_SEARCH_UNCERTAINTY), 1)
        return self._unmeasured()

    def _unmeasured(self) -> Array | None:
        return None if self.kept is None else (self.weight == 0).astype(self.scale.dtype)

    def _damping(self, spectrum: Spectrum) -> ArrayLike:
        if self.missing_power is None or (unmeasured := self._unmeasured()) is None:
            return 1.0
        free = self.energy(spectrum * unmeasured)
        allowed = self.missing_power * jnp.sum(self.weights * self.amplitudes**2) / self.size
        return jnp.where(unmeasured < 1, 1, jnp.minimum(1, root(allowed / nonzero(free))))

    def constrain(self, x: Array) -> Array:
        """The projection onto the problem's support and sign."""
        x = x if self.mask is None else jnp.where(self.mask, x, 0)
        return jnp.maximum(x, 0) if self.nonnegative else x

    def truncate(self, x: Array, in_loop: bool = True) -> Array:
        """The projection onto the problem's support, sign and sparsity.

        With `in_loop=False` it compiles faster and runs slower, which suits a single use.
        """
        x = self.constrain(x)
        most = self.sparsity if self.bound is None else self.bound
        return x if most is None else keep_largest(x, most, in_loop)

    def prox(self, prior: Prior | None, x: Array, k: ArrayLike, step: ArrayLike = 1.0) -> Array:
        """The prox of `step * g` at step `k` of its schedules, within the support and sign."""
        if prior is None:
            return self.constrain(x)
        if self.shape != self.transform.grid and needs_whole_grid(prior):
            raise ValueError(
                f"{type(prior).__name__} must see the whole grid; use problem.model(solver)."
            )

        def checked(y: Array) -> Array:
            if y.shape != x.shape or jnp.iscomplexobj(y) > jnp.iscomplexobj(x):
                raise ValueError(
                    f"{type(prior).__name__}'s prox turned a {x.dtype} array of shape {x.shape} "
                    f"into {y.dtype} of shape {y.shape}; it must keep both."
                )
            return y

        is_constrained = self.mask is not None or self.nonnegative
        project = (lambda y: self.constrain(checked(y))) if is_constrained else None
        own = self.sparsity if self.bound is None else self.bound
        prior = _with_sparsity(prior, own)
        y = _frozen_at(prior, k, x).prox_within(times(x, self.scale), step, project)
        return times(checked(y).astype(x.dtype), 1 / self.scale)

    def penalty(self, prior: Prior | None, x: Array, k: ArrayLike) -> Array:
        """`g(x)`, in units of `scale ** 2`."""
        if prior is None:
            return jnp.zeros_like(self.scale)
        value = _frozen_at(prior, k, x).penalty(times(x, self.scale))
        return rescaled(jnp.asarray(value, self.scale.dtype), 1 / self.scale, 2)

    def misfit(self, x: Signal) -> Array:
        """`norm(abs(F x) - c)^2 / (2 n)` over the measured entries; or the noise model's deviance,
        scaled to match, where `project` follows it.
        """
        if self.soft and self.noise is not None:
            return self.noise.misfit(x.spectrum.power) / (2 * self.size)
        return self._squared_error(x, self.weights) / (2 * self.size)

    def _squared_error(self, x: Signal, weights: Array) -> Array:
        errors = root(x.spectrum.power)[None] - self.amplitudes
        return jnp.sum(jnp.sum(weights * errors**2, 0))

    def distance(self, x: Signal) -> Array:
        """`misfit` less the constant that asymmetric data add to it, which is faster."""
        if self.soft:
            return self.misfit(x)
        errors = root(x.spectrum.power) - self.amplitude
        return jnp.sum(self.weight * errors**2) / (2 * self.size)

    def gap(self, projected: Signal, answer: Array) -> Array:
        """Half the squared distance between the box `answer` and the result of `project`."""
        if not self.transform.is_fourier:
            return self.energy(projected.spectrum - self.lift(answer).spectrum) / 2
        outside = self.energy(projected.spectrum) - jnp.sum(power(projected.box))
        return (outside + jnp.sum(power(projected.box - answer))) / 2

    def residual(self, x: Signal) -> Array:
        """`norm(abs(A x) - c) / norm(c)` over the measured entries, for the problem's operator."""
        weights = self.weights if self.emphasis is None else self.weights * self.emphasis
        return root(
            self._squared_error(x, weights) / nonzero(jnp.sum(weights * self.amplitudes**2))
        )

    def intensity_misfit(self, x: Signal) -> Array:
        """`norm(abs(F x)^2 - c^2)^2 / (2 n)` over the measured entries."""
        return jnp.sum(self.intensity_weights() * self.intensity_errors(x) ** 2) / (2 * self.size)

    def intensity_gradient(self, x: Signal) -> Array:
        """The gradient of `intensity_misfit` in the box: one inverse transform."""
        pull = jnp.sum(self.intensity_weights() * self.intensity_errors(x), 0) / self._multiplicity
        return self.transform.adjoint(x.spectrum * (2 * pull))

    def intensity_errors(self, x: Signal) -> Array:
        """`abs(F x)^2 - c^2`, for each reading."""
        if self.soft and self.noise is not None:
            return jnp.broadcast_to(x.spectrum.power - self.noise.intensity, self.weights.shape)
        return x.spectrum.power[None] - self.amplitudes**2

    def intensity_weights(self) -> Array:
        """The weight of each of `intensity_errors`."""
        if self.soft and self.noise is not None:
            return self.weights * self.noise.trust(4 * self.noise.typical_variance())[None]
        return self.weights

    @property
    def _multiplicity(self) -> Array:
        multiplicity = jnp.asarray(self.transform.multiplicity(), self.scale.dtype)
        return jnp.broadcast_to(multiplicity, self.target.shape)

    def energy(self, spectrum: Spectrum) -> Array:
        """The squared norm, on the whole grid, of the signal with this spectrum."""
        return jnp.sum(self._multiplicity * spectrum.power) / self.size


def _with_sparsity(prior: Prior, sparsity: int | Array | None) -> Prior:
    """The prior, with the problem's sparsity in any `L0` that has none."""
    if not any(isinstance(node, L0) and node.k is None for node in nodes(prior)):
        return prior
    return jax.tree.map(
        lambda part: part.within(sparsity) if isinstance(part, L0) else part,
        prior,
        is_leaf=lambda part: isinstance(part, L0),
    )


def _frozen_at(prior: Prior, k: ArrayLike, like: Array) -> Prior:
    return map_schedules(lambda _, values, __: at_step(values, k, like), prior)


@jax.custom_jvp
def phase_of(re: Array, im: Array, zero_re: Array, zero_im: Array) -> tuple[Array, Array]:
    """The cosine and sine of each coefficient's phase; for zero, the given ones."""
    # A nudge too small to move any other coefficient gives zero its phase, with no branch.
    info = jnp.finfo(re.dtype)
    nudge = float(info.tiny) ** 0.5 / float(info.eps) ** 0.25
    re, im = re + zero_re * nudge, im + zero_im * nudge
    shrink = lax.rsqrt(re * re + im * im)
    return re * shrink, im * shrink


@phase_of.defjvp
def _phase_jvp(primals: Any, tangents: Any) -> Any:
    # The phase of a coefficient within rounding of zero is arbitrary: it passes no gradient.
    re, im = primals[:2]
    cos, sin = phase_of(*primals)
    size = re * re + im * im
    present = size > (8 * jnp.finfo(size.dtype).eps) ** 2
    shrink = jnp.where(present, lax.rsqrt(jnp.where(present, size, 1)), 0)
    turn = (cos * tangents[1] - sin * tangents[0]) * shrink
    return (cos, sin), (-sin * turn, cos * turn)

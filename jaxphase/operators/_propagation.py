"""Free propagation of a wave, by its angular spectrum."""

from dataclasses import KW_ONLY
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxphase._util.arrays import Shape, as_complex, as_count, is_concrete, namespace, root
from jaxphase._util.messages import warn
from jaxphase._util.pytree import static
from jaxphase.operators._base import Operator, as_inexact, checked_array, lenient


class Propagation(Operator):
    """The wave at each of some `distances`, stacked on a first axis, from the wave at distance 0.

    The plane wave of frequency `f` gains the phase `2 pi z (sqrt(1 / wavelength^2 - f^2) -
    1 / wavelength)`, and evanescent waves decay. All lengths are in one unit of your choice, and
    `jax.grad` reaches them.

    Attributes:
        shape: that of the wave: rows and columns, or one length.
        distances: several, or one number, which adds no axis. A negative one propagates back.
        wavelength: in the medium.
        pixel: the detector's pixel size: one number, or one for each axis.
        magnification: that of a diverging beam, `(source to detector) / (source to sample)`. The
            wave is then the sample's transmission, on pixels of `pixel / magnification`.
        shifts: for each distance and axis, by how many pixels the image is moved.
        padding: how many zeros surround the wave on each side. With none it is periodic.
        band_limit: leave out the plane waves that move sideways by more than half of the grid,
            since they would wrap around (Matsushima and Shimobaba, 2009).

    >>> import jaxphase as jp, numpy as np
    >>> planes = jp.operators.Propagation((64, 64), [0, 50e-6], wavelength=5e-7, pixel=1e-6)
    >>> planes(np.ones((64, 64))).shape
    (2, 64, 64)
    """

    shape: Shape = static()
    # `static()` sets no default, though it looks like one.
    distances: ArrayLike  # type: ignore[misc]
    _: KW_ONLY
    wavelength: ArrayLike
    pixel: ArrayLike
    magnification: ArrayLike = 1.0
    shifts: ArrayLike | None = None
    padding: int = static(0)
    band_limit: bool = static(True)

    def __post_init__(self) -> None:
        fields = vars(self)
        shape = tuple(as_count("each length in shape", n) for n in np.atleast_1d(self.shape))
        if len(shape) not in (1, 2):
            raise ValueError(f"shape is {shape}; pass the wave's (rows, columns), or one length.")
        fields["shape"], fields["band_limit"] = shape, bool(self.band_limit)
        fields["padding"] = as_count("padding", self.padding, least=0)
        fields["distances"] = _lengths("distances", self.distances, range(2))
        fields["wavelength"] = _positive("wavelength", self.wavelength, [()])
        fields["pixel"] = _positive("pixel", self.pixel, [(), (len(shape),)])
        fields["magnification"] = _positive("magnification", self.magnification, [()])
        if self.shifts is not None:
            fields["shifts"] = _lengths("shifts", self.shifts, range(1, 3))
            if (wanted := (*np.shape(self.distances), len(shape))) != np.shape(self.shifts):
                raise ValueError(
                    f"shifts has shape {np.shape(self.shifts)}; pass one for each distance and "
                    f"axis, {wanted}."
                )
        if self.band_limit and is_concrete(self):
            self._warn_of_lost_detail()

    @property
    def grid(self) -> Shape:
        """The shape of the wave with its padding."""
        return tuple(n + 2 * self.padding for n in self.shape)

    def _warn_of_lost_detail(self) -> None:
        pixel = np.asarray(self.pixel, float) / np.asarray(self.magnification)
        spread = np.max(np.abs(self.distances)) / np.asarray(self.magnification) * self.wavelength
        if (share := np.min(np.array(self.grid) * pixel**2 / max(spread, 1e-300))) < 0.999:
            warn(
                f"a grid of {self.grid} carries only {share:.0%} of the pixels' band over a "
                f"distance of {np.max(np.abs(self.distances)):.3g}, so finer detail is left out; "
                "add padding, or check that all lengths are in one unit."
            )

    def transfer(self) -> Array:
        """The factor on each plane wave at each distance, on `grid`, in `fftn`'s layout."""
        axes = range(len(self.shape))
        with lenient():
            pixels = jnp.broadcast_to(jnp.asarray(self.pixel) / self.magnification, (len(axes),))
            frequencies = jnp.meshgrid(
                *(jnp.fft.fftfreq(n, dtype=pixels.dtype) for n in self.grid),
                indexing="ij",
                sparse=True,
            )
            distances = jnp.expand_dims(
                jnp.asarray(self.distances) / self.magnification, [-1 - axis for axis in axes]
            )
            sines = [self.wavelength / pixels[axis] * frequencies[axis] for axis in axes]
            squared_sine = sum(sine**2 for sine in sines)
            cosine, turns = root(jnp.maximum(1 - squared_sine, 0)), distances / self.wavelength
            # This form of `cosine - 1` keeps its digits at small angles.
            phase = -turns * jnp.minimum(squared_sine, 1) / (1 + cosine)
            decay = jnp.abs(turns) * root(jnp.maximum(squared_sine - 1, 0))
            gain = jnp.exp(-2 * jnp.pi * decay)
            for axis in axes:
                if self.shifts is not None:
                    shift = jnp.asarray(self.shifts)[..., axis].reshape(distances.shape)
                    phase -= shift * frequencies[axis]
                if self.band_limit:
                    # An evanescent wave moves nowhere.
                    sideways = jnp.abs(distances * sines[axis]) / pixels[axis]
                    is_kept = (sideways <= 0.5005 * self.grid[axis] * cosine) | (cosine == 0)
                    gain = jnp.where(is_kept, gain, 0)
            angle = 2 * jnp.pi * phase
            return lax.complex(gain * jnp.cos(angle), gain * jnp.sin(angle))

    def forward(self, x: Array) -> Array:
        return self.tabulated().forward(x)

    def adjoint(self, y: ArrayLike) -> Array:
        return self.tabulated().adjoint(y)

    def tabulated(self) -> Operator:
        """The same map with its `transfer` computed once, which is faster inside a loop."""
        return Filters(self.transfer(), self.shape, self.padding)


class Filters(Operator):
    """Convolutions of a padded signal: one for each `transfer` function, if it has a first axis."""

    transfer: Array
    shape: Shape = static()
    padding: int = static()

    @property
    def _axes(self) -> Shape:
        return tuple(range(-len(self.shape), 0))

    @property
    def _stack_axes(self) -> Shape:
        return (-1 - len(self.shape),) * (self.transfer.ndim > len(self.shape))

    def _spectrum(self, x: Array) -> Array:
        widths = [(0, 0)] * (x.ndim - len(self.shape)) + [(self.padding,) * 2] * len(self.shape)
        return jnp.fft.fftn(jnp.pad(as_complex(x), widths), axes=self._axes)

    def _signal(self, spectrum: Array) -> Array:
        inside = (slice(self.padding, self.padding + n) for n in self.shape)
        return jnp.fft.ifftn(spectrum, axes=self._axes)[..., *inside]

    def _gathered(self, y: Array) -> Array:
        return jnp.sum(self._spectrum(y) * self.transfer.conj(), self._stack_axes)

    def forward(self, x: Array) -> Array:
        if x.shape[-len(self.shape) :] != self.shape:
            raise ValueError(f"x has shape {x.shape}, but the propagation is for {self.shape}.")
        with lenient():
            spectrum = jnp.expand_dims(self._spectrum(x), self._stack_axes)
            return self._signal(spectrum * self.transfer)

    def adjoint(self, y: ArrayLike) -> Array:
        with lenient():
            return self._signal(self._gathered(as_inexact(y)))

    def least_squares(self, y: Array) -> Array:
        """The signal nearest to zero that best gives `y`. It is exact only with no padding."""
        with lenient():
            passed = jnp.sum(jnp.abs(self.transfer) ** 2, self._stack_axes)
            return self._signal(self._gathered(y) / jnp.maximum(passed, 0.1))


def _lengths(name: str, value: object, ranks: range) -> Any:
    array = namespace(value).asarray(value)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must hold real numbers, not {value!r}.")
    return checked_array(name, array if array.dtype.kind == "f" else array.astype(float), ranks)


def _positive(name: str, value: object, shapes: list[Shape]) -> Any:
    array = _lengths(name, value, range(2))
    if array.shape not in shapes or (is_concrete(array) and not (np.asarray(array) > 0).all()):
        counts = "one positive number" + ", or one for each axis" * (len(shapes) > 1)
        raise ValueError(f"{name} is {value}; pass {counts}.")
    return array

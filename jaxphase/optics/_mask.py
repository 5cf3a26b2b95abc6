"""A modulator's phase mask, its figures and its files."""

import io
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxphase._saving.formats import Image, Writable
from jaxphase._saving.outputs import SEAL, PathLike, ending_of, write_sealed
from jaxphase._util.advice import Advice
from jaxphase._util.arrays import Shape, as_count, is_concrete, namespace, power
from jaxphase._util.messages import require
from jaxphase._util.pytree import Batched, Node
from jaxphase._util.status import Status

# A mask is solved up to this error.
_MOST_ERROR = 0.05
PICTURES = {".png": "PNG", ".bmp": "BMP", ".tif": "TIFF", ".tiff": "TIFF"}
GREYS = 256


class Hologram(Node, Batched, Writable):
    """A phase mask, and how well it makes its target. For a batch, `hologram[i]` picks one.

    Attributes:
        phase: in radians, from 0 up to 2 pi.
        intensity: `abs(fftshift(fft2(beam * exp(1j * phase))))**2` times the pixels'
            envelope, as shares of all the light. The rest goes into higher orders.
        unevenness: `(most - least) / (most + least)` of the intensity over the target, where that
            is lit. It is the usual figure for spots.
        error: the intensity's rms error over the target's rms, at the best scale. It is the usual
            figure for a picture. Dark pixels count only if there is a free zone.
        efficiency: the share of the light that falls where the target is lit.
    """

    phase: Array
    intensity: Array
    unevenness: Array
    error: Array
    efficiency: Array

    ENDINGS: ClassVar[tuple[str, ...]] = ".npz", ".npy", *PICTURES

    @property
    def batch(self) -> Shape:
        """The leading axes: `()` for a single mask."""
        return np.shape(self.efficiency)

    @property
    def solved(self) -> Array:
        """Whether the error is within 5%."""
        return self.error <= _MOST_ERROR

    @property
    def status(self) -> Array:
        """`SOLVED`, `OUT_OF_STEPS`, or `BAD_INPUT` for a traced target that was not valid."""
        unsolved = jnp.where(
            jnp.isnan(self.error), Status.BAD_INPUT.value, Status.OUT_OF_STEPS.value
        )
        return jnp.where(self.solved, Status.SOLVED.value, unsolved)

    @property
    def message(self) -> str:
        """The status in words, for the worst mask of a batch."""
        status = Status(int(np.max(self.status)))
        if status == Status.BAD_INPUT:
            return f"{status.name}: {status.message}"
        remedy = f"; raise {Advice.MAX_STEPS} or levels, or give a free zone" * (
            status != Status.SOLVED
        )
        return f"{status.name}: the light is within {np.max(self.error):.1%} of the target{remedy}."

    def images(self) -> list[Image]:
        return [Image("phase", np.asarray(self.phase))]

    def greys(self, two_pi: int = GREYS) -> np.ndarray:
        """The mask in bytes, for a modulator on which the grey level `two_pi` stands for 2 pi."""
        turns = np.asarray(self.phase) / (2 * np.pi)
        return (np.rint(turns * as_count("two_pi", two_pi, 2, GREYS)) % two_pi).astype(np.uint8)

    def write(self, path: PathLike, two_pi: int = GREYS) -> None:
        """Write .npz for `jaxphase.load`, .npy in radians, or a picture of its `greys`."""
        if (ending := ending_of(path, self.ENDINGS)) not in PICTURES:
            return super().write(path)
        if self.batch:
            raise ValueError("a picture holds one mask; write hologram[i], or .npz or .npy.")
        (text := require("PIL.PngImagePlugin", "files").PngInfo()).add_text("Software", SEAL)
        picture, buffer = require("PIL.Image", "files").fromarray(self.greys(two_pi)), io.BytesIO()
        picture.save(buffer, PICTURES[ending], pnginfo=text, software=SEAL)
        write_sealed(path, buffer.getvalue())


def of_shape(name: str, value: object, shape: Shape, kinds: str) -> Any:
    """The array, if it has this shape and one of these kinds of dtype."""
    array = namespace(value).asarray(value)
    if array.dtype.kind not in kinds:
        wanted = "booleans" if kinds == "b" else "numbers"
        raise TypeError(f"{name} must hold {wanted}, not {array.dtype}.")
    if array.shape != shape:
        raise ValueError(f"{name} has shape {array.shape}; pass one like the target's, {shape}.")
    return array


def checked_beam(beam: Any, shape: Shape) -> Any:
    """Its amplitude, with a peak of 1 unless it is traced."""
    beam = of_shape("beam", beam, shape, "iufc")
    if not is_concrete(beam):
        return beam
    if not (np.isfinite(beam).all() and np.any(beam)):
        raise ValueError("beam is dark, or contains NaN or inf; pass its amplitude.")
    return np.asarray(beam) / abs(np.asarray(beam)).max()


def checked_fill(fill: Any) -> Any:
    """The share of its pitch that a pixel covers."""
    if np.ndim(fill) or (is_concrete(fill) and not 0 <= fill <= 1):
        raise ValueError(f"fill is {fill!r}; pass one share from 0 to 1.")
    return fill


def envelope(rows: Array, columns: Array, fill: Array) -> Array:
    """What square pixels leave of the light at these frequencies, in cycles a pixel."""
    return (jnp.sinc(fill * rows) * jnp.sinc(fill * columns)) ** 2


def envelope_on(shape: Shape, fill: Array) -> Array:
    """The same on the far field's grid, with the axis first."""
    rows, columns = (jnp.fft.fftfreq(n, dtype=fill.dtype) for n in shape)
    return envelope(rows[:, None], columns[None, :], fill)


def unit(values: Array) -> Array:
    """Their phases, as numbers of modulus 1."""
    # The nudge gives zero a phase.
    values = values + 1e-15
    return values * lax.rsqrt(power(values))


def phase_of(mask: Array, levels: ArrayLike) -> Array:
    """From 0 up to 2 pi, in so many levels or in any."""
    turns = jnp.angle(mask) / (2 * jnp.pi)
    if levels is not None:
        return jnp.round(turns * levels) % levels * (2 * jnp.pi / levels)
    return 2 * jnp.pi * jnp.minimum(turns % 1, 1 - 2e-7)

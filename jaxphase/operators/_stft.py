"""The short-time Fourier transform."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxphase._backend.dft.base import half_multiplicity, irfft
from jaxphase._util.arrays import Shape, as_complex, as_count, is_concrete, times
from jaxphase._util.pytree import added_later, static
from jaxphase.operators._base import Operator, as_inexact, checked_array

# The weights of cos(0), cos(t), cos(2 t), ...
_COSINE_WINDOWS = {
    "hann": (0.5, -0.5),
    "hamming": (0.54, -0.46),
    "blackman": (0.42, -0.5, 0.08),
    "blackmanharris": (0.35875, -0.48829, 0.14128, -0.01168),
    "boxcar": (1.0,),
}
# With more frames than this over each sample, indexing beats one slice for each.
_MOST_SLICES = 16


class STFT(Operator):
    """The spectrogram of a real signal of `length` samples, with shape (frequencies, frames).

    It equals `librosa.stft(x, n_fft=size, hop_length=hop)`: the window is periodic, and frames
    are centred on multiples of `hop`, with zeros beyond the ends.

    Args:
        length: samples in the signal.
        size: samples in a frame.
        hop: samples between frames.
        window: "hann", "hamming", "blackman", "blackmanharris", "boxcar", "cosine", "bartlett",
            or an array. One shorter than `size` is centred in the frame.
        padding: "zeros"; "reflect", as `torch.stft` pads; or "none", for frames that begin at
            multiples of `hop`, as with `center=False`.

    >>> import jaxphase as jp, numpy as np
    >>> jp.operators.STFT(1000, 128, 32)(np.ones(1000)).shape
    (65, 32)
    """

    length: int = static()
    size: int = static()
    hop: int = static()
    window: ArrayLike | str = "hann"
    padding: str = added_later("zeros", static=True)

    def __post_init__(self) -> None:
        if self.padding not in ("zeros", "reflect", "none"):
            raise ValueError(f"padding is {self.padding!r}; choose zeros, reflect or none.")
        for name, least in (("length", 1), ("size", 2), ("hop", 1)):
            vars(self)[name] = as_count(f"STFT's {name}", getattr(self, name), least)
        vars(self)["window"] = window_of(self.window, self.size)
        least = {"zeros": 1, "reflect": self.size // 2 + 1, "none": self.size}[self.padding]
        if self.length < least:
            raise ValueError(f"with this padding the length must be {least} or more.")
        if is_concrete(self.window):
            squares = np.broadcast_to(np.asarray(self.window) ** 2, (self.frames, self.size))
            cover = np.bincount(self._positions().ravel(), squares.ravel(), self.size + self.length)
            gaps = cover[self._lead :][: self.length] <= 1e-14 * cover.max()
            if self.padding == "none":  # Its ends are always seen faintly, or not at all.
                gaps[: self.size // 2] = gaps[(self.frames - 1) * self.hop + self.size // 2 :] = 0
            if gaps.any():
                raise ValueError(
                    f"the window leaves gaps: no frame sees sample {gaps.argmax()} or "
                    f"{gaps.sum() - 1:,} others; use a hop of at most {self.size // 2}."
                )

    @property
    def frames(self) -> int:
        """The number of frames."""
        return 1 + (self.length + 2 * self._lead - self.size) // self.hop

    @property
    def _lead(self) -> int:
        """The samples of padding at each end."""
        return 0 if self.padding == "none" else self.size // 2

    @property
    def _overlap(self) -> int:
        return -(-self.size // self.hop)

    def _positions(self) -> np.ndarray:
        return self.hop * np.arange(self.frames, dtype=np.int32)[:, None] + np.arange(self.size)

    def analyze(self, x: Array) -> Array:
        """`forward` for one signal, with the frames first."""
        rows = self.frames + self._overlap
        padded = jnp.pad(x, self._lead, "reflect" if self.padding == "reflect" else "constant")
        padded = jnp.pad(padded, (0, max(0, rows * self.hop - len(padded))))[: rows * self.hop]
        if self._overlap > _MOST_SLICES:
            frames = padded[self._positions()]
        else:
            blocks = padded.reshape(rows, self.hop)
            frames = jnp.hstack([blocks[i : i + self.frames] for i in range(self._overlap)])
        return jnp.fft.rfft(frames[:, : self.size] * jnp.asarray(self.window, x.dtype)[None])

    def overlap_add(self, frames: Array) -> Array:
        """The sum of the windowed frames, each in its place."""
        frames = frames * jnp.asarray(self.window, frames.dtype)[None]
        if self._overlap > _MOST_SLICES:
            total = jnp.zeros(self.length + 2 * self.size, frames.dtype)
            total = total.at[self._positions()].add(frames)
        else:
            frames = jnp.pad(frames, ((0, 0), (0, -self.size % self.hop)))
            parts = enumerate(jnp.split(frames, self._overlap, 1))
            shifted = [jnp.pad(part, ((i, self._overlap - i), (0, 0))) for i, part in parts]
            total = sum(shifted[1:], shifted[0]).ravel()
        lead, end = self._lead, self._lead + self.length
        total = jnp.pad(total, (0, max(0, end + lead - len(total))))
        if self.padding != "reflect":
            return total[lead:end]
        x = total[lead:end].at[1 : lead + 1].add(total[:lead][::-1])
        return x.at[-lead - 1 : -1].add(total[end : end + lead][::-1])

    def forward(self, x: Array) -> Array:
        if jnp.iscomplexobj(x):
            raise TypeError("STFT is for real signals; pass real=True, or write an Operator.")
        if x.shape[-1:] != (self.length,):
            raise ValueError(f"x has shape {x.shape} but this STFT's length is {self.length}.")
        return jnp.vectorize(lambda one: self.analyze(one).T, signature="(n)->(f,t)")(x)

    def adjoint(self, y: ArrayLike) -> Array:
        def of_one(y: Array) -> Array:
            halved = times(y.T, self.size / half_multiplicity(self.size)[None])
            return self.overlap_add(irfft(halved.real, halved.imag, self.size))

        return jnp.vectorize(of_one, signature="(f,t)->(n)")(as_complex(as_inexact(y)))

    def signal_shape(self, data_shape: Shape) -> Shape:
        return (self.length,)


def window_of(window: ArrayLike | str, size: int) -> ArrayLike:
    """The values of a named window, or of a given one centred among `size`."""
    if not isinstance(window, str):
        values = checked_array("STFT's window", window, range(1, 2))
        if values.dtype.kind == "c" or (spare := size - len(values)) < 0:
            raise ValueError(f"STFT's window must be real, with at most size = {size} entries.")
        xp = np if isinstance(values, np.ndarray) else jnp
        return xp.pad(values, (spare // 2, spare - spare // 2))
    turn = np.arange(size) / size
    if window in _COSINE_WINDOWS:
        return sum(w * np.cos(2 * np.pi * k * turn) for k, w in enumerate(_COSINE_WINDOWS[window]))
    if window == "cosine":
        return np.sin(np.pi * (np.arange(size) + 0.5) / (size + 1))
    if window == "bartlett":
        return 1 - abs(2 * turn - 1)
    raise ValueError(
        f"window is {window!r}; choose from {', '.join(_COSINE_WINDOWS)}, cosine and bartlett, "
        "or pass an array."
    )

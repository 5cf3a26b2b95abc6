"""The arrays of the iteration: the frames as the solver sees them, and the unknowns."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.typing import ArrayLike

from jaxphase._util.pytree import Node, static

# An intensity that stands for a pixel that was not measured.
MISSING = -(2.0**60)
# Anscombe's offset, in counts: with it, the root of a count has nearly the same noise at any level.
_OFFSET = 0.375
TINY = 1e-9


class FrameNoise(NamedTuple):
    """A detector's noise, in the solver's units."""

    # The intensity of one photon, or 0 if the frames show no noise.
    quantum: Any
    # What is added under a root, so that the root is about equally noisy at any level.
    offset: Any
    # The squared error of that root with no light, as a share of its value in bright light.
    in_the_dark: Any

    def root(self, intensity: ArrayLike) -> Any:
        """The amplitude in which misfits are measured."""
        return ((intensity + self.offset).clip(0) + TINY) ** 0.5


def frame_noise(quantum: float, read_noise: float) -> FrameNoise:
    """From the intensity of a photon, and the standard deviation with no light."""
    if not quantum:
        return FrameNoise(*np.zeros(3, np.float32))
    read = read_noise / quantum
    offset, draws = _OFFSET + read**2, scipy.special.ndtri((np.arange(256) + 0.5) / 256)
    dark = 4 * np.mean((np.sqrt(np.maximum(offset + read * draws, 0)) - offset**0.5) ** 2)
    return FrameNoise(*np.array([quantum, offset * quantum, dark], np.float32))


class Frames(Node):
    """Frames as the solver sees them: with a mean of about 1, and zero frequency in the corner.

    Attributes:
        intensity: `(frames, rows, columns)`, above the dark level; `MISSING` where unmeasured.
        numbers: which entry of the state's positions and gains belongs to each frame, or -1 for a
            frame that only fills a batch.
        noise: that of the detector.
        saturation: the level from which a reading is only a lower bound.
        transfer: a near field's propagation; otherwise None.
        pupil: where a Fourier scan's probe may be nonzero; otherwise None.
        view: the rows and columns of the state's object that are the answer, which a prior sees.
        trends: for every frame of the scan, the smooth functions that a descan may follow. The
            first two are of time, and the probe's drift follows those.
        squares: the squared frequency of each pixel, from the beam's axis, for a thick object.
    """

    intensity: Any
    numbers: Any
    noise: FrameNoise
    saturation: Any
    transfer: Any
    pupil: Any
    view: tuple[tuple[int, int], ...] = static()
    trends: Any = None
    squares: Any = None

    def take(self, rows: Any) -> "Frames":
        """A batch of these frames. A row of -1 gives a frame that has no effect."""
        numbers = jnp.where(rows < 0, -1, jnp.asarray(self.numbers)[rows])
        return self.replace(intensity=jnp.asarray(self.intensity)[rows], numbers=numbers)


class ScanState(NamedTuple):
    """The unknowns, and what the solver remembers. Positions are corners in `object`, in pixels.

    A thick object has its slices on a first axis. The last three fields are None if not in use.
    """

    object: Any
    probe: Any
    positions: Any
    gains: Any
    background: Any
    # The object and the probe, carried on by their momentum.
    object_ahead: Any
    probe_ahead: Any
    # Running means of how much a batch lights each pixel of the two, and the batches in them.
    object_coverage: Any
    probe_coverage: Any
    batches: Any
    # By how many pixels each frame of a far field is moved on the detector.
    descan: Any = None
    # What each trend in time adds to the first mode.
    drift: Any = None
    # From one slice to the next, as `wavelength * z / pixel^2`.
    gap: Any = None


def fresh_state(
    object_: Any,
    probe: Any,
    positions: Any,
    gains: Any = None,
    background: Any = None,
    *,
    descan: Any = None,
    drift: Any = None,
    gap: Any = None,
) -> ScanState:
    """A state at rest, on the host."""
    object_, probe = np.asarray(object_, np.complex64), np.asarray(probe, np.complex64)
    dark = np.zeros(probe.shape[1:], np.float32)
    return ScanState(
        object_,
        probe,
        np.asarray(positions, np.float32),
        np.asarray(np.ones(len(positions)) if gains is None else gains, np.float32),
        dark if background is None else np.asarray(background, np.float32),
        object_,
        probe,
        np.zeros(object_.shape[-2:], np.float32),
        dark,
        np.float32(0),
        None if descan is None else np.asarray(descan, np.float32),
        None if drift is None else np.asarray(drift, np.complex64),
        None if object_.ndim == 2 else np.float32(gap),
    )


def at_rest(state: ScanState) -> ScanState:
    """The state with no momentum."""
    return state._replace(object_ahead=state.object, probe_ahead=state.probe)


def projected(object_: Any) -> Any:
    """The product of a thick object's slices."""
    return object_ if object_.ndim == 2 else object_.prod(0)

"""The one description of a detector, which every field finds from its data in the same way."""

import dataclasses
import math
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxphase._detector import levels, pixels
from jaxphase._detector.transfer import Curve, transfer_curve
from jaxphase._util.pytree import Node

# The noise is judged on about this many readings.
_NOISE_SAMPLES = 2**20
_MANY_FRAMES, _USUAL_FRAMES, _FEW_LEVELS = 8, 24, 16
# A level is taken to hold at most this many photons, where rounding hides their noise.
_FINEST_GAIN = 64
# The samples of a stack that are read at once.
_BLOCK_SAMPLES = 2**21
# Readings are counts of their step if the gain is within this factor of it, beyond its error.
_COUNTING = 1.25
# Noise under this share of the largest reading is the rounding of single precision.
_ROUNDING = 3e-7
# No noise takes a reading this many deviations under the dark level.
_IMPOSSIBLE = 6.0
# A dark level is at least this many deviations of the read noise, and shows under few photons.
_PEDESTAL, _FEW_PHOTONS = 3.0, 8.0


class Detector(Node):
    """How readings come from light: `dark + gain * photons`, with read noise, up to `saturation`.

    State what you know, and pass it as `detector=`. What you leave out is found from the data.

    Attributes:
        dark: the reading with no light: one number, or an image.
        gain: the reading for one photon, or 0 if the data show no shot noise.
        read_noise: the standard deviation of a reading with no light.
        saturation: readings from this level on only say that the light was no less; or inf.
        bad: True for the pixels that are stuck, hot, dead or in a gap; or False for none.

    >>> import jaxphase as jp, numpy as np
    >>> light = np.tile(np.outer(*[np.geomspace(0.03, 45, 64)] * 2), (16, 1, 1))
    >>> frames = np.minimum(100 + 4 * np.random.default_rng(0).poisson(light), 4000)
    >>> print(jp.Detector().fitted(frames).describe())
    The detector has a dark level of 100 and a gain of 4, and saturates at 4000.
    """

    dark: Any = None
    gain: Any = None
    read_noise: Any = None
    saturation: Any = None
    bad: Any = None

    def __post_init__(self) -> None:
        for name in ("gain", "read_noise", "saturation"):
            if (value := getattr(self, name)) is None:
                continue
            is_number = np.asarray(value).dtype.kind in "iuf" and np.size(value) == 1
            if not (is_number and (value > 0 if name == "saturation" else 0 <= value < np.inf)):
                raise ValueError(f"{name} is {value!r}; pass one positive number.")
            vars(self)[name] = float(np.asarray(value).item())
        if self.dark is not None:
            dark = np.asarray(self.dark)
            if dark.dtype.kind not in "iuf" or not np.isfinite(dark).all():
                raise ValueError("dark must be a finite number, or an image of them.")
            vars(self)["dark"] = dark.astype(float) if dark.ndim else float(dark)
        if self.bad is not None:
            vars(self)["bad"] = np.asarray(self.bad, bool)

    def fitted(self, frames: Any, missing: Any = None) -> "Detector":
        """This detector, with all that it leaves open found from an image or a stack of them."""
        given = np.asarray(frames)
        if given.dtype.kind not in "iuf" or given.ndim < 2 or not given.size:
            raise ValueError(
                f"frames has shape {given.shape} and dtype {given.dtype}; pass images of readings."
            )
        shape = given.shape[-2:]
        for name in ("dark", "bad"):
            if np.shape(getattr(self, name)) not in ((), shape):
                raise ValueError(
                    f"the detector's {name} has shape {np.shape(getattr(self, name))}, but a frame "
                    f"has {shape}."
                )
        unusable = np.ma.getmaskarray(frames) | (False if missing is None else missing)
        usable = (np.isfinite(given) & ~np.asarray(unusable, bool)).reshape(-1, *shape)
        return _fitted(self, given.reshape(-1, *shape), usable)

    def describe(self) -> str:
        """What is known of it, in a sentence."""
        dark = None if self.dark is None else np.mean(self.dark)
        named = {"a dark level": dark, "a gain": self.gain, "a read noise": self.read_noise}
        counts = self.gain == 1 and not self.read_noise
        has = [
            f"{name} of {it:.4g}" for name, it in named.items() if it and not (counts and it == 1)
        ]
        if self.bad is not None and (bad := int(np.sum(self.bad))):
            has.append(f"{bad:,} bad pixel{'s' * (bad > 1)}")
        parts = ["counts photons"] * counts + ["shows no shot noise"] * (self.gain == 0)
        if has:
            parts.append(f"has {' and '.join(filter(None, (', '.join(has[:-1]), has[-1])))}")
        if self.saturation is not None and self.saturation < np.inf:
            parts.append(f"saturates at {self.saturation:.6g}")
        return f"The detector {', and '.join(parts or ['is not known'])}."


def as_detector(detector: Any, saturation: ArrayLike | None = None) -> Detector:
    """The argument `detector`, joined with a `saturation` that was given beside it."""
    if not isinstance(detector, Detector | None):
        raise TypeError(f"detector is a {type(detector).__name__}; pass a jaxphase.Detector.")
    detector = detector or Detector()
    return detector if saturation is None else detector.replace(saturation=saturation)


def inspected(frames: Any) -> np.ndarray:
    """The numbers of frames from all over a stack, and of its brightest, which may saturate."""
    rows, block = np.arange(len(frames)), max(1, _BLOCK_SAMPLES // math.prod(frames.shape[1:]))
    if len(rows) <= (count := max(2 * block, min(_USUAL_FRAMES, 8 * block))):
        return rows
    parts = np.array_split(rows, -(-len(rows) // block))
    light = np.concatenate([np.nansum(frames[part], (1, 2), float) for part in parts])
    spread = np.linspace(0, len(rows) - 1, 3 * count // 4).astype(int)
    return np.union1d(spread, np.argsort(light)[-count // 4 :])


def unmeasured(detector: Detector, readings: np.ndarray) -> np.ndarray:
    """Those of a fitted detector's readings that say nothing of the light."""
    found = ~np.isfinite(readings) | np.broadcast_to(detector.bad, readings.shape)
    if readings.dtype.itemsize >= 4:
        found |= readings >= levels.largest_of(readings.dtype)
    if detector.gain:
        # Counting detectors mark what they did not measure with -1 and -2, and cameras with 0.
        lowest = detector.dark - _IMPOSSIBLE * detector.read_noise - detector.gain / 2
        found |= (readings <= 0) & (readings < np.broadcast_to(lowest, readings.shape))
    return found


def variance(detector: Detector, light: Any) -> Any:
    """That of a fitted detector's readings, where they are this far above its dark level."""
    return detector.read_noise**2 + detector.gain * np.maximum(light, 0)


def _fitted(stated: Detector, frames: np.ndarray, usable: np.ndarray) -> Detector:
    bad = np.broadcast_to(False if stated.bad is None else stated.bad, frames.shape[1:])
    if stated.bad is None:
        bad = pixels.stuck(frames, usable, stated.saturation)
        if len(frames) >= _MANY_FRAMES:
            mean, count = _mean(frames, usable & ~bad)
            scatter = _mean((frames - mean) ** 2, usable & ~bad)[0]
            bad |= pixels.lone(mean - (0 if stated.dark is None else stated.dark), scatter / count)
    usable = usable & ~bad
    largest = levels.largest_of(frames.dtype)
    saturation = stated.saturation or levels.ceiling(frames, usable & (frames < largest))
    if stated.saturation is None and np.any(usable & (frames >= largest)):
        saturation = min(saturation, largest)
    is_linear = usable & (frames < saturation)
    step = levels.spacing(frames[is_linear]) if is_linear.any() else 0.0
    found = _with_noise(stated, frames, is_linear, step).replace(saturation=saturation)
    if stated.bad is None and len(frames) < _MANY_FRAMES and (found.gain or found.read_noise):
        # A few frames do not show each pixel's scatter, so the curve stands in for it.
        mean, count = _mean(frames, usable)
        light = mean - found.dark
        if (is_lone := pixels.lone(light, variance(found, light + found.gain) / count)).any():
            return _fitted(stated.replace(bad=bad | is_lone), frames, usable)
    return found.replace(bad=bad if bad.any() else False)


def _mean(frames: np.ndarray, usable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean frame, which is NaN where none is usable, and how many frames it is of."""
    count = np.maximum(usable.sum(0), 1)
    return np.where(usable.any(0), frames.sum(0, float, where=usable) / count, np.nan), count


def _with_noise(stated: Detector, frames: np.ndarray, usable: np.ndarray, step: float) -> Detector:
    if all(value is not None for value in (stated.dark, stated.gain, stated.read_noise)):
        return stated
    # Whole rows of large frames, so that neighbours stay together.
    some = np.s_[:: 1 + frames.size // max(_NOISE_SAMPLES, frames[0].size + 1) // 2]
    values = np.where(usable[some], frames[some].astype(float), np.nan)
    values -= 0 if stated.dark is None else np.broadcast_to(stated.dark, values.shape)
    curve = transfer_curve(values, step, stated.dark is None)
    if curve is not None and curve.dark and not _is_a_floor(curve, values[usable[some]]):
        curve = transfer_curve(values, step, False)
    dark, gain, read_variance = _understood(curve, values[usable[some]], step)
    found = Detector(dark, gain, read_variance**0.5)
    known = {field.name: getattr(stated, field.name) for field in dataclasses.fields(stated)}
    return found.replace(**{name: value for name, value in known.items() if value is not None})


def _is_a_floor(curve: Curve, readings: np.ndarray) -> bool:
    """Whether many readings rest on this dark level. If not, signal may have bent the curve."""
    noise, (lowest, faint) = (
        curve.read_variance**0.5,
        np.quantile(readings, [2e-3, 0.05]) - curve.dark,
    )
    # A pedestal keeps the noise clear of zero. Speckles, whose spread is their mean, do not.
    is_clear = curve.dark < 0 or (curve.dark > _PEDESTAL * noise and faint > -curve.dark)
    is_above = lowest > -_IMPOSSIBLE * noise - min(curve.gain, abs(curve.dark) / 2)
    return bool(is_clear and is_above and faint < noise + _FEW_PHOTONS * curve.gain)


def _understood(curve: Curve | None, readings: np.ndarray, step: float) -> tuple[float, ...]:
    """The dark level, gain and read variance. Where the noise allows it, a step is one photon."""
    if curve is None:
        return 0.0, step, 0.0
    typical = max(float(np.mean(readings)) - curve.dark, 0)
    scatter = curve.read_variance + curve.gain * typical
    reach = np.log(_COUNTING) + 3 * curve.error
    if not curve.is_white:
        return 0.0, step * (scatter * np.exp(reach) > step * typical), 0.0
    is_rounding = scatter < step**2 / 8 and curve.gain < step / 8
    low, floor = np.quantile(readings, [0.1, 0.5]).tolist()
    if is_rounding and floor <= low + step and len(np.unique(readings)) > _FEW_LEVELS:
        # Coarse levels hide the faint light, so there the rounding is the noise that matters.
        return floor * (floor > step), max(curve.gain, step / _FINEST_GAIN), step**2 / 12
    if is_rounding or scatter < (_ROUNDING * abs(readings).max()) ** 2:
        return 0.0, 0.0, 0.0
    # Where light is faint, a camera shows its pedestal or its read noise. A counter has neither.
    is_faint = np.quantile(readings, 0.05) < _FEW_PHOTONS * curve.gain
    is_bare = readings.min() >= 0 and curve.dark < curve.gain > 3 * curve.read_variance**0.5
    if step and is_faint and is_bare and curve.gain > step:
        return 0.0, step, 0.0
    # With no photon, a counter reads its lowest level, and nothing less.
    lowest = np.quantile(readings, 1e-3, method="lower")
    has_floor = (
        np.sum(readings == lowest) > np.sum(readings == lowest + step) / 2 > readings.size / 200
    )
    if step and -reach < np.log(curve.gain / step) < reach + np.log(2) * has_floor:
        dark = lowest if has_floor else step * np.rint(curve.dark / step)
        if curve.read_variance < step**2 / 12 or (has_floor and not dark):
            return float(dark), step, 0.0
    return curve.dark, curve.gain, curve.read_variance

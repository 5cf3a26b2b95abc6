"""Random detectors, to put in front of any simulator's photon counts."""

from typing import NamedTuple

import numpy as np

import jaxphase as jp

# The first four were used to develop `Detector`. The others were first run for the final figures.
DEVELOPED = "counter", "camera", "analogue", "shifted"
HELD_OUT = "bytes", "pedestal", "scaled"


class Recording(NamedTuple):
    readings: np.ndarray
    detector: jp.Detector


def _log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _faults(rng, shape):
    """A gap along either axis, and lone pixels. Each comes with half of the detectors."""
    gaps = np.zeros(shape, bool)
    if rng.random() < 0.5:
        first = int(rng.choice([1, 3]) * shape[0] / 4) + rng.integers(-3, 3)
        (gaps if rng.random() < 0.5 else gaps.T)[first : first + rng.integers(1, 3)] = True
    lone = rng.random(shape) < 0.003 * (rng.random() < 0.5)
    return gaps, lone & ~gaps


def record(rng, counts, family):
    """What a detector of this family reads for these photon counts, and the truth about it."""
    peak = float(counts.max())
    # Half of them clip up to 2% of the readings.
    full = np.quantile(counts, 1 - _log_uniform(rng, 1e-3, 0.02)) + 1
    full = full if rng.random() < 0.5 and full > 30 else peak * rng.uniform(1.2, 4)
    dark, gain, noise, mark, shift = 0.0, 1.0, 0.0, 0, 1
    if family == "counter":
        dtype, mark = [(np.int32, -1), (np.uint32, 2**32 - 1), (np.float32, -1)][rng.integers(3)]
        top = np.ceil(full)
    elif family == "scaled":
        gain, dtype = _log_uniform(rng, 1e-4, 1e3), np.float32
        top, mark = np.float32(np.ceil(full) * gain), -1
    elif family == "analogue":
        gain, noise = _log_uniform(rng, 1e-2, 1e2), _log_uniform(rng, 0.02, 1)
        dtype, top = [np.float32, np.float64][rng.integers(2)], np.float32(full * gain)
    elif family == "pedestal":
        gain, noise = _log_uniform(rng, 10, 50), _log_uniform(rng, 0.05, 0.4)
        dtype, dark = np.int32, rng.uniform(-10, 3000)
        top, mark = np.ceil(dark + full * gain), -(2**31)
    else:
        bits = {"camera": rng.choice([12, 14, 16]), "shifted": rng.choice([10, 12]), "bytes": 8}
        top, dtype = 2 ** int(bits[family]) - 1, np.uint8 if family == "bytes" else np.uint16
        shift = 2**16 // (top + 1) if family == "shifted" else 1
        noise = _log_uniform(rng, 0.3, 4)
        gain = min(0.9 * top / (full + 5 * noise), _log_uniform(rng, 1, 16))
        dark = max(4 * noise * gain, rng.uniform(0, 0.03) * min(top, full * gain))
        mark = rng.choice([0, top])
    readings = dark + gain * (counts + noise * rng.normal(size=counts.shape))
    gaps, lone = _faults(rng, counts.shape[-2:])
    readings[..., lone] += gain * peak * rng.uniform(0.2, 2, lone.sum())
    is_whole = np.dtype(dtype).kind != "f"
    readings = np.minimum(np.rint(readings) if is_whole else readings, top)
    readings = np.maximum(readings, 0) if np.dtype(dtype).kind == "u" else readings
    readings[..., gaps] = mark
    read_noise = np.hypot(gain * noise, (is_whole and family != "counter") / 12**0.5)
    facts = shift * np.array([dark, gain, read_noise, top], float)
    return Recording((shift * readings).astype(dtype), jp.Detector(*facts, bad=gaps | lone))

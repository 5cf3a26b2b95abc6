"""Random detectors in front of the simulators: found from the data, against stated by the user."""

import dataclasses
import itertools
import warnings

import numpy as np

import jaxphase as jp
from bench import cameras, objects, optics, samples
from bench.common import proportion, run_parts
from jaxphase.ptycho._simulate import OPTICS

# Seeds below this were used to develop `Detector`.
SEED = 7000
FAMILIES = cameras.DEVELOPED + cameras.HELD_OUT
DETECTORS_EACH, MOST_RATIO = 3, 1.3


def _scan(rng, number):
    counts = 10 ** rng.uniform(0.7, 3)
    made = jp.ptycho.simulate(
        rng.integers(2**30), optics=OPTICS[number % 5], size=32, frames=100, counts=counts
    )

    def solved(readings, detector):
        scan = dataclasses.replace(made.scan, intensity=readings, detector=detector)
        result = jp.ptycho.solve(scan, find_stage=False)
        # The conjugate object explains a far field as well.
        truths = made.object, made.object[::-1, ::-1].conj(), made.object.conj()
        weights = result.illumination > 0.4
        errors = (jp.metrics.object_error(it, result.object, weights=weights) for it in truths)
        return result, min(errors)

    return made.scan.intensity, solved


def _hologram(rng, number):
    wave, distances = samples.CELLS[number % len(samples.CELLS)](rng, 64), [30.0, 70.0, 120.0]

    def solved(readings, detector):
        result = jp.optics.reconstruct(
            readings, distances, **optics.OPTICS, detector=detector, refine=False
        )
        return result, samples.contrast_error(np.asarray(result.x), wave)

    return optics.counts_of(rng, wave, distances, 10 ** rng.uniform(2.3, 4)), solved


def _pattern(rng, number):
    x = objects.make_object(objects.KINDS[number % 4], 64, rng)[0]
    support = np.hypot(*np.indices(x.shape) - 32) < 15
    intensity = np.fft.fftshift(abs(np.fft.fft2(x * support)) ** 2)

    def solved(readings, detector):
        known = {"support": support, "nonnegative": True, "centered": True, "detector": detector}
        result = jp.solve(jp.problem(intensity=readings, **known), max_steps=3000)
        found = np.asarray(result.x)
        scaled = found * np.linalg.norm(x * support) / (np.linalg.norm(found) or 1)
        return result, jp.metrics.relative_error(scaled, x * support)

    return rng.poisson(intensity / intensity.mean() * 10 ** rng.uniform(2.5, 4)), solved


def _trials(make, count, wrong):
    """A wrong answer's error is over `wrong`, and over twice that from the clean counts."""
    rows, families = [], itertools.cycle(FAMILIES)
    for number in range(count):
        rng = np.random.default_rng(SEED + number)
        counts, solved = make(rng, number)
        with warnings.catch_warnings(action="ignore"):
            clean, least = solved(counts, jp.Detector())
            for family in itertools.islice(families, DETECTORS_EACH):
                readings, truth = cameras.record(rng, counts, family)
                (found, error), (stated, told) = (
                    solved(readings, it) for it in (jp.Detector(), truth)
                )
                is_same = [int(it.status) == int(clean.status) for it in (found, stated)]
                is_wrong = bool(found.solved) and error > max(wrong, 2 * least)
                is_close = error <= MOST_RATIO * told
                rows.append((family in cameras.HELD_OUT, *is_same, is_close, is_wrong))
                statuses = [jp.Status(int(it.status)).name for it in (clean, stated, found)]
                print(number, family, *statuses, f"{least:.3f} {told:.3f} {error:.3f}", flush=True)
    is_held_out, is_same, is_same_if_stated, is_close, is_wrong = np.array(rows, bool).T
    yield "status of the clean counts", proportion(is_same)
    yield "the same with the detector stated", proportion(is_same_if_stated)
    yield "error close to that with the detector stated", proportion(is_close)
    yield "both", proportion(is_same & is_close)
    if is_held_out.any():
        yield "both, for held-out families", proportion((is_same & is_close)[is_held_out])
    yield "wrong and solved", int(is_wrong.sum())


def scans():
    yield from _trials(_scan, 10, 0.5)


def holograms():
    yield from _trials(_hologram, 10, 0.5)


def patterns():
    yield from _trials(_pattern, 10, 0.2)


if __name__ == "__main__":
    run_parts("detectors", __doc__, [scans, holograms, patterns])

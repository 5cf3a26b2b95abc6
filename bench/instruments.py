"""Scans with a real instrument's faults, behind a random detector, judged by their image."""

import dataclasses
import time
import warnings

import numpy as np

import jaxphase as jp
from bench import cameras
from bench.common import proportion, run_parts
from jaxphase.ptycho._orientation import MIRROR, turn
from jaxphase.ptycho._wander import monomials

ptycho = jp.ptycho
# The solver's faults were mended on the first four, and on seeds below this.
DEVELOPED, HELD_OUT = (
    ("electron lens", "lens", "pinhole", "microscope"),
    ("zone plate", "near field"),
)
FRESH = 9000


def random_scan(seed, optics):
    """A scan as its detector recorded it, the truth about both, and the faults that it has."""
    rng = np.random.default_rng(seed)
    is_far = optics not in ("microscope", "near field")
    faults = {"counts": 10 ** rng.uniform(1, 3.3)}
    if rng.random() < 0.3:
        faults["modes"] = 2
    if rng.random() < 0.3:
        faults["jitter"] = rng.uniform(0.2, 0.6)
    if is_far and rng.random() < 0.3:
        faults["descan"] = rng.uniform(0.5, 3)
    if optics != "microscope" and rng.random() < 0.2:
        faults["drift"] = rng.uniform(0.3, 1)
    if is_far and optics != "pinhole" and rng.random() < 0.25:
        faults |= {"slices": int(rng.integers(2, 5)), "thickness": rng.uniform(12, 35)}
    if optics == "microscope" and rng.random() < 0.6:
        faults["offset"] = tuple(rng.uniform(-4, 4, 2))
    stage = np.eye(2)
    if optics == "electron lens" or rng.random() < 0.4:
        stage = turn(rng.uniform(0, 2 * np.pi)) @ (MIRROR if rng.random() < 0.3 else stage)
    made = ptycho.simulate(
        seed,
        optics=optics,
        size=32,
        frames=121 if optics == "microscope" else 169,
        stage=stage,
        **faults,
    )
    family = rng.choice(cameras.DEVELOPED + cameras.HELD_OUT)
    readings, detector = cameras.record(rng, made.scan.intensity, family)
    return (
        dataclasses.replace(made.scan, intensity=readings),
        made,
        detector,
        faults | {"detector": str(family)},
    )


def from_the_truth(scan, made, detector, faults):
    """The same solver, told the detector, the probe, the positions and the faults."""
    known = {"positions": made.positions, "probe": made.probe, "detector": detector}
    return ptycho.solve(
        dataclasses.replace(scan, **known),
        modes=len(made.probe),
        refine_positions=False,
        refine_descan="descan" in faults,
        refine_drift="drift" in faults,
        thickness=faults.get("thickness"),
        slices=faults.get("slices", 1),
        find_stage=False,
        find_probe=False,
    )


def _error(x, reference, weights, has_descan):
    """A descan or a drift cannot be told from a bowl of phase, so there the best is allowed."""
    places = np.indices(reference.shape).reshape(2, -1).T / len(reference)
    terms, roots = monomials(places, 2), np.sqrt(weights).ravel()
    for _ in range(2 * has_descan):
        phase = np.angle(jp.metrics.align_object(x, reference, weights=weights) / reference).ravel()
        bowl = terms @ np.linalg.lstsq(terms * roots[:, None], phase * roots)[0]
        reference = reference * np.exp(1j * bowl.reshape(reference.shape))
    return jp.metrics.object_error(x, reference, weights=weights)


def image_error(result, made, has_descan=False):
    """Over the well-lit field. The twin will do where the result says that it cannot tell."""
    found, true = (it.positions / result.unit for it in (result, made))
    truth, is_twin = made.object, np.sum((found - found.mean(0)) * (true - true.mean(0))) < 0
    if is_twin and result.calibration.sign == "stage":
        truth = truth.conj() if result.kind == "fourier" else truth[::-1, ::-1].conj()
        true = np.subtract(truth.shape, made.probe.shape[1:]) - true
    if result.kind == "fourier":
        return jp.metrics.object_error(result.object, truth)
    shift = np.rint(np.mean(found - result.origin / result.unit - true, 0)).astype(int)
    places = (np.arange(n) - by for n, by in zip(result.object.shape, shift, strict=True))
    truth = truth[np.ix_(*(at.clip(0, n - 1) for at, n in zip(places, truth.shape, strict=True)))]
    return _error(truth, result.object, 1.0 * (result.illumination > 0.4), has_descan)


def trial(seed, optics):
    scan, made, detector, faults = random_scan(seed, optics)
    with warnings.catch_warnings(action="ignore"):
        began = time.perf_counter()
        result = ptycho.solve(scan)
        seconds = time.perf_counter() - began
        informed = from_the_truth(scan, made, detector, faults)
    error, least = (
        image_error(it, made, bool({"descan", "drift"} & set(faults))) for it in (result, informed)
    )
    print(
        f"{seed} {optics}: {result!r}, error {error:.2f} for {least:.2f}, in {seconds:.0f} s;",
        f"{len(result.slices)} slices, scale {result.calibration.scale:.3f}, {result.refined};",
        {
            name: np.round(it, 1).tolist() if name != "detector" else it
            for name, it in faults.items()
        },
        flush=True,
    )
    is_good = error <= 1.5 * least + 0.05
    return is_good, not is_good and error > 0.5, result.solved, optics in HELD_OUT


def reach(count=102):
    """A good image's error is within 1.5 times that from the truth, plus 0.05."""
    instruments = DEVELOPED + HELD_OUT
    rows = [trial(FRESH + number, instruments[number % 6]) for number in range(count)]
    is_good, is_wrong, is_solved, is_held_out = np.array(rows).T
    yield "good", proportion(is_good)
    yield "good, on held-out instruments", proportion(is_good[is_held_out])
    yield "solved among the good", proportion(is_solved[is_good])
    yield "wrong among the solved", proportion(is_wrong[is_solved])


def thick():
    """The held-out contrast that is left, with a thickness that is up to 30% off, or with none."""
    left = {"one slice": [], "rough thickness": [], "no thickness": []}
    errors = []
    for seed in range(FRESH, FRESH + 5):
        rng = np.random.default_rng(seed)
        slices, thickness = 2 + seed % 5, rng.uniform(25, 50)
        optics = ("lens", "electron lens")[seed % 2]
        made = ptycho.simulate(
            seed,
            optics=optics,
            size=48,
            frames=225,
            counts=1000,
            slices=slices,
            thickness=thickness,
        )
        ways = {"slices": 1}, {"thickness": thickness * rng.uniform(0.7, 1.3)}, {}
        results = [ptycho.solve(made.scan, **options) for options in ways]
        for name, result in zip(left, results, strict=True):
            left[name].append(1 - result.explained)
        errors.append(abs(results[1].thickness / thickness - 1))
    for name, shares in (left | {"error of the thickness": errors}).items():
        yield name, {"median": np.median(shares), "each": np.round(shares, 3).tolist()}


if __name__ == "__main__":
    run_parts("instruments", __doc__, [reach, thick])

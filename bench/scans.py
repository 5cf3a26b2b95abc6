"""Ptychography: simulated scans with no probe, epochs beside ePIE and mPIE, and measured scans."""

import dataclasses
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import jax
import numpy as np

import jaxphase as jp
from bench import scan_baselines
from bench.common import ROOT, data_folder, proportion, run_parts
from jaxphase.ptycho._model import intensities
from jaxphase.ptycho._orientation import MIRROR, turn
from jaxphase.ptycho._state import at_rest

ptycho = jp.ptycho
SAMPLES = "clouds", "grains", "terraces", "star", "lattice"
FAR = "lens", "zone plate", "pinhole"
MEASURED = {
    "siemens.npz": {},
    "near_field.cxi": {"focus": 3.65e-3},
    "blood.npz": {},
    "blood_aberrated.npz": {},
    "chart_leds.npz": {},
}
# Seeds below this were used while the calibration was designed. Stars and lattices never were.
FRESH = 5000
# Where counts are few, plain amplitudes favour a prediction that is too dark.
OFFSETS = {"amplitudes": 0.0, "Anscombe": 0.375}
PEER_SETTINGS = [
    {"method": "LSQML", "batch": 20, "modes": 3},
    {"method": "LSQML", "batch": 8, "modes": 3},
    {"method": "RPIE", "batch": 8, "modes": 3},
]


def part_of(scan, rows, **changes):
    missing = scan.missing if np.ndim(scan.missing) < 3 else scan.missing[rows]
    return dataclasses.replace(
        scan,
        intensity=scan.intensity[rows],
        positions=scan.positions[rows],
        missing=missing,
        **changes,
    )


def divided(scan, seed=0):
    """The frames to solve from, and a tenth as many to predict. Those are not at the rim."""
    radii = np.hypot(*(scan.positions - scan.positions.mean(0) * (scan.kind != "fourier")).T)
    inner = np.argsort(radii)[1 : len(scan) * 7 // 10]
    apart = np.random.default_rng(seed).choice(inner, len(scan) // 11, replace=False)
    return np.setdiff1d(np.arange(len(scan)), apart), apart


def error(predicted, reference, missing=None):
    """The squared error of the amplitudes, over their square."""
    seen = np.broadcast_to(True if missing is None else ~missing, reference.shape)
    return float(
        np.sum((predicted**0.5 - reference**0.5) ** 2, where=seen) / np.sum(reference, where=seen)
    )


def random_scan(seed, samples=SAMPLES, optics=FAR):
    rng = np.random.default_rng(seed)
    facts = {
        "optics": optics[seed % len(optics)],
        "sample": samples[rng.integers(len(samples))],
        "counts": float(np.exp(rng.uniform(np.log(2), np.log(3000)))),
        "modes": int(rng.integers(1, 4)),
        "jitter": float(rng.choice([0, 0.4, 0.7])),
    }
    stage = turn(rng.uniform(0, 2 * np.pi)) @ (MIRROR if rng.random() < 0.3 else np.eye(2))
    return ptycho.simulate(seed, size=48, frames=143, stage=stage, **facts), facts, stage


def from_truth(simulated, rows, stage, jitter):
    """The same solver, from the true probe and stage."""
    scan = simulated.scan
    middle = scan.positions.mean(0) * (scan.kind != "fourier")
    turned = dataclasses.replace(scan, positions=(scan.positions - middle) @ stage.T + middle)
    result = ptycho.solve(
        part_of(turned, rows, probe=simulated.probe),
        modes=len(simulated.probe),
        refine_positions=jitter > 0,
        find_stage=False,
        find_probe=False,
    )
    return result, turned.positions


def blind_trial(seed, samples=SAMPLES, optics=FAR):
    simulated, facts, stage = random_scan(seed, samples, optics)
    scan = simulated.scan
    rows, apart = divided(scan, seed)
    result = ptycho.solve(part_of(scan, rows))
    informed, positions = from_truth(simulated, rows, stage, facts["jitter"])
    expected = simulated.expected[apart]
    errors = {
        "ours": error(result.predict(scan.positions[apart]), expected),
        "truth": error(informed.predict(positions[apart]), expected),
        "no object": error(np.broadcast_to(simulated.expected.mean(0), expected.shape), expected),
        "noise": error(scan.intensity[apart], expected),
    }
    # As well: within half as much again, or within a tenth of the frames' own noise.
    is_good = errors["ours"] <= 1.5 * errors["truth"] + 0.1 * errors["noise"]
    is_wrong = errors["ours"] > errors["truth"] + 0.35 * errors["no object"]
    return facts | errors | {"good": is_good, "wrong": is_wrong, "solved": result.solved}, result


def blind():
    """Scans with no probe, at any rotation of the stage."""
    rows = [blind_trial(FRESH + number)[0] for number in range(100)]
    yield "as well as from the truth", proportion([row["good"] for row in rows])
    yield "solved", proportion([row["solved"] for row in rows])
    yield "wrong among solved", proportion([row["wrong"] for row in rows if row["solved"]])
    for key, names in (("optics", FAR), ("sample", SAMPLES)):
        for name in names:
            yield name, proportion([row["good"] for row in rows if row[key] == name])


def refusals():
    """Scans that must not be solved."""
    solved = {"shuffled": [], "no overlap": [], "blank": []}
    for seed in range(FRESH, FRESH + 6):
        rng, optics = np.random.default_rng(seed), FAR[seed % 3]
        options = {"optics": optics, "size": 32, "counts": 10 ** rng.uniform(1, 3.5)}
        scan = ptycho.simulate(seed, frames=100, **options).scan
        apart = 15 * np.indices((10, 10)).reshape(2, -1).T
        mean = np.broadcast_to(scan.intensity.mean(0), scan.intensity.shape)
        cases = {
            "shuffled": ptycho.scan(scan.intensity, rng.permutation(scan.positions)),
            "no overlap": ptycho.simulate(seed, positions=apart, **options).scan,
            "blank": ptycho.scan(rng.poisson(mean), scan.positions),
        }
        for name, case in cases.items():
            solved[name].append(ptycho.solve(case).solved)
    for name, flags in solved.items():
        yield name, proportion(flags)


@jax.jit
def _score(lesson, state):
    return lesson.score(None, None, state, 0).loss


@jax.jit
def _our_scores(lesson, solver):
    def step(state, k):
        state = lesson.step(solver, jax.random.key(0), state, k)
        return state, _score(lesson, state)

    return jax.lax.scan(step, lesson.first, np.arange(48))[1]


def _their_scores(lesson, constants, epochs):
    states = scan_baselines.run(lesson.seen, lesson.first, constants, epochs)
    return np.nan_to_num([float(_score(lesson, state)) for state in states], nan=np.inf)


def _first(scores, level):
    return int(np.argmax(scores <= level)) + 1 if np.any(scores <= level) else np.inf


def epochs():
    """The epochs to the best that 100 of a baseline reach. All start from the same rough probe."""

    def drawn(seeds):
        counts = (10 ** np.random.default_rng(seed).uniform(1, 3.5) for seed in seeds)
        batch = ptycho.lessons(
            ptycho.simulate(seed, optics=FAR[seed % 3], size=48, frames=130, counts=count)
            for seed, count in zip(seeds, counts, strict=True)
        )
        return [jax.tree.map(lambda leaf, i=i: leaf[i], batch) for i in range(len(seeds))]

    tuning, tuned = drawn(range(100, 103)), {}
    for name, grid in scan_baselines.grids().items():
        ends = [np.mean([_their_scores(it, row, 100).min() for it in tuning]) for row in grid]
        tuned[name] = grid[np.argmin(ends)]
        yield f"{name} is tuned to", tuned[name]._asdict()
    ratios = {"trained": [], "untrained": []}
    for lesson in drawn(range(FRESH, FRESH + 15)):
        theirs = np.min([_their_scores(lesson, row, 100) for row in tuned.values()], 0)
        level = theirs.min() + np.log(1.1)
        for name, solver in (("trained", ptycho.pretrained()), ("untrained", ptycho.ScanSolver())):
            ours = np.asarray(_our_scores(lesson, solver))
            ratios[name].append(_first(theirs, level) / _first(ours, level))
    for name, values in ratios.items():
        yield f"{name}, times fewer epochs", {"median": np.median(values), "each": sorted(values)}


def _published_probe(name, scan):
    if name == "blood.npz":
        squares = np.add.outer(*(((np.arange(128) - 64) * unit) ** 2 for unit in scan.unit))
        bend = np.pi * 55e-6 / scan.wavelength * squares
        return [(squares < scan.aperture**2) * np.exp(sign * 1j * bend) for sign in (1, -1)]
    if name == "blood_aberrated.npz":
        pupil = np.load(data_folder() / "ptycho" / name)["pupil"]
        flipped = np.roll(pupil[::-1, ::-1], 1, (0, 1))
        return [pupil, pupil.conj(), flipped, flipped.conj(), pupil.T]
    return [scan.probe]


def _baseline(scan, rows, apart, probes):
    """The least held-out error of ePIE and mPIE, over their settings and the given probes."""
    measured = scan.intensity[apart].astype(float)
    source = ptycho._source.FrameSource(scan)

    def errors(probe, constants, count):
        modes = None if probe is None else probe.reshape(1, *scan.frame_shape)
        frames, first = ptycho.start(dataclasses.replace(scan, probe=modes))
        for state in scan_baselines.run(frames.take(rows), first, constants, count):
            there = at_rest(state)._replace(positions=state.positions[apart], descan=None)
            frames_now = np.asarray(intensities(frames, there)) * source.scale
            given = ptycho._source.given_layout(frames_now, scan.kind, scan.centered)
            yield np.nan_to_num(error(given, measured, scan.missing), nan=np.inf)

    grid = [row for rows_ in scan_baselines.grids().values() for row in rows_ if row.patience < 20]
    probe = min(probes, key=lambda it: min(errors(it, grid[-1], 3)))
    constants = min(grid, key=lambda row: min(errors(probe, row, 4)))
    return list(errors(probe, constants, 40))


def measured():
    """Each measured scan with no probe, on frames that neither method was given."""
    for name, options in MEASURED.items():
        scan = ptycho.read(data_folder() / "ptycho" / name, **options)
        rows, apart = divided(scan)
        result = ptycho.solve(part_of(scan, rows, probe=None))
        ours = error(
            result.predict(scan.positions[apart]), scan.intensity[apart].astype(float), scan.missing
        )
        theirs = _baseline(scan, rows, apart, _published_probe(name, scan))
        yield (
            name,
            {
                "ours": ours,
                "baseline": min(theirs),
                "epochs": len(result.history),
                "solved": result.solved,
            },
        )


def _command(*words, root=ROOT):
    """The summary of the command, its wall time, and its peak memory in GB."""
    began = time.perf_counter()
    command = [sys.executable, "-m", "jaxphase", "ptycho", *map(str, words), "--json", "--no-cache"]
    process = subprocess.Popen([*command, "--quiet"], stdout=subprocess.PIPE, cwd=root)
    summary = json.loads(process.stdout.read())
    usage = os.wait4(process.pid, 0)[2]
    return summary, time.perf_counter() - began, usage.ru_maxrss / 2**20


def commands():
    """The whole command on each measured scan, with no probe and no cache."""
    with tempfile.TemporaryDirectory() as folder:
        for name, options in MEASURED.items():
            path = data_folder() / "ptycho" / name
            if name == "siemens.npz":
                published, path = np.load(path), Path(folder) / name
                np.savez(path, intensity=published["intensity"], positions=published["positions"])
            flags = [f"--{key}={value}" for key, value in options.items()]
            summary, seconds, _ = _command(path, "-o", Path(folder) / "out.npz", *flags)
            kept = "status", "explained", "epochs", "modes", "rotation", "scale", "defocus"
            yield name, {key: summary[key] for key in kept} | {"seconds": seconds}


def against_release():
    """The whole command on ten elevenths of each scan, beside the checkout that `RELEASE` names."""
    with tempfile.TemporaryDirectory() as folder:
        path, out = Path(folder) / "scan.npz", Path(folder) / "out.npz"
        for name in os.environ.get("SCANS", "siemens.npz near_field.cxi blood.npz").split():
            scan = ptycho.read(data_folder() / "ptycho" / name, **MEASURED[name])
            rows, apart = divided(scan)
            np.savez(path, **_arguments(name, part_of(scan, rows)))
            bad = scan.recording.fitted().detector.bad | (
                False if scan.missing is None else scan.missing
            )
            for label, root in (("release", os.environ["RELEASE"]), ("now", ROOT)):
                summary, seconds, _ = _command(path, "-o", out, root=root)
                predicted = ptycho.load(out).predict(scan.positions[apart])
                left = error(predicted, scan.intensity[apart].astype(float), bad)
                yield (
                    f"{name}, {label}",
                    {"seconds": seconds, "error": left, "status": summary["status"]},
                )


def _arguments(name, scan):
    """Those of a measured scan, with no probe."""
    known = {"intensity": scan.intensity, "wavelength": scan.wavelength, "missing": scan.missing}
    if scan.kind == "fourier":
        known |= {"directions": scan.positions, "aperture": scan.aperture}
        known["pixel"] = scan.pixel * scan.upsampling
    else:
        known["positions"] = scan.positions
    if scan.kind == "near":
        known |= MEASURED[name] | {"distance": scan.distance}
        known["pixel"] = scan.pixel * (1 + scan.distance / known["focus"])
    return {key: value for key, value in known.items() if value is not None}


def peer():
    """The whole command on the star, with no probe, beside pty-chi with the published one.

    `PEER_PYTHON` may name another interpreter, since pty-chi needs PyTorch.
    """
    published = dict(np.load(data_folder() / "ptycho" / "siemens.npz"))
    scan = ptycho.read(data_folder() / "ptycho" / "siemens.npz")
    rows, apart = divided(scan)
    with tempfile.TemporaryDirectory() as folder:
        ours, theirs, out = (Path(folder) / f"{name}.npz" for name in ("ours", "theirs", "out"))
        np.savez(ours, intensity=scan.intensity[rows], positions=scan.positions[rows])
        np.savez(theirs, rows=rows, apart=apart, **published)
        seconds = _command(ours, "-o", out)[1]
        predicted, counts = ptycho.load(out).predict(scan.positions[apart]), scan.intensity[apart]
        gaps = ((predicted + it) ** 0.5 - (counts + it) ** 0.5 for it in OFFSETS.values())
        levels = [float(np.sum(gap**2) / counts.sum()) for gap in gaps]
        yield "jaxphase", {"seconds": seconds} | dict(zip(OFFSETS, levels, strict=True))
        aims = {"offsets": list(OFFSETS.values()), "levels": levels, "patience": 5.5 * seconds}
        for settings in PEER_SETTINGS:
            python = os.environ.get("PEER_PYTHON", sys.executable)
            command = [python, "-P", ROOT / "bench" / "peer_scans.py", theirs]
            printed = subprocess.check_output([*command, json.dumps(settings | aims)])
            times, *curves = np.transpose(json.loads(printed.splitlines()[-1]))
            figures = {"seconds": times[-1], "epochs": len(times)}
            for name, curve, level in zip(OFFSETS, curves, levels, strict=True):
                reached = times[np.argmax(curve <= level)] if curve.min() <= level else None
                figures[name] = {"least": curve.min(), "seconds to ours": reached}
            yield ", ".join(f"{key} {value}" for key, value in settings.items()), figures


def large():
    """20,000 frames of 128 x 128 from a file, beside a quarter of them, for four epochs each."""
    simulated = ptycho.simulate(FRESH, size=128, frames=9, counts=20)
    rng = np.random.default_rng(0)
    object_ = ptycho._simulate._object(rng, "clouds", (1600, 1600), 1.0)
    grid = 10 * np.indices((142, 142)).reshape(2, -1).T + rng.integers(0, 6, (142**2, 2))
    with tempfile.TemporaryDirectory() as folder:
        path, table = Path(folder) / "scan.h5", Path(folder) / "positions.npy"
        for count in (5000, 20000):
            np.save(table, grid[:count])
            with h5py.File(path, "w") as file:
                frames = file.create_dataset("frames", (count, 128, 128), np.float32)
                for number, (row, column) in enumerate(grid[:count]):
                    wave = simulated.probe[0] * object_[row : row + 128, column : column + 128]
                    frames[number] = rng.poisson(abs(np.fft.fft2(wave, norm="ortho")) ** 2)
            flags = "--dataset", "frames", "--positions", table, "--epochs", 4
            summary, seconds, memory = _command(path, "-o", Path(folder) / "out.npz", *flags)
            yield f"{count} frames", {"seconds": seconds, "GB": memory, "status": summary["status"]}


if __name__ == "__main__":
    run_parts(
        "scans",
        __doc__,
        [blind, refusals, epochs, measured, commands, against_release, peer, large],
    )

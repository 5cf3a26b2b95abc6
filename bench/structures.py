"""Measured crystal structures, beside cctbx's charge flipping."""

import functools
import json
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import gemmi
import numpy as np

import jaxphase as jp
from bench import any_group
from bench.common import data_folder, run_parts, timed
from bench.structure_checks import match, protein_sites, whole_cell
from bench.train import UNTRAINED_MOLECULES

KEY, SHORT_BUDGET, HARD_BUDGET = 100, 1000, 600
# The search for a group was developed on synthetic crystals of lower seeds.
GROUP_SEED = 200
# Charge flipping gets this many processor seconds for one structure.
PATIENCE = 20.0
WEDGE_DEGREES = 40
# Published with these crystals' other files.
PROTEINS = "3nir", "1aho", "2igd"


def names():
    index = json.loads((data_folder() / "crystals" / "index.json").read_text())
    return [entry["name"] for entry in index if not entry["name"].startswith("pdb")]


def data_file(name):
    if name in PROTEINS:
        return data_folder() / "proteins" / f"{name}.mtz"
    files = sorted((data_folder() / "crystals" / name).iterdir())
    suffixes = ".mtz", ".gz", ".hkl", ".fcf", ".cif"
    return next(file for suffix in suffixes for file in files if file.suffix == suffix)


def reference(name):
    if name in PROTEINS:
        return protein_sites(data_file(name).with_suffix(".pdb"))
    with np.load(data_folder() / "crystals" / name / "reference.npz") as file:
        return dict(file)


@functools.cache
def measured(name):
    return jp.crystals.read(data_file(name))


def changed(original, hkl, intensity, sigma):
    described = original.cell, original.group.triplets, original.contents, original.radiation
    return jp.crystals.Reflections(hkl, intensity, sigma, *described)


def shuffled(original):
    """Intensities change places within thin shells, so that their statistics stay right."""
    order, rng = np.argsort(original.spacings), np.random.default_rng(KEY)
    moved = np.concatenate([rng.permutation(s) for s in np.array_split(order, len(original) // 40)])
    return changed(original, original.hkl[order], original.intensity[moved], original.sigma[moved])


def without_wedge(original):
    """A reflection is kept if any of its equivalents lies outside a wedge about a random axis."""
    axes = np.linalg.qr(np.random.default_rng(KEY).normal(size=(3, 2)))[0]
    first, second = (
        original.hkl @ original.group.rotations @ np.linalg.inv(original.basis) @ axes
    ).T
    kept = (abs(first) > np.tan(np.radians(WEDGE_DEGREES / 2)) * abs(second)).any(1)
    return changed(original, original.hkl[kept], original.intensity[kept], original.sigma[kept])


def match_in(original, structure, published):
    """The match of a structure that may have been given in another cell than the data's."""
    axes = np.linalg.lstsq(*_common_rows(original, structure.reflections), rcond=None)[0]
    sites, z = whole_cell(structure)
    steps = np.indices((3, 3, 3)).reshape(3, -1).T - 1
    copies = ((sites[:, None] + steps) @ axes.T).reshape(-1, 3) % 1
    once = np.sort(np.unique(np.rint(copies * 1000 + 0.123) % 1000, axis=0, return_index=True)[1])
    true = (published[name] for name in ("sites", "z", "occupancy"))
    return match(original.basis, copies[once], np.repeat(z, len(steps))[once], *true)


def _common_rows(original, restated):
    on_lattice = original.group.is_on_lattice(original.unmerged[0]) | (original is restated)
    return original.unmerged[0][on_lattice], restated.unmerged[0]


def ours(name, resolution=None, change=lambda original: original, **options):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        given, published = change(measured(name)), reference(name)
        structure, seconds = timed(lambda: jp.crystals.solve(given, resolution, key=KEY, **options))
    found = match_in(given, structure, published)
    return {
        "right": found.is_right,
        "solved": structure.solved,
        "found": found.found,
        "elements": found.elements,
        "atoms": found.atoms,
        "nitrogens": found.nitrogens,
        "group": structure.group.listed.number
        == gemmi.SpaceGroup(str(published["spacegroup"])).number,
        "r1": structure.r1,
        "steps": structure.iterations,
        "seconds": seconds,
    }


def flipping(name, resolution=None):
    reflections, published = measured(name), reference(name)
    kept = reflections.spacings >= (resolution or 0)
    asked = {
        "cell": reflections.cell,
        "operations": reflections.group.triplets,
        "hkl": reflections.hkl[kept].tolist(),
    }
    # It cannot normalise a shell of zeros.
    asked["amplitudes"] = np.sqrt(np.maximum(reflections.intensity[kept], 1e-6)).tolist()
    asked |= {"peaks": 2 * len(published["sites"]), "seed": KEY, "patience": PATIENCE}
    command = [sys.executable, "-m", "bench.flipping"]
    done = subprocess.run(command, input=json.dumps(asked), text=True, capture_output=True)
    if done.returncode:
        return {"right": False, "cut short": False, "error": done.stderr.splitlines()[-1:]}
    found = json.loads(done.stdout)
    true = [published[key] for key in ("sites", "z", "occupancy")]
    matches = (
        match(reflections.basis, np.array(s), np.zeros(len(s)), *true) for s in found["answers"]
    )
    right, seconds = any(match.is_right for match in matches), found["seconds"]
    return {"right": right, "cut short": seconds > PATIENCE, "seconds": seconds}


def summary(runs):
    right = [run for run in runs.values() if run["right"]]
    figures = {"right": len(right), "of": len(runs)}
    figures["missed"] = [name for name, run in runs.items() if not run["right"]]
    if "cut short" in next(iter(runs.values())):
        figures["errors"] = {name: run["error"] for name, run in runs.items() if "error" in run}
        return figures | {"cut short": sum(run["cut short"] for run in runs.values())}
    figures["right and SOLVED"] = sum(run["solved"] for run in right)
    figures["wrong but SOLVED"] = [name for name in figures["missed"] if runs[name]["solved"]]
    figures["right group"] = sum(run["group"] for run in right)
    figures["other group"] = [name for name, run in runs.items() if not run["group"]]
    for what in ("atoms", "nitrogens"):
        figures[f"{what} with their element"] = np.sum([run[what] for run in right], 0).tolist()
    for what in ("r1", "steps", "seconds"):
        figures[what] = float(np.median([run[what] for run in right])) if right else None
    return figures


def over(method, every=1, **options):
    runs = {}
    for name in names()[::every]:
        runs[name] = method(name, **options)
        print(name, runs[name], file=sys.stderr, flush=True)
    return summary(runs)


def all_data():
    yield "jaxphase", over(ours)


def cut():
    yield "1.2 A", over(ours, resolution=1.2)


def coarse():
    yield "1.4 A", over(ours, resolution=1.4, max_steps=SHORT_BUDGET)


def from_the_cell():
    """With the space group to be determined."""
    yield "jaxphase", over(ours, change=without_group)


def without_group(original):
    return jp.crystals.read(original.experiment.sources[0], spacegroup="auto")


def proteins():
    """From the reflections alone: not even the elements are given."""
    for name in ("pdb1exr", "3nir", "pdb6mw0", "pdb4olr"):
        yield name, ours(name, change=without_contents)


def hard_proteins():
    for name in ("pdb5awl", "1aho", "2igd", "pdb4xof"):
        yield name, ours(name, change=without_contents, max_steps=HARD_BUDGET)


def without_contents(original):
    return jp.crystals.Reflections(*original.unmerged, original.cell, original.group.triplets)


def wrong_cell(original):
    """An edge that the symmetry leaves free is a quarter too long, or else all three are."""
    factors = (1, 1, 1.25) if len(original.group.rotations) < 12 else (1.25,) * 3
    cell = *np.multiply(original.cell[:3], factors), *original.cell[3:]
    return jp.crystals.Reflections(
        *original.unmerged, cell, original.group.triplets, original.contents, original.radiation
    )


def wrong_group(original):
    """Its screws and glides become plain axes and mirrors; or else it gains or loses its centre."""
    group = original.group
    wrong = group._replace(shifts=0 * group.shifts)
    if not group.shifts.any():
        proper = group.rotations[np.linalg.det(group.rotations) > 0]
        rotations = (
            proper if group.is_centric else np.concatenate([group.rotations, -group.rotations])
        )
        wrong = group._replace(rotations=rotations, shifts=np.zeros((len(rotations), 3)))
    return jp.crystals.Reflections(
        *original.unmerged, original.cell, wrong.triplets, original.contents, original.radiation
    )


def wrong_inputs():
    """Here a `SOLVED` counts as wrong in any group but the true one, even in a stated subgroup."""
    for label, change in (("cell", wrong_cell), ("group", wrong_group)):
        runs = {name: ours(name, change=change, max_steps=48) for name in names()}
        solved = {name: run for name, run in runs.items() if run["solved"]}
        wrong = [name for name, run in solved.items() if label == "cell" or not run["group"]]
        yield label, {"SOLVED": len(solved), "of": len(runs), "wrong but SOLVED": wrong}


def all_groups():
    """One synthetic crystal in each of the 230 groups, from its cell alone. Mirror images count."""
    missed = {}
    for number in range(1, 231):
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            found = jp.crystals.solve(any_group.measured(number, GROUP_SEED), max_steps=400)
        if not (found.solved and any_group.is_same(found.group.listed.number, number)):
            missed[number] = f"{found.status.name} in {found.spacegroup}"
    yield "jaxphase", {"right": 230 - len(missed), "of": 230, "missed": missed}


def charge_flipping():
    yield "all data", over(flipping)


def charge_flipping_cut():
    yield "1.2 A", over(flipping, every=3, resolution=1.2)


def untrained():
    """The solver that training set out from, in the same search, on every third crystal."""
    solver = UNTRAINED_MOLECULES
    yield "1.2 A", over(ours, every=3, resolution=1.2, solver=solver, max_steps=SHORT_BUDGET)


def wedge():
    yield f"{WEDGE_DEGREES} degrees", over(ours, change=without_wedge, max_steps=SHORT_BUDGET)


def nonsense():
    """None of these has an answer. A short budget gives false models as good as a long one."""
    runs = [ours(name, 1.2, shuffled, max_steps=200) for name in names()]
    yield "shuffled", {"SOLVED": sum(run["solved"] for run in runs), "of": len(runs)}


def search_time():
    """Every third crystal. Ours is run twice, so that compiling is left out."""
    times = [((ours(name), ours(name))[1], flipping(name)) for name in names()[::3]]
    for label, runs in zip(("jaxphase", "charge flipping"), zip(*times, strict=True), strict=True):
        yield (
            label,
            {"median": np.median([run.get("seconds", np.inf) for run in runs]), "of": len(runs)},
        )


def command():
    """Every third crystal, from the files to a .res, in a new process with nothing cached."""
    times = []
    for name in names()[::3]:
        with tempfile.TemporaryDirectory() as folder:
            words = ["structure", data_file(name), "-o", Path(folder, "out.res"), "--no-cache"]
            began = time.perf_counter()
            done = subprocess.run([sys.executable, "-m", "jaxphase", *words], capture_output=True)
            times.append(time.perf_counter() - began)
            assert done.returncode in (0, 1), done.stderr
    yield "seconds", {"median": float(np.median(times)), "most": max(times), "of": len(times)}


if __name__ == "__main__":
    parts = [
        all_data,
        from_the_cell,
        all_groups,
        wrong_inputs,
        proteins,
        hard_proteins,
        cut,
        coarse,
    ]
    parts += [charge_flipping, untrained, wedge, nonsense]
    parts += [charge_flipping_cut, search_time, command]
    run_parts("structures", __doc__, parts)

"""What each rule buys: its generator is run with all the rules, and with that one switched off."""

import concurrent.futures
import dataclasses
import multiprocessing
import time
import warnings
from unittest import mock

import numpy as np

import jaxphase as jp
from bench import (
    composer,
    instruments,
    objects,
    optics,
    samples,
    scenes,
    shapes,
    structures,
    trust,
    twins,
)
from bench.common import run_parts, sparse_batch
from jaxphase._search import choice
from jaxphase._verdict.rules import RULES as VERDICT
from jaxphase.crystals._rules import RULES as CRYSTALS
from jaxphase.optics._rules import RULES as OPTICS
from jaxphase.ptycho._rules import RULES as SCANS

INF = float("inf")
RULES = {"verdict": VERDICT, "crystals": CRYSTALS, "optics": OPTICS, "scans": SCANS}
# For each rule, the values that switch it off.
OFF = {
    "verdict": {
        "evidence over chance": {"plausible_evidence": -INF, "convincing_evidence": -INF},
        "one wrong entry must show": {"most_misfit_per_entry": INF},
        "surplus of lags": {"least_surplus": -1e6},
        "few lags": {"fewest_lags": 0},
        "uncertainty": {"most_uncertainty": INF, "most_error_in_contrast": INF},
        "more finds if doubtful": {"finds_if_doubtful": 2},
        "more finds if echoed": {"finds_if_echoed": (2, 2)},
        "mirrored entries": {"least_share_to_mirror": 2.0},
        "rivals from factors": {"promising_factor": INF, "likely_factor": INF},
        "rivals from roots": {"least_paired_entries": 2.0},
        "free parts": {"least_free_part": 2.0},
    },
    "crystals": {
        "twin laws": {"worth_a_domain": 0.999},
        "sharing by the outputs": {"trust_in_outputs": 0.0},
        "subgroups": {"most_subgroups_built": 0},
        "subgroups of subgroups": {"handicap_to_follow": 0.0},
        "larger groups": {"least_agreement_to_ascend": 2.0},
        "further groups of a map": {"most_groups_built": 1},
        "price of less symmetry": {"price_of_less_symmetry": 0.0},
        "heavy atoms' shapes": {"shaped_height": INF},
        "toss-ups": {"toss_up": 0.0},
    },
    "optics": {
        "heavier weights": {"weight_factor": 1.0},
        "margin for a sign": {"clearly_less": 1.0},
        "noise floor": {"most_noise": 0.0},
        "price of roughness": {"price_of_roughness": 0.0},
        "price of no ground": {"for_no_ground": 1.0},
        "rings": {"error_of_rings": INF},
        "planes that need no prior": {"determined": -INF},
        "photon counts": {"counting": 0.0},
    },
    "scans": {
        "wider guesses": {"plausible_share": -1.0},
        "polish": {"polishing_rounds": 0},
        "restarts from learned probes": {"probe_restarts": 0},
        "fitted stage": {"stage_fits": 0},
        "no margin for a turn": {"plain_turn": INF},
        "smaller gain for a background": {"worth_a_background": SCANS.worth_an_unknown},
        "more modes": {"strong_mode": INF},
    },
}


def _verdict():
    names = "spikes, noise given", "short spikes"
    settings = [it._replace(steps=6000) for it in composer.SETTINGS if it.name in names]
    records = [row for it in settings for row in trust.outcomes(it, 1000, held_out=True)]
    return [(row.error <= trust.WRONG, row.solved) for row in records]


def _crystals():
    cases = [twins.twin(500 + n) for n in range(10)]
    cases += [twins.pseudo_symmetric(500 + n) for n in range(14)]
    runs = [twins.outcome(case, max_steps=400) for case in cases]
    for name in ("p21n_cf3", "olex183", "bruce_twin", "p1_thiazide", "cod2240189"):
        run = structures.ours(name, change=structures.without_group, max_steps=400)
        runs.append(run | {"right": run["right"] and run["group"]})
    return [(run["right"], run["solved"]) for run in runs]


def _optics():
    rng, rows = np.random.default_rng(optics.SEED + 1), []
    for family in samples.CELLS + samples.OTHERS:
        for shares in ([1.0], [0.3, 0.65, 1.0]):
            wave, distances = family(rng, 96), np.array(shares) * rng.uniform(0.5, 2) * 96
            counts = optics.counts_of(rng, wave, distances, 10 ** rng.uniform(2.5, 4))
            stated = distances * rng.uniform(0.9, 1.1, len(shares))
            result = jp.optics.reconstruct(counts, stated, **optics.OPTICS)
            error = samples.contrast_error(result.x, wave)
            rows.append((error < 0.15, bool(result.solved), error))
    return rows


def _scans():
    rows = []
    for number, kind in enumerate(2 * (instruments.DEVELOPED + instruments.HELD_OUT)):
        scan, made, _, faults = instruments.random_scan(instruments.FRESH + 500 + number, kind)
        result = jp.ptycho.solve(scan)
        error = instruments.image_error(result, made, bool({"descan", "drift"} & set(faults)))
        rows.append((error < 0.5, result.solved, error))
    return rows


def _sparse(n, entries, count, lost=None, **known):
    problems, x = sparse_batch(160_000, n, entries, count, **known)
    if lost is not None:
        missing = abs(np.fft.fftfreq(n)) > lost
        problems = jp.problem(
            amplitude=problems.amplitude, missing=missing, support=n // 2, sparsity=entries, ndim=1
        )
    result = jp.solve(problems)
    return list(
        zip(jp.metrics.relative_error(result.x, x, ndim=1) < 0.01, result.solved, strict=True)
    )


def _photographs():
    rng = np.random.default_rng(1)
    x = np.pad([scenes.dead_leaves(rng, 32) for _ in range(12)], ((0, 0), (0, 32), (0, 32)))
    known = {"support": 32, "nonnegative": True, "ndim": 2}
    result = jp.solve(jp.problem(amplitude=abs(np.fft.fft2(x)), **known))
    return list(
        zip(jp.metrics.relative_error(result.x, x, ndim=2) < 0.05, result.solved, strict=True)
    )


def _patterns():
    made = [objects.make_pattern(kind, 96, 2000 + n) for kind in objects.KINDS for n in range(2)]
    x, counts, missing = map(np.array, zip(*made, strict=True))
    result = jp.solve(
        jp.problem(intensity=counts, missing=missing, centered=True, real=False, ndim=2)
    )
    errors = 1 - np.asarray(jp.metrics.correlation(result.x, x, ndim=2))
    return list(zip(errors < 0.1, result.solved, errors, strict=True))


def _exact_patterns():
    rng, x = np.random.default_rng(5), []
    for number in range(24):
        n = rng.integers(12, 22)
        kinds = (
            rng.random((n, n)),
            scenes.dead_leaves(rng, 32)[:n, :n],
            rng.random((n, n)) ** 4 * (rng.random((n, n)) > 0.4),
            np.kron(rng.random((n, n)) > 0.5, np.ones((3, 3)))[:n, :n],
        )
        phase = rng.uniform(0.3, 1.5) * shapes.field(rng, (n, n), 3)
        x.append(np.pad(kinds[number % 4] * np.exp(1j * phase), (0, 48 - n)))
    result = jp.solve(jp.problem(amplitude=abs(np.fft.fft2(x)), real=False, ndim=2))
    errors = np.asarray(jp.metrics.relative_error(result.x, np.array(x), ndim=2))
    return list(zip(errors < 0.01, result.solved, errors, strict=True))


def _stars():
    x = np.zeros((12, 32, 32))
    for row, rng in zip(x, np.random.default_rng(2).spawn(len(x)), strict=True):
        row[*rng.integers(16, size=(2, 30))] = rng.normal(size=30)
    result = jp.solve(jp.problem(amplitude=abs(np.fft.fft2(x)), ndim=2))
    return list(
        zip(jp.metrics.relative_error(result.x, x, ndim=2) < 0.01, result.solved, strict=True)
    )


# Each generator, its arguments, and the stages that are left out in turn.
STAGES = {
    "long signals": (_sparse, (512, 56, 6), ["message passing on the lags"]),
    "a low band": (_sparse, (128, 5, 24, 0.125), ["spikes off the grid"]),
    "photographs": (_photographs, (), ["RRR from a cooling total variation"]),
    "stars of unknown number": (_stars, (), ["sparse search"]),
    "exact patterns": (_exact_patterns, (), ["HIO on the support found"]),
    "patterns with no support": (
        _patterns,
        (),
        [
            "soft shrinkwrap with positivity",
            "soft shrinkwrap without it",
            "HIO on the support found",
        ],
    ),
}


def _changed(rules, values):
    """The library holds one frozen instance, so its fields are patched."""
    return mock.patch.dict(vars(rules), vars(dataclasses.replace(rules, **values)))


def _without(name):
    stages = choice._stages
    return mock.patch.object(
        choice, "_stages", lambda *given: [it for it in stages(*given) if it.name != name]
    )


def _measure(generator, arguments, kind, off):
    began = time.process_time()
    change = _without(off) if kind == "stages" else _changed(RULES[kind], OFF[kind].get(off, {}))
    with change, warnings.catch_warnings(action="ignore"):
        right, solved, *errors = np.array(generator(*arguments), float).T
    figures = {"of": len(right), "right": int(right.sum()), "right and SOLVED": int(right @ solved)}
    figures["wrong but SOLVED"] = int((1 - right) @ solved)
    if errors:
        figures["typical error"] = float(np.exp(np.log(errors).mean()))
    return figures | {"processor seconds": time.process_time() - began}


def _in_turn(kind, generator, names, arguments=()):
    """Each in a fresh process, since compiled programs hold the rules."""
    for off in (None, *names):
        spawn = multiprocessing.get_context("spawn")
        with concurrent.futures.ProcessPoolExecutor(1, spawn) as pool:
            figures = pool.submit(_measure, generator, arguments, kind, off).result()
        yield "all rules" if off is None else f"without {off}", figures


def stages():
    for family, (generator, arguments, names) in STAGES.items():
        for label, figures in _in_turn("stages", generator, names, arguments):
            yield f"{family}, {label}", figures


def verdict():
    yield from _in_turn("verdict", _verdict, OFF["verdict"])


def crystals():
    yield from _in_turn("crystals", _crystals, OFF["crystals"])


def holograms():
    yield from _in_turn("optics", _optics, OFF["optics"])


def scans():
    yield from _in_turn("scans", _scans, OFF["scans"])


if __name__ == "__main__":
    run_parts("rules", __doc__, [stages, verdict, crystals, holograms, scans])

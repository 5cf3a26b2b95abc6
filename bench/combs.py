"""Soliton-crystal frequency combs: phases from a measured spectrum, against measured phases."""

import numpy as np

import jaxphase as jp
from bench.common import data_folder, run_parts

GRID, BAND, MOST_PULSES, STEPS = 256, 100, 24, 60_000


def levelled(modes, amplitude, band=BAND):
    """The magnitudes of like pulses: the lines over a fitted envelope, made symmetric."""
    kept = (modes != 0) & (abs(modes) <= band)
    modes = modes[kept].astype(int)
    logs = np.log(amplitude[kept] * np.cosh(modes / 35))
    # What is odd in the data belongs to the envelope.
    _, positive, opposite = np.intersect1d(modes, -modes, return_indices=True)
    odd = np.polynomial.Chebyshev.fit(modes[positive], (logs[positive] - logs[opposite]) / 2, 9)
    logs -= odd(modes.clip(*odd.domain))
    # So does any slope in the mean power, beyond the low modes that the pulses' spacing empties.
    window = np.exp(-(((abs(modes)[:, None] - abs(modes)) / 14) ** 2)) * (abs(modes) > 10)
    mean = np.log(window @ np.exp(2 * logs) / window.sum(1)) / 2
    logs -= np.polynomial.Polynomial.fit(abs(modes), mean, 2)(abs(modes))
    sides = np.ma.masked_all((2, GRID))
    sides[0, modes] = sides[1, -modes] = np.exp(logs)
    return sides.mean(0)


def agreement(found, modes, phase):
    """`abs(mean(exp(i (measured - found))))` at the best reversal, delay and quadratic phase."""
    modes, phase = modes[modes != 0].astype(int), phase[modes != 0]
    waves = np.exp(-2j * np.pi * np.outer(modes, np.asarray(found.positions)[:, 0]) / GRID)
    ours, best = np.angle(waves @ np.asarray(found.amplitudes)), 0.0
    for sign in (1, -1):
        terms = np.zeros((801, 2048), complex)
        chirps = np.outer(np.linspace(-0.02, 0.02, len(terms)), 0.5 * modes**2)
        terms[:, modes] = np.exp(1j * (phase - sign * ours - chirps))
        best = max(best, abs(np.fft.fft(terms)).max() / len(modes))
    return float(best)


def combs():
    with np.load(data_folder() / "combs" / "combs.npz") as file:
        data = dict(file)
    names = sorted({key.split("/")[0] for key in data}, key=int)
    lines = np.ma.stack(
        [levelled(data[f"{name}/modes"], data[f"{name}/amplitude"]) for name in names]
    )
    problem = jp.problem(amplitude=lines, sparsity=MOST_PULSES, nonnegative=True, ndim=1)
    for alike in (True, False):
        found = jp.spikes(problem, alike=alike, key=1000, max_steps=STEPS)
        figures = {
            name: agreement(found[i], data[f"{name}/phase_modes"], data[f"{name}/phase"])
            for i, name in enumerate(names)
        }
        yield f"alike = {alike}", figures | {"median": np.median(list(figures.values()))}


if __name__ == "__main__":
    run_parts("combs", __doc__, [combs])

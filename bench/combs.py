"""Soliton-crystal frequency combs: phases from a measured spectrum, against measured phases."""

import numpy as np

import jaxphase as jp
from bench.common import data_folder, run_parts, timed

GRID, MOST_PULSES = 256, 24


def comb_problem(modes, amplitude, band=100):
    """The envelope is a sech, times a smooth curve that makes the mean power level beneath it."""
    kept = (modes != 0) & (abs(modes) <= band)
    modes, amplitude = modes[kept].astype(int), amplitude[kept]
    frequencies = np.fft.fftfreq(GRID, 1 / GRID)
    logs = np.log(amplitude * np.cosh(modes / 35))
    # Like pulses have a symmetric spectrum, so what is odd in the data belongs to the envelope.
    _, own, opposite = np.intersect1d(modes, -modes, return_indices=True)
    odd = np.polynomial.Chebyshev.fit(
        modes[own], (logs[own] - logs[opposite]) / 2, 9, (-band, band)
    )
    envelope = np.exp(odd(frequencies.clip(-band, band))) / np.cosh(frequencies / 35)
    data = np.ma.masked_all(GRID)
    data[modes] = amplitude / envelope[modes]
    return jp.problem(amplitude=data, sparsity=MOST_PULSES, nonnegative=True)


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
    for alike in (True, False):
        figures, times = {}, []
        for name in sorted({key.split("/")[0] for key in data}, key=int):
            problem = comb_problem(data[f"{name}/modes"], data[f"{name}/amplitude"])
            found, seconds = timed(
                lambda p=problem, alike=alike: jp.spikes(p, alike=alike, key=1000)
            )
            figures[name] = agreement(found, data[f"{name}/phase_modes"], data[f"{name}/phase"])
            times.append(seconds)
        median = {"median": np.median(list(figures.values())), "seconds": np.median(times)}
        yield f"alike = {alike}", figures | median


if __name__ == "__main__":
    run_parts("combs", __doc__, [combs])

"""Whether held-out frames gain from a descan or a drift. Both are tried with other probes alone."""

import numpy as np

from jaxphase.ptycho import _wander
from jaxphase.ptycho._run import Runner
from jaxphase.ptycho._state import ScanState

# In pixels of the detector.
_NUDGE = 0.1
_FRAMES_FOR_A_PROBE = 32


def gain_of_descan(runner: Runner, state: ScanState) -> tuple[float, int]:
    """By how much a smooth descan lowers the held-out misfit, and how many numbers that takes."""
    rows, shape = runner.split.held_out, state.probe.shape[1:]
    trends, gain = _wander.trends(runner.source.scan.positions)[rows], 0.0
    still = runner.misfits(state, rows).total
    for places, n in zip(np.indices(shape), shape, strict=True):
        tilt = np.exp(2j * np.pi * _NUDGE * (places - n // 2) / n).astype(np.complex64)
        probes = np.asarray(state.probe) * tilt, np.asarray(state.probe) / tilt
        ahead, behind = (runner.misfits(state._replace(probe=it), rows).total for it in probes)
        slopes, curvature = (ahead - behind) / 2, np.mean(ahead + behind - 2 * still)
        if curvature > 0:
            gain += np.sum((trends @ np.linalg.lstsq(trends, slopes, rcond=0.05)[0]) ** 2) / (
                2 * curvature
            )
    return float(gain), 2 * trends.shape[1]


def gain_of_drift(runner: Runner, state: ScanState) -> float:
    """The same, if each third of the scan has the probe that its other frames ask for."""
    (seen, held_out), gain = runner.split, 0.0
    thirds = np.array_split(seen, 3)
    some = (third[:: 1 + len(third) // _FRAMES_FOR_A_PROBE] for third in thirds)
    moves = np.array([runner.probe_moves(state, rows) for rows in some])
    which = np.searchsorted([third[0] for third in thirds[1:]], held_out)
    for number in np.unique(which):
        probe, rows = np.array(state.probe), held_out[which == number]
        probe[0] += moves[number] - moves.mean(0)
        gain -= runner.misfits(state._replace(probe=probe), rows).total.sum()
    return float(gain + runner.misfits(state, held_out).total.sum())

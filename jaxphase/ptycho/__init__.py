"""Ptychography with no settings: in the far field, in the near field, and under an LED array."""

from jaxphase.ptycho._lessons import ScanLesson, lessons, misfit, start, unroll
from jaxphase.ptycho._reading import read
from jaxphase.ptycho._result import Calibration, ScanResult
from jaxphase.ptycho._scan import Scan, fourier_scan, scan
from jaxphase.ptycho._simulate import SimulatedScan, simulate
from jaxphase.ptycho._solve import load, solve
from jaxphase.ptycho._solver import Rates, ScanSolver, pretrained
from jaxphase.ptycho._state import Frames, ScanState

__all__ = [
    "Calibration",
    "Frames",
    "Rates",
    "Scan",
    "ScanLesson",
    "ScanResult",
    "ScanSolver",
    "ScanState",
    "SimulatedScan",
    "fourier_scan",
    "lessons",
    "load",
    "misfit",
    "pretrained",
    "read",
    "scan",
    "simulate",
    "solve",
    "start",
    "unroll",
]

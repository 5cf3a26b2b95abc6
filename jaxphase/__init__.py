"""Recover a signal or image from the magnitudes of its Fourier transform, in JAX."""

from jaxphase import diagnostics, files, imaging, metrics, plot, priors, signals, solvers
from jaxphase._learn import Learned, learn
from jaxphase._loops import Unrolled, unroll
from jaxphase._problem import Problem, problem
from jaxphase._result import Result
from jaxphase._search.solve import solve
from jaxphase._status import Status
from jaxphase._storage import load, save
from jaxphase._version import __version__
from jaxphase.solvers import (
    FISTAPH,
    GESPAR,
    HIO,
    RAAR,
    RRR,
    Chain,
    DifferenceMap,
    Fienup,
    LearnedFISTAPH,
    Solver,
    WirtingerFlow,
)

__all__ = [
    "FISTAPH",
    "GESPAR",
    "HIO",
    "RAAR",
    "RRR",
    "Chain",
    "DifferenceMap",
    "Fienup",
    "Learned",
    "LearnedFISTAPH",
    "Problem",
    "Result",
    "Solver",
    "Status",
    "Unrolled",
    "WirtingerFlow",
    "__version__",
    "diagnostics",
    "files",
    "imaging",
    "learn",
    "load",
    "metrics",
    "plot",
    "priors",
    "problem",
    "save",
    "signals",
    "solve",
    "solvers",
    "unroll",
]

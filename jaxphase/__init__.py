"""Recover a signal or image from the magnitudes of its Fourier transform, in JAX."""

from jaxphase import (
    _startup,  # noqa: F401  It must come before JAX.
    crystals,
    diagnostics,
    files,
    imaging,
    metrics,
    operators,
    optics,
    plot,
    priors,
    ptycho,
    signals,
    solvers,
)
from jaxphase._core.archive import load, save
from jaxphase._core.status import Status
from jaxphase._engine.result import Result
from jaxphase._engine.unroll import Unrolled, unroll
from jaxphase._learn import Learned, learn
from jaxphase._problems.problem import Problem, problem
from jaxphase._solve import solve
from jaxphase._spikes import Spikes, spikes
from jaxphase._version import __version__
from jaxphase.solvers import (
    FISTAPH,
    GESPAR,
    HIO,
    RAAR,
    RRR,
    Annealer,
    Chain,
    DifferenceMap,
    Fienup,
    LearnedDynamics,
    LearnedFISTAPH,
    SmoothFISTAPH,
    Solver,
    WirtingerFlow,
)

__all__ = [
    "FISTAPH",
    "GESPAR",
    "HIO",
    "RAAR",
    "RRR",
    "Annealer",
    "Chain",
    "DifferenceMap",
    "Fienup",
    "Learned",
    "LearnedDynamics",
    "LearnedFISTAPH",
    "Problem",
    "Result",
    "SmoothFISTAPH",
    "Solver",
    "Spikes",
    "Status",
    "Unrolled",
    "WirtingerFlow",
    "__version__",
    "crystals",
    "diagnostics",
    "files",
    "imaging",
    "learn",
    "load",
    "metrics",
    "operators",
    "optics",
    "plot",
    "priors",
    "problem",
    "ptycho",
    "save",
    "signals",
    "solve",
    "solvers",
    "spikes",
    "unroll",
]

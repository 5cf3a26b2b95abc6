"""Recover a signal or image from the magnitudes of its Fourier transform, in JAX."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from jaxphase import (
    _startup,  # noqa: F401  It must come before JAX.
    diagnostics,
    files,
    imaging,
    metrics,
    operators,
    plot,
    priors,
    signals,
    solvers,
    training,
)
from jaxphase._compare import Comparison, compare
from jaxphase._detector.detector import Detector
from jaxphase._learn import Learned, learn
from jaxphase._problem.problem import Problem, problem
from jaxphase._run.result import Result
from jaxphase._run.unroll import Unrolled, unroll
from jaxphase._saving.archive import load, save
from jaxphase._solve import solve
from jaxphase._spikes import Spikes, spikes
from jaxphase._util.status import Status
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

if TYPE_CHECKING:
    from jaxphase import crystals, optics, ptycho

_APPLICATIONS = "crystals", "optics", "ptycho"

__all__ = [
    "FISTAPH",
    "GESPAR",
    "HIO",
    "RAAR",
    "RRR",
    "Annealer",
    "Chain",
    "Comparison",
    "Detector",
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
    "compare",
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
    "training",
    "unroll",
]


def __getattr__(name: str) -> ModuleType:
    """The applications are imported when they are first used."""
    if name not in _APPLICATIONS:
        raise AttributeError(f"module 'jaxphase' has no attribute {name!r}")
    return importlib.import_module(f"jaxphase.{name}")


def __dir__() -> list[str]:
    return sorted({*globals(), *_APPLICATIONS})

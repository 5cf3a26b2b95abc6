"""The algorithms: each a frozen pytree of hyperparameters with pure `init`, `step`, `estimate`.

To write your own, subclass `Solver` and use the operations of `Model`.
"""

from jaxphase._problem.model import Model, Signal
from jaxphase._util.pytree import at_step, schedule, static
from jaxphase.solvers._annealer import Annealer
from jaxphase.solvers._base import Solver
from jaxphase.solvers._chain import Chain
from jaxphase.solvers._dynamics import LearnedDynamics
from jaxphase.solvers._fienup import Fienup
from jaxphase.solvers._fistaph import FISTAPH
from jaxphase.solvers._gespar import GESPAR
from jaxphase.solvers._learned import LearnedFISTAPH
from jaxphase.solvers._pretrained import pretrained
from jaxphase.solvers._reflections import HIO, RAAR, RRR, DifferenceMap
from jaxphase.solvers._shrinkwrap import Shrinkwrap
from jaxphase.solvers._smooth import SmoothFISTAPH
from jaxphase.solvers._wirtinger import WirtingerFlow
from jaxphase.solvers._wrappers import HalfSupport, LimitMissingPower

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
    "HalfSupport",
    "LearnedDynamics",
    "LearnedFISTAPH",
    "LimitMissingPower",
    "Model",
    "Shrinkwrap",
    "Signal",
    "SmoothFISTAPH",
    "Solver",
    "WirtingerFlow",
    "at_step",
    "pretrained",
    "schedule",
    "static",
]

"""The flags that choose how to solve."""

import argparse
import functools
import re
from pathlib import Path
from typing import Any

import numpy as np

import jaxphase as jp
from jaxphase._problem.build import data_scale
from jaxphase._util.pytree import schedules

_WITH_PRIOR = {"fienup": jp.Fienup, "fistaph": jp.FISTAPH, "wirtinger": jp.WirtingerFlow}
_PLAIN = {
    "gespar": jp.GESPAR,
    "hio": jp.HIO,
    "raar": jp.RAAR,
    "rrr": jp.RRR,
    "dm": jp.DifferenceMap,
}
_NAMES = ", ".join(["auto", *_WITH_PRIOR, *_PLAIN])
_BASES = {
    "dct": jp.priors.DCT(),
    "haar": jp.priors.Wavelet(1),
    "db2": jp.priors.Wavelet(2),
    "db4": jp.priors.Wavelet(4),
}
# The paper's lambda, 0.2, over the size of its signals' entries, 3.5.
_RELATIVE_LAMBDA = 0.057


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("solving").add_argument
    add("--solver", default="auto", metavar="NAME|SAVED", help=f"{_NAMES}, or a saved solver")
    add("--lam", type=float, help="the L1 weight, in the data's units")
    add("--search", action="store_true", help="run the solver inside the untuned search")
    add(
        "--prior",
        metavar="tv|BASIS:K",
        help=f"total variation, or K coefficients of {', '.join(_BASES)}",
    )
    add("--spikes", action="store_true", help="find --sparsity spikes between the samples")
    add("--alike", action="store_true", help="those spikes all have one modulus")
    add("--restarts", type=int, help="how many random starts")
    add("--max-steps", type=int, help="steps for each restart; with auto, for each problem")
    add("--tol", type=float, help="the stopping threshold; 0 never stops early")


def method(options: argparse.Namespace, problem: jp.Problem) -> functools.partial[Any]:
    """The call that solves a problem like this one."""
    shared = {"key": options.key, "max_steps": options.max_steps}
    if options.spikes:
        others = options.lam, options.prior, options.restarts, options.tol
        if options.solver != "auto" or options.search or any(flag is not None for flag in others):
            raise ValueError("--spikes has its own search; of its flags, only --max-steps applies.")
        if problem.sparsity is None:
            raise ValueError("--spikes needs the most spikes that there may be; add --sparsity K.")
        return functools.partial(jp.spikes, alike=options.alike, **shared)
    if options.alike:
        raise ValueError("--alike needs --spikes.")
    solver, steps = _solver(options, problem)
    if options.max_steps is None and not options.search:
        shared["max_steps"] = steps
    if options.prior is not None:
        if solver is not None:
            raise ValueError("--prior is for the untuned search; drop --solver.")
        shared["prior"] = _named_prior(options.prior)
    return functools.partial(
        jp.solve,
        solver=solver,
        restarts=options.restarts,
        tol=options.tol,
        search=options.search,
        **shared,
    )


def _named_prior(text: str) -> jp.priors.Prior:
    if text.lower() == "tv":
        return jp.priors.TotalVariation()
    if not (named := re.fullmatch(rf"({'|'.join(_BASES)}):(\d+)", text.lower())):
        raise ValueError(
            f"--prior is {text}; give tv, or one of {', '.join(_BASES)} and a count, as dct:5."
        )
    return jp.priors.InBasis(jp.priors.L0(int(named[2])), _BASES[named[1]])


def _solver(
    options: argparse.Namespace, problem: jp.Problem
) -> tuple[jp.Solver | None, int | None]:
    """The solver, and the run length that it was trained for."""
    name = options.solver.lower().removesuffix("flow")
    if options.lam is not None and name not in _WITH_PRIOR:
        raise ValueError(f"--lam needs --solver {', '.join(_WITH_PRIOR)}.")
    if name == "auto" or name in _PLAIN:
        return None if name == "auto" else _PLAIN[name](), None
    if name in _WITH_PRIOR:
        return _WITH_PRIOR[name](_prior(options.lam, problem, name)), None
    if not Path(options.solver).exists():
        raise ValueError(f"--solver {options.solver} is no file, and none of {_NAMES}.")
    saved = jp.load(options.solver)
    solver = saved.solver if isinstance(saved, jp.Learned) else saved
    if not isinstance(solver, jp.Solver):
        raise ValueError(f"{options.solver} holds a {type(saved).__name__}, not a solver.")
    longest = max((np.size(values) for values, _ in schedules(solver).values()), default=1)
    return solver, longest if longest > 1 and solver.planned_steps() is None else None


def _prior(lam: float | None, problem: jp.Problem, name: str) -> jp.priors.Prior | None:
    if lam is not None:
        return jp.priors.L1(lam)
    if problem.sparsity is None:
        return None
    if name == "wirtinger":
        return jp.priors.L0(problem.sparsity)
    size = np.sqrt(np.mean(np.asarray(problem.amplitude, float) ** 2))
    if problem.operator is not None:
        size = float(data_scale(problem[(0,) * len(problem.batch)] if problem.batch else problem))
    entry = size / np.sqrt(problem.sparsity)
    return jp.priors.L1(_RELATIVE_LAMBDA * entry)

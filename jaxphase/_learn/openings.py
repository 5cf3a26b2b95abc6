"""Solvers to set out from, which lie further from the given one than small steps could go."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxphase._problem.build import data_scale
from jaxphase._problem.problem import Problem
from jaxphase._util.pytree import map_schedules, nodes, schedules
from jaxphase.priors import L0Penalty
from jaxphase.solvers import FISTAPH, Solver

_FACTORS, _MOMENTA = (0.5, 0.7, 1, 1.4, 2), (0.7, 0.9, 1.0, 1.1, 1.2, 1.35)
# A cooled lambda begins at one of these multiples, and ends at this share of that.
_WARMER, _COOLED = (1.4, 2), 0.3


def rescaled_solvers(solver: Solver, names: tuple[str, ...], problems: Problem) -> Iterator[Solver]:
    """The solver with its trained lambdas moved, an octave apart, across the useful range.

    A lambda that wipes out the signal, or does nothing, has no gradient to follow.
    """
    lambdas = _lambdas(solver, names)
    if not lambdas:
        return
    norm = float(np.median(np.asarray(jax.jit(jax.vmap(data_scale))(problems))))
    entry = norm / math.sqrt(problems.sparsity or math.prod(problems.box))
    counts = any(isinstance(node, L0Penalty) for node in nodes(solver))
    degree = max(node.objective_degree for node in nodes(solver) if isinstance(node, Solver))
    reference = norm ** (degree - 2) * entry ** (2 if counts else 1)
    for octave in range(-9, 3):

        def moved(name: str, values: Any, _: bool, level: float = reference * 2.0**octave) -> Any:
            if name not in lambdas:
                return values
            shape = np.asarray(values, float)
            return level * (shape / shape.max() if shape.any() else shape + 1).clip(1e-3)

        yield map_schedules(moved, solver)


def with_constants(solver: Solver, names: tuple[str, ...]) -> Iterator[Solver]:
    """FISTAPH with a grid of constant lambdas and momenta, as far as those are trained."""
    if not isinstance(solver, FISTAPH) or "momentum" not in names:
        return
    has_lambda = any(name.split(".")[-1] == "lam" for name in names)
    for factor, momentum in itertools.product(_FACTORS if has_lambda else [1], _MOMENTA):

        def constant(name: str, values: Any, _: bool, pair: Any = (factor, momentum)) -> Any:
            if name == "momentum":
                return np.full(np.shape(values), pair[1])
            if name in names and name.split(".")[-1] == "lam":
                return np.full(np.shape(values), pair[0] * np.median(values))
            return values

        yield map_schedules(constant, solver)


def with_cooling(solver: Solver, names: tuple[str, ...], steps: int) -> Iterator[Solver]:
    """FISTAPH with a larger lambda, which falls in the second half of the run.

    A large lambda finds the support, and a small one then fits the values with less bias.
    """
    lambdas = _lambdas(solver, names)
    if not isinstance(solver, FISTAPH) or not lambdas:
        return
    cooling = _COOLED ** np.linspace(-1, 1, steps).clip(0)
    for factor in _WARMER:

        def cooled(name: str, values: Any, _: bool, factor: float = factor) -> Any:
            return factor * np.median(values) * cooling if name in lambdas else values

        yield map_schedules(cooled, solver)


def _lambdas(solver: Solver, names: tuple[str, ...]) -> list[str]:
    return [name for name in names if name.split(".")[-1] == "lam" and name in schedules(solver)]

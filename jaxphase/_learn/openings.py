"""Plain schedules, found by trial: they lie further from the given ones than small steps go."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxphase._learn.parameters import Coordinates
from jaxphase._problem.build import data_scale
from jaxphase._problem.problem import Problem
from jaxphase._util.pytree import map_schedules, nodes, schedules
from jaxphase.priors import L0Penalty
from jaxphase.solvers import FISTAPH, Solver
from jaxphase.solvers._base import Method

_FACTORS, _MOMENTA = (0.5, 0.7, 1, 1.4, 2), (0.7, 0.9, 1.0, 1.1, 1.2, 1.35)
# A cooled lambda begins at one of these multiples, and ends at this share of that.
_WARMER, _COOLED = (1.4, 2), (0.3, 0.03)
_SWEEPS, _MOST_TURNS = 2, 4
# What one would change by hand, as curves over the run. Lambda's and cooling's are logarithms.
_KNOBS: dict[str, tuple[Callable[[np.ndarray], np.ndarray], ...]] = {
    "lam": (lambda t: 0.2 + 0 * t, lambda t: -0.7 * t**2, lambda t: -0.7 * (t > 0.9)),
    "momentum": (lambda t: 0.07 + 0 * t, lambda t: 0.2 * (0.5 - t)),
    "cooling": (lambda t: 0.25 + 0 * t,),
}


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
    degree = max(node.objective_degree for node in nodes(solver) if isinstance(node, Method))
    reference = norm ** (degree - 2) * entry ** (2 if counts else 1)
    for octave in range(-9, 3):

        def moved(
            name: str, values: ArrayLike, _: bool, level: float = reference * 2.0**octave
        ) -> Any:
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

        def constant(name: str, values: ArrayLike, _: bool, pair: Any = (factor, momentum)) -> Any:
            if name == "momentum":
                return np.full(np.shape(values), pair[1])
            if name in names and name.split(".")[-1] == "lam":
                return np.full(np.shape(values), pair[0] * np.median(values))
            return values

        yield map_schedules(constant, solver)


def with_falling_lambda(solver: Solver, names: tuple[str, ...], steps: int) -> Iterator[Solver]:
    """FISTAPH with a larger lambda, which falls in the second half of the run.

    A large lambda finds the support, and a small one then fits the values with less bias.
    """
    lambdas = _lambdas(solver, names)
    if not isinstance(solver, FISTAPH) or not lambdas:
        return
    for factor, end in itertools.product(_WARMER, _COOLED):
        shape = factor * end ** np.linspace(-1, 1, steps).clip(0)

        def cooled(name: str, values: ArrayLike, _: bool, shape: np.ndarray = shape) -> Any:
            return np.median(values) * shape if name in lambdas else values

        yield map_schedules(cooled, solver)


def tuned(
    coordinates: Coordinates, offsets: np.ndarray, rank: Callable[[np.ndarray], Any]
) -> np.ndarray:
    """The offsets, with each knob turned for as long as that raises their rank."""
    moves = [
        coordinates.direction(name, curve)
        for name in schedules(coordinates.start)
        if name in coordinates.names
        for curve in _KNOBS.get(name.split(".")[-1], ())[: None if coordinates.per_step else 1]
    ]
    if not moves:
        return offsets
    best = rank(offsets)
    for _ in range(_SWEEPS):
        before = best
        for move in moves:
            for sign in (1, -1):
                unturned = best
                for _ in range(_MOST_TURNS):
                    if not (trial := rank(offsets + sign * move)) > best:
                        break
                    best, offsets = trial, offsets + sign * move
                if best > unturned:
                    break
        if best == before:
            break
    return offsets


def _lambdas(solver: Solver, names: tuple[str, ...]) -> list[str]:
    return [name for name in names if name.split(".")[-1] == "lam" and name in schedules(solver)]

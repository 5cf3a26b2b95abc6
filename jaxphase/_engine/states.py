"""A solver's state as plain arrays, so that a later call can go on from it."""

from typing import Any

import jax
from jax import Array

from jaxphase._core.arrays import is_key, wrap_key
from jaxphase._core.pytree import outline
from jaxphase._problems.problem import Problem
from jaxphase.operators import _dft
from jaxphase.priors._base import needs_whole_grid
from jaxphase.solvers import Solver


def state_kind(problem: Problem, solver: Solver, wide: bool = False) -> str:
    """Runs of the same kind have states of the same meaning and layout."""
    box = problem.signal_shape if needs_whole_grid(solver) else problem.box
    transform: object = (type(problem.operator).__name__, problem.shapes, box, problem.real)
    if problem.shapes is None:
        transform = _dft.choose(problem.grid, box, problem.real, wide)
    return f"PyTreeDef({outline(solver)}) {transform} {problem.sparsity} {problem.mask is None}"


def stored(steps: Array, state: Any) -> tuple[Array, ...]:
    """The step count, then the state's leaves."""
    leaves = jax.tree.leaves((steps, state))
    return tuple(jax.random.key_data(leaf) if is_key(leaf) else leaf for leaf in leaves)


def restored(saved: Any, like: Any) -> tuple[Array, Any]:
    """The inverse of `stored`, given a fresh state."""
    fresh, structure = jax.tree.flatten(like)
    pairs = zip(saved[1:], fresh, strict=True)
    leaves = [wrap_key(leaf) if is_key(own) else leaf.astype(own.dtype) for leaf, own in pairs]
    return saved[0], jax.tree.unflatten(structure, leaves)

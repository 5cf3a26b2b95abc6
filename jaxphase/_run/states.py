"""A solver's state as plain arrays, so that a later call can go on from it."""

from typing import Any

import jax
from jax import Array

from jaxphase._backend import dft
from jaxphase._problem.problem import Problem
from jaxphase._util.arrays import Shape, is_key, wrap_key
from jaxphase._util.pytree import outline
from jaxphase.priors._base import needs_whole_grid
from jaxphase.solvers import Solver


def box_of(problem: Problem, solver: Solver) -> Shape:
    """The shape of the arrays that `solver` works on."""
    return problem.signal_shape if needs_whole_grid(solver) else problem.box


def transform_for(problem: Problem, solver: Solver, wide: bool = False) -> dft.Transform | None:
    """The DFT that `solver` runs on, in many lanes if `wide`; None for another operator."""
    if problem.shapes is not None:
        return None
    return dft.choose(problem.grid, box_of(problem, solver), problem.real, wide)


def state_kind(problem: Problem, solver: Solver, transform: dft.Transform | None) -> str:
    """Runs of the same kind have states of the same meaning and layout."""
    operator = (
        type(problem.operator).__name__,
        problem.shapes,
        box_of(problem, solver),
        problem.real,
    )
    facts = f"{transform or operator} {problem.sparsity} {problem.mask is None}"
    return f"PyTreeDef({outline(solver)}) {facts}"


def resumable_kinds(problem: Problem, solver: Solver) -> dict[str, dft.Transform | None]:
    """The kinds of state that `solver` can go on from, and the transform that each belongs to."""
    if problem.shapes is not None:
        return {state_kind(problem, solver, None): None}
    transforms = dft.every(problem.grid, box_of(problem, solver), problem.real)
    return {state_kind(problem, solver, transform): transform for transform in transforms}


def stored(steps: Array, state: Any) -> tuple[Array, ...]:
    """The step count, then the state's leaves."""
    leaves = jax.tree.leaves((steps, state))
    return tuple(jax.random.key_data(leaf) if is_key(leaf) else leaf for leaf in leaves)


def restored(saved: Any, like: Any) -> tuple[Array, Any]:
    """The inverse of `stored`, given a fresh state."""
    fresh, structure = jax.tree.flatten(like)
    if [leaf.shape for leaf in saved[1:]] != [leaf.shape for leaf in stored(saved[0], like)[1:]]:
        raise ValueError(
            "the result in x0 cannot be carried on: its run had another kind of state than this "
            "solver has now, as when a class is defined anew. Pass x0=result.x to start from its "
            "answer."
        )
    pairs = zip(saved[1:], fresh, strict=True)
    leaves = [
        wrap_key(leaf) if is_key(example) else leaf.astype(example.dtype) for leaf, example in pairs
    ]
    return saved[0], jax.tree.unflatten(structure, leaves)

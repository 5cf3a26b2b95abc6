"""The relaxed update that the learned relatives of FISTAPH share."""

from typing import Any, NamedTuple

from jax import Array

from jaxphase._problem.model import Model, Signal


class RelaxedState(NamedTuple):
    z: Signal
    y: Signal


def relaxed(
    state: RelaxedState, x: Signal, z: Signal, momentum: Any, memory: Any, relaxation: Any
) -> Signal:
    """The next `y`, from the prior's output `x` and the projection's `z`."""
    return z + (z - state.z) * momentum + (state.y - x) * memory + (x - z) * relaxation


def reflected(state: RelaxedState, x: Signal, reflection: Any) -> Signal:
    """What the projection is given."""
    return x - (state.y - x) * reflection


def relaxed_step(
    model: Model,
    state: RelaxedState,
    shrunk: Array,
    momentum: Any,
    reflection: Any,
    memory: Any,
    relaxation: Any,
) -> RelaxedState:
    """A whole step with the model's own projection, given the prior's output."""
    x = model.lift(shrunk)
    z = model.project(reflected(state, x, reflection))
    return RelaxedState(z, relaxed(state, x, z, momentum, memory, relaxation))

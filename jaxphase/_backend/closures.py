"""Traced values that a user's code closes over, and that are therefore no leaves of any tree."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core

from jaxphase._util.arrays import is_concrete

_UNTRANSFORMED = core.get_opaque_trace_state()


def is_transformed() -> bool:
    """Whether this runs under `vmap`, `grad`, `jit` or the like."""
    return core.get_opaque_trace_state() != _UNTRANSFORMED


def hoisted(function: Callable[..., Any], *args: Any) -> tuple[Callable[..., Any], list[Any]]:
    """`function` with the traced values that it closes over as a first argument; and those."""
    # A function of its own, so that JAX reuses no trace that holds an earlier call's values.
    program, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*args)
    jaxpr, constants, structure = program.jaxpr, program.consts, jax.tree.structure(shapes)
    fixed = [value if is_concrete(value) else None for value in constants]

    def explicit(hidden: list[Any], *args: Any) -> Any:
        given = iter(hidden)
        values = [next(given) if value is None else value for value in fixed]
        return jax.tree.unflatten(
            structure, core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, values))(*jax.tree.leaves(args))
        )

    return explicit, [value for value in constants if not is_concrete(value)]

"""A `vmap` over the last axis that keeps that axis last throughout.

`jax.vmap` moves the mapped axis to the front of almost every intermediate, and XLA's CPU backend
stores arrays as they are written. With short signals that leaves it short, ragged rows to vectorise
and a transpose between matrix products. With the runs adjacent in memory, every operation works on
long rows. So a step is traced once, and its operations are replayed with one more axis.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxphase._backend.machine import on_cpu

_VECTOR = 16
# Fewer runs than this do not fill a vector register.
FEWEST_LANES = 8
_ELEMENTWISE = frozenset({
    "abs", "add", "and", "clamp", "convert_element_type", "div", "eq", "exp", "floor", "ge", "gt",
    "integer_pow", "is_finite", "le", "log", "logistic", "lt", "max", "min", "mul", "ne", "neg",
    "not", "or", "pow", "rsqrt", "select_n", "sign", "sqrt", "square", "sub", "tanh",
})  # fmt: skip
# These name axes from the front, so one more at the back changes nothing.
_UNCHANGED = frozenset({
    "reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_sum", "squeeze",
})  # fmt: skip
# Calls are replayed in line, so a custom derivative is lost: this is not for `unroll`.
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}


def pays(lanes: int) -> bool:
    """Whether this many runs of an entrywise step are faster under `vmap_last`."""
    return lanes >= FEWEST_LANES and on_cpu()


def vmap_last(function: Callable[..., Any], example: Any) -> Callable[..., Any] | None:
    """`function` for arguments like `example` whose leaves may each have one more, last axis.

    Every output has that axis. It is None if `function` has effects or control flow.
    """
    traced, outputs = jax.make_jaxpr(function, return_shape=True)(*example)
    if traced.effects or not _can_replay(traced.jaxpr):
        return None

    def mapped(*args: Any) -> Any:
        leaves = jax.tree.leaves(args)
        pairs = zip(leaves, traced.jaxpr.invars, strict=True)
        lanes = next(leaf.shape[-1] for leaf, var in pairs if _is_mapped(leaf, var))
        results = zip(_replay(traced, leaves, lanes), traced.jaxpr.outvars, strict=True)
        return jax.tree.unflatten(
            jax.tree.structure(outputs),
            [_spread(value, var, var.aval.shape, lanes) for value, var in results],
        )

    return mapped


def to_back(tree: Any) -> Any:
    """Each leaf's first two axes as one last axis, filled to whole vectors with the last lane."""

    def move(leaf: Array) -> Array:
        flat = leaf.reshape(-1, *leaf.shape[2:])
        filling = jnp.broadcast_to(flat[-1:], (-len(flat) % _VECTOR, *flat.shape[1:]))
        return jnp.moveaxis(jnp.concatenate([flat, filling]), 0, -1)

    return jax.tree.map(move, tree)


def for_lanes(problems: Any, shape: Sequence[int]) -> Any:
    """One problem is shared by all lanes; several are copied to theirs."""
    if shape[0] == 1:
        return jax.tree.map(lambda leaf: leaf[0], problems)
    return to_back(jax.tree.map(lambda leaf: leaf[:, None].repeat(shape[1], 1), problems))


def to_front(tree: Any, shape: Sequence[int]) -> Any:
    """The inverse of `to_back`, for leaves whose first two axes had this shape."""

    def move(leaf: Array) -> Array:
        return jnp.moveaxis(leaf, -1, 0)[: math.prod(shape)].reshape(*shape, *leaf.shape[:-1])

    return jax.tree.map(move, tree)


def _can_replay(jaxpr: Any) -> bool:
    def can_apply(step: Any) -> bool:
        name, params = step.primitive.name, jax.tree.leaves(list(step.params.values()))
        if name in _CALLS:
            return _can_replay(step.params[_CALLS[name]].jaxpr)
        return not any(hasattr(param, "eqns") for param in params)

    return all(map(can_apply, jaxpr.eqns))


def _is_mapped(value: Any, var: Any) -> bool:
    return np.ndim(value) > var.aval.ndim


def _spread(value: Any, var: Any, shape: Sequence[int], lanes: int) -> Array:
    """`value` broadcast to `shape`, for every lane."""
    axes = [*range(var.aval.ndim), *[len(shape)] * _is_mapped(value, var)]
    return lax.broadcast_in_dim(value, (*shape, lanes), axes)


def _replay(traced: Any, args: Sequence[Any], lanes: int) -> list[Any]:
    jaxpr = traced.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*traced.consts, *args], strict=True))

    def read(var: Any) -> Any:
        is_literal = isinstance(var, core.Literal)
        return jnp.asarray(var.val, var.aval.dtype) if is_literal else known[var]

    for step in jaxpr.eqns:
        values, name = [read(var) for var in step.invars], step.primitive.name
        if name in _CALLS:
            results = _replay(step.params[_CALLS[name]], values, lanes)
        else:
            results = _apply(step, values, lanes)
            results = results if step.primitive.multiple_results else [results]
        known.update(zip(step.outvars, results, strict=True))
    return [read(var) for var in jaxpr.outvars]


def _apply(step: Any, values: list[Any], lanes: int) -> Any:
    name, params, pairs = step.primitive.name, step.params, [*zip(values, step.invars, strict=True)]
    mapped = [_is_mapped(*pair) for pair in pairs]

    def bind(*operands: Any) -> Any:
        return step.primitive.bind(*operands, **params)

    if name == "reduce_sum" and mapped[0] and _is_long_total(step):
        # As a product, so that what is summed is computed by a compiled kernel.
        rows = values[0].reshape(-1, lanes)
        return (jnp.ones((1, len(rows)), rows.dtype) @ rows)[0]
    if not any(mapped) or name in _UNCHANGED:
        return bind(*values)
    x, shape, only_first = values[0], step.outvars[0].aval.shape, not any(mapped[1:])
    if name in _ELEMENTWISE:
        return bind(*(_spread(value, var, shape, lanes) for value, var in pairs))
    if name == "concatenate":
        return bind(*(_spread(value, var, var.aval.shape, lanes) for value, var in pairs))
    if name == "broadcast_in_dim":
        axes = (*params["broadcast_dimensions"], len(shape))
        return lax.broadcast_in_dim(x, (*shape, lanes), axes)
    if name == "reshape" and params["dimensions"] is None:
        return x.reshape(*shape, lanes)
    if name == "rev":
        # As a gather: fused with its neighbours, a reversal stops them from being vectorised.
        for axis in params["dimensions"]:
            x = jnp.take(x, np.arange(shape[axis])[::-1], axis, mode="clip")
        return x
    if name == "transpose":
        return x.transpose(*params["permutation"], len(shape))
    if name == "dynamic_slice" and only_first:
        return lax.dynamic_slice(x, [*values[1:], jnp.zeros_like(values[1])], (*shape, lanes))
    if name == "dot_general" and only_first:
        return _product(x, values[1], params).astype(step.outvars[0].aval.dtype)
    return jax.vmap(bind, [-1 if is_mapped else None for is_mapped in mapped], -1)(*values)


def _is_long_total(step: Any) -> bool:
    summed = step.invars[0].aval
    return summed.dtype.kind == "f" and summed.size >= _VECTOR and not step.outvars[0].aval.ndim


def _product(x: Array, constant: Array, params: dict[str, Any]) -> Array:
    """`dot_general(x, constant)` as `constant @ x`, the form that the fast kernels take."""
    (x_summed, summed), (x_stacked, stacked) = params["dimension_numbers"]
    free = [axis for axis in range(constant.ndim) if axis not in (*summed, *stacked)]
    constant = jnp.transpose(constant, (*stacked, *free, *summed))
    first, last = len(stacked), len(stacked) + len(free)
    axes = (range(last, constant.ndim), x_summed), (range(first), x_stacked)
    product = lax.dot_general(constant, x, axes, params["precision"])
    return jnp.moveaxis(product, range(first, last), range(-len(free) - 1, -1))

"""Run code that knows nothing of shardings on a batch that has one."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxphase._util.arrays import is_concrete

Function = Callable[..., Any]


def on_shards(function: Function, shared: Any, rows: Any, mesh: Mesh | None) -> Any:
    """`function(shared, rows, mesh)`, where `rows` and the outputs have a batch axis first.

    If the rows' type says that they are sharded, each device works on its own. It passes no
    gradient within `shard_map`.
    """
    kinds = [jax.typeof(leaf) for leaf in jax.tree.leaves((rows, shared)) if not is_concrete(leaf)]
    found = next((kind.sharding.mesh for kind in kinds if not kind.sharding.mesh.empty), None)
    if found is None:
        return function(shared, rows, mesh)
    if not (found.explicit_axes or found.manual_axes):
        data = jax.tree.leaves(rows)[0]
        return jax.tree.map(lambda leaf: _alike(leaf, data), function(shared, rows, mesh))
    if not found.explicit_axes:
        return _within_shard_map(function, shared, rows)
    specs = (jax.typeof(leaf).sharding.spec for leaf in jax.tree.leaves(rows))
    each, same = PartitionSpec(next((spec[0] for spec in specs if spec[0]), None)), PartitionSpec()
    with jax.sharding.use_abstract_mesh(found):
        shared, rows = jax.sharding.reshard(shared, same), jax.sharding.reshard(rows, each)
        if each == PartitionSpec(None):
            # The batch is whole, or `vmap` hides its axis: either way the compiler must place it.
            whole = functools.partial(function, mesh=mesh)
            return jax.sharding.auto_axes(whole, out_sharding=same)(shared, rows)
        mapped: Callable[..., Any] = jax.shard_map(
            lambda shared, rows: function(shared, rows, None),
            mesh=found,
            in_specs=(same, each),
            out_specs=each,
            axis_names=set(found.explicit_axes),
            check_vma=False,
        )
        return mapped(shared, rows)


def _alike(leaf: Any, data: Any) -> Any:
    """`leaf`, for the compiler to shard as it does the first axis of `data`."""
    firsts = jnp.expand_dims(data[(slice(None), *(0,) * (data.ndim - 1))], range(1, leaf.ndim))
    # Sharding spreads between the operands of a choice, and either choice is the same.
    return jnp.where(firsts > 0, leaf, lax.optimization_barrier(leaf)) if leaf.size else leaf


def _within_shard_map(function: Function, shared: Any, rows: Any) -> Any:
    """Loops that begin at constants fail `shard_map`'s check of what varies, so it is put aside."""
    kinds = map(jax.typeof, jax.tree.leaves((shared, rows)))
    varying = {axis for kind in kinds for axis in kind.manual_axis_type.varying}
    if not varying:
        return function(shared, rows, None)

    def marked(leaf: object) -> Any:
        lacking = varying - jax.typeof(leaf).manual_axis_type.varying
        return lax.pcast(leaf, tuple(sorted(lacking)), to="varying")

    from jax._src.config import _check_vma  # JAX has no public switch for a part of a function.

    with _check_vma(False):
        unmarked = jax.tree.map(lambda leaf: lax.select(True, leaf, leaf), (shared, rows))
        outputs = function(*unmarked, None)
    return jax.tree.map(marked, outputs)


def placed_like(tree: Any, data: Any, rank: int) -> Any:
    """The tree on the devices, sharded as the `rank` batch axes of `data` are, if it is at hand."""
    sharding = getattr(data, "sharding", None) if is_concrete(data) else None
    if not isinstance(sharding, NamedSharding) or not any(sharding.spec[:rank]):
        return jax.device_put(tree)
    placement = NamedSharding(sharding.mesh, PartitionSpec(*sharding.spec[:rank]))
    return jax.device_put(tree, placement if is_concrete(tree) else None)

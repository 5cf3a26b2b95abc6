"""Run code that knows nothing of shardings on a batch that has one."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.shard_alike import shard_alike
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxphase._core.arrays import is_concrete

Function = Callable[[Any, Any, Mesh | None], Any]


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
        return _within_shard_map(function, shared, rows, found)
    specs = (jax.typeof(leaf).sharding.spec for leaf in jax.tree.leaves(rows))
    each, same = PartitionSpec(next((own[0] for own in specs if own[0]), None)), PartitionSpec()
    with jax.sharding.use_abstract_mesh(found):
        shared, rows = jax.sharding.reshard(shared, same), jax.sharding.reshard(rows, each)
        if each == PartitionSpec(None):
            # The batch is whole, or `vmap` hides its axis: either way the compiler must place it.
            placed = jax.sharding.auto_axes(lambda *args: function(*args, mesh), out_sharding=same)
            return placed(shared, rows)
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
    return shard_alike(leaf, jnp.broadcast_to(firsts, leaf.shape))[0] if leaf.size else leaf


def _within_shard_map(function: Function, shared: Any, rows: Any, mesh: Any) -> Any:
    """Loops that begin at constants fail `shard_map`'s check of what varies, so it is put aside."""
    kinds = map(jax.typeof, jax.tree.leaves((shared, rows)))
    varying = {axis for kind in kinds for axis in kind.manual_axis_type.varying}
    if not varying:
        return function(shared, rows, None)

    def unmarked(*args: Any) -> Any:
        return function(*jax.tree.map(lambda leaf: lax.select(True, leaf, leaf), args), None)

    def marked(leaf: Any) -> Any:
        lacking = varying - jax.typeof(leaf).manual_axis_type.varying
        return lax.pcast(leaf, tuple(sorted(lacking)), to="varying")

    specs = PartitionSpec()
    unchecked: Callable[..., Any] = jax.shard_map(
        unmarked, mesh=mesh, in_specs=specs, out_specs=specs, check_vma=False
    )
    return jax.tree.map(marked, unchecked(shared, rows))


def placed_like(tree: Any, data: Any, rank: int) -> Any:
    """The tree on the devices, sharded as the `rank` batch axes of `data` are, if it is at hand."""
    sharding = getattr(data, "sharding", None) if is_concrete(data) else None
    if not isinstance(sharding, NamedSharding) or not any(sharding.spec[:rank]):
        return jax.device_put(tree)
    placement = NamedSharding(sharding.mesh, PartitionSpec(*sharding.spec[:rank]))
    return jax.device_put(tree, placement if is_concrete(tree) else None)

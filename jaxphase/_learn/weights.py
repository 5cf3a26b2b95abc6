"""A network's weights: the library's `trainable` fields, and any array in a user's own class."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxphase._core.arrays import is_key
from jaxphase._core.kinds import lookup
from jaxphase._core.pytree import Node, nodes
from jaxphase._core.schema import home_of

Visit = Callable[[str, Any], Any]


def map_weights(visit: Visit, tree: Any, path: str = "", users: bool = True) -> Any:
    """Replace every weight, or all but `users`' own, by `visit(dotted_path, array)`, unchecked."""
    if type(tree) is tuple:
        return tuple(map_weights(visit, item, f"{path}{i}.", users) for i, item in enumerate(tree))
    if not isinstance(tree, Node):
        return tree
    copy, is_users = object.__new__(type(tree)), users and home_of(type(tree)) is None
    for field in dataclasses.fields(tree):
        value, own = getattr(tree, field.name), f"{path}{field.name}."
        if not (field.metadata.get("static") or field.metadata.get("schedule")):
            mapping = _map_leaves if is_users or field.metadata.get("trainable") else map_weights
            value = mapping(visit, value, own, users)
        vars(copy)[field.name] = value
    return copy


def _map_leaves(visit: Visit, tree: Any, path: str, users: bool) -> Any:
    def of_leaf(keys: Any, leaf: Any) -> Any:
        name = path + jax.tree_util.keystr(keys, simple=True, separator=".")
        if isinstance(leaf, Node):
            return map_weights(visit, leaf, name.rstrip(".") + ".", users)
        is_array = isinstance(leaf, np.ndarray | jax.Array) and not is_key(leaf)
        trainable = is_array and jnp.issubdtype(leaf.dtype, jnp.inexact)
        return visit(name.rstrip("."), leaf) if trainable else leaf

    return jax.tree.map_with_path(of_leaf, tree, is_leaf=lambda item: isinstance(item, Node))


def weights(tree: Any, users: bool = True) -> dict[str, Any]:
    """Every weight by dotted path."""
    found: dict[str, Any] = {}
    map_weights(found.setdefault, tree, users=users)
    return found


def statistics(tree: Any) -> set[str]:
    """The paths of the weights that their library marks as records, such as a running mean."""
    variable, parameter, state = map(
        lookup, ("flax.nnx:Variable", "flax.nnx:Param", "equinox.nn:State")
    )

    def is_record(item: Any) -> bool:
        if variable is not None and isinstance(item, variable):
            return not isinstance(item, parameter)
        return state is not None and isinstance(item, state)

    found = weights(tree)
    # Flax's older interface keeps them in a collection of this name.
    names = {name for name in found if ".batch_stats." in name}
    fields = [getattr(node, f.name) for node in nodes(tree) for f in dataclasses.fields(node)]
    records = filter(is_record, jax.tree.leaves(fields, is_leaf=is_record))
    marked = {id(array) for array in jax.tree.leaves(list(records))}
    return names | {name for name, array in found.items() if id(array) in marked}

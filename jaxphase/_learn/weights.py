"""A network's weights: the library's `trainable` fields, and any array in a user's own class."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxphase._core.arrays import is_key
from jaxphase._core.pytree import Node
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

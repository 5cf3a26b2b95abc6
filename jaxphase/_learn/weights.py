"""The arrays that a user's own prior or solver holds besides its schedules: a network's weights."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxphase._core.arrays import is_key
from jaxphase._core.pytree import Node
from jaxphase._core.schema import home_of


def map_weights(visit: Callable[[str, Any], Any], tree: Any, path: str = "") -> Any:
    """Replace every weight by `visit(dotted_path, array)`, unchecked."""
    if type(tree) is tuple:
        return tuple(map_weights(visit, item, f"{path}{i}.") for i, item in enumerate(tree))
    if not isinstance(tree, Node):
        return tree
    copy, is_users = object.__new__(type(tree)), home_of(type(tree)) is None
    for field in dataclasses.fields(tree):
        value, own = getattr(tree, field.name), f"{path}{field.name}."
        if not (field.metadata.get("static") or field.metadata.get("schedule")):
            value = _map_leaves(visit, value, own) if is_users else map_weights(visit, value, own)
        vars(copy)[field.name] = value
    return copy


def _map_leaves(visit: Callable[[str, Any], Any], tree: Any, path: str) -> Any:
    def of_leaf(keys: Any, leaf: Any) -> Any:
        name = path + jax.tree_util.keystr(keys, simple=True, separator=".")
        if isinstance(leaf, Node):
            return map_weights(visit, leaf, name.rstrip(".") + ".")
        is_array = isinstance(leaf, np.ndarray | jax.Array) and not is_key(leaf)
        trainable = is_array and jnp.issubdtype(leaf.dtype, jnp.inexact)
        return visit(name.rstrip("."), leaf) if trainable else leaf

    return jax.tree.map_with_path(of_leaf, tree, is_leaf=lambda item: isinstance(item, Node))


def weights(tree: Any) -> dict[str, Any]:
    """Every weight by dotted path."""
    found: dict[str, Any] = {}
    map_weights(found.setdefault, tree)
    return found

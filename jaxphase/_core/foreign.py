"""Describe the pytrees of other libraries, such as Equinox and Flax modules, without pickle.

Classes and functions are stored by name. On loading they are looked up only in modules that are
already imported, functions only in the numerical libraries, and no constructor is run.
"""

import dataclasses
import enum
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

_LIBRARIES = ("jax", "equinox", "flax", "optax")
_FUNCTION_HOMES = ("jax.nn", "jax.numpy", "jax.lax", "jax.nn.initializers")


class Unnamed(TypeError):
    """Something that no name leads to, such as a lambda."""


class Undefined(Exception):
    """A name that leads to nothing that may be loaded."""


def _in_libraries(module: str) -> bool:
    return module.partition(".")[0] in _LIBRARIES


def _name_of(item: Any) -> str:
    own = getattr(item, "__module__", None) or ""
    if isinstance(item, type) and (
        item is type(None) or _lookup(f"{own}:{item.__qualname__}") is item
    ):
        return f"{own}:{item.__qualname__}"
    others = (name for name in list(sys.modules) if name.startswith(("equinox.", "flax.")))
    for module in (*_FUNCTION_HOMES, *[own] * _in_libraries(own), *others):
        for name, candidate in list(vars(sys.modules.get(module, object)).items()):
            if candidate is item:
                return f"{module}:{name}"
    raise Unnamed(repr(item))


def _lookup(name: str) -> Any:
    module, _, path = name.partition(":")
    item: Any = sys.modules.get(module)
    for part in path.split("."):
        item = getattr(item, "__dict__", {}).get(part)
    return item


def is_pytree(value: Any) -> bool:
    """Whether JAX looks inside this."""
    return not jax.tree_util.all_leaves([value])


def encode(value: Any, child: Callable[[Any, Any], Any]) -> Any:
    """The description of `value`, with `child(key, item)` for its parts."""
    if isinstance(value, np.dtype):
        return {"dtype": value.name}
    if isinstance(value, enum.Enum):
        return {"member": _name_of(type(value)), "name": value.name}
    if isinstance(value, frozenset | set):
        return {"set": [child(i, item) for i, item in enumerate(value)]}
    if type(value) is dict:
        return {"pairs": [[child("key", key), child(key, item)] for key, item in value.items()]}
    if isinstance(value, jax.tree_util.PyTreeDef):
        data = value.node_data()
        return {"structure": child("node", data), "children": child("of", value.children())}
    kind = type(value)
    if is_pytree(value) and not _is_named(value):
        children, structure = jax.tree.flatten(value, is_leaf=lambda item: item is not value)
        return {"pytree": child("structure", structure), "children": child("leaves", children)}
    if _is_named(value):
        return {"name": _name_of(value)}
    if not (dataclasses.is_dataclass(value) or _in_libraries(kind.__module__)) or (
        callable(value) and not dataclasses.is_dataclass(value)
    ):
        raise Unnamed(repr(value))
    slots = [name for base in kind.__mro__ for name in getattr(base, "__slots__", ())]
    names = [*getattr(value, "__dict__", ()), *(n for n in slots if not n.startswith("__"))]
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value) if field.name != "parent"]
    fields = {name: child(name, getattr(value, name)) for name in names if hasattr(value, name)}
    return {"object": _name_of(kind), "fields": fields}


def _is_named(value: Any) -> bool:
    if is_pytree(value) and jax.tree.leaves(value) and not isinstance(value, type):
        return False
    try:
        return bool(_name_of(value))
    except Unnamed:
        if isinstance(value, type):
            raise
        return False


def decode(tree: Any, child: Callable[[Any], Any]) -> Any:
    """The inverse of `encode`."""
    match tree:
        case {"dtype": name}:
            return np.dtype(name)
        case {"member": kind, "name": name}:
            return _found(kind).__members__[name]
        case {"set": items}:
            return frozenset(map(child, items))
        case {"pairs": pairs}:
            return {child(key): child(item) for key, item in pairs}
        case {"structure": data, "children": children}:
            build = jax.tree_util.PyTreeDef.from_node_data_and_children
            return build(jax.tree_util.default_registry, child(data), child(children))
        case {"pytree": structure, "children": children}:
            return child(structure).unflatten(child(children))
        case {"name": name}:
            return _found(name)
        case {"object": name, "fields": fields}:
            kind = _found(name)
            if not isinstance(kind, type) or not (
                dataclasses.is_dataclass(kind) or _in_libraries(kind.__module__)
            ):
                raise Undefined(name)
            value: Any = object.__new__(kind)
            for field, item in fields.items():
                object.__setattr__(value, field, child(item))
            linen = sys.modules.get("flax.linen")
            if linen is not None and isinstance(value, linen.Module):
                object.__setattr__(value, "parent", None)
                linen.Module.__post_init__(value)  # It keeps state outside its fields.
            return value
    raise KeyError("unknown entry")


def _found(name: str) -> Any:
    if name == "builtins:NoneType":
        return type(None)
    item = _lookup(name)
    is_ours = _in_libraries(getattr(item, "__module__", None) or type(item).__module__)
    if not (isinstance(item, type) or (is_ours and _in_libraries(name.partition(":")[0]))):
        raise Undefined(name)
    return item

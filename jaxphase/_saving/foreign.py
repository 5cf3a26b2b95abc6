"""Describe the pytrees of other libraries, such as Equinox and Flax modules, without pickle.

Classes and functions are stored by name. Loading admits only the kinds in `kinds`, and builds them
by setting their declared fields: it calls nothing that the file names.
"""

import dataclasses
import enum
import sys
import types
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxphase._saving.kinds import Kinds, Unlisted, is_named_tuple, is_network, lookup

_LIBRARIES = ("jax", "equinox", "flax", "optax")
_FUNCTION_HOMES = ("jax.nn", "jax.numpy", "jax.lax", "jax.nn.initializers")


class Unnamed(TypeError):
    """Something that no name leads to, such as a lambda."""


def _in_libraries(module: str) -> bool:
    return module.partition(".")[0] in _LIBRARIES


def _name_of(item: object) -> str:
    home = getattr(item, "__module__", None) or ""
    if isinstance(item, type) and lookup(f"{home}:{item.__qualname__}") is item:
        return f"{home}:{item.__qualname__}"
    others = (name for name in list(sys.modules) if name.startswith(("equinox.", "flax.")))
    for module in (*_FUNCTION_HOMES, *[home] * _in_libraries(home), *others):
        for name, candidate in list(vars(sys.modules.get(module, object)).items()):
            if candidate is item:
                return f"{module}:{name}"
    raise Unnamed(repr(item))


def is_pytree(value: object) -> bool:
    """Whether JAX looks inside this."""
    return not jax.tree_util.all_leaves([value])


def encode(value: object, child: Callable[[Any, Any], Any]) -> Any:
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


def _is_named(value: object) -> bool:
    if is_pytree(value) and jax.tree.leaves(value) and not isinstance(value, type):
        return False
    try:
        return bool(_name_of(value))
    except Unnamed:
        if isinstance(value, type):
            raise
        return False


def decode(tree: Any, child: Callable[[Any], Any], kinds: Kinds) -> Any:
    """The inverse of `encode`."""
    match tree:
        case {"dtype": str(name)}:
            return np.dtype(name)
        case {"member": kind, "name": str(name)}:
            return _class(kinds.found(kind), enum.Enum).__members__[name]
        case {"set": list(items)}:
            return frozenset(_key(child(item), kinds) for item in items)
        case {"pairs": list(pairs)}:
            return {_key(child(key), kinds): child(item) for key, item in pairs}
        case {"structure": data, "children": {"list": list(children)}}:
            return _structure(child(data), [child(description) for description in children], kinds)
        case {"pytree": {"structure": node}, "children": {"list": list(children)}}:
            kind, details = child(node)
            return _node(
                _class(kind), details, [child(description) for description in children], kinds
            )
        case {"name": name}:
            return kinds.found(name)
        case {"object": name, "fields": dict(fields)}:
            values = {field: child(item) for field, item in fields.items()}
            return _object(_class(kinds.found(name)), values, kinds)
    raise KeyError("unknown entry")


def _class(kind: Any, base: type = object) -> Any:
    if not (isinstance(kind, type) and issubclass(kind, base)):
        raise TypeError(f"a {type(kind).__name__} stands where a class belongs")
    return kind


def _unlisted(kind: type) -> Unlisted:
    return Unlisted(f"{kind.__module__}:{kind.__qualname__}")


def _key(value: Any, kinds: Kinds) -> Any:
    """`value`, if hashing it runs none of a named class's code."""
    if type(value) in (tuple, list, frozenset):
        return type(value)(_key(item, kinds) for item in value)
    is_plain = value is None or isinstance(value, int | float | str | enum.Enum | np.dtype | type)
    for method in (type(value).__hash__, type(value).__eq__):
        is_plain &= not isinstance(method, types.FunctionType) or method.__module__ == "enum"
    if not (is_plain or kinds.is_vouched(type(value))):
        raise _unlisted(type(value))
    return value


def _structure(node: Any, children: list[Any], kinds: Kinds) -> Any:
    if node is not None and issubclass(_class(node[0]), Mapping):
        _key(node[1], kinds)  # A mapping's details are its keys.
    build = jax.tree_util.PyTreeDef.from_node_data_and_children
    return build(jax.tree_util.default_registry, node, children)


def _node(kind: Any, details: Any, children: list[Any], kinds: Kinds) -> Any:
    if is_named_tuple(kind) and len(children) == len(kind._fields):
        return tuple.__new__(kind, children)
    if kinds.is_vouched(kind) or kinds.is_container(kind) or is_network(kind):
        if is_network(kind) and not dataclasses.is_dataclass(kind) and not kinds.is_vouched(kind):
            _require_plain_attributes(kind, details)
        leaves = [jax.tree.structure(0)] * len(children)
        return _structure((kind, details), leaves, kinds).unflatten(children)
    if not hasattr(kind, "__dataclass_fields__"):
        raise _unlisted(kind)
    # JAX would call the constructor. An instance that holds its fields' names shows their order.
    names = [field.name for field in dataclasses.fields(kind)]
    sample = _object(kind, {name: name for name in names}, kinds)
    if hasattr(kind, "tree_flatten") or hasattr(kind, "tree_flatten_with_keys"):
        raise _unlisted(kind)
    flattened: Any = jax.tree.flatten(sample)
    leaves, structure = flattened
    fixed = (structure.node_data() or (kind, ()))[1]
    if not isinstance(fixed, tuple) or not {*leaves, *fixed} <= set(names):
        raise _unlisted(kind)
    return _object(kind, dict(zip([*leaves, *fixed], [*children, *details], strict=True)), kinds)


def _require_plain_attributes(kind: type, details: Any) -> None:
    """A Flax NNX module declares no fields, so the file must at least replace no method."""
    for name in (entry for part in details if type(part) is tuple for entry in part):
        if isinstance(name, str) and (name.startswith("__") or callable(getattr(kind, name, 0))):
            raise _unlisted(kind)
    hook = getattr(kind, "_pytree__unflatten", None)
    if hook is not None and not hook.__module__.startswith("flax."):
        raise _unlisted(kind)


def _object(kind: Any, fields: dict[str, Any], kinds: Kinds) -> Any:
    if dataclasses.is_dataclass(kind):
        declared = {field.name for field in dataclasses.fields(kind)}
    elif kinds.is_vouched(kind) or kinds.is_container(kind):
        declared = {name for name in fields if not callable(getattr(kind, name, 0))}
    else:
        raise _unlisted(kind)
    if unknown := sorted(set(fields) - declared):
        raise TypeError(f"{kind.__name__} has no field {unknown[0]}")
    value: Any = object.__new__(kind)
    for field, item in fields.items():
        if isinstance(getattr(kind, field, None), types.MemberDescriptorType):
            object.__setattr__(value, field, item)
        else:
            vars(value)[field] = item
    linen = sys.modules.get("flax.linen")
    if linen is not None and isinstance(value, linen.Module):
        object.__setattr__(value, "parent", None)
        linen.Module.__post_init__(value)  # Flax's own: it keeps state outside the fields.
    return value

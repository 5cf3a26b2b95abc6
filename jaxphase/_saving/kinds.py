"""The list of what a saved file may name, besides this library's own classes."""

import dataclasses
import enum
import sys
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

# Modules of pure numerical functions, and those few of their members that touch files or settings.
_NUMERICAL = ("jax.nn", "jax.nn.initializers", "jax.numpy", "jax.lax")
_IMPURE = {"load", "save", "savez", "fromfile", "printoptions", "set_printoptions"}
# Where the networks' libraries define their layers' defaults, such as initialisers.
_LAYERS = (
    *("equinox.nn.", "flax.nnx.nn.", "jax._src.nn.", "flax.linen.activation", "flax.linen.dtypes"),
    *("flax.linen.attention", "flax.linen.initializers", "flax.linen.pooling"),
)
# Their subclasses are networks, and their libraries rebuild them with no constructor.
_NETWORKS = ("equinox:Module", "flax.nnx:Pytree", "flax.nnx:Variable", "flax.linen:Module")
_CONTAINERS = {
    *("builtins:tuple", "builtins:list", "builtins:dict", "builtins:NoneType"),
    *("collections:OrderedDict", "jax.tree_util:Partial", "flax.core.frozen_dict:FrozenDict"),
    *("flax.nnx.pytreelib:PytreeState", "flax.nnx.statelib:State", "flax.typing:HashableMapping"),
}
_MARKERS = {"builtins:bool", "builtins:int", "builtins:float", "builtins:complex"}
_MARKERS |= {"equinox._module._flatten:MISSING"}
# Libraries whose dataclasses, named tuples and enumerations describe networks and optimisers.
_RECORDS = ("equinox", "flax", "optax", "jax._src.lax")


class Undefined(Exception):
    """A name that leads to nothing."""


class Unlisted(Exception):
    """A name that leads to something that is not known to be data."""


def lookup(name: str) -> Any:
    """What `module:path` names, or None. It imports nothing, and runs no attribute's code."""
    if name == "builtins:NoneType":
        return type(None)
    module, _, path = name.partition(":")
    item: Any = sys.modules.get(module)
    for part in path.split("."):
        item = vars(item).get(part) if isinstance(item, type | type(sys)) else None
    return item


def is_network(kind: type) -> bool:
    """Whether this is a layer, module or variable of Equinox or Flax."""
    return any(base in kind.__mro__ for base in map(lookup, _NETWORKS))


def is_named_tuple(kind: type) -> bool:
    """Whether this is a named tuple."""
    return issubclass(kind, tuple) and "_fields" in dir(kind)


def is_record(kind: type) -> bool:
    """Whether instances are no more than their declared fields."""
    plain = dataclasses.is_dataclass(kind) or is_named_tuple(kind) or issubclass(kind, enum.Enum)
    return plain and not hasattr(kind, "__del__")


class Kinds:
    """`vouched` are the names in the user's `like`, and `homes` the user's own packages."""

    def __init__(self, vouched: Iterable[str], homes: Iterable[str]) -> None:
        self._vouched, self._homes = set(vouched), (*homes, *_RECORDS)

    def is_vouched(self, kind: type) -> bool:
        """Whether `like` holds one of these, so that its own code may rebuild it."""
        return f"{kind.__module__}:{kind.__qualname__}" in self._vouched

    def is_container(self, kind: type) -> bool:
        """Whether this is one of the libraries' plain containers."""
        return any(lookup(name) is kind for name in _CONTAINERS)

    def found(self, name: Any) -> Any:
        """The class or function of this name, if it is on the list."""
        if not isinstance(name, str) or (item := lookup(name)) is None:
            raise Undefined(name)
        if not (name in self._vouched or self._is_listed(name, item)):
            raise Unlisted(name)
        return item

    def _is_listed(self, name: str, item: object) -> bool:
        module, _, path = name.partition(":")
        if name in _CONTAINERS or name in _MARKERS:
            return True
        if not isinstance(item, type):
            home = getattr(item, "__module__", None) or ""
            is_numerical = module in _NUMERICAL and path not in _IMPURE and "." not in path
            return callable(item) and (
                (is_numerical and not path.startswith("_")) or home.startswith(_LAYERS)
            )
        if issubclass(item, np.number | np.bool_) or type(item) is type(jax.numpy.float32):
            return True
        is_ours = any(f"{item.__module__}.".startswith(f"{home}.") for home in self._homes)
        return (is_network(item) and not hasattr(item, "__del__")) or (is_ours and is_record(item))

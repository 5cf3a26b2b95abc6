"""Frozen dataclasses that are pytrees, and the hyperparameter schedules inside them."""

import dataclasses
import hashlib
import re
import sys
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxphase._util.arrays import Shape, is_concrete, namespace, take_from_batch

Schedule = ArrayLike | list[float] | tuple[float, ...]


def static(default: object = dataclasses.MISSING) -> Any:
    """Declare a hashable field that is no leaf: changing it compiles anew."""
    return dataclasses.field(default=default, metadata={"static": True})


def added_later(default: object = None, *, static: bool = False) -> Any:
    """Declare a field that is passed by name only, and not shown while it has its default."""
    metadata = {"static": static, "added_later": True}
    return dataclasses.field(default=default, kw_only=True, metadata=metadata)


def schedule(default: object = dataclasses.MISSING, *, nonnegative: bool = False) -> Any:
    """Declare a real hyperparameter: a scalar, or an array with one entry a step.

    Schedules are checked on construction and trained by `learn`, which keeps the
    `nonnegative` ones positive.
    """
    metadata = {"schedule": True, "nonnegative": nonnegative}
    return dataclasses.field(default=default, metadata=metadata)


@jax.tree_util.register_static
class _Off(float):
    """A zero that is no leaf, so that compiled code knows of it."""


OFF = _Off()


def optional_schedule() -> Any:
    """Declare a non-negative schedule whose 0 switches something off. `learn` leaves a 0 alone."""
    metadata = {"schedule": True, "nonnegative": True, "added_later": True}
    return dataclasses.field(default=OFF, kw_only=True, metadata=metadata)


def is_off(value: object) -> bool:
    """Whether an optional schedule is known to be 0."""
    return isinstance(value, _Off)


def stored_schedule(field: dataclasses.Field, value: Any) -> Any:
    """A plain number as a field holds it. It is NumPy's, so that filters for arrays see it."""
    return OFF if field.default is OFF and value == 0 else np.float64(value)


def trainable(default: object = dataclasses.MISSING) -> Any:
    """Declare a tree of weights, all of about size 1, that `learn` trains."""
    return dataclasses.field(default=default, metadata={"trainable": True})


@dataclass_transform(frozen_default=True, eq_default=False)
class Node:
    """Subclasses become frozen dataclasses, registered as pytrees."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
        fields = dataclasses.fields(cls)
        fixed = [field.name for field in fields if field.metadata.get("static")]
        leaves = [field.name for field in fields if field.name not in fixed]
        keys = [jax.tree_util.GetAttrKey(name) for name in leaves]

        def flatten(node: Node) -> tuple[list[Any], tuple[Any, ...]]:
            children = [_traceable(node, name) for name in leaves]
            return children, tuple([getattr(node, name) for name in fixed])

        def flatten_with_keys(node: Node) -> tuple[list[Any], tuple[Any, ...]]:
            children, values = flatten(node)
            return list(zip(keys, children, strict=True)), values

        def unflatten(values: tuple[Any, ...], children: Any) -> Node:
            # JAX rebuilds trees around placeholders and gradients, which no check should see.
            node = object.__new__(cls)
            vars(node).update(zip(fixed, values, strict=True))
            for name, child in zip(leaves, children, strict=True):
                if type(child) is _Split:
                    vars(node).setdefault(_LAYOUTS, {})[name] = child.layout
                    child = child.layout[0].unflatten(child.leaves())
                vars(node)[name] = child
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def __post_init__(self) -> None:
        for field in _schedule_fields(self):
            value = getattr(self, field.name)
            if value is not None or field.default is not None:
                vars(self)[field.name] = _checked_schedule(type(self).__name__, field, value)

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)

    def __repr__(self) -> str:
        shown = (
            f"{field.name}={_brief(getattr(self, field.name))}"
            for field in sorted(dataclasses.fields(self), key=lambda field: bool(field.kw_only))
            if not field.metadata.get("added_later")
            or getattr(self, field.name) is not field.default
        )
        return f"{type(self).__name__}({', '.join(shown)})"


def digest(*trees: Any) -> str:
    """A short name for this structure and these values, which is the same in every process."""
    leaves, structure = jax.tree.flatten(trees)
    found = hashlib.sha256(re.sub(r" at 0x\w+", "", str(structure)).encode())
    for leaf in leaves:
        found.update(np.asarray(leaf).tobytes())
    return found.hexdigest()[:12]


class _Split:
    """A pytree such as a network, with its constants set apart so that JAX sees only numbers."""

    def __init__(self, layout: tuple[Any, tuple[Any, ...]], numbers: Any) -> None:
        # The structure, and for each of its leaves the constant, or None where a number goes.
        self.layout, self.numbers = layout, numbers

    def leaves(self) -> list[Any]:
        numbers = iter(self.numbers)
        return [next(numbers) if constant is None else constant for constant in self.layout[1]]


jax.tree_util.register_pytree_node(_Split, lambda split: (split.numbers, split.layout), _Split)

_PLAIN = np.ndarray, float, Node, np.generic, jax.Array
# Where a rebuilt node keeps the layouts of its networks. JAX may fill a tree with flags or axis
# numbers in the place of its arrays, and those must not be taken for constants.
_LAYOUTS = "_layouts"


def is_equinox_module(value: object) -> bool:
    """Whether this is a module of Equinox, which need not be installed."""
    equinox = sys.modules.get("equinox")
    return equinox is not None and isinstance(value, equinox.Module)


def _traceable(node: Node, name: str) -> Any:
    value = getattr(node, name)
    if value is None or isinstance(value, _PLAIN):
        return value
    if (layout := vars(node).get(_LAYOUTS, {}).get(name)) is None:
        layout = jax.tree.structure(value), _constants(value)
    structure, constants = layout
    if all(constant is None for constant in constants) and not _has_module(value):
        return value
    leaves = zip(structure.flatten_up_to(value), constants, strict=True)
    return _Split(layout, [leaf for leaf, constant in leaves if constant is None])


def _constants(tree: Any) -> tuple[Any, ...]:
    """Functions; and in a module of Equinox, which traces only arrays, Python's scalars too."""
    constants = []
    for part in jax.tree.leaves(tree, is_leaf=is_equinox_module):
        scalars = (bool, int, float, complex, str) if is_equinox_module(part) else ()
        for leaf in jax.tree.leaves(part):
            constants.append(leaf if callable(leaf) or type(leaf) in scalars else None)
    return tuple(constants)


def _has_module(tree: Any) -> bool:
    return any(map(is_equinox_module, jax.tree.leaves(tree, is_leaf=is_equinox_module)))


def numbers_in(tree: Any) -> list[Any]:
    """The leaves of a tree, and the constant numbers that its networks keep apart from them."""
    found = []
    for part in jax.tree.leaves(tree, is_leaf=lambda item: isinstance(item, _Split)):
        leaves = part.leaves() if isinstance(part, _Split) else [part]
        found += [leaf for leaf in leaves if not (callable(leaf) or isinstance(leaf, str))]
    return found


def _brief(value: object) -> str:
    if not isinstance(value, np.ndarray | jax.Array) or not is_concrete(value):
        return repr(float(value) if isinstance(value, float) else value)
    if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return f"<keys {value.shape}>"
    if value.ndim == 0:
        return f"{value.item():.4g}"
    if value.ndim == 1 and value.size and value.dtype.kind == "f":
        return f"<{value.size} values: {np.min(value):.3g} to {np.max(value):.3g}>"
    return f"<{value.dtype} {value.shape}>"


def outline(tree: Any) -> str:
    """The classes and static fields of a tree, in a wording that saved results rely on."""
    if isinstance(tree, Node):
        fields = [f for f in dataclasses.fields(tree) if not f.metadata.get("added_later")]
        # An optional schedule that is on brings a state of its own.
        fields += [
            f
            for f in _schedule_fields(tree)
            if f.default is OFF and not is_off(getattr(tree, f.name))
        ]
        fixed = tuple(getattr(tree, f.name) for f in fields if f.metadata.get("static"))
        children = (outline(getattr(tree, f.name)) for f in fields if not f.metadata.get("static"))
        return f"CustomNode({type(tree).__name__}[{fixed!r}], [{', '.join(children)}])"
    if type(tree) is tuple:
        return f"({', '.join(map(outline, tree))}{',' * (len(tree) == 1)})"
    return str(jax.tree.structure(tree)).removeprefix("PyTreeDef(").removesuffix(")")


def _schedule_fields(node: Node) -> list[dataclasses.Field]:
    return [field for field in dataclasses.fields(node) if field.metadata.get("schedule")]


def _checked_schedule(owner: str, field: dataclasses.Field, value: object) -> Any:
    name = f"{owner}'s {field.name}" + (" (lambda)" if field.name == "lam" else "")
    concrete = is_concrete(value)
    array = np.asarray(value) if concrete else jnp.asarray(value)
    if array.dtype.kind not in "iuf":
        raise TypeError(
            f"{name} must be real, not {value!r}; pass a number, or an array with one entry a step."
        )
    if array.ndim > 1 or array.size == 0:
        raise ValueError(
            f"{name} has shape {array.shape}; pass a number, or a 1-D array with one entry a "
            "step, and use jax.vmap to sweep it."
        )
    if not concrete:
        return array
    if not np.isfinite(array).all():
        raise ValueError(f"{name} contains NaN or inf; pass finite values.")
    if field.metadata["nonnegative"] and (array < 0).any():
        raise ValueError(f"{name} is negative ({array.min():g}); pass values of 0 or more.")
    if isinstance(value, jax.Array) and array.dtype.kind == "f":
        return value
    return stored_schedule(field, float(array)) if array.ndim == 0 else array.astype(float)


def at_step(values: Schedule, k: ArrayLike, like: Array) -> Array:
    """Entry `k` of a schedule, in the real dtype of `like`. The last entry holds from then on."""
    array = jnp.asarray(values, like.real.dtype)
    return array if array.ndim == 0 else array[jnp.minimum(k, len(array) - 1)]


def map_schedules(visit: Callable[[str, Any, bool], Any], tree: Any, path: str = "") -> Any:
    """Replace every schedule by `visit(dotted_path, value, nonnegative)`, unchecked."""
    if type(tree) is tuple:
        return tuple(map_schedules(visit, item, f"{path}{i}.") for i, item in enumerate(tree))
    if not isinstance(tree, Node):
        return tree
    copy = object.__new__(type(tree))
    for field in dataclasses.fields(tree):
        value = getattr(tree, field.name)
        if field.metadata.get("schedule") and value is not None and not is_off(value):
            value = visit(path + field.name, value, field.metadata["nonnegative"])
        elif not field.metadata.get("static"):
            value = map_schedules(visit, value, f"{path}{field.name}.")
        vars(copy)[field.name] = value
    return copy


def schedules(tree: Any) -> dict[str, tuple[Any, bool]]:
    """Every schedule by dotted path, with whether it must be non-negative."""
    found: dict[str, tuple[Any, bool]] = {}
    map_schedules(lambda path, value, sign: found.setdefault(path, (value, sign)), tree)
    return found


def schedules_valid(tree: Any) -> Any:
    """The constructors' check of values, for schedules that were traced or trained."""
    xp, valid = namespace(tree), True
    for value, nonnegative in schedules(tree).values():
        valid &= xp.all(xp.isfinite(value) & ((xp.asarray(value) >= 0) | (not nonnegative)))
    return valid


def require_valid_schedules(tree: Any) -> None:
    """Raise for schedules at hand that an optimiser has moved out of their range."""
    for name, (value, nonnegative) in schedules(tree).items():
        if is_concrete(value) and not np.isfinite(value).all():
            raise ValueError(f"the solver's {name} contains NaN or inf; pass finite values.")
        if is_concrete(value) and nonnegative and np.min(value) < 0:
            raise ValueError(
                f"the solver's {name}{' (lambda)' * name.endswith('lam')} is negative "
                f"({np.min(value):g}); when training it, optimise its logarithm, or clip it at 0."
            )


def nodes(tree: Any) -> Iterator[Node]:
    """Every `Node` in a tree of nodes and tuples, outermost first."""
    if isinstance(tree, Node):
        yield tree
        tree = tuple(vars(tree).values())
    if type(tree) is tuple:
        for item in tree:
            yield from nodes(item)


class Batched:
    """`batch[3]`, `batch[:8]`, `len(batch)` and iteration."""

    @property
    def batch(self) -> Shape:
        """The leading axes: `()` for a single problem."""
        raise NotImplementedError

    def __getitem__(self, index: Any) -> Self:
        return take_from_batch(self, self.batch, index)

    def __len__(self) -> int:
        if not self.batch:
            raise TypeError(f"this {type(self).__name__} is not a batch, so it has no length.")
        return self.batch[0]

    def __iter__(self) -> Iterator[Self]:
        return (self[i] for i in range(len(self)))

    def __bool__(self) -> bool:
        return True

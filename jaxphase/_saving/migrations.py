"""Bring the description in an older file up to the current format."""

import re
from collections.abc import Callable, Iterator
from typing import Any

from jaxphase._saving.schema import SCHEMA


def from_format_1(tree: Any, shape_of: Callable[[str], tuple[int, ...]], parent: str = "") -> None:
    """In place. Solvers that `learn` wrote gain their length, and states forget their batch."""
    if isinstance(tree, list):
        for item in tree:
            from_format_1(item, shape_of, parent)
    if not isinstance(tree, dict):
        return
    name = tree.get("class") if "fields" in tree else None
    if not isinstance(name, str):
        for item in tree.values():
            from_format_1(item, shape_of, parent)
        return
    fields = tree["fields"]
    if name == "Result":
        fields["_state_kind"] = re.sub(r" \([\d, ]*\)$", "", fields["_state_kind"])
    elif name == "Learned":
        from_format_1(fields["solver"], shape_of, name)
    elif parent == "Learned" or (
        name in SCHEMA and name != "Result" and "trained_steps" in SCHEMA[name].fields
    ):
        # Training leaves JAX arrays of one length. Schedules given by hand are stored as NumPy's.
        rows = [(kind, shape_of(entry)) for kind, entry in _arrays(fields)]
        rows = [(kind, shape) for kind, shape in rows if len(shape) == 1 and shape[0] > 1]
        trained = {shape for kind, shape in rows if kind == "jax"}
        if len(trained) == 1 and (parent or (len(rows) > 1 and len(set(rows)) == 1)):
            fields["trained_steps"] = trained.pop()[0]


def up_to_date(tree: Any) -> None:
    """In place. The changes that format 2 has seen."""
    if isinstance(tree, dict) and "class" in tree and "trained_steps" in tree.get("fields", ()):
        # A solver once said whether a longer run was safe, as it now always is.
        tree["fields"].pop("settles", None)
    if isinstance(tree, dict) and tree.get("object") == "jaxphase.ptycho._scan:Scan":
        # A scan once knew no more of its detector than the saturation.
        detector = {"saturation": tree["fields"].pop("saturation", None)}
        tree["fields"]["detector"] = {"class": "Detector", "fields": detector}
        tree["record"] = tree.pop("object").rpartition(":")[2]
    if (
        isinstance(tree, dict)
        and tree.get("class") == "ScanResult"
        and "slices" not in tree["fields"]
    ):
        tree["fields"]["slices"] = {"stack of": tree["fields"]["object"]}
    if isinstance(tree, dict) and tree.get("class") == "Result":
        # A result once showed its prior only in the kind of its state.
        fields = tree["fields"]
        fields.setdefault("has_l1", "CustomNode(L1[" in str(fields.get("_state_kind")))
    for item in tree.values() if isinstance(tree, dict) else tree if isinstance(tree, list) else ():
        up_to_date(item)


def _arrays(tree: Any) -> Iterator[tuple[str, str]]:
    for key, item in tree.items() if isinstance(tree, dict) else ():
        if key in ("jax", "numpy") and isinstance(item, str):
            yield key, item
        elif key != "mask":
            for element in item if isinstance(item, list) else [item]:
                yield from _arrays(element)

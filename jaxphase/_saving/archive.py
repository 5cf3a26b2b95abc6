"""`save` and `load`: a JSON description and plain arrays in one .npz file."""

import dataclasses
import importlib
import io
import json
import math
import re
import tokenize
import typing
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxphase._backend.machine import require_memory
from jaxphase._saving import foreign
from jaxphase._saving.kinds import Kinds, Undefined, Unlisted
from jaxphase._saving.migrations import from_format_1, up_to_date
from jaxphase._saving.outputs import HEADER, PathLike, output_path
from jaxphase._saving.schema import RECORDS, SCHEMA, home_of
from jaxphase._util.arrays import is_concrete, is_key, wrap_key
from jaxphase._util.messages import require
from jaxphase._util.pytree import Node, stored_schedule
from jaxphase._util.status import Status
from jaxphase._version import __version__

FORMAT_VERSION = 2
# Where a CXI file holds the bytes of its result's archive.
WITHIN_CXI = "entry_1/image_1/process_1/jaxphase_result"


def save(path: PathLike, obj: object) -> None:
    """Write a solver, prior, operator, problem or result to exactly `path`, atomically.

    Tuples, lists and string-keyed dicts of those, of arrays and of numbers work too. Nothing is
    pickled. A file of this name that jaxphase did not write is kept as NAME.bak.
    """
    write_archive(path, obj, {})


def write_archive(path: PathLike, obj: object, extras: dict[str, Any]) -> None:
    """`save`, with `extras` as further entries for readers that use plain `np.load`."""
    with output_path(path) as temporary, open(temporary, "wb") as file:
        write_into(file, obj, extras)


def write_into(file: IO[bytes], obj: object, extras: dict[str, Any]) -> None:
    """The same, to an open file."""
    if not is_concrete(obj):
        raise TypeError("cannot save traced values; call save outside jit, grad and vmap.")
    arrays = dict(extras)
    try:
        tree = _encode(obj, "", arrays)
    except foreign.Unnamed as error:
        raise TypeError(
            f"cannot save {error}: it is not data. To save a prior with its own function, "
            "subclass jaxphase.priors.Prior instead."
        ) from None
    header = json.dumps({"format": FORMAT_VERSION, "written_by": __version__, "tree": tree})
    np.savez(file, allow_pickle=False, **{HEADER: np.array(header)}, **arrays)


def _class_name(cls: type) -> str:
    home = home_of(cls)
    saved_names = (name for name, layout in SCHEMA.items() if layout.home == home)
    return next(saved_names, f"{cls.__module__}.{cls.__qualname__}")


def _saved_fields(cls: type) -> dict[str, str]:
    """From the names in a file to attributes. A user's class keeps its own names."""
    layout = SCHEMA.get(_class_name(cls))
    return {f.name: f.name for f in dataclasses.fields(cls)} if layout is None else layout.fields


def _encode(value: Any, name: str, arrays: dict[str, Any]) -> Any:
    def child(key: Any, item: object) -> Any:
        return _encode(item, f"{name}.{key}" if name else str(key), arrays)

    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, Status):
        return {"status": int(value)}
    if isinstance(value, np.ma.MaskedArray):
        parts = {"data": value.data, "mask": np.ma.getmaskarray(value), "fill": value.fill_value}
        return {"masked": {key: child(key, part) for key, part in parts.items()}}
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        keyed = is_key(value)
        entry = name or "array"
        while entry in arrays or entry in (HEADER, "file", "allow_pickle"):
            entry += "_"
        arrays[entry] = np.asarray(jax.random.key_data(jnp.asarray(value)) if keyed else value)
        if arrays[entry].dtype.name == "bfloat16":
            arrays[entry] = arrays[entry].astype(np.float32)  # NumPy's format has no such type.
            return {"bfloat16": entry}
        if arrays[entry].dtype.kind not in "biufc":
            raise TypeError(f"cannot save {name or 'the array'}, of dtype {value.dtype}; cast it.")
        kind = "key" if keyed else "jax" if isinstance(value, jax.Array) else "numpy"
        return {kind: entry} | (
            {"generator": str(jax.random.key_impl(cast(jax.Array, value)))} if keyed else {}
        )
    if isinstance(value, Node):
        fields = {
            saved: _encode_field(value, attribute, f"{name}.{saved}" if name else saved, arrays)
            for saved, attribute in _saved_fields(type(value)).items()
        }
        return {"class": _class_name(type(value)), "fields": fields}
    if (record := RECORDS.get(type(value).__name__)) and type(value).__module__ == record.home:
        fields = {saved: child(saved, getattr(value, own)) for saved, own in record.fields.items()}
        return {"record": type(value).__name__, "fields": fields}
    if isinstance(value, Path):
        return {"path": str(value)}
    if type(value) in (tuple, list):
        return {type(value).__name__: [child(i, item) for i, item in enumerate(value)]}
    if type(value) is dict and all(isinstance(key, str) for key in value):
        return {"dict": {key: child(key, item) for key, item in value.items()}}
    return foreign.encode(value, child)


def _encode_field(owner: Node, attribute: str, name: str, arrays: dict[str, Any]) -> Any:
    value, before = getattr(owner, attribute), set(arrays)
    if isinstance(value, float):
        return float(value)
    try:
        return _encode(value, name, arrays)
    except foreign.Unnamed:
        if home_of(type(owner)) is not None or not (
            foreign.is_pytree(value) or dataclasses.is_dataclass(value)
        ):
            raise
    # Its structure has no name, but its numbers can still be put into one like it.
    for entry in set(arrays) - before:
        del arrays[entry]
    leaves = [leaf for leaf in jax.tree.leaves(value) if not callable(leaf)]
    return {"weights": _encode(leaves, name, arrays)}


def load(path: PathLike, like: Any = None) -> Any:
    """Read what `save` wrote, or the .npz or CXI file of a result's `write`.

    A file is data: nothing that it names is called or imported. It may hold this library's classes
    and your subclasses of them, networks of Equinox and Flax, your own dataclasses, and JAX's
    numerical functions. Your classes must already be imported. For anything else, such as a lambda
    in a network, pass as `like` an object of the same structure.
    """
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(_archive_in(file)) as archive:
                size = sum(entry.file_size for entry in archive.infolist())
                require_memory(size, f"loading {path}", "use a larger machine")
                if f"{HEADER}.npy" not in archive.namelist():
                    raise _Refusal("is an archive that jaxphase did not write; try np.load")
                header = json.loads(str(_read_entry(archive, HEADER)))
                if header["format"] > FORMAT_VERSION:
                    raise _Refusal(
                        f"has format version {header['format']}, newer than the {FORMAT_VERSION} "
                        f"that jaxphase {__version__} reads; upgrade jaxphase"
                    )
                if header["format"] == 1:
                    from_format_1(header["tree"], lambda name: _read_entry(archive, name).shape)
                up_to_date(header["tree"])
                return _Reader(archive, _kinds(like)).decode(header["tree"], like)
        except Unlisted as name:
            raise ValueError(
                f"{path} holds a {name}, which is not known to be plain data; if you trust the "
                "file, pass load an object of the same structure as like=."
            ) from None
        except Undefined as name:
            raise ValueError(
                f"{path} holds a {name}, which is not defined; import it, then load."
            ) from None
        except _Refusal as refusal:
            raise ValueError(f"{path} {refusal}.") from None
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            OSError,
            KeyError,
            TypeError,
            ValueError,
            AttributeError,
            RuntimeError,
            IndexError,
            tokenize.TokenError,
            SyntaxError,
        ) as error:
            raise ValueError(
                f"{path} is truncated, damaged or not a jaxphase file ({error}); "
                "load reads only what jaxphase.save wrote."
            ) from error


def _archive_in(file: IO[bytes]) -> IO[bytes]:
    if file.read(4) != b"\x89HDF":
        return file
    with require("h5py", "files").File(file, "r") as cxi:
        if WITHIN_CXI not in cxi:
            raise _Refusal("holds no result that jaxphase wrote; try jaxphase.files.read")
        require_memory(cxi[WITHIN_CXI].nbytes, f"loading {file.name}", "use a larger machine")
        return io.BytesIO(cxi[WITHIN_CXI][()].tobytes())


class _Refusal(Exception):
    """A readable file that this release must not interpret."""


def _read_entry(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(f"{name}.npy") as entry:
        np.lib.format.read_magic(entry)
        shape, _, dtype = np.lib.format.read_array_header_1_0(entry)
        if math.prod(shape) * dtype.itemsize > archive.getinfo(f"{name}.npy").file_size:
            raise EOFError(f"{name} is shorter than it claims")
        entry.seek(0)
        return np.lib.format.read_array(entry, allow_pickle=False)


def _subclasses(cls: Any) -> Iterator[type]:
    for subclass in cls.__subclasses__():
        yield subclass
        yield from _subclasses(subclass)


def _kinds(like: Any) -> Kinds:
    """The packages that subclass this library's classes are the user's own."""
    homes = {cls.__module__.partition(".")[0] for cls in _subclasses(Node)} - {"jaxphase"}
    try:
        described = json.dumps(_encode(like, "", {}))
    except TypeError:
        described = ""
    return Kinds(re.findall(r'"(?:name|object|member)": "([^"]+:[^"]+)"', described), homes)


@dataclasses.dataclass
class _Reader:
    archive: zipfile.ZipFile
    kinds: Kinds

    def decode(self, tree: Any, like: Any = None) -> Any:
        def child(key: Any, item: object) -> Any:
            if isinstance(like, dict | list | tuple):
                parts = dict(like) if isinstance(like, dict) else dict(enumerate(like))
                return self.decode(item, parts.get(key))
            return self.decode(item, getattr(like, str(key), None))

        match tree:
            case {"weights": leaves}:
                return _filled(like, self.decode(leaves))
            case {"status": int(code)}:
                return Status(code)
            case {"bfloat16": str(name)}:
                return jnp.asarray(self._array(name), jnp.bfloat16)
            case {"numpy": str(name)}:
                return self._array(name)
            case {"jax": str(name)}:
                array = self._array(name)
                # Without x64, JAX would round double precision away.
                fits = jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype
                return jax.device_put(array) if fits else array
            case {"key": str(name), "generator": str(generator)}:
                return jax.random.wrap_key_data(jnp.asarray(self._array(name)), impl=generator)
            case {"key": str(name)}:
                return wrap_key(jnp.asarray(self._array(name)))
            case {"masked": dict(parts)}:
                data, mask, fill = (self.decode(parts[key]) for key in ("data", "mask", "fill"))
                return np.ma.masked_array(data, mask, fill_value=fill)
            case {"tuple": list(items)}:
                return tuple(child(i, item) for i, item in enumerate(items))
            case {"list": list(items)}:
                return [child(i, item) for i, item in enumerate(items)]
            case {"dict": dict(items)}:
                return {key: child(key, item) for key, item in items.items()}
            case {"stack of": dict(array)}:
                return self.decode(array)[None]
            case {"path": str(path)}:
                return Path(path)
            case {"record": str(name), "fields": dict(fields)}:
                return _record(name, {key: self.decode(item) for key, item in fields.items()})
            case {"class": str(name), "fields": dict(fields)}:
                if name in SCHEMA:
                    # An application defines its classes only once it is imported.
                    importlib.import_module(f"jaxphase.{SCHEMA[name].home.partition('.')[0]}")
                # The last definition wins, as when a notebook cell runs twice.
                known = {_class_name(cls): cls for cls in _subclasses(Node)}
                if name not in known:
                    raise Undefined(name)
                return _rebuild(known[name], {k: child(k, v) for k, v in fields.items()})
            case dict() | list():
                return foreign.decode(tree, self.decode, self.kinds)
        return tree

    def _array(self, name: str) -> np.ndarray:
        if (array := _read_entry(self.archive, name)).dtype.kind not in "biufc":
            raise TypeError(f"{name} holds no numbers")
        return array


def _filled(like: Any, weights: list[Any]) -> Any:
    leaves, structure = jax.tree.flatten(like)
    shapes = [np.shape(leaf) for leaf in leaves if not callable(leaf)]
    if like is None or shapes != [np.shape(weight) for weight in weights]:
        raise _Refusal(
            "holds the weights of a network whose structure could not be saved; pass load an "
            "object of the same structure as like="
        )
    remaining = iter(weights)
    return jax.tree.unflatten(
        structure, [leaf if callable(leaf) else next(remaining) for leaf in leaves]
    )


def _record(name: str, values: dict[str, Any]) -> Any:
    """A plain class of an application. A field that the file lacks has its default."""
    if name not in RECORDS or not set(values) <= set(RECORDS[name].fields):
        raise _Refusal(f"holds a {name} of an unknown kind; upgrade jaxphase")
    home, fields = RECORDS[name]
    cls = getattr(importlib.import_module(home), name)
    values = {fields[saved]: value for saved, value in values.items()}
    if issubclass(cls, tuple):
        return cls(**values)
    vars(record := object.__new__(cls)).update(values)
    if lacking := [own for own in fields.values() if not hasattr(record, own)]:
        raise KeyError(lacking[0])
    return record


def _rebuild(cls: type, values: dict[str, Any]) -> Any:
    """Without the constructor, whose checks are for one solver: a saved sweep has more axes."""
    node: Any = object.__new__(cls)
    fields = {field.name: field for field in dataclasses.fields(cls)}
    for saved, attribute in _saved_fields(cls).items():
        vars(node)[attribute] = value = values.pop(saved, fields[attribute].default)
        if value is dataclasses.MISSING:
            raise KeyError(saved)
        if home_of(cls) is not None and not _suits(fields[attribute], value):
            raise TypeError(f"{cls.__name__}'s {saved} is a {type(value).__name__}")
        if type(value) is float and fields[attribute].metadata.get("schedule"):
            vars(node)[attribute] = stored_schedule(fields[attribute], value)
    if values:
        raise _Refusal(f"gives {cls.__name__} unknown fields {list(values)}; upgrade jaxphase")
    return node


def _suits(field: dataclasses.Field, value: object) -> bool:
    """Whether a field of this library's may hold this. Masks of a tree may stand for its arrays."""
    options: Any = typing.get_args(field.type) or [field.type]
    wanted = [option for option in options if option is not type(None)]
    if typing.get_origin(field.type) in (tuple, Sequence):
        return isinstance(value, tuple | list | type(None))
    if all(isinstance(kind, type) and issubclass(kind, Node) for kind in wanted):
        return value is None or isinstance(value, tuple(wanted))
    if "Callable" in str(field.type):
        return True
    plain = Node, np.ndarray, np.generic, jax.Array, int, float, str
    parts = jax.tree.leaves(value, is_leaf=lambda item: isinstance(item, Node))
    is_text = isinstance(value, str) and field.metadata.get("schedule")
    return not is_text and all(isinstance(part, plain) for part in parts)

"""The rooms import only from earlier ones, and no module reads another's private attributes."""

import ast
import collections
import re
import sys
import tomllib
from pathlib import Path

import jaxphase

PACKAGE = Path(jaxphase.__file__).parent
ORDER = [
    "_startup _version _util",
    "_backend",
    "_saving",
    "_detector",
    "operators",
    "priors",
    "_problem",
    "solvers metrics signals",
    "_verdict",
    "_run",
    "_search",
    "_solve _spikes",
    "_learn",
    "_compare training",
    "imaging diagnostics files crystals optics",
    "ptycho",
    "plot",
    "_cli __init__ __main__",
]
RANKS = {room: rank for rank, rooms in enumerate(ORDER) for room in rooms.split()}
MODULES = {path.relative_to(PACKAGE): ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}


def test_imports_point_one_way():
    for path, tree in MODULES.items():
        for node in (item for item in ast.walk(tree) if isinstance(item, ast.ImportFrom)):
            package, *rest = node.module.split(".")
            for room in (
                rest[:1] or [alias.name for alias in node.names] if package == "jaxphase" else ()
            ):
                assert RANKS[room] <= RANKS[path.parts[0].removesuffix(".py")], (path, room)


def test_private_attributes_stay_at_home():
    allowed = {"_replace", "_asdict", "_fields", "_getframe", "_exit", "_current_frames"}
    for path, tree in MODULES.items():
        defined = {node.name for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)}
        for node in (item for item in ast.walk(tree) if isinstance(item, ast.Attribute)):
            if node.attr.startswith("_") and not node.attr.startswith("__"):
                assert node.attr in allowed | defined or getattr(node.value, "id", "") == "self", (
                    path,
                    node.attr,
                )


def test_each_class_name_has_one_meaning():
    classes = (node for tree in MODULES.values() for node in tree.body)
    names = collections.Counter(node.name for node in classes if isinstance(node, ast.ClassDef))
    # Both of these are public: an operator, and a basis.
    assert {name for name, count in names.items() if count > 1} == {"Matrix"}


def test_all_that_is_imported_is_declared():
    project = tomllib.loads((PACKAGE.parent / "pyproject.toml").read_text())["project"]
    known = {re.match(r"[\w-]+", line)[0].replace("-", "_") for line in project["dependencies"]}
    known |= {"jaxphase", *sys.stdlib_module_names}
    for path, tree in MODULES.items():
        assert {name.partition(".")[0] for name in imported(tree)} <= known, path


def test_only_the_backend_knows_private_jax():
    private = "jax._src", "jax.extend", "jax.interpreters", "jaxlib"
    for path, tree in MODULES.items():
        uses = [name for name in imported(tree) if name.startswith(private)]
        assert path.parts[0] == "_backend" or not uses, (path, uses)


def imported(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module

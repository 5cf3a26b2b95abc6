"""Write docs/api.md from the docstrings: python docs/make_api.py"""

import dataclasses
import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jaxphase

PAGE = Path(__file__).with_name("api.md")
_MODULES = (
    "operators",
    "priors",
    "solvers",
    "diagnostics",
    "metrics",
    "signals",
    "imaging",
    "crystals",
    "files",
    "plot",
)
_INTERFACES = ("Solver", "Model", "Prior", "Basis", "Operator", "Problem", "Result", "Spikes")
_INTERFACES += ("Structure",)


def _call(name: str, item: Any) -> str:
    signature = inspect.signature(item)
    bare = [
        p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"
    ]
    text = str(signature.replace(parameters=bare, return_annotation=signature.empty))
    return name + re.sub(r"=<dataclasses[^>]*>", "=<required>", text)


def _markdown(docstring: str) -> Iterator[str]:
    for block in inspect.cleandoc(docstring).split("\n\n"):
        if block.startswith(">>>"):
            yield f"```pycon\n{block}\n```"
        elif block.startswith(("Args:", "Attributes:")):
            entries = re.sub(r"\n {8}", " ", block.partition("\n")[2])
            yield re.sub(r"(?m)^ {4}(\w+):", r"- `\1`:", entries)
        else:
            yield re.sub("::$", ":", block)


def _entry(name: str, item: Any) -> Iterator[str]:
    yield f"### {name}"
    built_by_library = name in (
        "Problem",
        "Result",
        "Learned",
        "Unrolled",
        "Status",
        "Model",
        "PRTF",
        "Spikes",
        "Structure",
    )
    has_arguments = not dataclasses.is_dataclass(item) or dataclasses.fields(item)
    if not built_by_library and has_arguments:
        yield f"`{_call(name, item)}`"
    yield from _markdown(item.__doc__)
    if name == "Status":
        yield "\n".join(f"- `{status.name}` ({status.value}): {status.message}" for status in item)
    if name in _INTERFACES:
        members = [(n, m) for n, m in vars(item).items() if not n.startswith("_")]
        lines = [
            f"- `{n if isinstance(m, property) else _call(n, m)}`: {' '.join(m.__doc__.split())}"
            for n, m in members
            if (isinstance(m, property) or inspect.isfunction(m)) and m.__doc__
        ]
        yield "\n".join(lines)


def render() -> str:
    blocks, seen = ["# API reference", "Written by `make docs` from the docstrings."], set()
    for module in (jaxphase, *(getattr(jaxphase, name) for name in _MODULES)):
        blocks += [f"## {module.__name__}", *_markdown(module.__doc__ or "")]
        for name in module.__all__:
            if callable(item := getattr(module, name)) and item not in seen:
                seen.add(item)
                blocks += _entry(name, item)
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    PAGE.write_text(render())

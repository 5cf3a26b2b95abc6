"""Messages, summaries and pictures."""

import argparse
import io
import json
import os
import sys
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import jaxphase as jp
from jaxphase._saving.outputs import SEAL, ending_of, is_stream, write_sealed
from jaxphase._util.messages import require
from jaxphase._util.pytree import digest

_PRESENTATION = "run", "json", "quiet", "plot", "chunk", "no_cache"
# Each kind of picture, and how matplotlib puts a seal into it.
_PICTURES: dict[str, Any] = {
    ".png": {"metadata": {"Software": SEAL}},
    **{ending: {"metadata": {"Creator": SEAL}} for ending in (".pdf", ".svg")},
    **{ending: {"pil_kwargs": {"comment": SEAL}} for ending in (".jpg", ".jpeg")},
}


def say(message: str) -> None:
    """One line on standard error."""
    print("jaxphase:", *message.split(), file=sys.stderr, flush=True)


def summarize(summary: dict[str, Any], line: str, as_json: bool) -> None:
    """The command's only output on standard output."""
    print(json.dumps(summary, allow_nan=False) if as_json else line)


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Any]) -> None:
    """Refuse, before any work, outputs that cannot be written or would replace an input."""
    taken = [Path(path) for path in inputs if path is not None and os.path.exists(path)]
    for output in filter(None, outputs):
        if is_stream(output):
            continue
        if output.is_dir() or not output.resolve().parent.is_dir():
            raise ValueError(f"cannot write {output}: give a file name in a folder that exists.")
        if not os.access(output.resolve().parent, os.W_OK):
            raise ValueError(f"cannot write {output}: its folder is read-only.")
        for other in taken:
            linked = output.exists() and other.exists() and output.samefile(other)
            if linked or output.resolve() == other.resolve():
                raise ValueError(f"{output} would overwrite {other}; choose another output name.")
        taken.append(output)


def beside(options: argparse.Namespace, ending: str, *ingredients: Any) -> Path:
    """Where unfinished work goes. Other flags or data give another name, so none is stale."""
    name = digest(settings_of(options, "resume", "output"), jp.__version__, *ingredients)
    output = options.output
    output = Path(tempfile.gettempdir(), "jaxphase") if is_stream(output) else output.resolve()
    return output.with_name(f"{output.name}.{name}.{ending}")


def settings_of(options: argparse.Namespace, *ignored: str) -> str:
    """The flags that the answer depends on, as JSON."""
    flags = {name: it for name, it in vars(options).items() if name not in _PRESENTATION + ignored}
    return json.dumps(flags, default=str)


def check_picture(path: Path | None) -> None:
    """Refuse, before any work, a picture that cannot be drawn."""
    if path is None:
        return
    require("matplotlib", "plot").use("agg")
    ending_of(path, _PICTURES)


def write_picture(path: Path, draw: Callable[[], Any]) -> None:
    """Save the figure that `draw` returns."""
    figure, ending = draw(), ending_of(path, _PICTURES)
    figure.savefig(buffer := io.BytesIO(), dpi=120, format=ending[1:], **_PICTURES[ending])
    write_sealed(path, buffer.getvalue())
    require("matplotlib.pyplot", "plot").close(figure)

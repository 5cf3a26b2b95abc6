"""Messages, summaries and pictures."""

import json
import os
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from jaxphase._saving.atomic import atomic_path, is_stream
from jaxphase._util.messages import require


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


def suffix_among(path: Path, allowed: str) -> str:
    """The output's extension in lower case, which must be one of these words."""
    if (suffix := path.suffix.lower()) not in allowed.split():
        raise ValueError(f"cannot write {path}; end the name in {', '.join(allowed.split())}.")
    return suffix


def check_picture(path: Path | None) -> None:
    """Refuse, before any work, a picture that cannot be drawn."""
    if path is None:
        return
    require("matplotlib", "plot").use("agg")
    if not is_stream(path) and path.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg"):
        raise ValueError(f"cannot draw {path}; end the name in .png, .pdf, .svg or .jpg.")


def write_picture(path: Path, draw: Callable[[], Any]) -> None:
    """Save the figure that `draw` returns."""
    figure = draw()
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=120, format=temporary.suffix[1:] if path.suffix else "png")
    require("matplotlib.pyplot", "plot").close(figure)

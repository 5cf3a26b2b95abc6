"""Solve a stack in chunks, keeping each on disk until the whole is written."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxphase as jp
from jaxphase._backend.parallel import to_host
from jaxphase._problem.data import flatten_batch
from jaxphase._util.messages import Progress

_CHUNK_SAMPLES = 2**13


def solve_stack(
    problem: jp.Problem,
    solve: Callable[[jp.Problem], Any],
    folder: Path,
    chunk: int | None,
    show: bool,
) -> Any:
    """The stack's result, from the chunks in `folder` and by solving those that are not."""
    flat = flatten_batch(to_host(problem))
    (total,) = flat.batch
    chunk = chunk or max(1, _CHUNK_SAMPLES // math.prod(problem.grid))
    folder.mkdir(exist_ok=True)
    report, parts, reused = Progress("solve", show), [], 0
    for first in range(0, total, chunk):
        last = min(first + chunk, total)
        path = folder / f"{first}-{last}.npz"
        if path.exists():
            reused += last - first
        else:
            jp.save(path, solve(flat[first:last]))
        parts.append(to_host(jp.load(path)))
        report.update(last / total, f"{last:,} of {total:,} problems")
    report.finish(f"{total:,} problems" + (f", {reused:,} from an earlier run" if reused else ""))
    whole = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
    return jax.tree.map(lambda leaf: leaf.reshape(problem.batch + leaf.shape[1:]), whole)

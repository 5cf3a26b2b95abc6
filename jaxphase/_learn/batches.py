"""Evaluate a function of a batch of examples, slice by slice."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxphase._core.arrays import take
from jaxphase._engine import kept, parallel
from jaxphase._learn.examples import Example
from jaxphase._learn.objective import Objective
from jaxphase._problems.problem import samples_of

# Samples of the grid, over all runs of a slice, that suit one CPU core's cache.
_SLICE_SAMPLES = 2**15


def evaluate(
    function: Callable[[Any, Example], Any],
    objective: Objective,
    offsets: Any,
    examples: Example,
    mesh: Mesh | None,
) -> Any:
    """`function`'s outputs for every example, on all cores or on the mesh."""
    total = len(examples.key)
    samples = _SLICE_SAMPLES * (1 if parallel.on_cpu() else 256)
    width = min(total, max(1, samples // (objective.restarts * samples_of(examples.problem))))
    if parallel.on_cpu() and mesh is None:
        width = min(width, -(-total // parallel.core_count()))
    slices = -(-total // width)
    slices += 0 if mesh is None else -slices % mesh.size
    rows = np.minimum(np.arange(slices * width), total - 1).reshape(slices, width)
    shared = objective, offsets
    if mesh is not None:
        outputs = parallel.map_on_mesh(function, shared, take(examples, rows), mesh)
    else:
        outputs = parallel.stack(
            parallel.map_on_threads(
                lambda own, _: parallel.to_host(kept.call(function, shared, take(examples, own))),
                rows,
            )
        )
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:total], outputs)

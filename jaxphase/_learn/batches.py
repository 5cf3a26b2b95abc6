"""Draw batches from the user's sampler, and evaluate them slice by slice."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxphase._core.arrays import take
from jaxphase._core.status import Status
from jaxphase._engine import parallel
from jaxphase._learn.objective import Example, Objective
from jaxphase._problems.problem import Problem, flatten_batch, signal_dtype

# Samples of the grid, over all runs of a slice, that suit one CPU core's cache.
_SLICE_SAMPLES = 2**15

_jitted = functools.cache(jax.jit)


def draw(sample: Callable[[Array], Any], key: Array) -> Example:
    """One batch of examples, on the host."""
    sample_key, start_key = jax.random.split(key)
    drawn = sample(sample_key)
    problem, truth = drawn if isinstance(drawn, tuple | list) and len(drawn) == 2 else (drawn, None)
    if not isinstance(problem, Problem):
        raise TypeError(
            f"sample(key) returned a {type(problem).__name__}; it must return "
            "jaxphase.problem(..., ndim=...), or a pair of that and the true signals."
        )
    if truth is not None:
        if np.shape(truth) != problem.amplitude.shape or not np.isfinite(truth).all():
            raise ValueError(
                f"sample(key) returned true signals of shape {np.shape(truth)}; they must be "
                f"finite and shaped like the data, {problem.amplitude.shape}."
            )
        truth = np.asarray(truth).astype(signal_dtype(problem)).reshape(-1, *problem.grid)
    problem = flatten_batch(parallel.to_host(problem))
    if not problem.valid.all():
        raise ValueError(f"sample(key) returned a bad problem: {Status.BAD_INPUT.message}")
    keys = jax.random.key_data(jax.random.split(start_key, problem.batch[0]))
    return Example(problem, truth, np.asarray(keys))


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
    width = min(total, max(1, samples // (objective.restarts * math.prod(examples.problem.grid))))
    slices = -(-total // width)
    slices += 0 if mesh is None else -slices % mesh.size
    rows = np.minimum(np.arange(slices * width), total - 1).reshape(slices, width)
    shared = objective, offsets
    if mesh is not None:
        outputs = parallel.map_on_mesh(function, shared, take(examples, rows), mesh)
    else:
        outputs = parallel.stack(
            parallel.map_on_threads(
                lambda own, _: parallel.call(_jitted(function), shared, take(examples, own)), rows
            )
        )
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:total], outputs)

"""Spikes at continuous positions."""

from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxphase._backend import parallel
from jaxphase._backend.sharded import on_shards, placed_like
from jaxphase._problem.data import flatten_batch, is_fourier, without_entries
from jaxphase._problem.problem import Problem, require_problem
from jaxphase._run import jobs
from jaxphase._saving.formats import Image, Writable
from jaxphase._search import sparse
from jaxphase._search.search import StagedSearch
from jaxphase._search.stages import Budget
from jaxphase._util.arrays import Shape, as_count, is_concrete, is_tracing
from jaxphase._util.pytree import Batched, Node
from jaxphase._util.status import Status, describe
from jaxphase._verdict.claims import Candidate


class Spikes(Node, Batched, Writable):
    """What `spikes` returns. For a batch, every array has the batch's axes first.

    Attributes:
        positions: in samples, with shape (sparsity, ndim), in order along the first axis.
        amplitudes: one for each, and 0 for those that the data do not need, which come last.
        x: the spikes as a band-limited signal on the grid.
        residual: `norm(abs(A x) - c) / norm(c)` over the measured entries.
        solved: whether the spikes explain the data down to their noise or to rounding.
        status: a `Status` value that says why not.
    """

    positions: Array
    amplitudes: Array
    x: Array
    residual: Array
    solved: Array
    status: Array

    @property
    def batch(self) -> Shape:
        """The leading axes: `()` for a single problem."""
        return np.shape(self.residual)

    @property
    def message(self) -> str:
        """The status in words: one line for each status that occurs."""
        return describe(self.status)

    def images(self) -> list[Image]:
        return [Image("x", np.asarray(self.x))]


def _without_nyquist(xp: ModuleType, problem: Problem) -> Problem:
    """Between the samples, a real image's spectrum is not symmetric along its -1/2 frequencies."""
    if not problem.real or problem.ndim == 1:
        return problem
    at = np.meshgrid(*map(np.fft.fftfreq, problem.grid), indexing="ij")
    edge = np.any(np.abs(np.add(at, 0.5)) < 1e-9, 0)
    edge = np.fft.fftshift(edge) if problem.centered else edge
    return without_entries(problem, xp.broadcast_to(edge, problem.amplitude.shape))


def spikes(
    problem: Problem,
    *,
    key: ArrayLike | None = None,
    max_steps: int | None = None,
    alike: bool = False,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Spikes:
    """Find at most `sparsity` spikes whose positions need not be whole samples.

    The data are taken for `abs(transfer * sum(a * exp(-2j * pi * f * t)))`, at the frequencies `f`
    of `np.fft.fftfreq`. As ever, the answer is known only up to shift, reversal and phase.

    Args:
        problem: one with a `sparsity`, and the Fourier operator.
        key: a random key or a seed; None is a fixed key.
        max_steps: the budget for each problem.
        alike: whether the amplitudes all have one modulus, as a soliton crystal's do.
        mesh: shard the problems and restarts over these devices.
        progress: report on standard error. It has no effect under `jit`.

    >>> import jaxphase as jp, numpy as np
    >>> waves = np.exp(-2j * np.pi * np.outer(np.fft.fftfreq(32), [0, 3.3, 8.75]))
    >>> found = jp.spikes(jp.problem(amplitude=abs(waves @ [2, 1, 3]), support=16, sparsity=3))
    >>> round(float(found.positions[-1, 0]), 3)
    8.75
    """
    require_problem(problem)
    parallel.require_mesh(mesh)
    if not is_fourier(problem):
        raise ValueError(
            f"spikes needs the Fourier operator, not {type(problem.operator).__name__}, which is "
            "defined only on the grid; use solve."
        )
    if problem.sparsity is None:
        raise ValueError(
            "spikes needs the most spikes that there may be; pass sparsity=K to problem()."
        )
    on_host = is_concrete((problem, key)) and not is_tracing()
    flat = flatten_batch(parallel.to_host(problem) if on_host else problem)
    xp = np if on_host else jnp
    steps = sparse.off_grid(flat).steps if max_steps is None else as_count("max_steps", max_steps)

    def outcome(key: Array, flat: Problem, mesh: Mesh | None) -> Candidate:
        flat = _without_nyquist(xp, flat)
        plan = sparse.off_grid(flat, bool(alike)).plan(Budget(steps, None))
        plan = plan.replace(key=key, ends_when_solved=True)
        job, group = StagedSearch((plan,), (int(plan.attempts),), False), jobs.Group(flat, None, ())
        if on_host:
            return jobs.on_host(job, group, mesh, progress).best
        return jobs.traced(job, group, mesh).best

    best = on_shards(outcome, jobs.raw_key(key), flat, mesh)
    fields = *best.state, best.x, best.residual, best.status == Status.SOLVED.value, best.status
    shaped = [a.reshape(problem.batch + a.shape[1:]) for a in fields]
    return Spikes(*placed_like(shaped, problem.amplitude, len(problem.batch)))

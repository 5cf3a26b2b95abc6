"""The paper's experiment in one call: each method's recovery and time, on shared starts."""

import math
import time
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.special
from jax.typing import ArrayLike

from jaxphase._backend import kept, layout, parallel
from jaxphase._backend.machine import core_count
from jaxphase._learn.measures import Measure, successes
from jaxphase._problem.data import flatten_batch
from jaxphase._problem.problem import Problem, require_problem
from jaxphase._run.unroll import unroll
from jaxphase._solve import solve
from jaxphase._util.arrays import as_count, take
from jaxphase._util.messages import Progress
from jaxphase._util.pytree import Node, static
from jaxphase.solvers import Fienup, Solver
from jaxphase.solvers._base import require_solver

# The smallest case is timed in this many parts, whose scatter gives the interval of its time.
_PARTS, _CONFIDENCE = 8, 0.95


class Comparison(Node):
    """What `compare` returns. Each dict leads from a method's name to an array over the cases.

    Attributes:
        labels: those of the cases, in order.
        problems: how many problems each case has.
        rate: the share of them that were recovered.
        rate_interval: its 95% Wilson interval, on a last axis.
        seconds: the mean time of one problem, with compiling left out.
        seconds_interval: its 95% interval, from the scatter among parts of the case.
        compile_seconds: for each method, one number: the time that compiling took in all.
    """

    problems: np.ndarray
    rate: dict[str, np.ndarray]
    rate_interval: dict[str, np.ndarray]
    seconds: dict[str, np.ndarray]
    seconds_interval: dict[str, np.ndarray]
    compile_seconds: dict[str, float]
    labels: tuple[Hashable, ...] = static()

    def __repr__(self) -> str:
        rows = [["recovered, ms a problem", *map(str, self.labels)]]
        for name, rates in self.rate.items():
            pairs = zip(rates, self.seconds[name], strict=True)
            rows.append([str(name), *(f"{rate:.0%}, {1e3 * s:.3g}" for rate, s in pairs)])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


class _Case(NamedTuple):
    problems: Problem
    truth: np.ndarray


def compare(
    solvers: Mapping[str, Solver | None],
    cases: Mapping[Hashable, tuple[Problem, ArrayLike]],
    *,
    restarts: int = 100,
    max_steps: int | None = None,
    key: ArrayLike | None = None,
    tol: float | None = None,
    measure: Measure | None = None,
    progress: bool = True,
) -> Comparison:
    """Run each method on each case, and count and time what it recovers.

    Cases that differ only in their sparsity are run as one kind of batch, so each method compiles
    once for all of them. Write `priors.L0()`, with no `k`, for each problem's own. A solver of
    yours finds that in `model.truncate` and `model.entries`; `model.sparsity` is the largest.

    Args:
        solvers: the methods by name. None is the untuned search, which draws its own starts.
        cases: by label, a batch of problems and their true signals.
        restarts: how many starts each problem has. All solvers get the same ones.
        max_steps: the limit for each restart, as in `solve`. The untuned search gets `restarts`
            times as many for each problem, or by default its own budget.
        key: a random key or a seed, for the starts.
        tol: the threshold of the solvers' stopping rules, as in `solve`.
        measure: `measure(x, problem, truth)`, whether one answer counts as recovered. The default
            is `training.is_recovered`, which for sparse signals is the paper's metric.
        progress: report on standard error.

    >>> import jaxphase as jp
    >>> def case(k):
    ...     x = jp.signals.sparse(k, 32, k, batch=4)
    ...     amplitude = jp.signals.measure(x, ndim=1)
    ...     return jp.problem(amplitude=amplitude, support=16, sparsity=k, ndim=1), x
    >>> methods = {"AM L0": jp.Fienup(jp.priors.L0())}
    >>> jp.compare(methods, {2: case(2), 3: case(3)}, progress=False).rate["AM L0"].tolist()
    [1.0, 1.0]
    """
    if not (isinstance(solvers, Mapping) and isinstance(cases, Mapping) and solvers and cases):
        raise TypeError(
            "pass a dict of solvers by name, and one of (problems, truth) pairs by label."
        )
    for named in filter(None, solvers.values()):
        require_solver(named)
    restarts = as_count("restarts", restarts)
    max_steps = None if max_steps is None else as_count("max_steps", max_steps, least=0)
    batches = _with_one_sparsity([_checked(label, case) for label, case in cases.items()])
    counts = np.array([len(case.truth) for case in batches])
    size = layout.evenly(int(counts.min()), max(core_count(), int(counts.min()) // _PARTS))
    report, done = Progress("compare", progress), 0
    compiling = dict.fromkeys(solvers, 0.0)
    hits: dict[str, list[list[Any]]] = {name: [[] for _ in batches] for name in solvers}
    times: dict[str, list[list[float]]] = {name: [[] for _ in batches] for name in solvers}

    def timed(solver: Solver | None, problems: Problem, starts: ArrayLike) -> tuple[Any, float]:
        options: dict[str, Any] = {"x0": starts, "max_steps": max_steps, "tol": tol}
        if solver is None:
            options = {"max_steps": max_steps and min(restarts * max_steps, 2**31 - 1)}
        began = time.perf_counter()
        x = jax.block_until_ready(solve(problems, solver, key=key, **options).x)
        return x, time.perf_counter() - began

    for number, (label, case) in enumerate(zip(cases, batches, strict=True)):
        for first in range(0, len(case.truth), size):
            # The last part is filled up from the first, so that it has the same shape.
            problems, truth = take(case, np.arange(first, first + size) % len(case.truth))
            starts = np.asarray(unroll(problems, Fienup(), steps=0, restarts=restarts, key=key).x)
            for name, solver in solvers.items():
                before = kept.first_calls()
                x, seconds = timed(solver, problems, starts)
                if kept.first_calls() > before:
                    again = timed(solver, problems, starts)[1]
                    compiling[name], seconds = compiling[name] + max(seconds - again, 0), again
                found = kept.call(successes, x, problems, truth, static=(measure,))
                hits[name][number] += np.asarray(found)[: len(case.truth) - first].tolist()
                times[name][number].append(seconds / size)
                done += min(size, len(case.truth) - first)
                report.update(done / counts.sum() / len(solvers), f"{label}: {name}")
    report.finish(f"{len(solvers)} methods on {counts.sum():,} problems")

    def each(function: Any, values: dict[str, Any]) -> dict[str, np.ndarray]:
        return {
            name: np.array([function(part) for part in parts]) for name, parts in values.items()
        }

    labels = tuple(label.item() if isinstance(label, np.generic) else label for label in cases)
    rates = each(np.mean, hits), each(_wilson, hits)
    return Comparison(counts, *rates, each(np.mean, times), each(_spread, times), compiling, labels)


def _checked(label: Hashable, case: Any) -> _Case:
    if not isinstance(case, tuple | list) or len(case) != 2:
        raise TypeError(f"case {label!r} must be a pair of problems and their true signals.")
    problems, truth = case
    require_problem(problems)
    if np.shape(truth) != (shape := problems.batch + problems.signal_shape):
        raise ValueError(
            f"case {label!r} has true signals of shape {np.shape(truth)}; they must be shaped like "
            f"the answers, {shape}."
        )
    if not np.isfinite(truth).all():
        raise ValueError(f"the true signals of case {label!r} contain NaN or inf.")
    flat = flatten_batch(parallel.to_host(problems))
    return _Case(flat, np.asarray(truth).reshape(-1, *problems.signal_shape))


def _with_one_sparsity(cases: list[_Case]) -> list[_Case]:
    """Among cases of one kind, the sparsity becomes data, under the largest of them as a bound."""

    def kind(case: _Case) -> Any:
        alone = take(case.problems, slice(1))
        return kept.signature(alone.replace(sparsity=alone.sparsity and 1, bound=None))

    def widened(case: _Case) -> _Case:
        problems = case.problems
        alike = [other.problems for other in cases if kind(other) == kind(case)]
        if len({(other.sparsity, other.bound is None) for other in alike}) == 1:
            return case
        own = (
            np.full(problems.batch, problems.sparsity) if problems.bound is None else problems.bound
        )
        most = max(other.sparsity or 0 for other in alike)
        return case._replace(problems=problems.replace(sparsity=most, bound=own.astype(np.int32)))

    return list(map(widened, cases))


def _wilson(hits: list[Any]) -> tuple[float, float]:
    """The interval of the mean of values between 0 and 1."""
    rate, weight = np.mean(hits), scipy.special.ndtri((1 + _CONFIDENCE) / 2) ** 2 / len(hits)
    reach = math.sqrt(weight * (rate * (1 - rate) + weight / 4))
    low, high = (rate + weight / 2 + np.array([-reach, reach])) / (1 + weight)
    return max(0, min(low, rate)), min(1, max(high, rate))


def _spread(seconds: list[float]) -> np.ndarray:
    """The interval of the mean, as a factor to each side, since no time is negative."""
    mean, count = np.mean(seconds), len(seconds)
    if count == 1:
        return np.array([0, np.inf])
    error = np.std(seconds, ddof=1) / math.sqrt(count)
    reach = scipy.special.stdtrit(count - 1, (1 + _CONFIDENCE) / 2) * error / mean
    return mean * np.exp([-reach, reach])

"""Where training and validation problems come from: a sampler, or a fixed data set."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jax import Array

from jaxphase._backend import kept, parallel
from jaxphase._learn.lessons import Lesson
from jaxphase._problem.checks import in_problems
from jaxphase._problem.data import flatten_batch, samples_of, signal_dtype
from jaxphase._problem.problem import Problem
from jaxphase._solve import solve
from jaxphase._util.arrays import is_key, take
from jaxphase._util.messages import warn
from jaxphase._util.pytree import numbers_in

Examples = Problem | tuple[Problem, Any] | Lesson
Sampler = Callable[[Array], Examples]

_VALIDATION_PROBLEMS, _VALIDATION_SHARE = 512, 0.2
# A sampler is called once for so many of them, at most.
_PROBLEMS_PER_CALL = 16
_VALIDATION_SAMPLES, _BATCH = 2**18, 32
# The untuned search's budget for one label, and the largest problem that it labels quickly.
_LABELLING_STEPS, _LARGEST_LABELLED = 30_000, 4096
_LABELLED_BATCHES, _LABELLED_VALIDATION = 96, 512
_FLAWS = "has NaN or inf, or nothing measured"


class Example(NamedTuple):
    """A problem and its true signal if known (zero if unlabelled), or a lesson of another kind."""

    problem: Any
    truth: Any
    # The raw key of its starts.
    key: Any

    @property
    def samples(self) -> int:
        """The size of one run's largest arrays."""
        return (
            self.problem.samples if isinstance(self.problem, Lesson) else samples_of(self.problem)
        )

    @property
    def dtype(self) -> np.dtype:
        """The real dtype that its runs compute in."""
        dtypes = (leaf.dtype for leaf in jax.tree.leaves(self.problem))
        return np.finfo(next(dtype for dtype in dtypes if dtype.kind in "fc")).dtype


def _checked(drawn: Any, origin: str, keeps_size: bool = True) -> tuple[Any, np.ndarray | None]:
    """A flat batch on the host, and its true signals. Examples with NaN are left out."""
    if isinstance(drawn, Lesson):
        return parallel.to_host(drawn), None
    problem, truth = drawn if isinstance(drawn, tuple | list) and len(drawn) == 2 else (drawn, None)
    if not isinstance(problem, Problem):
        raise TypeError(
            f"{origin} gave a {type(problem).__name__}; it must return "
            "jaxphase.problem(..., ndim=...), or a pair of that and the true signals, or be one."
        )
    if truth is not None:
        shape = problem.batch + problem.signal_shape
        if np.shape(truth) != shape:
            raise ValueError(
                f"{origin} gave true signals of shape {np.shape(truth)}; they must be shaped like "
                f"the answers, {shape}."
            )
        truth = np.asarray(truth).astype(signal_dtype(problem)).reshape(-1, *problem.signal_shape)
    problem = flatten_batch(parallel.to_host(problem))
    usable = np.array(problem.valid)
    if truth is not None:
        usable &= np.isfinite(truth).reshape(len(truth), -1).all(1)
    if usable.all():
        return problem, truth
    if not usable.any():
        raise ValueError(f"{origin} gave only bad problems: each {_FLAWS}.")
    warn(f"{origin} gave an example that {_FLAWS}{in_problems(~usable)}; it is left out.")
    rows = np.flatnonzero(usable)
    # A batch keeps its size, so that nothing is compiled anew.
    return take((problem, truth), np.resize(rows, len(usable)) if keeps_size else rows)


def _with_keys(pair: tuple[Problem, Any], key: Array) -> Example:
    keys = jax.random.key_data(jax.random.split(key, pair[0].batch[0]))
    return Example(*pair, np.asarray(keys))


class Source:
    """Gives the batches to train on. `held_out` are the validation problems, in batches."""

    def __init__(
        self,
        sample: Sampler | Examples,
        validation: Examples | None,
        key: Array,
        samples: int = _VALIDATION_SAMPLES,
        most: int = _VALIDATION_PROBLEMS,
    ) -> None:
        self.batch_size, self._most = _BATCH, most
        self._sample = sample if callable(sample) else None
        self._fixed = None if callable(sample) else _checked(sample, "sample", keeps_size=False)
        self._key, self._labels = key, False
        self._labelled: dict[int, tuple[Problem, np.ndarray]] = {}
        if validation is not None:
            self.held_out = [_with_keys(_checked(validation, "validation", False), key)]
        elif self._fixed is not None:
            if (size := self._fixed[0].batch[0]) < 2:
                raise ValueError("a data set needs two or more problems, so that one can validate.")
            order = np.asarray(jax.random.permutation(key, size))
            apart = min(most, max(1, round(_VALIDATION_SHARE * size)))
            self.held_out = [_with_keys(take(self._fixed, order[:apart]), key)]
            self._fixed = take(self._fixed, order[apart:])
        else:
            self.held_out = [first := self.batch(jax.random.fold_in(key, 0))]
            self.batch_size = first.problem.batch[0]
            # Large grids give a steady loss from fewer problems, and cost more.
            wanted = min(most, max(8, samples // first.samples))
            count = min(most // _PROBLEMS_PER_CALL, -(-wanted // first.problem.batch[0]))
            self.held_out += [self.batch(jax.random.fold_in(key, i)) for i in range(1, count)]

    def batch(self, key: Array, purpose: str = "validation") -> Example:
        """One batch of examples, on the host. Messages about it name its `purpose`."""
        origin = f"sample(key), for {purpose},"
        sample_key, start_key = jax.random.split(key)
        if self._fixed is not None:
            size = self._fixed[0].batch[0]
            rng = np.random.default_rng(np.asarray(jax.random.key_data(sample_key)))
            return _with_keys(take(self._fixed, rng.permutation(size)[:_BATCH]), start_key)
        assert self._sample is not None
        if not self._labels:
            return _with_keys(_checked(self._sample(sample_key), origin), start_key)
        # Labels cost more than an update does, so their batches return with new starts.
        number = int(jax.random.key_data(sample_key)[0]) % _LABELLED_BATCHES
        if number not in self._labelled:
            label_key = jax.random.fold_in(self._key, self._most // _PROBLEMS_PER_CALL + number)
            problem = _checked(self._sample(label_key), origin)[0]
            self._labelled[number] = problem, _labels(problem)
        return _with_keys(self._labelled[number], start_key)

    def fingerprint(self) -> list[float]:
        """A few numbers that other data would change."""
        parts = [self.held_out[0][:2]] + ([] if self._fixed is None else [self._fixed])
        return [number for part in parts for number in fingerprint_of(part)]

    def is_repeatable(self) -> bool:
        """Whether the sampler's problems follow from its key alone."""
        if self._sample is None:
            return True
        first, second = (_checked(self._sample(self._key), "sample(key)") for _ in range(2))
        return fingerprint_of(first) == fingerprint_of(second)

    def label(self) -> bool:
        """Take the untuned search's verified answers for the truth, if it finds enough of them."""
        problem = self.held_out[0].problem
        is_searchable = isinstance(problem, Problem) and (problem.sparsity or problem.shapes)
        if not is_searchable or samples_of(problem) > _LARGEST_LABELLED:
            return False
        first = _labels(problem)
        if np.mean(first.reshape(len(first), -1).any(1)) < 0.25:
            return False
        fewer = self.held_out[: -(-_LABELLED_VALIDATION // self.batch_size)]
        self.held_out = [batch._replace(truth=_labels(batch.problem)) for batch in fewer]
        self._labels = True
        if self._fixed is not None:
            self._fixed = self._fixed[0], _labels(self._fixed[0])
        return True


def sources_of(
    sample: Sampler | Examples | Sequence[Sampler],
    validation: Examples | None,
    key: Array,
    long_runs: bool,
    most: int,
) -> list[Source]:
    """One source, or one for each sampler of a curriculum. `long_runs` validate on fewer."""
    samples = _VALIDATION_SAMPLES // (4 if long_runs else 1)
    is_curriculum = isinstance(sample, list | tuple) and any(map(callable, sample))
    if not is_curriculum:
        return [Source(cast(Examples, sample), validation, key, samples, most)]
    samplers = cast(Sequence[Sampler], sample)
    if not all(map(callable, samplers)):
        raise TypeError("a curriculum is a list of samplers, each a function of a key.")
    return [
        Source(sampler, validation, jax.random.fold_in(key, 2**30 + i), samples, most)
        for i, sampler in enumerate(samplers)
    ]


def joined(batches: list[Example]) -> list[Example]:
    """The same examples, with all the batches of one kind in one."""
    kinds: dict[Any, list[Example]] = {}
    for batch in batches:
        kinds.setdefault(kept.signature(batch), []).append(batch)
    return [jax.tree.map(lambda *parts: np.concatenate(parts), *kind) for kind in kinds.values()]


def _labels(problems: Problem) -> np.ndarray:
    result = solve(problems, max_steps=_LABELLING_STEPS)
    solved = np.asarray(result.solved).reshape(-1, *(1,) * problems.ndim)
    return np.where(solved, np.asarray(result.x), 0)


def fingerprint_of(tree: Any) -> list[float]:
    """One number for each array in a tree, which depends on all its entries."""
    arrays = (np.asarray(leaf) for leaf in numbers_in(tree) if not is_key(leaf))
    sizes = (abs(array.astype(complex)).ravel() for array in arrays)
    return [float(size @ (1.1 + np.cos(np.arange(size.size) ** 2.0))) for size in sizes]

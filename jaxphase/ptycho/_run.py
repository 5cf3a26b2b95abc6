"""Epochs driven from the host, which shares the frames among cores, or keeps them on a device."""

import functools
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxphase._backend import kept, parallel
from jaxphase._backend.layout import evenly
from jaxphase._backend.machine import on_cpu
from jaxphase._util.arrays import Shape
from jaxphase.ptycho._model import Sums, most_in_a_chunk, no_sums, sums_of
from jaxphase.ptycho._solver import BATCHES, Rates, ScanSolver
from jaxphase.ptycho._source import FrameSource
from jaxphase.ptycho._state import Frames, ScanState, at_rest

# The most samples that one call takes, the fewest that are worth a thread, and the most to keep.
_SHARE_SAMPLES, _THREAD_SAMPLES, _KEPT_SAMPLES = 2**21, 2**15, 2**25
_MOST_HELD_OUT, _FEWEST_HELD_OUT = 64, 3
# Frames within this many pixels of one another are repeats.
_REPEAT = 0.25
_REFITS = 4


class Split(NamedTuple):
    """The numbers of the frames that the solver sees, and of those that judge it."""

    seen: np.ndarray
    held_out: np.ndarray


def split_frames(source: FrameSource, rows: np.ndarray, held_out: Any = None) -> Split:
    """Hold out about a thirteenth of the frames, far from one another and from the scan's rim."""
    corners = source.scan.positions / source.scan.unit
    if held_out is None:
        count = int(np.clip(len(rows) // (BATCHES + 1), _FEWEST_HELD_OUT, _MOST_HELD_OUT))
        held_out = _spread(corners, _candidates(source, rows, count), count)
    nearest = functools.reduce(
        np.minimum, (np.hypot(*(corners[rows] - corners[i]).T) for i in held_out)
    )
    return Split(rows[nearest > _REPEAT], np.asarray(held_out))


def _candidates(source: FrameSource, rows: np.ndarray, count: int) -> np.ndarray:
    """Frames that others surround, from the middle outward."""
    positions = source.scan.positions[rows]
    if source.scan.kind == "fourier":
        # The most direct light is all that shows the coarsest detail, so it stays in.
        return rows[np.argsort(np.hypot(*positions.T))][1 : max(count + 1, len(rows) * 6 // 10)]
    offsets = positions - positions.mean(0)
    distances = np.hypot(*(offsets / (offsets.std(0) + 1e-3 * offsets.std())).T)
    return rows[np.argsort(distances)][: max(count, len(rows) * 6 // 10)]


def _spread(corners: np.ndarray, rows: np.ndarray, count: int) -> np.ndarray:
    chosen, gaps = [], np.full(len(rows), np.inf)
    for _ in range(count):
        chosen.append(rows[np.argmax(gaps)])
        gaps = np.minimum(gaps, np.hypot(*(corners[rows] - corners[chosen[-1]]).T))
    return np.unique(chosen)


def visiting_order(
    source: FrameSource, rows: np.ndarray, is_first: bool, rng: np.random.Generator
) -> np.ndarray:
    """A random order; but a spectrum must first grow outward from what is known of it."""
    if is_first and source.scan.kind == "fourier":
        return rows[np.argsort(np.hypot(*source.scan.positions[rows].T), kind="stable")]
    return rng.permutation(rows)


class Misfits(NamedTuple):
    """For each of some frames: the squared misfit, and how much of it counting would explain."""

    total: np.ndarray
    noise: np.ndarray

    @property
    def excess(self) -> float:
        """What a better answer could remove."""
        return max(float(self.total.sum() - self.noise.sum()), 0.0)


def _added(total: Sums, more: Sums) -> Sums:
    return jax.tree.map(jnp.add, total, more)


def _device_sums(shared: tuple[Frames, ScanState, Any], share: tuple[Any, Any]) -> Sums:
    frames, state, moves = shared
    return sums_of(frames.replace(intensity=share[0], numbers=share[1]), state, moves)


def _updated(
    solver: ScanSolver,
    frames: Frames,
    state: ScanState,
    parts: list[Sums],
    k: ArrayLike,
    rates: Rates,
) -> ScanState:
    return solver.updated(frames, state, functools.reduce(_added, parts), k, rates)


def _stored_sums(moves: bool, frames: Frames, state: ScanState, numbers: ArrayLike) -> Sums:
    """The sums of some of the `frames`, which are all that the scan has."""
    some = frames.replace(intensity=frames.intensity[jnp.maximum(numbers, 0)], numbers=numbers)
    return sums_of(some, state, moves)


def _stored_epoch(
    moves: bool,
    solver: ScanSolver,
    frames: Frames,
    state: ScanState,
    batches: Any,
    k: ArrayLike,
    rates: Rates,
) -> tuple[ScanState, Any]:
    def step(state: ScanState, numbers: ArrayLike) -> tuple[ScanState, Any]:
        sums = _stored_sums(moves, frames, state, numbers)
        return solver.updated(frames, state, sums, k, rates), sums.misfits.sum()

    return lax.scan(step, state, batches)


def _in_whole_chunks(batches: list[np.ndarray], state: ScanState) -> np.ndarray:
    """The batches as the rows of a table, filled up with -1."""
    longest = max(map(len, batches))
    width = longest + -longest % evenly(longest, most_in_a_chunk(state.probe.size))
    rows = [np.pad(rows, (0, width - len(rows)), constant_values=-1) for rows in batches]
    return np.array(rows, np.int32)


class Runner:
    """Runs a solver on some of a scan's frames. It holds no state of a run."""

    def __init__(
        self,
        source: FrameSource,
        split: Split,
        solver: ScanSolver,
        view: tuple[Shape, ...],
        threads: int = 1,
        mesh: Mesh | None = None,
    ) -> None:
        self.source, self.split, self._mesh = source, split, mesh
        self._solver = jax.tree.map(np.asarray, solver)
        self._template = source.frames(np.zeros(()), np.zeros(()), view)
        self._stored, self._met = None, set[Any]()
        if mesh is None and source.on_device is not None:
            self._solver, self._template = jax.device_put((self._solver, self._template))
            self._stored = self._template.replace(intensity=source.on_device)
            return
        samples = int(np.prod(source.scan.frame_shape))
        rows = np.union1d(*split)
        batch = -(-len(split.seen) // BATCHES)
        useful = max(1, batch * samples // _THREAD_SAMPLES)
        self._workers = mesh.size if mesh else min(threads, useful) if on_cpu() else 1
        calls = -(-batch * samples // (self._workers * _SHARE_SAMPLES))
        self._share = -(-batch // (self._workers * calls))
        self._kept = (
            (rows, source.intensity(rows)) if len(rows) * samples <= _KEPT_SAMPLES else None
        )

    def _read(self, numbers: np.ndarray) -> np.ndarray:
        rows = np.where(numbers < 0, self.split.seen[0], numbers)
        if self._kept is None:
            return self.source.intensity(rows)
        return self._kept[1][np.searchsorted(self._kept[0], rows)]

    def _sums(self, rows: np.ndarray, state: ScanState, moves: bool) -> list[Sums]:
        """The sums of these frames, in parts."""
        if self._stored is not None:
            numbers = _in_whole_chunks([rows], state)[0]
            return [kept.call(_stored_sums, self._stored, state, numbers, static=(bool(moves),))]
        filled = np.pad(rows, (0, -len(rows) % (self._workers * self._share)), constant_values=-1)
        shares = filled.astype(np.int32).reshape(self._workers, -1, self._share)
        if self._mesh is not None:
            return [self._on_mesh(shares, state, moves, self._mesh)]

        def work(numbers: np.ndarray, _: object = None) -> Sums:
            total = None
            for share in numbers:
                frames = self._template.replace(intensity=self._read(share), numbers=share)
                sums = kept.call(sums_of, frames, state, np.bool_(moves))
                # Waiting keeps one share in memory, and not all of them.
                total = jax.block_until_ready(
                    sums if total is None else kept.call(_added, total, sums)
                )
            return total  # type: ignore[return-value]

        return [work(shares[0])] if self._workers == 1 else parallel.map_on_threads(work, shares)

    def _on_mesh(self, shares: np.ndarray, state: ScanState, moves: bool, mesh: Mesh) -> Sums:
        shared, total = (self._template, state, np.bool_(moves)), None
        for numbers in shares.swapaxes(0, 1):
            slices = np.stack([self._read(share) for share in numbers]), numbers
            parts = parallel.map_on_mesh(_device_sums, shared, slices, mesh)
            sums = jax.tree.map(lambda part: part.sum(0), parts)
            total = sums if total is None else jax.tree.map(np.add, total, sums)
        return total  # type: ignore[return-value]

    def _step(
        self, rows: np.ndarray, state: ScanState, k: int, rates: Rates
    ) -> tuple[ScanState, list[Sums]]:
        known, pace = (
            (self._solver, self._template, state),
            (np.int32(k), Rates(*map(np.float32, rates))),
        )
        if (
            self._stored is None
            and self._mesh is None
            and (kind := kept.signature(state)) not in self._met
        ):
            self._met.add(kind)
            kept.prepare(
                parallel.in_thread,
                _updated,
                *known,
                [no_sums(state, np.zeros_like)] * self._workers,
                *pace,
            )
        parts = self._sums(rows, state, rates.positions > 0)
        return kept.call(_updated, *known, parts, *pace), parts

    def epoch(
        self,
        state: ScanState,
        order: np.ndarray,
        k: int,
        rates: Rates,
        after_batch: Callable[[ScanState], None] = lambda _: None,
    ) -> tuple[ScanState, float]:
        """The state after visiting the frames in `order`, and their mean misfit on the way."""
        misfit, batches = 0.0, np.array_split(order, min(BATCHES, len(order)))
        if self._stored is not None:
            plan = _in_whole_chunks(batches, state), np.int32(k), Rates(*map(np.float32, rates))
            moves = bool(rates.positions > 0)
            state, misfits = kept.call(
                _stored_epoch, self._solver, self._stored, state, *plan, static=(moves,)
            )
            after_batch(state)
            return state, float(np.asarray(misfits).sum()) / len(order)
        for rows in batches:
            state, parts = self._step(rows, state, k, rates)
            misfit += sum(float(np.sum(np.asarray(part.misfits))) for part in parts)
            after_batch(state)
        return state, misfit / len(order)

    def misfits(self, state: ScanState, rows: np.ndarray) -> Misfits:
        """Those of these frames."""
        parts = self._sums(rows, at_rest(state), False)
        total, noise = np.sum([(part.misfits, part.noise) for part in parts], 0, float)[:, rows]
        return Misfits(self.source.weights[rows] * total, self.source.weights[rows] * noise)

    def probe_moves(self, state: ScanState, rows: np.ndarray) -> np.ndarray:
        """The least-squares move of the first mode, by these frames alone."""
        parts = self._sums(rows, at_rest(state), False)
        pull = np.sum([part.probe_pull[0] for part in parts], 0)
        return pull / np.sum([part.probe_coverage for part in parts], 0).max()

    def refitted(self, state: ScanState, names: Collection[str]) -> ScanState:
        """The state with these unknowns fitted to the held-out frames.

        They are a few numbers for each frame, so the frames can still judge.
        """
        still, fitted = Rates(0, 0, **dict.fromkeys(names, 1.0)), at_rest(state)
        for _ in range(_REFITS * bool(names)):
            moved = self._step(self.split.held_out, fitted, 0, still)[0]
            fitted = fitted._replace(**{name: getattr(moved, name) for name in names})
        return state._replace(**{name: getattr(fitted, name) for name in names})

    def judged(self, state: ScanState, rates: Rates) -> tuple[ScanState, Misfits]:
        """The state with the held-out frames' own unknowns fitted, and their misfits then."""
        state = self.refitted(state, [it for it in ("positions", "gains") if getattr(rates, it)])
        return state, self.misfits(state, self.split.held_out)

"""One run on a scan, from its calibration or an earlier answer to its verdict."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh

from jaxphase._backend import machine, parallel
from jaxphase._util.messages import Progress
from jaxphase._util.status import Status
from jaxphase.ptycho import _answer, _depth, _gauge, _probes, _resolution, _verdict
from jaxphase.ptycho._calibration import (
    Freedom,
    Opening,
    Trials,
    calibrated,
    first_probe,
    plain_guess,
)
from jaxphase.ptycho._canvas import Canvas, canvas_for, first_object, first_state, stage_of
from jaxphase.ptycho._keeping import Footing, Keeper
from jaxphase.ptycho._result import ScanResult
from jaxphase.ptycho._rounds import Choices, Leg, Rounds
from jaxphase.ptycho._run import Runner, Split, split_frames
from jaxphase.ptycho._solver import Rates, ScanSolver
from jaxphase.ptycho._source import FrameSource
from jaxphase.ptycho._state import ScanState, at_rest, fresh_state

_REFINABLE = "positions", "gains", "background", "descan", "drift"
# The progress bar is half full after this many epochs.
_USUAL_EPOCHS = 20
_UNJUDGED = Status.OUT_OF_STEPS, "", 0.0


class Orders(NamedTuple):
    """The arguments of `solve` that its answer depends on."""

    solver: ScanSolver
    choices: Choices
    epochs: int | None
    finds_probe: bool
    finds_stage: bool
    thickness: float | None


class Attempt:
    """Runs a scan as it is ordered to. After Ctrl-C it ends each further run at once."""

    def __init__(
        self,
        orders: Orders,
        keeper: Keeper,
        rng: np.random.Generator,
        report: Progress,
        mesh: Mesh | None,
    ) -> None:
        self._orders, self._keeper, self._rng = orders, keeper, rng
        self._report, self._mesh, self.is_interrupted = report, mesh, False

    def run(self, source: FrameSource, start: ScanResult | None, leg: Leg) -> ScanResult:
        """The result for these frames."""
        orders, keeper = self._orders, self._keeper
        standing = keeper.standing(source)
        held_out = keeper.footing.held_out if standing else start and start.held_out
        split = split_frames(source, source.usable, held_out)
        if len(split.seen) < 2:
            raise ValueError("nearly all frames have the same position; a scan needs many.")
        if standing:
            footing, first, rates = keeper.footing, ScanState(**standing["latest"]), Rates()
        else:
            footing, first, rates = self._beginning(source, split, start)
        runner = Runner(
            source, split, orders.solver, footing.canvas.view, machine.core_count(), self._mesh
        )
        show = self._reporter(source, len(footing.history))
        rounds = Rounds(runner, orders.solver, first, rates, orders.choices, self._rng, show)
        footing = footing._replace(is_fine=leg == Leg.FINE)
        if standing:
            rounds.restore(standing)
        elif start is not None:
            rounds.skip_opening()
        epochs = orders.epochs
        if epochs is not None and leg != Leg.ONLY:
            epochs = epochs * 2 // 3 if leg == Leg.COARSE else epochs - len(footing.history)
        try:
            if not self.is_interrupted:
                rounds.run(epochs, lambda: keeper.keep(source, footing, rounds), leg)
                # A coarse answer is only a start, and needs no verdict.
                verdict = _UNJUDGED if leg == Leg.COARSE else _judged(runner, rounds)
                # An answer that is not solved leaves them unseen, to judge it if the run goes on.
                if verdict[0] == Status.SOLVED:
                    rounds.finish(epochs)
        except KeyboardInterrupt:
            self.is_interrupted = True
        if self.is_interrupted:
            rounds.consider(rounds.latest)
            verdict = _judged(runner, rounds)
            if not keeper.latest:
                verdict = Status.OUT_OF_STEPS, "The calibration was interrupted.", verdict[2]
        return self._result(runner, rounds, footing, verdict)

    def _reporter(self, source: FrameSource, earlier: int) -> Callable[[list[float]], None]:
        def show(history: list[float]) -> None:
            count, misfit = earlier + len(history), np.sqrt(history[-1] / source.mean.size)
            done = count / (self._orders.epochs or count + _USUAL_EPOCHS)
            self._report.update(done, f"epoch {count}, misfit {misfit:.4f}")

        return show

    def _beginning(
        self, source: FrameSource, split: Split, start: ScanResult | None
    ) -> tuple[Footing, ScanState, Rates]:
        scan, choices = source.scan, self._orders.choices
        if start is None:
            (matrix, optics, _, depth), probe, moves, is_ordered = self._opening(source, split)
            is_stated = np.array_equal(matrix, np.eye(2))
            positions = scan.positions if is_stated else stage_of(scan, matrix)(scan.positions)
            canvas = canvas_for(scan, positions)
            first = first_state(source, canvas, probe, canvas.corners(positions, scan.unit), depth)
            sign = (
                "probe"
                if optics == "given"
                else "depth"
                if is_ordered or scan.kind == "near"
                else "stage"
            )
            footing = Footing(canvas, matrix, optics, sign, split.held_out, np.zeros(0))
            refined = ("positions",) * moves + ("descan",) * (source.descan is not None)
        else:
            (canvas, first), found, refined = (
                _answer.state_of(source, start),
                start.calibration,
                start.refined,
            )
            footing = Footing(
                canvas, found.stage, found.optics, found.sign, split.held_out, start.history
            )
        if choices.modes is not None and choices.probe:
            first = at_rest(first._replace(probe=_probes.with_modes(first.probe, choices.modes)))
        if choices.descan and first.descan is None:
            first = first._replace(descan=np.zeros_like(first.positions))
        if choices.drift and first.drift is None:
            first = first._replace(drift=np.zeros((2, *scan.frame_shape), np.complex64))
        wanted = {name: getattr(choices, name) for name in _REFINABLE}
        flags = {name: float(name in refined if it is None else it) for name, it in wanted.items()}
        return footing, first, Rates(probe=float(choices.probe), thickness=1.0, **flags)

    def _opening(self, source: FrameSource, split: Split) -> Opening:
        _, choices, _, finds_probe, finds_stage, thickness = self._orders
        depth = _depth.THIN
        if thickness is not None and choices.slices != 1:
            depth = _depth.sliced(
                source, thickness / _answer.unit_of_depth(source.scan), choices.slices
            )
        guess = plain_guess(source)._replace(depth=depth)
        may_be_thick = depth == _depth.THIN and choices.slices != 1 and source.scan.kind == "far"
        is_open = finds_stage or (finds_probe and guess.optics in ("lens", "pupil"))
        if is_open or may_be_thick:
            trials = Trials(
                source, split.held_out, lambda it: self._report.update(0, it), depth, choices.probe
            )
            freedom = Freedom(
                finds_probe, finds_stage, choices.positions is not False, choices.slices
            )
            try:
                found = calibrated(trials, freedom)
                if is_open or found.guess.depth != _depth.THIN:
                    return found
            except KeyboardInterrupt:
                guess, self.is_interrupted = trials.best.guess if trials.done else guess, True
        return Opening(guess, first_probe(source, guess), False)

    def _result(
        self, runner: Runner, rounds: Rounds, footing: Footing, verdict: tuple[Status, str, float]
    ) -> ScanResult:
        source, (seen, held_out) = runner.source, runner.split
        state = parallel.to_host(rounds.tidied(rounds.best.state))
        canvas, matrix, sign = footing.canvas, footing.matrix, footing.sign
        is_twin = state.gap is not None and state.gap < 0
        has_twin = self._orders.finds_stage and self._orders.solver.prior is None
        if (
            source.scan.kind == "far"
            and sign == "stage"
            and (found := _gauge.sign_of_phase(source.scan, state))
        ):
            is_twin |= has_twin and state.gap is None and found[1] < 0
            sign = found[0] if is_twin == (found[1] < 0) else sign
        if is_twin:
            (canvas, state), matrix = _gauge.twin(canvas, state), -matrix
        misfit = np.mean(rounds.best.misfits.total / source.weights[held_out]) / source.mean.size
        history = np.sqrt(np.array(rounds.history) / source.mean.size)
        return ScanResult(
            **_answer.fields_of(source, canvas, state),
            stated=source.stated,
            history=np.concatenate([footing.history, history]),
            status=verdict[0],
            message=verdict[1],
            explained=verdict[2],
            misfit=float(np.sqrt(misfit)),
            calibration=_answer.calibration_of(
                source, seen, canvas, state, matrix, footing.optics, sign
            ),
            refined=tuple(name for name in _REFINABLE if getattr(rounds.best.rates, name)),
            held_out=held_out,
        )

    def with_resolution(self, source: FrameSource, result: ScanResult) -> ScanResult:
        """Each half of the frames begins with the instrument that was found, and with no object."""
        canvas, state = _answer.state_of(source, result)
        try:
            halves = _resolution.halves(source.scan.positions, source.usable)
            first, second = (self._half(source, rows, canvas, state) for rows in halves)
        except KeyboardInterrupt:
            self.is_interrupted = True
            return result
        curves = _resolution.ring_correlation(first[0], second[0], np.minimum(first[1], second[1]))
        side = np.max(result.unit if result.pixel is None else result.pixel)
        return result.replace(
            resolution=float(side * _resolution.half_period(curves)), ring_correlation=curves
        )

    def _half(
        self, source: FrameSource, rows: np.ndarray, canvas: Canvas, state: ScanState
    ) -> tuple[np.ndarray, np.ndarray]:
        solver, split = self._orders.solver, split_frames(source, rows)
        runner = Runner(source, split, solver, canvas.view, machine.core_count(), self._mesh)
        object_ = np.broadcast_to(first_object(source, canvas), state.object.shape)
        found = state.probe, state.positions, state.gains, state.background
        first = fresh_state(object_, *found, descan=state.descan, drift=state.drift, gap=state.gap)
        fixed = Choices(len(state.probe), *[False] * len(_REFINABLE), slices=len(object_))  # type: ignore[misc]
        rounds = Rounds(runner, solver, first, Rates(), fixed, self._rng, lambda _: None)
        rounds.run(None)
        rounds.finish(None)
        return _answer.image_of(source, canvas, parallel.to_host(rounds.tidied(rounds.best.state)))


def _judged(runner: Runner, rounds: Rounds) -> tuple[Status, str, float]:
    if not np.isfinite(rounds.best.total):
        return Status.DIVERGED, "The run diverged; use the default solver, or a weaker prior.", 0.0
    state = rounds.tidied(rounds.best.state)
    findings = _verdict.findings_of(runner, state, rounds.best.misfits, rounds.is_finished)
    return *_verdict.judged(findings, runner.source.scan.kind), findings.held_out

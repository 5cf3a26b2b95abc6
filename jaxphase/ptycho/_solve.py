"""From a scan to its result: calibrate, run, and judge."""

from typing import Any

import numpy as np
from jax.sharding import Mesh

from jaxphase._backend import machine, parallel
from jaxphase._saving import archive
from jaxphase._saving.atomic import PathLike
from jaxphase._util.arrays import as_count, as_key, key_words
from jaxphase._util.messages import Progress, warn
from jaxphase._util.pytree import digest, require_valid_schedules
from jaxphase._util.status import Status
from jaxphase.priors import Prior
from jaxphase.ptycho import _probes, _resolution, _verdict
from jaxphase.ptycho._calibration import Opening, Trials, calibrated, first_probe, plain_guess
from jaxphase.ptycho._canvas import Canvas, canvas_for, first_object, fitted_stage, stage_of
from jaxphase.ptycho._keeping import Footing, Keeper
from jaxphase.ptycho._model import ScanState, fresh_state
from jaxphase.ptycho._result import Calibration, ScanResult
from jaxphase.ptycho._rounds import Choices, Rounds
from jaxphase.ptycho._run import Runner, split_frames
from jaxphase.ptycho._scan import FEWEST_FRAMES, Scan
from jaxphase.ptycho._solver import Rates, ScanSolver, pretrained
from jaxphase.ptycho._source import FrameSource, given_layout, solver_layout

_REFINABLE = "positions", "gains", "background"
# The progress bar is half full after this many epochs.
_USUAL_EPOCHS = 20
# A position that has moved by less, in pixels, was only rounded.
_UNMOVED = 1e-3


def solve(
    scan: Scan,
    solver: ScanSolver | None = None,
    *,
    epochs: int | None = None,
    key: Any = None,
    progress: bool = False,
    prior: Prior | None = None,
    modes: int | None = None,
    refine_positions: bool | None = None,
    refine_gains: bool | None = None,
    refine_background: bool | None = None,
    find_probe: bool = True,
    find_stage: bool = True,
    resolution: bool = False,
    start: ScanResult | None = None,
    checkpoint: PathLike | None = None,
    mesh: Mesh | None = None,
) -> ScanResult:
    """Recover the object and the probe of a scan, with no settings.

    Ctrl-C ends the run, and returns the work so far. For `jit` and `grad`, see `unroll`.

    Args:
        scan: from `scan`, `fourier_scan` or `read`.
        solver: by default the pretrained one for this kind of scan.
        epochs: the most visits of each frame, after calibration. By default the run ends when the
            held-out frames gain no more.
        key: a random key or a seed, for the order of the frames.
        progress: report on standard error.
        prior: any of `jaxphase.priors`, on the object.
        modes: how many modes the probe has. By default, as many as the held-out frames need.
        refine_positions: whether to refine positions or directions. None does so if the held-out
            frames show that it helps.
        refine_gains: likewise for the brightness of each frame.
        refine_background: likewise for a smooth background.
        find_probe: search for a defocus or a pinhole, if no probe is given or the given one fails.
        find_stage: search for the rotation, mirror and scale of the stage or the LED array.
        resolution: also solve two halves of the frames, and give their ring correlation.
        start: an earlier result for this scan, to go on from.
        checkpoint: a file in which the run is kept as it goes, and from which it resumes.
        mesh: share each batch of frames among these devices.
    """
    solver = _checked_solver(scan, solver, prior)
    parallel.require_mesh(mesh)
    epochs = None if epochs is None else as_count("epochs", epochs)
    modes = None if modes is None else as_count("modes", modes, most=32)
    choices = Choices(modes, refine_positions, refine_gains, refine_background)
    rng = np.random.default_rng(np.asarray(key_words(as_key(key))))
    report = Progress("ptycho", progress)
    if start is not None:
        _require_same_scan(scan, start)
    source = FrameSource(scan)
    if len(source.usable) < FEWEST_FRAMES:
        raise ValueError(
            f"only {len(source.usable)} of the {len(scan)} frames hold light; the rest are blank."
        )
    _require_same_centre(source)
    frames = scan.positions, scan.unit, scan.probe, scan.transfer, source.levels, source.mean
    name = digest(frames, solver, choices, epochs, find_probe, find_stage, key_words(as_key(key)))
    keeper = Keeper(name, checkpoint, start and start.unfinished)
    # A run that was interrupted before its first epoch has not finished its calibration.
    start = start if start is not None and len(start.history) else None
    held_out = keeper.footing.held_out if keeper.latest else start and start.held_out
    split = split_frames(source, source.usable, held_out)
    if len(split.seen) < 2:
        raise ValueError("nearly all frames have the same position; a scan needs many.")

    is_interrupted, refined = False, tuple[str, ...]()
    if keeper.latest:
        footing, first = keeper.footing, ScanState(**keeper.latest["rounds"]["latest"])
    elif start is None:
        opening, is_interrupted = _opening(
            source, split.held_out, find_probe, find_stage, choices, report
        )
        canvas, first = _first_state(source, opening)
        footing = Footing(canvas, *opening.guess[:2], split.held_out, np.zeros(0))
        refined = ("positions",) * opening.moves
    else:
        canvas, first = _resumed_state(source, start)
        found, refined = start.calibration, start.refined
        footing = Footing(canvas, found.stage, found.optics, split.held_out, start.history)
    if modes is not None:
        probe = _probes.with_modes(first.probe, modes)
        first = first._replace(probe=probe, probe_ahead=probe)
    wanted = (getattr(choices, name) for name in _REFINABLE)
    flags = [
        name in refined if it is None else it for name, it in zip(_REFINABLE, wanted, strict=True)
    ]

    def show(history: list[float]) -> None:
        done = len(history) / (epochs or len(history) + _USUAL_EPOCHS)
        report.update(
            done, f"epoch {len(history)}, misfit {np.sqrt(history[-1] / source.mean.size):.4f}"
        )

    canvas = footing.canvas
    runner = Runner(source, split, solver, canvas.view, machine.core_count(), mesh)
    rounds = Rounds(runner, solver, first, Rates(1.0, 1.0, *map(float, flags)), choices, rng, show)
    if keeper.latest:
        rounds.restore(keeper.latest["rounds"])
    elif start is not None:
        rounds.skip_opening()
    try:
        if not is_interrupted:
            rounds.run(epochs, lambda: keeper.keep(footing, rounds))
            status, message, explained = _judged(runner, rounds)
            # An answer that is not solved leaves them unseen, to judge it if the run goes on.
            if status == Status.SOLVED:
                rounds.finish(epochs)
    except KeyboardInterrupt:
        is_interrupted = True
    if is_interrupted:
        keeper.write()
        rounds.consider(rounds.latest)
        status, message, explained = _judged(runner, rounds)
        if not keeper.latest:
            status, message = Status.OUT_OF_STEPS, "The calibration was interrupted."

    state = parallel.to_host(rounds.tidied(rounds.best.state))
    history = np.sqrt(np.array(rounds.history) / source.mean.size)
    result = ScanResult(
        **_answer(source, canvas, state),
        history=np.concatenate([footing.history, history]),
        status=status,
        message=message,
        explained=explained,
        misfit=float(
            np.sqrt(
                np.mean(rounds.best.misfits.total / source.weights[split.held_out])
                / source.mean.size
            )
        ),
        calibration=_calibration(runner, canvas, state, footing.matrix, footing.optics),
        refined=tuple(name for name in _REFINABLE if getattr(rounds.best.rates, name)),
        held_out=split.held_out,
    )
    if resolution and not is_interrupted:
        try:
            result = _with_resolution(result, source, canvas, state, solver, rng, mesh)
        except KeyboardInterrupt:
            is_interrupted = True
            keeper.write()
    if is_interrupted:
        warn("interrupted; the result holds the work so far, and a run can go on from it.")
        result = result.replace(interrupted=True, unfinished=keeper.on_host())
    report.finish(repr(result))
    return result


def load(path: PathLike) -> ScanResult:
    """A result from the .npz or CXI file that its `write` made."""
    if not isinstance(result := archive.load(path), ScanResult):
        raise ValueError(f"{path} holds a {type(result).__name__}, and not the result of a scan.")
    return result


def _checked_solver(scan: Any, solver: Any, prior: Prior | None) -> ScanSolver:
    if not isinstance(scan, Scan):
        raise TypeError(
            f"scan is a {type(scan).__name__}; make one with ptycho.scan or ptycho.read."
        )
    solver = pretrained(scan.kind) if solver is None else solver
    if not isinstance(solver, ScanSolver):
        raise TypeError(f"solver is a {type(solver).__name__}; pass a ptycho.ScanSolver, or none.")
    require_valid_schedules(solver)
    return solver if prior is None else solver.replace(prior=prior)


def _require_same_scan(scan: Scan, start: Any) -> None:
    if not isinstance(start, ScanResult):
        raise TypeError(f"start is a {type(start).__name__}; pass what ptycho.solve returned.")
    is_alike = (start.kind, start.probe.shape[1:]) == (scan.kind, scan.frame_shape)
    if not (
        is_alike
        and np.array_equal(start.stated, scan.positions)
        and np.allclose(start.unit / scan.unit, 1)
    ):
        raise ValueError("the result to go on from is of another scan, or of another geometry.")


def _require_same_centre(source: FrameSource) -> None:
    """A given probe's far field must lie where the frames' does."""
    scan = source.scan
    if scan.kind != "far" or scan.probe is None:
        return
    far = np.sum(abs(np.fft.fft2(scan.probe)) ** 2, 0)
    if np.sum(np.fft.fftshift(far) * source.mean) > 3 * np.sum(far * source.mean):
        raise ValueError(
            "the frames have their zero frequency in the "
            f"{'corner' if scan.centered else 'middle'}; pass centered={not scan.centered}."
        )


def _opening(
    source: FrameSource,
    held_out: np.ndarray,
    finds_probe: bool,
    finds_stage: bool,
    choices: Choices,
    report: Progress,
) -> tuple[Opening, bool]:
    """The probe and stage to begin with, and whether the search for them was interrupted."""
    guess, is_interrupted = plain_guess(source), False
    is_open = guess.optics in ("lens", "pupil")
    if finds_stage or (finds_probe and is_open):
        trials = Trials(source, held_out, lambda detail: report.update(0, detail))
        try:
            return calibrated(
                trials, finds_probe, finds_stage, choices.positions is not False
            ), False
        except KeyboardInterrupt:
            guess, is_interrupted = trials.best.guess if trials.done else guess, True
    return Opening(guess, first_probe(source, guess), False), is_interrupted


def _first_state(source: FrameSource, opening: Opening) -> tuple[Canvas, ScanState]:
    scan = source.scan
    is_stated = np.array_equal(opening.guess.matrix, np.eye(2))
    positions = (
        scan.positions if is_stated else stage_of(scan, opening.guess.matrix)(scan.positions)
    )
    canvas = canvas_for(scan, positions)
    corners = canvas.corners(positions, scan.unit)
    return canvas, fresh_state(first_object(source, canvas), opening.probe, corners)


def _resumed_state(source: FrameSource, start: ScanResult) -> tuple[Canvas, ScanState]:
    scan, size = source.scan, np.sqrt(source.scale)
    canvas = canvas_for(scan, start.positions)
    is_fourier = scan.kind == "fourier"
    object_ = np.full(canvas.shape, not is_fourier, np.complex64)
    scanned = start.scanned() / (size if is_fourier else 1)
    first = np.round(start.origin / scan.unit - canvas.origin).astype(int)
    low, high = np.maximum(first, 0), np.minimum(first + scanned.shape, canvas.shape)
    object_[tuple(map(slice, low, high))] = scanned[tuple(map(slice, low - first, high - first))]
    return canvas, fresh_state(
        object_,
        start.probe / (1 if is_fourier else size),
        canvas.corners(start.positions, scan.unit),
        start.gains,
        solver_layout(start.background, scan.kind, scan.centered) / source.scale,
    )


def _judged(runner: Runner, rounds: Rounds) -> tuple[Status, str, float]:
    source, (state, _, misfits) = runner.source, rounds.best
    if not np.isfinite(rounds.best.total):
        return Status.DIVERGED, "The run diverged; use the default solver, or a weaker prior.", 0.0
    blind = rounds.blind
    explained = _verdict.explained_share(misfits, blind)
    some = runner.split.seen[:: max(1, len(runner.split.seen) // 32)]
    fitted = _verdict.explained_share(runner.misfits(state, some), source.blind_misfits(some))
    is_visible = _verdict.has_contrast(misfits, blind, source.noise.quantum, source.mean.size)
    is_placed = _verdict.trusts_positions(runner, state, np.union1d(some, runner.split.held_out))
    findings = _verdict.Findings(explained, fitted, is_visible, is_placed, rounds.is_finished)
    return *_verdict.judged(findings, source.scan.kind), explained * is_visible


def _image(source: FrameSource, canvas: Canvas, state: ScanState) -> tuple[np.ndarray, np.ndarray]:
    """The object as the user gets it, and its illumination."""
    object_, light = canvas.answer(state.object), canvas.answer(state.object_coverage)
    if source.scan.kind != "fourier":
        return object_, light / (light.max() or 1)
    image = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(object_), norm="forward"))
    return image * (source.scale / source.mean.size) ** 0.5, np.ones_like(light)


def _answer(source: FrameSource, canvas: Canvas, state: ScanState) -> dict[str, Any]:
    """The fields of the result that come from the state, in the user's units and layout."""
    scan = source.scan
    object_, illumination = _image(source, canvas, state)
    modes = state.probe[_probes.mode_shares(state.probe) > 1e-8]
    return {
        "object": object_,
        "probe": modes if scan.kind == "fourier" else modes * source.scale**0.5,
        "positions": (state.positions + canvas.origin) * scan.unit,
        "gains": state.gains,
        "background": given_layout(state.background, scan.kind, scan.centered) * source.scale,
        "illumination": illumination,
        "stated": scan.positions,
        "origin": (canvas.origin + [first for first, _ in canvas.view]) * scan.unit,
        "unit": scan.unit,
        "pixel": scan.pixel,
        "kind": scan.kind,
        "detector": source.detector,
        "centered": scan.centered,
        "transfer": None if scan.transfer is None else scan.transfer.astype(np.complex64),
    }


def _calibration(
    runner: Runner, canvas: Canvas, state: ScanState, matrix: np.ndarray, optics: str
) -> Calibration:
    scan, rows = runner.source.scan, runner.split.seen
    stage = stage_of(scan, matrix)
    moved = (state.positions[rows] + canvas.origin) * scan.unit
    if abs((moved - stage(scan.positions[rows])) / scan.unit).max() > _UNMOVED:
        stage = fitted_stage(scan.positions[rows], moved, matrix)
    determinant = np.linalg.det(stage.matrix)
    (a, b), (c, d) = stage.matrix * [1, np.sign(determinant)]
    defocus = diameter = None
    side = float(np.sqrt(scan.unit.prod()))
    if scan.kind == "far":
        diameter = side * _probes.measured_diameter(scan, state.probe)
        if optics != "pinhole":
            defocus = _probes.measured_defocus(scan, state.probe) * side**2 / (scan.wavelength or 1)
    elif scan.kind == "fourier":
        defocus = -_probes.measured_defocus(scan, state.probe) * (scan.wavelength or 1) / side**2
    angle, scale = float(np.degrees(np.arctan2(c - b, a + d))), float(np.sqrt(abs(determinant)))
    return Calibration(*stage, angle + 0.0, bool(determinant < 0), scale, optics, defocus, diameter)


def _with_resolution(
    result: ScanResult,
    source: FrameSource,
    canvas: Canvas,
    state: ScanState,
    solver: ScanSolver,
    rng: np.random.Generator,
    mesh: Mesh | None,
) -> ScanResult:
    """Each half begins with the instrument that was found, and with no object."""
    images, fixed = [], Choices(len(state.probe), False, False, False)
    for rows in _resolution.halves(source.scan.positions, source.usable):
        runner = Runner(
            source, split_frames(source, rows), solver, canvas.view, machine.core_count(), mesh
        )
        found = state.probe, state.positions, state.gains, state.background
        first = fresh_state(first_object(source, canvas), *found)
        rounds = Rounds(runner, solver, first, Rates(), fixed, rng, lambda _: None)
        rounds.run(None)
        rounds.finish(None)
        images.append(_image(source, canvas, parallel.to_host(rounds.tidied(rounds.best.state)))[0])
    curves = _resolution.ring_correlation(*images, result.illumination)  # type: ignore[call-arg]
    side = 1.0 if result.pixel is None else float(np.max(result.pixel))
    return result.replace(
        resolution=side * _resolution.half_period(curves), ring_correlation=curves
    )

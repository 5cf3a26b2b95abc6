"""The entry point: check the request, and run the scan from coarse to fine."""

import warnings
from typing import Any

import numpy as np
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxphase._backend import parallel
from jaxphase._saving import archive
from jaxphase._saving.outputs import PathLike
from jaxphase._util.arrays import as_count, as_key, key_words
from jaxphase._util.messages import Progress, warn
from jaxphase._util.pytree import digest, require_valid_schedules
from jaxphase.priors import Prior
from jaxphase.ptycho import _coarse
from jaxphase.ptycho._attempt import Attempt, Orders
from jaxphase.ptycho._geometry import positive
from jaxphase.ptycho._keeping import Keeper
from jaxphase.ptycho._result import ScanResult
from jaxphase.ptycho._rounds import Choices, Leg
from jaxphase.ptycho._scan import FEWEST_FRAMES, Scan
from jaxphase.ptycho._solver import ScanSolver, pretrained
from jaxphase.ptycho._source import FrameSource


def solve(
    scan: Scan,
    solver: ScanSolver | None = None,
    *,
    epochs: int | None = None,
    key: ArrayLike | None = None,
    progress: bool = False,
    prior: Prior | None = None,
    modes: int | None = None,
    refine_positions: bool | None = None,
    refine_gains: bool | None = None,
    refine_background: bool | None = None,
    refine_descan: bool | None = None,
    refine_drift: bool | None = None,
    refine_probe: bool = True,
    thickness: float | None = None,
    slices: int | None = None,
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
        refine_descan: likewise for a far field's pattern that wanders across the detector.
        refine_drift: likewise for a probe that changes slowly from frame to frame.
        refine_probe: False holds the scan's probe as it is, but for its brightness.
        thickness: about the depth from the first slice to the last, in the unit of
            `calibration.defocus`. It is refined. With None, a far field is tested for depth.
        slices: how many there are; by default as many as help. With 1 the object is thin.
        find_probe: search for a defocus or a pinhole, if no probe is given or the given one fails.
        find_stage: search for the rotation, mirror and scale of the stage or the LED array, and
            the array's offset.
        resolution: also solve two halves of the frames, and give their ring correlation.
        start: an earlier result for this scan, to go on from.
        checkpoint: a file in which the run is kept as it goes, and from which it resumes.
        mesh: share each batch of frames among these devices.
    """
    solver = _checked_solver(scan, solver, prior)
    parallel.require_mesh(mesh)
    epochs = None if epochs is None else as_count("epochs", epochs)
    modes = None if modes is None else as_count("modes", modes, most=32)
    slices = None if slices is None else as_count("slices", slices, most=64)
    thickness = None if thickness is None else positive("thickness", thickness)
    choices = Choices(
        modes,
        refine_positions,
        refine_gains,
        refine_background,
        refine_descan,
        refine_drift,
        refine_probe,
        slices,
    )
    choices = _checked_choices(scan, choices, thickness)
    orders = Orders(solver, choices, epochs, find_probe and refine_probe, find_stage, thickness)
    if start is not None:
        _require_same_scan(scan, start)
    source = FrameSource(scan, find_stage, refine_descan)
    if len(source.usable) < FEWEST_FRAMES:
        raise ValueError(
            f"only {len(source.usable)} of the {len(scan)} frames hold light; the rest are blank."
        )
    _require_same_centre(source)
    words = np.asarray(key_words(as_key(key)))
    frames = scan.positions, scan.unit, scan.probe, scan.transfer, source.levels, source.mean
    keeper = Keeper(digest(frames, orders, words), checkpoint, start and start.unfinished)
    report = Progress("ptycho", progress)
    attempt = Attempt(orders, keeper, np.random.default_rng(words), report, mesh)

    # A run that was interrupted before its first epoch has not finished its calibration.
    start = start if start is not None and len(start.history) and not keeper.latest else None
    is_free = solver.prior is None and refine_probe and (epochs is None or epochs > 2)
    coarse = None
    if is_free and start is None and not keeper.standing(source):
        coarse = _coarse.coarse_scan(source)
    if coarse is not None:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # They were given.
            middle = FrameSource(coarse, has_descan=(source.descan is not None))
        start = _coarse.refined(attempt.run(middle, None, Leg.COARSE), scan)
    is_fine = coarse is not None or (keeper.latest and keeper.footing.is_fine)
    result = attempt.run(source, start, Leg.FINE if is_fine else Leg.ONLY)
    if resolution and not attempt.is_interrupted:
        result = attempt.with_resolution(source, result)
    if attempt.is_interrupted:
        keeper.write()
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


def _checked_choices(scan: Scan, choices: Choices, thickness: float | None) -> Choices:
    if scan.kind == "fourier" and (thickness or (choices.slices or 1) > 1 or choices.drift):
        raise ValueError("a Fourier scan has one slice and no drift; drop those arguments.")
    if scan.kind != "far" and choices.descan:
        raise ValueError("only a far field has a descan; drop refine_descan.")
    if scan.kind == "near" and (choices.slices or 1) > 1 and thickness is None:
        raise ValueError("the slices of a near field need a thickness; give a rough one.")
    if choices.probe:
        return choices
    if scan.probe is None or choices.drift or choices.modes not in (None, len(scan.probe)):
        raise ValueError(
            "to hold the probe, give one to the scan, and ask for no other modes and no drift."
        )
    return choices._replace(modes=len(scan.probe), drift=False)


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

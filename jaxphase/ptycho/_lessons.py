"""Scans as pure arrays: to `jit`, `vmap` and differentiate the solver, and for `jaxphase.learn`."""

import dataclasses
from collections.abc import Iterable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxphase._backend import parallel
from jaxphase._learn.lessons import Lesson, Score
from jaxphase._run.unroll import scan_steps
from jaxphase._util.arrays import Shape, as_count, as_key
from jaxphase.ptycho import _probes
from jaxphase.ptycho._answer import unit_of_depth
from jaxphase.ptycho._canvas import Canvas, canvas_for, first_state, round_canvas
from jaxphase.ptycho._depth import THIN, Depth, sliced
from jaxphase.ptycho._model import sums_of
from jaxphase.ptycho._run import split_frames
from jaxphase.ptycho._scan import Scan
from jaxphase.ptycho._simulate import SimulatedScan
from jaxphase.ptycho._solver import BATCHES, USUAL_RATES, Rates, ScanSolver
from jaxphase.ptycho._source import FrameSource, solver_layout
from jaxphase.ptycho._state import Frames, ScanState, at_rest
from jaxphase.solvers import Solver

# Once the error is this share of the noise, nothing more is to be gained.
_ENOUGH = 0.02


def _first_state(
    source: FrameSource, canvas: Canvas, positions: np.ndarray, depth: Depth
) -> ScanState:
    scan = source.scan
    if scan.probe is not None:
        probe = _probes.at_level(source, scan.probe)
    elif scan.kind == "fourier":
        probe = _probes.pupil_probe(source, 0.0)
    elif scan.kind == "near":
        probe = _probes.near_probe(source)
    else:
        raise ValueError(
            "this scan has no probe, and only ptycho.solve calibrates one; pass the probe of its "
            "result to ptycho.scan."
        )
    return first_state(source, canvas, probe, canvas.corners(positions, scan.unit), depth)


def _depth(source: FrameSource, thickness: float | None, slices: int | None) -> Depth:
    if thickness is None or slices == 1:
        return THIN
    return sliced(source, thickness / unit_of_depth(source.scan), slices)


def start(
    scan: Scan,
    *,
    thickness: float | None = None,
    slices: int | None = None,
    descan: bool = False,
    drift: bool = False,
) -> tuple[Frames, ScanState]:
    """A scan's frames and a first state, as pytrees for `ScanSolver.step` and `unroll`.

    Nothing is calibrated, so a far-field scan needs a probe. `thickness` and `slices` are as for
    `solve`. With `descan` or `drift`, the state has room for one. `Rates` say which of these move.
    """
    source, canvas = FrameSource(scan, has_descan=descan), canvas_for(scan, scan.positions)
    rows = np.arange(len(scan))
    frames = source.frames(source.intensity(rows), rows, canvas.view)
    state = _first_state(source, canvas, scan.positions, _depth(source, thickness, slices))
    return frames, state._replace(
        drift=np.zeros((2, *scan.frame_shape), np.complex64) if drift else None
    )


def _order(frames: Frames, state: ScanState, k: Array, key: Array) -> Array:
    shuffled = jax.random.permutation(jax.random.fold_in(key, k), len(frames.numbers))
    if frames.pupil is None:
        return shuffled
    axis = np.subtract(state.object.shape, frames.pupil.shape)[None].astype(np.float32) / 2
    radii = jnp.sum((jax.lax.stop_gradient(state.positions)[frames.numbers] - axis) ** 2, 1)
    return jnp.where(k == 0, jnp.argsort(radii).astype(shuffled.dtype), shuffled)


def unroll(
    solver: ScanSolver,
    frames: Frames,
    state: ScanState,
    epochs: int,
    *,
    key: ArrayLike | None = None,
    rates: Rates = USUAL_RATES,
) -> ScanState:
    """The state after so many epochs. It is pure, and has a gradient in all of its arrays."""
    key = as_key(key)

    def epoch(state: ScanState, k: Array) -> tuple[ScanState, None]:
        return solver.epoch(frames, state, k, _order(frames, state, k, key), rates), None

    first = jax.tree.map(jnp.asarray, state)
    return scan_steps(epoch, first, as_count("epochs", epochs), True)[0]


def misfit(frames: Frames, state: ScanState) -> Array:
    """The mean squared error of the frames' amplitudes, whose mean square is about 1."""
    sums = sums_of(frames, at_rest(state), False)
    return jnp.sum(sums.misfits) / frames.intensity.size


class ScanLesson(Lesson):
    """A run on some frames of a scan, which is scored on the others."""

    seen: Frames
    held_out: Frames
    first: ScanState
    rates: Rates

    looks: ClassVar[int] = 4

    @property
    def batch(self) -> Shape:
        return np.shape(self.first.batches)

    @property
    def samples(self) -> int:
        return int(np.prod(self.seen.intensity.shape[-3:])) // BATCHES

    def start(self, solver: Solver, key: Array) -> tuple[Array, ScanState]:
        if not isinstance(solver, ScanSolver):
            raise TypeError(f"scans train a ptycho.ScanSolver, not {type(solver).__name__}.")
        return key, self.first

    def step(self, solver: Any, fixed: Array, state: ScanState, k: Array) -> ScanState:
        order = _order(self.seen, state, k, fixed)
        # Storing what every frame computes is slower than computing it again.
        return jax.checkpoint(type(solver).epoch)(solver, self.seen, state, k, order, self.rates)

    def score(self, solver: Solver, fixed: Array, state: ScanState, k: Array) -> Score:
        sums = sums_of(self.held_out, at_rest(state), False)
        error = jnp.sum(sums.misfits) + _ENOUGH * jnp.sum(jax.lax.stop_gradient(sums.noise))
        loss = jnp.log(error / self.held_out.intensity.size + 1e-8)
        return Score(loss, jnp.zeros_like(loss), loss)

    def has_truth(self) -> bool:
        return False


def lessons(
    scans: Iterable[Scan | SimulatedScan],
    *,
    positions: bool = False,
    descan: bool = False,
    thickness: float | None = None,
    slices: int = 3,
) -> ScanLesson:
    """Scans as a batch for `jaxphase.learn`, whose `steps` are then epochs.

    The loss is the logarithm of the misfit of held-out frames. Those of a simulated scan are free
    of noise, and lie at their true positions.

    Args:
        scans: of one kind, with frames of the same size and number. A far-field scan needs a first
            probe; a simulated one that has none starts from a lens or pinhole like its own.
        positions: whether the runs refine positions.
        descan: whether their far fields wander across the detector.
        thickness: that of their objects, as for `solve`; None if they are thin.
        slices: how many a thick one has.
    """
    items = list(scans)
    measured = [item.scan if isinstance(item, SimulatedScan) else item for item in items]
    if len({(scan.kind, scan.intensity.shape) for scan in measured}) != 1:
        raise ValueError(
            "pass one or more scans of one kind, with the same number and size of frames."
        )
    radius = max(
        np.hypot(*(_centred(scan, scan.positions) / scan.unit).T).max() for scan in measured
    )
    return parallel.stack(
        [_lesson(item, radius, positions, descan, thickness, slices) for item in items]
    )


def _centred(scan: Scan, positions: np.ndarray) -> np.ndarray:
    return positions if scan.kind == "fourier" else positions - scan.positions.mean(0)


def _lesson(
    item: Scan | SimulatedScan,
    radius: float,
    moves: bool,
    descan: bool,
    thickness: float | None,
    slices: int,
) -> ScanLesson:
    scan = item.scan if isinstance(item, SimulatedScan) else item
    source = FrameSource(scan, has_descan=descan)
    # One size for many batches spares compiling.
    canvas = round_canvas(scan, 2 ** (np.ceil(2 * np.log2(radius)) / 2) * scan.unit.min())
    rows = np.arange(len(scan))
    held_out = split_frames(source, rows).held_out
    seen, places = np.setdiff1d(rows, held_out), scan.positions.copy()
    judges = source.intensity(held_out)
    if isinstance(item, SimulatedScan):
        judges = solver_layout(item.expected[held_out] / source.scale, scan.kind, False)
        places[held_out] = item.positions[held_out]
        if scan.kind != "near" and scan.probe is None:
            source.scan = dataclasses.replace(scan, probe=_rough_probe(source, item.probe))
    return ScanLesson(
        source.frames(source.intensity(seen), seen, canvas.view),
        source.frames(judges.astype(np.float32), held_out, canvas.view),
        _first_state(source, canvas, _centred(scan, places), _depth(source, thickness, slices)),
        jax.tree.map(
            np.float32, Rates(positions=moves, descan=source.descan is not None, thickness=1)
        ),
    )


def _rough_probe(source: FrameSource, truth: np.ndarray) -> np.ndarray:
    """What calibration might find: ideal optics of the right kind, and nearly the right size."""
    error = np.random.default_rng(int(1e6 * source.levels[0])).uniform(0.85, 1.15)
    defocus = error * _probes.measured_defocus(source.scan, truth)
    if source.scan.kind == "fourier":
        options = [_probes.pupil_probe(source, defocus)]
    else:
        diameter = error * _probes.measured_diameter(source.scan, truth)
        options = [_probes.lens_probe(source, defocus), _probes.pinhole_probe(source, diameter)]
    best = max(options, key=lambda probe: abs(np.vdot(probe[0], truth[0])))
    return _probes.with_modes(best, len(truth))

"""The iteration: FISTAPH's momentum and projection, for two unknowns and a batch of frames."""

import functools
import importlib.resources
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxphase._saving.archive import load
from jaxphase._util.arrays import power, times
from jaxphase._util.pytree import Schedule, at_step, map_schedules, schedule
from jaxphase.priors import Prior
from jaxphase.ptycho._model import Sums, sums_of
from jaxphase.ptycho._state import Frames, ScanState, projected
from jaxphase.solvers._base import Method

BATCHES = 12
# The epochs that the schedules which ship were trained for.
TRAINED_EPOCHS = 12
_MOST_MOMENTUM = 0.97
# The largest step of a position, in pixels; and the shares of their steps that the others take.
_LONGEST_SHIFT, _GAIN_STEP, _BACKGROUND_STEP = 0.7, 0.8, 0.3
# The share of its logarithm that a gain loses in a step: in most scans, and in a Fourier scan.
_GAIN_LEANING = 0.02, 0.15
# The soft limit on the move of a pupil's pixel, and the share of that move which is not smoothed.
_PUPIL_BOUND, _PUPIL_DETAIL = 0.3, 0.1
# The width of the blur that keeps the background smooth, as a share of the frame.
_BACKGROUND_BLUR = 1 / 12
# In frames: the two lengths beyond which the object's phase is boosted.
_COARSE, _FINE = 0.8, 0.2


class Rates(NamedTuple):
    """Factors on the steps of each kind of unknown. With 0 it stays as it is."""

    object: Any = 1.0
    probe: Any = 1.0
    positions: Any = 0.0
    gains: Any = 0.0
    background: Any = 0.0
    descan: Any = 0.0
    drift: Any = 0.0
    thickness: Any = 0.0


USUAL_RATES = Rates()


class ScanSolver(Method):
    """The iteration of `ptycho.solve`. Its schedules have one entry for each epoch.

    A step projects the waves of a batch onto their magnitudes, goes back to the object and the
    probe by damped least squares, applies the prior, and extrapolates. The defaults are untrained;
    `ptycho.pretrained` has the trained ones.

    Attributes:
        prior: any of `jaxphase.priors`, on the object.
        object_step: the share of the least-squares move that the object takes.
        object_momentum: how far it is extrapolated.
        object_damping: added to a batch's coverage, as a share of the probe's typical intensity.
        object_steadiness: added likewise, as a share of the mean coverage of recent batches.
        probe_step: as for the object.
        probe_momentum: as for the object.
        probe_damping: as for the object.
        probe_steadiness: as for the object.
        bound: the soft limit on a pixel's move.
        coarse_boost: the extra gain on phase that varies slowly across a frame, which frames
            hardly show.
        fine_boost: the same for phase that varies four times as fast.
        position_step: the share of its Gauss-Newton step that a position takes.
        descan_step: the same for the descan.
        drift_step: the step of the probe's drift, as a share of the probe's.
        depth_boost: the gain on what sets a slice apart from the others.
        thickness_step: the most that a step changes the thickness, as a share of it.
    """

    prior: Prior | None = None
    object_step: Schedule = schedule(1.0, nonnegative=True)
    object_momentum: Schedule = schedule(0.5, nonnegative=True)
    object_damping: Schedule = schedule(0.2, nonnegative=True)
    object_steadiness: Schedule = schedule(1.0, nonnegative=True)
    probe_step: Schedule = schedule(0.5, nonnegative=True)
    probe_momentum: Schedule = schedule(1.0, nonnegative=True)
    probe_damping: Schedule = schedule(0.1, nonnegative=True)
    probe_steadiness: Schedule = schedule(0.3, nonnegative=True)
    bound: Schedule = schedule(0.3, nonnegative=True)
    coarse_boost: Schedule = schedule(1.5, nonnegative=True)
    fine_boost: Schedule = schedule(0.5, nonnegative=True)
    position_step: Schedule = schedule(0.7, nonnegative=True)
    descan_step: Schedule = schedule(0.4, nonnegative=True)
    drift_step: Schedule = schedule(0.5, nonnegative=True)
    depth_boost: Schedule = schedule(2.0, nonnegative=True)
    thickness_step: Schedule = schedule(0.01, nonnegative=True)

    def step(
        self, model: Frames, state: ScanState, k: ArrayLike, rates: Rates = USUAL_RATES
    ) -> ScanState:
        """The state after one batch of frames, `model`, in epoch `k`."""
        sums = sums_of(model, state, rates.positions > 0)
        return self.updated(model, state, sums, k, rates)

    def epoch(
        self,
        frames: Frames,
        state: ScanState,
        k: ArrayLike,
        order: Any,
        rates: Rates = USUAL_RATES,
    ) -> ScanState:
        """The state after epoch `k`, which visits the frames in this `order`."""
        filled = jnp.pad(order, (0, -len(order) % BATCHES), constant_values=-1)

        def step(state: ScanState, rows: Array) -> tuple[ScanState, None]:
            return self.step(frames.take(rows), state, k, rates), None

        return lax.scan(step, state, filled.reshape(BATCHES, -1))[0]

    def updated(
        self, frames: Frames, state: ScanState, sums: Sums, k: ArrayLike, rates: Rates
    ) -> ScanState:
        """The second half of a step: the state after a batch that has these sums."""
        now = map_schedules(lambda _, values, __: at_step(values, k, sums.misfits), self)
        rates = Rates(*(jnp.asarray(rate, sums.misfits.dtype) for rate in rates))
        share = 1 / jnp.minimum(state.batches + 1, BATCHES)
        state = state._replace(
            object_coverage=state.object_coverage * (1 - share) + sums.object_coverage * share,
            probe_coverage=state.probe_coverage * (1 - share) + sums.probe_coverage * share,
            batches=state.batches + 1,
        )
        object_ = _moved_object(now, frames, state, sums, rates.object)
        probe = state.probe_ahead + _probe_move(
            now, frames, state, sums, sums.probe_pull, rates.probe
        )
        probe = probe if frames.pupil is None else times(probe, frames.pupil[None])
        shifts = now.position_step * sums.shifts
        shifts /= jnp.sqrt(1 + jnp.sum(shifts**2, 1, keepdims=True) / _LONGEST_SHIFT**2)
        pull, weight = (_blurred(x) for x in (sums.background_pull, sums.background_weight))
        background_move = _BACKGROUND_STEP * pull / (jnp.abs(weight) + 1e-4 * weight.max() + 1e-9)
        return _with_slow_unknowns(now, frames, state, sums, rates)._replace(
            object=object_,
            probe=probe,
            object_ahead=_ahead(object_, state.object, now.object_momentum),
            probe_ahead=_ahead(probe, state.probe, now.probe_momentum),
            positions=state.positions + rates.positions * shifts,
            gains=state.gains * jnp.exp(rates.gains * _gain_moves(frames, state, sums)),
            background=jnp.maximum(state.background + rates.background * background_move, 0),
        )


def _with_slow_unknowns(
    now: Any, frames: Frames, state: ScanState, sums: Sums, rates: Rates
) -> ScanState:
    """The descan, the drift and the thickness after a step. They have no momentum."""
    if state.descan is not None:
        count = jnp.maximum(jnp.sum(sums.misfits > 0), frames.trends.shape[1]).astype(
            now.descan_step.dtype
        )
        trends = jnp.asarray(frames.trends)[:, :, None]
        weights = jnp.sum(trends * sums.descan_changes[:, None], 0, keepdims=True) / count
        move = rates.descan * now.descan_step * jnp.tanh(jnp.sum(trends * weights, 1))
        state = state._replace(descan=state.descan + move)
    if state.drift is not None:
        move = _probe_move(now, frames, state, sums, sums.drift_pull, rates.drift * now.drift_step)
        state = state._replace(drift=state.drift + move)
    if state.gap is not None:
        # The probe and the slices take up most of its curvature, so the frames vote on the sign.
        vote = jnp.tanh(sums.gap_pulls.sum() * lax.rsqrt(jnp.sum(sums.gap_pulls**2) + 1e-20))
        move = rates.thickness * now.thickness_step * vote * jnp.abs(state.gap)
        state = state._replace(gap=state.gap + move)
    return state


def _gain_moves(frames: Frames, state: ScanState, sums: Sums) -> Array:
    """Gains that vary smoothly can stand in for the object, so they are drawn toward 1."""
    leaning = _GAIN_LEANING[frames.pupil is not None] * jnp.log(state.gains)
    return _GAIN_STEP * jnp.tanh(sums.gain_changes) - jnp.where(sums.misfits > 0, leaning, 0)


def _ahead(new: Array, old: Array, momentum: Array) -> Array:
    return new + times(new - old, _MOST_MOMENTUM * jnp.tanh(momentum / _MOST_MOMENTUM))


def _squared_frequencies(shape: tuple[int, ...], unit: tuple[float, ...]) -> Array:
    rows = (unit[0] * jnp.fft.fftfreq(shape[0], dtype=jnp.float32)) ** 2
    columns = (unit[1] * jnp.fft.rfftfreq(shape[1], dtype=jnp.float32)) ** 2
    return rows[:, None] + columns[None, :]


def _filtered(values: Array, gain: Array) -> Array:
    return jnp.fft.irfft2(times(jnp.fft.rfft2(values), gain), values.shape)


def _blurred(values: Array) -> Array:
    widths = tuple(_BACKGROUND_BLUR * n for n in values.shape)
    return _filtered(values, jnp.exp(-2 * np.pi**2 * _squared_frequencies(values.shape, widths)))


def _typical(values: Array) -> Array:
    """The mean of non-negative values, weighted by themselves."""
    return jnp.sum(values**2) / (jnp.sum(values) + 1e-20) + 1e-20


def _moved_object(now: Any, frames: Frames, state: ScanState, sums: Sums, rate: Array) -> Array:
    ahead, light = state.object_ahead, _typical(power(state.probe_ahead).sum(0))
    coverage = sums.object_coverage + now.object_steadiness * state.object_coverage
    coverage += now.object_damping * light
    move = times(sums.object_pull, jnp.broadcast_to(1 / coverage, ahead.shape))
    torque, count = (ahead.conj() * sums.object_pull).imag, len(ahead) if ahead.ndim > 2 else 1
    if count > 1:
        # Every slice would make the whole of a move that they have in common.
        unit = times(ahead, lax.rsqrt(power(ahead) + 1e-6))
        shared = unit * jnp.mean(move * unit.conj(), 0, keepdims=True)
        move = times(shared + times(move - shared, now.depth_boost), 1 / count)
        torque = torque.mean(0) / count
    if frames.pupil is None:
        # No frame sees its own mean phase, so this sums to zero over each, and can be blurred.
        squares = _squared_frequencies(torque.shape, state.probe.shape[1:])
        gain = now.coarse_boost / (1 + _COARSE**2 * squares)
        gain += now.fine_boost / (1 + _FINE**2 * squares)
        stiffness = _typical(state.object_coverage * power(projected(ahead)))
        lit = state.object_coverage / (state.object_coverage + 0.02 * light)
        turn = jnp.broadcast_to(lit * _filtered(torque, gain) / stiffness, ahead.shape)
        move += ahead * lax.complex(jnp.zeros_like(turn), turn)
    # A spectrum spans decades, so there the bound grows with it.
    scale = 1 if frames.pupil is None else 1 + power(ahead)
    move = times(move, rate * now.object_step)
    moved = ahead + times(move, lax.rsqrt(1 + power(move) / (now.bound**2 * scale)))
    if now.prior is None:
        return moved
    prox = functools.partial(_with_prior, now.prior, frames, step=rate * now.object_step / BATCHES)
    return prox(moved) if count == 1 else jax.vmap(prox)(moved)


def _with_prior(prior: Prior, frames: Frames, object_: Array, step: Array) -> Array:
    view = tuple(slice(*bounds) for bounds in frames.view)
    seen = object_[view]
    if frames.pupil is None:
        return object_.at[view].set(prior.prox(seen, step).astype(seen.dtype))
    scale = seen.size / float(np.sqrt(frames.pupil.size))
    image = jnp.fft.fftshift(jnp.fft.ifft2(jnp.fft.ifftshift(seen))) * scale
    image = prior.prox(image, step).astype(seen.dtype) / scale
    return object_.at[view].set(jnp.fft.fftshift(jnp.fft.fft2(jnp.fft.ifftshift(image))))


def _probe_move(
    now: Any, frames: Frames, state: ScanState, sums: Sums, pull: Array, rate: Array
) -> Array:
    light = power(state.probe_ahead).sum(0)
    # The geometric mean is not ruled by the peak of a spectrum.
    level = jnp.exp(jnp.sum(light * jnp.log(state.probe_coverage + 1e-9)) / jnp.sum(light))
    coverage = sums.probe_coverage + now.probe_steadiness * state.probe_coverage
    factor = rate * now.probe_step / (coverage + now.probe_damping * level)
    move = times(pull, factor[None])
    bound = now.bound if frames.pupil is None else _PUPIL_BOUND
    move = times(move, lax.rsqrt(1 + power(move) / (bound**2 * _typical(light))))
    if frames.pupil is None:
        return move
    # A pupil is smooth. Otherwise the one pixel that the direct light meets would fit each image.
    smooth = move
    for axis in (1, 2) * max(1, min(light.shape) // 16):
        smooth = (2 * smooth + jnp.roll(smooth, 1, axis) + jnp.roll(smooth, -1, axis)) / 4
    return smooth + _PUPIL_DETAIL * (move - smooth)


def pretrained(kind: str = "far") -> ScanSolver:
    """The solver that `ptycho.solve` uses for a "far", "near" or "fourier" scan.

    Its schedules were trained by `jaxphase.learn`, on simulated scans alone.
    """
    if kind not in ("far", "near", "fourier"):
        raise ValueError(f"kind is {kind!r}; choose 'far', 'near' or 'fourier'.")
    # The copy is the caller's to change.
    return jax.tree.map(np.array, _shipped(kind))


@functools.cache
def _shipped(kind: str) -> ScanSolver:
    resource = importlib.resources.files(__package__) / "_pretrained" / f"{kind}.npz"
    with importlib.resources.as_file(resource) as path, jax.ensure_compile_time_eval():
        return jax.tree.map(np.asarray, load(path))

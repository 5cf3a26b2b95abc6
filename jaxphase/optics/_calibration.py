"""Runs of the solver in which the distances and sideways shifts of the planes move too."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxphase._backend import blocks
from jaxphase._problem.build import build_model
from jaxphase._problem.model import Model
from jaxphase._problem.problem import Problem
from jaxphase._util.alignment import best_shift
from jaxphase._util.arrays import power, times
from jaxphase.operators import Propagation
from jaxphase.operators._base import lenient
from jaxphase.operators._inverses import Prepared
from jaxphase.optics._images import Images
from jaxphase.optics._solver import WaveSolver, WaveState, mean_misfit, roughness

# How many times its rms a correlation's peak must be, to show a drift.
_CLEAR_PEAK = 6.0
# The wave takes shape for this many steps before the planes move.
_FIRST_MOVE = 4
_PACE, _MOMENTUM = 0.5, 0.9
# How far a distance may move, as a share of itself; and a shift, in pixels.
_MOST_CHANGE, _MOST_SHIFT = 0.3, 8.0


class TrialRun(NamedTuple):
    wave: Array
    # The squared error of each amplitude, measured or not; and what the wave pays for its detail.
    errors: Array
    roughness: Array
    distances: Array
    shifts: Array


def drifts(images: Images, optics: Propagation) -> np.ndarray:
    """Each plane's shift against the first, roughly, from its correlation with its neighbour.

    Defocus reverses the contrast of some frequencies, and the known propagation undoes that.
    """
    shape = images.intensity.shape[1:]
    transfer = np.asarray(optics.replace(shape=shape).transfer())
    taper = np.sqrt(np.outer(*map(np.hanning, shape)))
    spectra = np.fft.fft2((images.intensity - 1) * taper)
    order = np.argsort(np.asarray(optics.distances))
    shifts = np.zeros((len(order), 2))
    for near, far in itertools.pairwise(order):
        crossed = spectra[far] * spectra[near].conj() * (transfer[far] * transfer[near].conj()).real
        crossed /= np.sqrt(abs(crossed)) + 1e-30
        (shift,), (peak,) = best_shift(np, crossed[None], refinements=1)
        is_clear = peak.real > _CLEAR_PEAK * np.linalg.norm(crossed) / crossed.size
        shift = (shift + np.array(shape) / 2) % shape - np.array(shape) / 2
        shifts[far] = shifts[near] + shift * is_clear
    return shifts - shifts[0]


def trial(
    moves: bool, problem: Problem, solver: WaveSolver, amplitude: Array, steps: Array
) -> TrialRun:
    """A run from the flat wave. If the planes `move`, they descend on the misfit as it goes.

    `amplitude` has the pixels that the problem holds out, too.
    """
    model, optics = build_model(problem), problem.operator
    transform = model.transform
    assert isinstance(optics, Propagation) and isinstance(transform, Prepared)
    stated = jnp.asarray(optics.distances)
    # One row for each plane: its distance, in units that blur by a pixel, and its shifts.
    unit = jnp.min(jnp.asarray(optics.pixel)) ** 2 / optics.wavelength / optics.magnification
    first = jnp.concatenate([stated[:, None] / unit, jnp.asarray(optics.shifts, stated.dtype)], 1)
    # The first plane sets the origin, and a distance of 0 is the sample's plane by definition.
    is_free = jnp.ones(first.shape, bool).at[0, 1:].set(False).at[:, 0].set(stated != 0)
    reach = jnp.full_like(first, _MOST_SHIFT).at[:, 0].set(_MOST_CHANGE * jnp.abs(first[:, 0]))

    def model_at(planes: Array) -> Model:
        moved = optics.replace(distances=planes[:, 0] * unit, shifts=planes[:, 1:])
        return model.replace(transform=transform.replace(operator=moved.tabulated()))

    def misfit(planes: Array, wave: Array) -> Array:
        moved = model_at(planes)
        return mean_misfit(moved, moved.lift(times(wave, 1 / model.scale)))

    def newton_step(planes: Array, wave: Array) -> Array:
        slopes = jax.grad(misfit)(planes, wave) * (jnp.sum(model.weight) / wave.size)
        move = -slopes / _curvatures(wave)[None]
        # With no clear ground, nothing shows the focus. Only the planes' spacing can be found.
        weights = 1 / jnp.where(stated == 0, 1e-6, first[:, 0]) ** 2
        common = jnp.sum(weights * jnp.where(stated == 0, 0, move[:, 0])) / jnp.sum(weights)
        move = move.at[:, 0].add(jnp.where(solver.grounded == 0, -common, 0))
        return jnp.where(is_free, _PACE * move, 0)

    def step(k: Array, carry: tuple[WaveState, Array, Array]) -> tuple[WaveState, Array, Array]:
        state, planes, velocity = carry
        if not moves:
            return solver.step(model, state, k), planes, velocity
        state = solver.step(model_at(planes), state, k)
        velocity = _MOMENTUM * velocity + jnp.where(
            k >= _FIRST_MOVE, newton_step(planes, state.wave), 0
        )
        return state, jnp.clip(planes + velocity, first - reach, first + reach), velocity

    start = solver.init(model, model.start(jnp.ones(problem.signal_shape)), jax.random.key(0))
    _, (state, planes, _) = blocks.while_loop(
        lambda run: run[0] < steps,
        lambda run: (run[0] + 1, step(*run)),
        (jnp.int32(0), (start, first, 0 * first)),
    )
    found = {"distances": planes[:, 0] * unit, "shifts": planes[:, 1:]}
    errors = (jnp.abs(optics.replace(**found).forward(state.wave)) - amplitude) ** 2
    return TrialRun(state.wave, errors, roughness(state.wave), **found)


def _curvatures(wave: Array) -> Array:
    """About those of one plane's misfit, along its distance and its two shifts."""
    spectrum = power(jnp.fft.fft2(wave, norm="forward"))
    rows, columns = (jnp.fft.fftfreq(n, dtype=spectrum.dtype) ** 2 for n in wave.shape)
    with lenient():
        slopes = (jnp.pi * (rows[:, None] + columns)) ** 2, rows[:, None], columns
        scales = 1, (2 * jnp.pi) ** 2, (2 * jnp.pi) ** 2
        sums = [scale * jnp.sum(spectrum * it) for scale, it in zip(scales, slopes, strict=True)]
    return jnp.stack(sums) + 1e-7

"""ePIE and mPIE, jitted, on the model of `jaxphase.ptycho`: one mode, and one frame at a time.

ePIE follows Maiden and Rodenburg (2009). mPIE follows Maiden, Johnson and Li (2017): rPIE's
weights, with momentum every few frames. Both shrink their steps as `1 / (1 + epoch / patience)`.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxphase.ptycho._model import sums_of

MOMENTUM_EVERY = 20


class Constants(NamedTuple):
    object_step: float
    probe_step: float
    # With 1, the weights are ePIE's.
    alpha: float
    friction: float
    patience: float


def grids():
    """The settings that each baseline is tuned over."""
    steps = itertools.product((1.0, 0.5), (1.0, 0.3), (10.0, 60.0))
    heavy = itertools.product(((1.0, 0.6), (0.5, 0.8), (0.25, 0.9)), (0.05, 0.3), (10.0, 60.0))
    return {
        "ePIE": [Constants(a, b, 1.0, 0.0, patience) for a, b, patience in steps],
        "mPIE": [
            Constants(step, step / 2, alpha, friction, patience)
            for (step, friction), alpha, patience in heavy
        ],
    }


def _visit(frames, state, row, constants, shrink):
    """The update from one frame. Only its patch is touched, so a visit costs what it should."""
    shape = state.probe.shape[1:]
    position = state.positions[frames.numbers[row]]
    corner = jnp.round(position).astype(jnp.int32)
    patch = lax.dynamic_slice(state.object, corner, shape)
    local = state._replace(
        object=patch,
        object_ahead=patch,
        probe_ahead=state.probe,
        object_coverage=jnp.zeros(shape),
        positions=(position - corner)[None],
        gains=jnp.ones(1),
        descan=None,
    )
    one = frames.replace(intensity=frames.intensity[row][None], numbers=jnp.zeros(1, jnp.int32))
    sums = sums_of(one, local, False)

    def weighted(pull, light, alpha):
        return pull / ((1 - alpha) * light + alpha * light.max())

    move = weighted(sums.object_pull, sums.object_coverage, constants.alpha)
    # A spectrum's peak would stall ePIE's weight on the pupil, so rPIE's is used for it too.
    probe_alpha = 1.0 if frames.pupil is None else constants.alpha**2
    probe = state.probe + shrink * constants.probe_step * weighted(
        sums.probe_pull, sums.probe_coverage, probe_alpha
    )
    patch += shrink * constants.object_step * move
    return state._replace(
        object=lax.dynamic_update_slice(state.object, patch, corner),
        probe=probe if frames.pupil is None else probe * frames.pupil,
    )


@jax.jit
def epoch(frames, carry, order, constants, number):
    shrink = 1 / (1 + number / constants.patience)

    def group(carry, rows):
        state, before, speed = carry

        def visit(state, row):
            return _visit(frames, state, row, constants, shrink), None

        state = lax.scan(visit, state, rows)[0]
        now = state.object, state.probe
        speed = jax.tree.map(lambda v, x, x0: constants.friction * v + x - x0, speed, now, before)
        now = jax.tree.map(lambda x, v: x + constants.friction * v, now, speed)
        return (state._replace(object=now[0], probe=now[1]), now, speed), None

    return lax.scan(group, carry, order.reshape(-1, MOMENTUM_EVERY))[0]


def run(frames, state, constants, epochs, seed=0):
    """Yields the state after each epoch."""
    frames, state = jax.device_put((frames, state))
    fields, rng = (state.object, state.probe), np.random.default_rng(seed)
    carry, count = (state, fields, jax.tree.map(jnp.zeros_like, fields)), len(frames.numbers)
    for number in range(epochs):
        order = rng.permutation(count)
        if frames.pupil is not None:
            axis = np.subtract(state.object.shape, frames.pupil.shape) / 2
            order = np.argsort(np.hypot(*(np.asarray(state.positions)[frames.numbers] - axis).T))
        order = np.resize(order, -(-count // MOMENTUM_EVERY) * MOMENTUM_EVERY)
        carry = epoch(frames, carry, order, constants, float(number))
        yield carry[0]

"""Dynamics for a twin, which share each reading among its domains as they go.

A twin's intensity is `sum_d fraction[d] * I(h @ law^d)`. A few steps of Richardson and Lucy's
iteration, from the intensities of the last outputs, find an `I` near those that has this sum.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxphase._backend.dft import Transform
from jaxphase._backend.dft.base import fftn
from jaxphase._problem.model import Model, Signal
from jaxphase._util.arrays import power
from jaxphase.crystals._grids import fits
from jaxphase.crystals._rules import RULES
from jaxphase.crystals._twins import SHARING_STEPS, Twin
from jaxphase.solvers._base import Dynamics, Wrapper


class UntwinningState(NamedTuple):
    inner: Any
    # A running mean of the output's intensities.
    guess: Array


class Untwinning(Wrapper):
    """Runs `solver` on the magnitudes of one domain. Its arrays are of the flattened grid.

    Attributes:
        observed: the twin's intensities, or 0 where there are none.
        mates: for each domain, the places that a reading draws on; and those that draw on it.
    """

    solver: Dynamics
    observed: Array
    mates: Array
    fractions: Array

    def _untwinned(self, model: Model, guess: Array) -> Model:
        is_known, fractions = self.observed > 0, self.fractions[:, None]
        trust = RULES.trust_in_outputs
        own = trust * guess + (1 - trust) * jnp.where(is_known, self.observed, 1)
        for _ in range(SHARING_STEPS):
            seen = jnp.sum(fractions * own[self.mates[0]], 0)
            ratio = jnp.where(is_known, self.observed / (seen + 1e-6), 1)
            own *= jnp.sum(fractions * ratio[self.mates[1]], 0)
        gain = jnp.where(is_known, jnp.sqrt(own) * lax.rsqrt(self.observed + 1e-12), 1)
        assert isinstance(model.transform, Transform)
        gain = model.transform.arrange(gain.reshape(model.shape))
        return model.replace(amplitude=model.amplitude * gain, target=model.target * gain)

    def init(self, model: Model, start: Signal, key: Array) -> UntwinningState:
        guess = jnp.where(self.observed > 0, self.observed, 1)
        return UntwinningState(self.solver.init(model, start, key), guess)

    def step(self, model: Model, state: UntwinningState, k: Array) -> UntwinningState:
        model = self._untwinned(model, state.guess)
        inner = self.solver.step(model, state.inner, k)
        found = power(fftn(self.solver.output(model, inner, k))).ravel()
        found *= jnp.sum(self.observed) / (jnp.sum(jnp.where(self.observed > 0, found, 0)) + 1e-20)
        return UntwinningState(inner, (state.guess + found) / 2)

    def estimate(self, model: Model, state: UntwinningState, k: Array) -> Array:
        return self.solver.estimate(self._untwinned(model, state.guess), state.inner, k)


def untwinning(solver: Dynamics, magnitudes: np.ndarray, twin: Twin) -> Untwinning:
    """For magnitudes on a grid, with NaN where there are none."""
    grid = np.array(magnitudes.shape)
    hkl = (np.indices(magnitudes.shape).reshape(3, -1).T + grid // 2) % grid - grid // 2

    def places(power: int) -> np.ndarray:
        turned = np.rint(hkl @ np.linalg.matrix_power(twin.law, power)).astype(int)
        flat = np.ravel_multi_index(tuple(turned.T), magnitudes.shape, mode="wrap")
        return np.where(fits(turned, magnitudes.shape), flat, np.arange(len(hkl)))

    mates = [[places(sign * d) for d in range(len(twin.fractions))] for sign in (1, -1)]
    observed = np.nan_to_num(magnitudes**2).astype(np.float32).ravel()
    arrays: Any = (
        observed,
        np.array(mates, np.int32),
        np.array(twin.fractions, np.float32),
    )
    return Untwinning(solver, *arrays)

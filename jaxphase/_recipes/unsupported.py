"""The search for an image whose support is unknown: find it at low resolution, then refine."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxphase._core.arrays import Shape, count, nonzero, pad_to, times
from jaxphase._core.filters import blur
from jaxphase._core.pytree import static
from jaxphase._model import Model, build_model, uncentered
from jaxphase._problems.problem import Problem
from jaxphase._recipes.attempt import JudgedPlan
from jaxphase.operators._dft.base import fftn
from jaxphase.solvers import FISTAPH
from jaxphase.solvers._shrinkwrap import typical_level

# The search sees the lowest frequencies, this many along each axis of an image or a volume.
_COARSE_SIZE = {2: 256, 3: 64}
# An oversampled object spans at most half the grid; the rest of the box is room to drift.
_BOX_FRACTION = 0.625
_SUPPORT_THRESHOLD = 0.1
REFINING_STEPS = 60


def _low_frequencies(coarse: Shape) -> tuple[np.ndarray, ...]:
    return np.ix_(*(np.rint(np.fft.fftfreq(m) * m).astype(np.int32) for m in coarse))


class UnsupportedPlan(JudgedPlan):
    """With `positive`, the search assumes a non-negative object; the refinement never does.

    Many objects that must be treated as complex have a nearly constant phase, and positivity
    recovers the smooth part that a beamstop hides.
    """

    positive: bool = static(False)
    refining_steps: Any = REFINING_STEPS

    def model(self, problem: Problem) -> Model:
        coarse = tuple(min(n, _COARSE_SIZE[problem.ndim]) for n in problem.grid)
        amplitude, measured = (a[_low_frequencies(coarse)] for a in uncentered(problem))
        return build_model(
            problem.replace(
                amplitude=amplitude,
                missing=None if problem.missing is None else ~measured,
                box=tuple(math.ceil(_BOX_FRACTION * m) for m in coarse),
                real=problem.real or self.positive,
                nonnegative=problem.nonnegative or self.positive,
                centered=False,
                operator=None,
                noise=None,
                estimate=None,
                poisson=False,
            )
        )

    def refine(self, problem: Problem, coarse: Model, x: Array) -> tuple[Model, Array, Array]:
        model = build_model(problem)
        spectrum = times(fftn(pad_to(x, coarse.transform.grid)), coarse.scale / model.scale)
        whole = jnp.zeros(problem.grid, spectrum.dtype).at[_low_frequencies(spectrum.shape)]
        x = _centred(jnp.fft.ifftn(whole.set(spectrum)))
        x = x.real if problem.real else x
        smooth = blur(jnp.abs(x), 0.8 * max(problem.grid) / max(spectrum.shape))
        model = model.replace(mask=smooth > _SUPPORT_THRESHOLD * typical_level(smooth))

        solver, steps = FISTAPH(), jnp.asarray(self.refining_steps, jnp.int32)
        state = solver.init(model, model.lift(x), self.key)
        state = lax.fori_loop(jnp.int32(0), steps, lambda k, s: solver.step(model, s, k), state)
        return model, solver.estimate(model, state, steps), steps

    def score(self, model: Model, residual: Array, x: Array) -> Array:
        # A larger support fits anything better, so the area counts against an answer.
        return residual * jnp.sqrt(jnp.maximum(count(x != 0, residual.dtype), 1) / x.size)


def _centred(x: Array) -> Array:
    """`x`, which does not wrap around the edges, with its centre of mass at `n // 2`."""
    mass = jnp.abs(x) ** 2
    mass /= nonzero(jnp.sum(mass))
    for axis, n in enumerate(x.shape):
        centre = jnp.sum(mass * lax.broadcasted_iota(mass.dtype, x.shape, axis))
        x = jnp.roll(x, n // 2 - jnp.rint(centre).astype(jnp.int32), axis)
    return x

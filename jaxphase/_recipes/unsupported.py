"""The search for an image whose support is unknown: find it at low resolution, then refine."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxphase._core.arrays import Shape, count, nonzero, pad_to, select, times
from jaxphase._core.filters import blur
from jaxphase._core.pytree import static
from jaxphase._model import Model, build_model, uncentered, zero_first
from jaxphase._problems.problem import Problem
from jaxphase._recipes import finish
from jaxphase._recipes.attempt import JudgedPlan
from jaxphase._recipes.dense import DensePlan, finished, penalised
from jaxphase.operators import Fourier
from jaxphase.operators._dft.base import fftn
from jaxphase.priors import Prior
from jaxphase.solvers import HIO
from jaxphase.solvers._shrinkwrap import typical_level
from jaxphase.solvers._soft_shrinkwrap import SoftShrinkwrap

# The search sees the lowest frequencies, this many along each axis of an image or a volume.
_COARSE_SIZE = {2: 256, 3: 64}
# An oversampled object spans at most half the grid; the rest of the box is room to drift.
_BOX_FRACTION = 0.625
_SUPPORT_THRESHOLD = 0.1
# Of one attempt: steps of the search, of HIO on the support that it found, and of the finish.
_SEARCH_STEPS, _LOOSENING_STEPS, _FINISHING_STEPS = 1540, 160, 150


def _low_frequencies(coarse: Shape) -> tuple[np.ndarray, ...]:
    return np.ix_(*(np.rint(np.fft.fftfreq(m) * m).astype(np.int32) for m in coarse))


class UnsupportedPlan(JudgedPlan):
    """With `positive`, the search assumes a non-negative object; the refinement never does.

    Many objects that must be treated as complex have a nearly constant phase, and positivity
    recovers the smooth part that a beamstop hides.
    """

    positive: bool = static(False)
    loosening_steps: ArrayLike = _LOOSENING_STEPS
    finishing_rounds: ArrayLike = 0
    prior: Prior | None = None

    def model(self, problem: Problem) -> Model:
        coarse = tuple(min(n, _COARSE_SIZE[problem.ndim]) for n in problem.grid)
        amplitude, measured = (a[_low_frequencies(coarse)] for a in uncentered(problem))
        operator = problem.operator
        if isinstance(operator, Fourier):
            transfer = zero_first(problem, jnp.asarray(operator.transfer))
            operator = Fourier(transfer[_low_frequencies(coarse)])
        return build_model(
            problem.replace(
                amplitude=amplitude,
                missing=None if problem.missing is None else ~measured,
                box=tuple(math.ceil(_BOX_FRACTION * m) for m in coarse),
                real=problem.real or self.positive,
                nonnegative=problem.nonnegative or self.positive,
                centered=False,
                operator=operator,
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
        tight = smooth > _SUPPORT_THRESHOLD * typical_level(smooth)
        zoom = max(problem.grid) / max(spectrum.shape)
        loose = model.replace(mask=blur(tight.astype(smooth.dtype), 1.0 * zoom**0.5) > 0.1)
        tight_x, steps = finish.finish(
            model.replace(mask=tight), x, jnp.minimum(self.finishing_rounds, 3)
        )

        # A support that cuts the object leaves a misfit that only HIO, with more room, removes.
        hio, count_ = HIO(), jnp.asarray(self.loosening_steps, jnp.int32)
        state = hio.init(loose, loose.lift(tight_x), self.key)
        state = lax.fori_loop(jnp.int32(0), count_, lambda k, s: hio.step(loose, s, k), state)
        x, more = finish.finish(loose, hio.estimate(loose, state, count_), self.finishing_rounds)
        scores = [_by_area(model.residual(model.lift(own)), own) for own in (tight_x, x)]
        x, mask = select(scores[0] < scores[1], (tight_x, tight), (x, loose.mask))
        model, x, last = finished(
            problem, model.replace(mask=mask), x, self.finishing_rounds, self.prior
        )
        return model, x, steps + count_ + more + last

    def score(self, model: Model, residual: Array, x: Array) -> Array:
        return _by_area(penalised(model, residual, x, self.prior), x)

    def has_prior(self) -> bool:
        return self.prior is not None


class FoundSupportPlan(DensePlan):
    """The search for an image in a known support, on the one that was found.

    Attempts take turns with that support, its bounding box, and that support one sample wider.
    """

    follows_best = True

    def following(self, model: Model, best: Array, attempt: Array) -> Model:
        size = jnp.abs(model.start(best).box)
        found = size > 0
        wider, bounds = found, jnp.ones_like(found)
        for axis in range(size.ndim):
            wider |= jnp.roll(wider, 1, axis) | jnp.roll(wider, -1, axis)
            profile = jnp.sum(
                size, tuple(own for own in range(size.ndim) if own != axis), keepdims=True
            )
            bounds &= profile > _SUPPORT_THRESHOLD * typical_level(profile)
        # Holes are where the search gave up, as well as where the object has none.
        closed = blur(found.astype(size.dtype), 1.0) > 0.5
        return model.replace(mask=jnp.stack([bounds, found | closed, wider])[attempt % 3])

    def score(self, model: Model, residual: Array, x: Array) -> Array:
        return _by_area(super().score(model, residual, x), x)


def _by_area(residual: Array, x: Array) -> Array:
    """A larger support fits anything better, so the area counts against an answer."""
    return residual * jnp.sqrt(jnp.maximum(count(x != 0, residual.dtype), 1) / x.size)


def unsupported_plan(
    problem: Problem, budget: int, restarts: int | None, positive: bool, **shared: Any
) -> UnsupportedPlan:
    """As many whole attempts as the budget holds, or one that is shorter."""
    whole = _SEARCH_STEPS + _LOOSENING_STEPS + 2 * _FINISHING_STEPS
    share = min(1.0, budget / whole)
    return UnsupportedPlan(
        solver=SoftShrinkwrap() if positive else SoftShrinkwrap(1.5, threshold=0.17, sigma=1.3),
        restarts=np.int32(min(max(1, budget // whole), restarts or 2**31 - 1, 2**31 - 1)),
        lanes=1,
        steps=np.int32(share * _SEARCH_STEPS),
        positive=positive,
        loosening_steps=np.int32(share * _LOOSENING_STEPS),
        finishing_rounds=np.int32(share * (_FINISHING_STEPS - 30) / finish.STEPS_PER_ROUND),
        **shared,
    )


def _centred(x: Array) -> Array:
    """`x`, which does not wrap around the edges, with its centre of mass at `n // 2`."""
    mass = jnp.abs(x) ** 2
    mass /= nonzero(jnp.sum(mass))
    for axis, n in enumerate(x.shape):
        centre = jnp.sum(mass * lax.broadcasted_iota(mass.dtype, x.shape, axis))
        x = jnp.roll(x, n // 2 - jnp.rint(centre).astype(jnp.int32), axis)
    return x

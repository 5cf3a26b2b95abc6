"""From an image at low resolution, with no support, to one at full resolution with a support."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxphase._backend import blocks
from jaxphase._backend.dft.base import fftn
from jaxphase._problem.build import build_model
from jaxphase._problem.model import Model
from jaxphase._problem.problem import Problem
from jaxphase._search.judges import by_area
from jaxphase._search.parts import Refinement
from jaxphase._search.refinements.descent import Descent, descend
from jaxphase._search.views import SUPPORT_THRESHOLD, low_frequencies
from jaxphase._util.arrays import nonzero, pad_to, select, times
from jaxphase._util.numerics import blur
from jaxphase.solvers import HIO
from jaxphase.solvers._shrinkwrap import typical_level


class Loosening(Refinement):
    """Descend on the support that was found, and on a looser one after `steps` of HIO."""

    steps: ArrayLike
    descent: Descent

    def refined(
        self, problem: Problem, model: Model, x: Array, attempt: Array
    ) -> tuple[Model, Array, Array]:
        coarse, model = model, build_model(problem)
        spectrum = times(fftn(pad_to(x, coarse.transform.grid)), coarse.scale / model.scale)
        whole = jnp.zeros(problem.grid, spectrum.dtype).at[low_frequencies(spectrum.shape)]
        x = _centred(jnp.fft.ifftn(whole.set(spectrum)))
        x = x.real if problem.real else x
        smooth = blur(jnp.abs(x), 0.8 * max(problem.grid) / max(spectrum.shape))
        tight = smooth > SUPPORT_THRESHOLD * typical_level(smooth)
        zoom = max(problem.grid) / max(spectrum.shape)
        loose = model.replace(mask=blur(tight.astype(smooth.dtype), 1.0 * zoom**0.5) > 0.1)
        tight_x, steps = descend(model.replace(mask=tight), x, jnp.minimum(self.descent.rounds, 3))

        # A support that cuts the object leaves a misfit that only HIO, with more room, removes.
        hio, count_ = HIO(), jnp.asarray(self.steps, jnp.int32)
        state = hio.init(loose, loose.lift(tight_x), jax.random.key(0))
        state = blocks.fori_loop(count_, lambda k, s: hio.step(loose, s, k), state)
        x, more = descend(loose, hio.estimate(loose, state, count_), self.descent.rounds)
        scores = [by_area(model.residual(model.lift(option)), option) for option in (tight_x, x)]
        x, mask = select(scores[0] < scores[1], (tight_x, tight), (x, loose.mask))
        model, x, last = self.descent.refined(problem, model.replace(mask=mask), x, attempt)
        return model, x, steps + count_ + more + last


def _centred(x: Array) -> Array:
    """`x`, which does not wrap around the edges, with its centre of mass at `n // 2`."""
    mass = jnp.abs(x) ** 2
    mass /= nonzero(jnp.sum(mass))
    for axis, n in enumerate(x.shape):
        centre = jnp.sum(mass * lax.broadcasted_iota(mass.dtype, x.shape, axis))
        x = jnp.roll(x, n // 2 - jnp.rint(centre).astype(jnp.int32), axis)
    return x

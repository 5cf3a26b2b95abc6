"""How the lanes of each recipe see their problem."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxphase._backend.dft import Transform, WholeFFT
from jaxphase._problem.build import build_model, uncentered, zero_first
from jaxphase._problem.coefficients import OfCoefficients
from jaxphase._problem.frequencies import informative, mean, radius
from jaxphase._problem.model import Model
from jaxphase._problem.problem import Problem
from jaxphase._search.parts import View
from jaxphase._util.arrays import Shape
from jaxphase._util.numerics import blur
from jaxphase._util.pytree import static
from jaxphase.operators import Fourier
from jaxphase.priors import Basis
from jaxphase.solvers import Solver
from jaxphase.solvers._shrinkwrap import typical_level

# The cap on an unknown sparsity, and the most entries of an image that the sparse search is for.
MOST_ENTRIES = 64
# A coarse view has the lowest frequencies, this many along each axis of an image or a volume.
_COARSE_SIZE = {2: 256, 3: 64}
# An oversampled object spans at most half the grid; the rest of the box is room to drift.
_BOX_FRACTION = 0.625
SUPPORT_THRESHOLD = 0.1
# The least by which atoms make the inner frequencies brighter than the outer ones.
_LEAST_FALL = 1.4


class Sparse(View):
    """With a `basis`, it is the coefficients that are sparse."""

    basis: Basis | None = None
    # The most entries, if that is not the problem's own sparsity.
    entries: int | None = static(None)

    def model(self, problem: Problem, solver: Solver, transform: Transform | None) -> Model:
        # About half of the independent magnitudes is the most entries that can be told apart.
        cap = max(1, min(math.prod(problem.box), math.prod(problem.grid) // 4, MOST_ENTRIES))
        bounded = problem.replace(sparsity=self.entries or problem.sparsity or cap)
        model = super().model(bounded, solver, transform)
        # A transfer function makes the noise uneven, even if it is only estimated.
        uneven = model.noise is not None and isinstance(problem.operator, Fourier)
        model = model.replace(soft=model.soft or uneven)
        if self.basis is None:
            return model
        return model.replace(transform=OfCoefficients(model.transform, self.basis))


class OffGrid(View):
    """Spikes between the samples need the whole spectrum in its plain order."""

    def model(self, problem: Problem, solver: Solver, transform: Transform | None) -> Model:
        return build_model(problem, transform=WholeFFT(problem.grid, problem.box, problem.real))


class Atoms(View):
    """It suits magnitudes that fall off as those of peaks wider than a sample do."""

    def suits(self, model: Model) -> Array:
        radii, intensity = radius(model), model.amplitude**2
        weight = jnp.where(radii < 0.5, informative(model, radii), 0)
        inner, outer = (jnp.where(ring, weight, 0) for ring in (radii < 0.3, radii >= 0.3))
        return mean(inner, intensity) > _LEAST_FALL * mean(outer, intensity)


def low_frequencies(coarse: Shape) -> tuple[np.ndarray, ...]:
    """The index of a coarser grid's frequencies in a spectrum."""
    return np.ix_(*(np.rint(np.fft.fftfreq(m) * m).astype(np.int32) for m in coarse))


class Coarse(View):
    """The lowest frequencies. With `positive`, the object is taken to be non-negative.

    Many objects that must be treated as complex have a nearly constant phase, and positivity
    recovers the smooth part that a beamstop hides.
    """

    positive: bool = static(False)

    def model(self, problem: Problem, solver: Solver, transform: Transform | None) -> Model:
        coarse = tuple(min(n, _COARSE_SIZE[problem.ndim]) for n in problem.grid)
        amplitude, measured = (a[low_frequencies(coarse)] for a in uncentered(problem))
        operator = problem.operator
        if isinstance(operator, Fourier):
            transfer = zero_first(problem, jnp.asarray(operator.transfer))
            operator = Fourier(transfer[low_frequencies(coarse)])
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


class FoundSupport(View):
    """Attempts take turns with the best answer's support, its bounding box, and a wider one."""

    follows_best = True

    def following(self, model: Model, best: Array, attempt: Array) -> Model:
        size = jnp.abs(model.start(best).box)
        found = size > 0
        wider, bounds = found, jnp.ones_like(found)
        for axis in range(size.ndim):
            wider |= jnp.roll(wider, 1, axis) | jnp.roll(wider, -1, axis)
            profile = jnp.sum(
                size, tuple(other for other in range(size.ndim) if other != axis), keepdims=True
            )
            bounds &= profile > SUPPORT_THRESHOLD * typical_level(profile)
        # Holes are where the search gave up, as well as where the object has none.
        closed = blur(found.astype(size.dtype), 1.0) > 0.5
        return model.replace(mask=jnp.stack([bounds, found | closed, wider])[attempt % 3])

"""How far the noise lets an answer move, from the curvature of the misfit around it.

With `H` that curvature over the moves that keep the answer's zeros and constraints, the expected
squared error is the trace of its inverse. Conjugate gradients on one random move estimate it. The
same steps show what share of all moves the data do not feel at all. No soft prior enters.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxphase._backend import blocks
from jaxphase._backend.dft import Spectrum
from jaxphase._problem.model import Model, Signal
from jaxphase._util.arrays import inner, nonzero, power, root, times
from jaxphase._verdict.evidence import Counts
from jaxphase._verdict.fit import Fit
from jaxphase._verdict.rules import RULES
from jaxphase.operators._base import probe
from jaxphase.priors import Prior

_MOST_STEPS, _CONVERGED = 32, 2e-3
# No solver follows the few readings that are more exact than this many times the typical one.
_MOST_WEIGHT = 2.0
# A reading fixes a circle, whose curve also holds a move along it, by this much.
_CURVE = 0.12
# Entries are kept from four standard errors up. About as many lie unseen below that as lie in the
# octave above it, and each of those adds this many squared standard errors.
_UNSEEN_ERROR = 6.0


class Leeway(NamedTuple):
    # Relative to the answer's norm.
    error: Array
    # The share of the answer's moves that the data do not feel.
    slack: Array
    # Whether it stands so little above the noise that quite different answers may fit as well.
    is_marginal: Array


class _Descent(NamedTuple):
    remainder: Array
    direction: Array
    size: Array
    trace: Array
    # The sum of the reciprocal sizes, whose reciprocal is the least remainder that can be had.
    reciprocals: Array
    steps: Array
    goes_on: Array


def leeway_of(
    model: Model, x: Signal, counts: Counts, fit: Fit, constraint: Prior | None, wanted: Array
) -> Leeway:
    """It takes no step unless it is `wanted`."""
    independent = jnp.minimum(jnp.max(model.weights, 0), 1)
    multiplicity = jnp.asarray(model.transform.multiplicity(), independent.dtype)
    typical = (jnp.sum(independent) / jnp.sum(independent * fit.variance**-0.25)) ** 4
    radial = independent / multiplicity * jnp.minimum(typical / fit.variance, _MOST_WEIGHT)
    deviation, size = jnp.sqrt(fit.variance), root(x.spectrum.power)
    along = radial * _CURVE * deviation / (size + deviation)
    phase = x.spectrum * (1 / nonzero(size))
    # In these units `H` is `size / typical` times the map below.
    unit, energy = typical / model.size, nonzero(jnp.sum(power(x.box)))
    # No move is larger than the answer itself.
    ridge = unit * counts.unknowns / energy

    def allowed(move: Array) -> Array:
        move = jnp.where(counts.used, move, 0)
        move = move if constraint is None else constraint.allowed_move(x.box, move)
        if model.real:
            return move
        return move - times(1j * x.box, inner(1j * x.box, move) / energy)  # The global phase.

    def curvature(move: Array) -> Array:
        change = model.lift(move).spectrum
        outward = (change.re * phase.re + change.im * phase.im) * (radial - along)
        pull = change * along + Spectrum(phase.re * outward, phase.im * outward)
        return allowed(model.transform.adjoint(pull)) + times(move, ridge)

    def scaled(move: Array) -> Array:
        reciprocal = model.transform.reciprocal
        return move if reciprocal is None else allowed(times(move, reciprocal))

    def step(now: _Descent) -> _Descent:
        pull = curvature(now.direction)
        length = now.size / nonzero(inner(now.direction, pull))
        remainder = now.remainder - times(pull, length)
        size = inner(remainder, downhill := scaled(remainder))
        direction = downhill + times(now.direction, size / nonzero(now.size))
        trace, reciprocals = now.trace + length * now.size, now.reciprocals + 1 / (size + 1e-20)
        goes_on = (now.steps + 1 < _MOST_STEPS) & (size > _CONVERGED * first)
        return _Descent(remainder, direction, size, trace, reciprocals, now.steps + 1, goes_on)

    # Each real unknown of this move has variance 1.
    move = allowed(jnp.asarray(probe(x.box.shape, x.box.dtype)) * (x.box.size * 2) ** 0.5)
    move = times(move, 0.5**0.5) if model.real else move
    first = inner(move, scaled(move))
    start = _Descent(
        move, scaled(move), first, first * 0, 1 / (first + 1e-20), jnp.int32(0), wanted
    )
    last = blocks.while_loop(lambda now: now.goes_on, step, start)
    squared_error = unit * last.trace
    each = squared_error / nonzero(counts.unknowns)
    marginal = jnp.sum((counts.used & (power(x.box) < 64 * each)).astype(each.dtype))
    marginal = jnp.where(counts.dense, 0, marginal)
    error = root((squared_error + _UNSEEN_ERROR * each * marginal) / energy)
    slack = 1 / (last.reciprocals * nonzero(first))
    is_marginal = (marginal > RULES.most_marginal_entries * counts.nonzeros) | (
        error > RULES.marginal_error
    )
    return Leeway(error, slack, is_marginal & (~counts.dense | model.transform.is_fourier))

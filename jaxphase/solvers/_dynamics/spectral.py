"""What the dynamics do at each frequency. All of it is fixed for a run."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxphase._backend.dft import Spectrum, Transform
from jaxphase._problem.frequencies import envelope, informative, mean, radius
from jaxphase._problem.model import Model
from jaxphase._util.arrays import nonzero
from jaxphase._util.numerics import contract

# A function of the radius is a sum of cosines, each of which is a shell around a sample.
_WAVES, _LARGEST_RADIUS = 9, 0.7
# Those, and terms in the magnitude and in how much was measured.
_FEATURES = _WAVES + 6
JOINT = "echo", "softness", "memory", "relaxation", "pull", "momentum"


class Spectral(NamedTuple):
    """Arrays in the layout of a spectrum."""

    # The magnitudes with a learned envelope in place of their own, and that envelope.
    target: Array
    envelope: Array
    # The factor that leads back to the data's envelope.
    restoring: Array
    # How much each frequency counts in a match, its magnitude over the envelope, and how far that
    # is from the mean.
    weight: Array
    sizes: Array
    contrast: Array
    # The share of each frequency that the data speak for.
    trust: Array
    # Changes to the weights in `JOINT`.
    joint: Array
    # Of each filtered view: the filters of the iterate and of the last output.
    views: Array
    # The share of the frequencies, up to half a cycle a sample, that were measured.
    coverage: Array
    # If the network also runs between the samples: the factor that leads there.
    half_step: Spectrum | None


def first_weights(filters: int) -> dict[str, np.ndarray]:
    """No changes to the joint, and views that each look at another distance."""
    views = np.zeros((filters, 2, _FEATURES))
    for view in range(filters):
        views[view, view % 2, 1 + (1 + 2 * view) % (_WAVES - 1)] = 2
    return {
        "taper": np.zeros(_FEATURES),
        "joint": np.zeros((len(JOINT), _FEATURES)),
        "unmeasured": np.zeros((2, _FEATURES)),
        "views": views,
    }


def _half_step(model: Model) -> Spectrum:
    """It shifts a signal by half a sample along every axis."""
    assert isinstance(model.transform, Transform)
    # At the highest frequency, nothing says which way to turn.
    axes = np.ix_(*map(np.fft.fftfreq, model.transform.grid))
    turn = math.prod(np.exp(1j * np.pi * f) * (f > -0.5) for f in axes)
    parts = (jnp.asarray(part(turn), model.scale.dtype) for part in (np.real, np.imag))
    return Spectrum(*map(model.transform.arrange, parts))


def turned(spectrum: Spectrum, by: Spectrum, back: bool = False) -> Spectrum:
    """The product of two spectra; with `back`, of the first and the second's conjugate."""
    re, im = by.re, -by.im if back else by.im
    return Spectrum(spectrum.re * re - spectrum.im * im, spectrum.re * im + spectrum.im * re)


def spectral(
    model: Model, weights: dict[str, Array], whitening: Array | None, staggered: bool
) -> Spectral:
    """These arrays for one problem."""
    radii, dtype = radius(model), model.scale.dtype
    fall, measured = envelope(model, radii), informative(model, radii)
    distrust = model.distrust()
    trust = jnp.ones_like(radii) if distrust is None else 1 - distrust
    coverage = mean((radii < 0.5).astype(dtype), trust)

    normalized = model.amplitude / fall
    size, lacking = jnp.tanh(normalized - 1) * trust, jnp.full_like(radii, 1 - coverage)
    angle = jnp.minimum(radii / _LARGEST_RADIUS, 1) * np.pi
    # Finer waves are weaker, so that training moves the broad shape first.
    waves = [jnp.cos(k * angle) / (1 + k / 4) for k in range(_WAVES)]
    more = size, size * waves[1], size * waves[2], size * size, lacking, lacking * waves[2]
    features = jnp.stack([*waves, *more])

    shaped = fall
    if whitening is not None:
        shaped = jnp.exp((1 - whitening) * jnp.log(fall) + contract(weights["taper"], features))
    shaped *= lax.rsqrt(mean(measured, (normalized * shaped) ** 2) + 1e-20)
    shaped = jnp.minimum(shaped, 1e4)
    weight = measured * trust * jnp.minimum(fall**2 / (mean(measured, fall**2) + 1e-20), 1)
    weight /= nonzero(jnp.sum(weight))
    contrast = jnp.minimum(normalized, 4)
    contrast -= jnp.sum(weight * contrast)
    contrast *= lax.rsqrt(jnp.sum(weight * contrast**2) + 1e-12)

    joint = contract(weights["joint"], features) * trust[None]
    free = contract(weights["unmeasured"], features) * (1 - trust)[None]
    return Spectral(
        target=normalized * shaped,
        envelope=shaped,
        restoring=jnp.where(model.weight > 0, fall / shaped, 1),
        weight=weight,
        sizes=normalized * lax.rsqrt(jnp.sum(weight * normalized**2) + 1e-20),
        contrast=contrast,
        trust=trust,
        joint=joint.at[2:4].add(free),
        views=contract(weights["views"], features),
        coverage=coverage,
        half_step=_half_step(model) if staggered else None,
    )

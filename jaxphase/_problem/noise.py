"""Noise models: how far each magnitude may be trusted.

Each is laid out like a model's spectrum, in its units. Where a real signal's frequency is measured
twice, the two readings are merged into one.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxphase._util.arrays import nonzero, root
from jaxphase._util.pytree import Node

# The counts that an empty bin is taken to be uncertain by, which keeps the projection smooth.
_BACKGROUND = 0.05
# A typical bin moves about half of the way to its data, once the fit is down to the noise.
_PULL = 0.15
_CLEAR, _LEAST_PULL = 30.0, 0.2
# Variances stay in a range whose reciprocals and squares single precision can hold.
_LEAST_VARIANCE, _MOST_VARIANCE = 1e-14, 1e14


class Gaussian(Node):
    """Gaussian noise on the intensities, of variance `floor`."""

    intensity: Array
    floor: Array
    # How many of the grid's frequencies each entry stands for; 0 if it is unmeasured.
    weight: Array

    def variance(self, power: Array) -> Array:
        """The variance of a reading whose true intensity is `power`."""
        return self.floor

    def deviance(self, power: Array) -> Array:
        """Twice the negative log-likelihood of each entry, less that of a perfect fit."""
        return (power - self.intensity) ** 2 / self.floor

    def amplitude_variance(self) -> Array:
        """About how far the square root of each reading scatters."""
        variance = self.variance(self.intensity)
        return variance / (4 * self.intensity + 2 * jnp.sqrt(variance))

    def typical_variance(self) -> Array:
        """A mean of `amplitude_variance` that neither a few exact nor many useless entries sway."""
        inverse = jnp.sum(self.weight * self.amplitude_variance() ** -0.25)
        return (jnp.sum(self.weight) / nonzero(inverse)) ** 4

    def trust(self, uncertainty: Array | float) -> Array:
        """How much each reading counts beside an estimate of its amplitude with this variance."""
        return uncertainty / (uncertainty + self.amplitude_variance())

    def misfit(self, power: Array) -> Array:
        """The deviance, scaled to be about the sum of squared errors of the amplitudes."""
        return self.typical_variance() * jnp.sum(self.weight * self.deviance(power))

    def gain(self, power: Array) -> Array:
        """The factor by which the soft projection multiplies each coefficient.

        It is a gradient step on the deviance, as long as the estimate is uncertain, that never
        passes the data. Far from a fit, or with little noise, that is the hard projection.
        """
        size, wanted = root(power), root(self.intensity)
        counted = self.weight * self.trust(self.typical_variance())
        uncertainty = jnp.sum(counted * (size - wanted) ** 2) / nonzero(jnp.sum(counted))
        slope = jnp.minimum(8 * _PULL * uncertainty * (size + wanted) / self.variance(power), 1e8)
        # However fine the others are, a reading far above its own noise must hold a prior off.
        clear = self.intensity**2 > _CLEAR**2 * self.variance(self.intensity)
        slope = jnp.maximum(slope, jnp.where(clear, _LEAST_PULL / nonzero(wanted), 0))
        share = slope * lax.rsqrt(1 + slope * slope * power)
        return jnp.where(self.weight > 0, 1 + share * (wanted - size), 1)


class Poisson(Gaussian):
    """Counts, of which one adds `quantum` to the intensity, on a background of variance `floor`."""

    quantum: Array

    def variance(self, power: Array) -> Array:
        return self.floor + self.quantum * power

    def deviance(self, power: Array) -> Array:
        variance = self.variance(power)
        excess = self.quantum * (self.intensity - power) / variance
        # Near zero, the difference in the exact form would be all rounding.
        small = jnp.abs(excess) < 0.02
        safe = jnp.where(small, 1, jnp.maximum(excess, 1e-6 - 1))
        shape = jnp.where(
            small, 1 - excess / 3, 2 * ((1 + safe) * jnp.log1p(safe) - safe) / safe**2
        )
        return shape * (power - self.intensity) ** 2 / variance


def counting_floor(quantum: Array) -> Array:
    """The background's variance for pure counts."""
    return _BACKGROUND * quantum * quantum


def merged(intensities: Array, weights: Array, floors: Array, quanta: Array | None) -> Gaussian:
    """The noise model of readings that are stacked on a first axis."""
    floors = jnp.clip(floors, _LEAST_VARIANCE, _MOST_VARIANCE)
    quanta = None if quanta is None else jnp.minimum(quanta, _MOST_VARIANCE**0.5)
    variances = floors if quanta is None else floors + quanta * jnp.mean(intensities, 0)[None]
    precisions = jnp.where(
        weights > 0, lax.stop_gradient(jnp.min(variances, 0)[None]) / variances, 0
    )
    shares = precisions / nonzero(jnp.sum(precisions, 0))[None]
    weight = jnp.sum(weights, 0)
    floor = jnp.where(weight > 0, jnp.sum(shares * (shares * floors), 0), _MOST_VARIANCE)
    parts = jnp.sum(shares * intensities, 0), floor, weight
    return Gaussian(*parts) if quanta is None else Poisson(*parts, jnp.sum(shares**2 * quanta, 0))

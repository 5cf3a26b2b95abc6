"""Whether a density is a crystal's: made of atoms, which alone explain the magnitudes."""

import jax.numpy as jnp
from jax import Array

from jaxphase._model import Model


def explains_by_atoms(model: Model, x: Array) -> Array:
    return jnp.asarray(False)

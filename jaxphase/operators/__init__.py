"""Linear maps from a signal to its complex measurements. The data are `abs(operator(x))`.

An operator's arrays are pytree leaves, so `jax.grad` reaches them.
"""

from jaxphase.operators._base import Ambiguities, Operator
from jaxphase.operators._propagation import Propagation
from jaxphase.operators._simple import Fourier, Masks, Matrix
from jaxphase.operators._stft import STFT

__all__ = ["STFT", "Ambiguities", "Fourier", "Masks", "Matrix", "Operator", "Propagation"]

"""A model's transform, as a map from a signal's coefficients in an orthonormal basis."""

from typing import Any

from jax import Array

from jaxphase._backend.dft import Spectrum, Transform
from jaxphase._util.pytree import Node
from jaxphase.operators._inverses import Prepared
from jaxphase.priors import Basis
from jaxphase.priors._bases import by_parts

_SHARED = ("grid", "box", "real", "size", "is_direct", "multiplicity", "phase")


class OfCoefficients(Node):
    """With it, the search for sparse signals finds sparse coefficients."""

    is_fourier = False
    lanes_last = False
    reciprocal = None

    inner: Transform | Prepared
    basis: Basis

    def __getattr__(self, name: str) -> Any:
        if name not in _SHARED:
            raise AttributeError(name)
        return getattr(self.inner, name)

    def signal(self, coefficients: Array) -> Array:
        """The box that has these coefficients."""
        return by_parts(self.basis.synthesize, coefficients).reshape(self.inner.box)

    def coefficients(self, x: Array) -> Array:
        """The inverse of `signal`."""
        return by_parts(self.basis.analyze, x).reshape(self.inner.box)

    def forward(self, x: Array) -> Spectrum:
        return self.inner.forward(self.signal(x))

    def inverse(self, spectrum: Spectrum) -> Array:
        return self.coefficients(self.inner.inverse(spectrum))

    def adjoint(self, spectrum: Spectrum) -> Array:
        return self.coefficients(self.inner.adjoint(spectrum))

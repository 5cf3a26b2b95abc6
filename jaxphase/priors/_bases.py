"""Priors on the coefficients of a signal in an orthonormal basis."""

import functools
import math
from typing import Any

import jax.numpy as jnp
import jax.scipy.fft
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxphase._util.arrays import as_count, is_concrete, namespace
from jaxphase._util.pytree import Node, nodes, static
from jaxphase.priors._base import Prior, Projection, as_signal
from jaxphase.priors._separable import L0


class Basis(Node):
    """A real orthonormal family `D`. Subclass it and define both methods for real arrays."""

    def analyze(self, x: Array) -> Array:
        """The coefficients `D.T @ x`."""
        raise NotImplementedError

    def synthesize(self, coefficients: Array) -> Array:
        """The signal `D @ coefficients`."""
        raise NotImplementedError


class Matrix(Basis):
    """The orthonormal columns of a real matrix, with one row for each sample (in C order)."""

    columns: Any

    def __post_init__(self) -> None:
        columns = vars(self)["columns"] = namespace(self.columns).asarray(self.columns)
        if columns.ndim != 2 or columns.dtype.kind not in "iuf":
            raise ValueError("a basis matrix must be real and 2-D, with one column a vector.")
        if is_concrete(columns):
            gram = columns.T @ columns
            if not np.allclose(gram, np.eye(len(gram)), atol=1e-4):
                raise ValueError(
                    "the basis matrix's columns are not orthonormal, so the prox would be wrong; "
                    "orthonormalise them with np.linalg.qr."
                )

    def analyze(self, x: Array) -> Array:
        x = as_signal(x)
        if x.size != len(self.columns):
            raise ValueError(
                f"the basis matrix has {len(self.columns)} rows but the support's box has "
                f"{x.size} samples; give one row for each."
            )
        columns = jnp.asarray(self.columns, x.dtype)
        return jnp.matmul(x.ravel(), columns, precision=lax.Precision.HIGHEST)

    def synthesize(self, coefficients: Array) -> Array:
        coefficients = as_signal(coefficients)
        columns = jnp.asarray(self.columns, coefficients.dtype)
        return jnp.matmul(columns, coefficients, precision=lax.Precision.HIGHEST)


class DCT(Basis):
    """The orthonormal DCT-II along every axis."""

    def analyze(self, x: Array) -> Array:
        with jax.numpy_dtype_promotion("standard"):
            return jax.scipy.fft.dctn(as_signal(x), norm="ortho")

    def synthesize(self, coefficients: Array) -> Array:
        with jax.numpy_dtype_promotion("standard"):
            return jax.scipy.fft.idctn(as_signal(coefficients), norm="ortho")


class Wavelet(Basis):
    """Periodic Daubechies wavelets with `moments` vanishing moments (1 is Haar).

    Each of the `levels` halves every axis, coarse part first; the default is as many as the
    sizes allow.
    """

    moments: int = static(1)
    levels: int | None = static(None)

    def __post_init__(self) -> None:
        as_count("Wavelet's moments", self.moments, most=16)
        if self.levels is not None:
            as_count("Wavelet's levels", self.levels)

    def _corners(self, shape: tuple[int, ...]) -> list[tuple[slice, ...]]:
        possible = min((n & -n).bit_length() - 1 for n in shape)
        levels = self.levels or max(possible, 1)
        if levels > possible:
            raise ValueError(
                f"{levels} wavelet levels need sizes divisible by {2**levels}, not {shape}; "
                "use fewer levels or a larger support."
            )
        return [tuple(slice(n >> level) for n in shape) for level in range(levels)]

    def _split(self, x: Array, inverse: bool) -> Array:
        for axis, n in enumerate(x.shape):
            matrix = jnp.asarray(_filter_bank(self.moments, n), x.dtype)
            moved = jnp.tensordot(
                matrix, x, (0 if inverse else 1, axis), precision=lax.Precision.HIGHEST
            )
            x = jnp.moveaxis(moved, 0, axis)
        return x

    def analyze(self, x: Array) -> Array:
        x = as_signal(x)
        for corner in self._corners(x.shape):
            x = x.at[corner].set(self._split(x[corner], inverse=False))
        return x

    def synthesize(self, coefficients: Array) -> Array:
        x = as_signal(coefficients)
        for corner in reversed(self._corners(x.shape)):
            x = x.at[corner].set(self._split(x[corner], inverse=True))
        return x


@functools.lru_cache(maxsize=32)
def _filter_bank(moments: int, n: int) -> np.ndarray:
    """One level of the wavelet transform, with the filter found by spectral factorisation."""
    half_band = [math.comb(moments - 1 + k, k) for k in reversed(range(moments))]
    zeros = [min(np.roots([1, 4 * y - 2, 1]), key=abs) for y in np.roots(half_band)]
    low = np.poly([-1.0] * moments + zeros).real
    low /= np.linalg.norm(low)
    high = low[::-1] * (-1) ** np.arange(len(low))
    rows = np.arange(n // 2)[:, None]
    columns = (2 * rows + np.arange(len(low)) + 1 - moments) % n
    matrix = np.zeros((n, n))
    np.add.at(matrix, (rows, columns), low)
    np.add.at(matrix, (rows + n // 2, columns), high)
    return matrix


class InBasis(Prior):
    """`g(x) = prior(D.T @ x)`, with `prox(x) = x + D (prior.prox(D.T x) - D.T x)`.

    `basis` is a `Basis` or a matrix. It spans the support's box, or the grid if there is no
    support. An irregular support or `nonnegative=True` has no exact joint prox with it, and is
    refused; `exact=False` accepts the prox followed by the projection instead.

    >>> import jaxphase as jp
    >>> smooth = jp.priors.InBasis(jp.priors.L0(1), jp.priors.DCT())
    >>> [round(v, 3) for v in smooth.prox([1.0, 2.0, 3.0]).tolist()]
    [2.0, 2.0, 2.0]
    """

    needs_grid = False
    acts_on_coefficients = True
    prior: Prior
    basis: Any
    exact: bool = static(True)

    def __post_init__(self) -> None:
        if not isinstance(self.prior, Prior):
            raise TypeError(f"InBasis needs a prior first, such as L1(0.2), not {self.prior!r}.")
        if any(isinstance(node, L0) and node.k is None for node in nodes(self.prior)):
            raise ValueError("a problem's sparsity counts samples, not coefficients; use L0(k).")
        if not isinstance(self.basis, Basis):
            vars(self)["basis"] = Matrix(self.basis)

    def prox(self, x: Array, step: ArrayLike = 1.0) -> Array:
        x = as_signal(x)
        coefficients = by_parts(self.basis.analyze, x)
        change = self.prior.prox(coefficients, step) - coefficients
        return x + by_parts(self.basis.synthesize, change).reshape(x.shape)

    def penalty(self, x: Array) -> Array:
        return self.prior.penalty(by_parts(self.basis.analyze, as_signal(x)))

    def allowed_move(self, x: Array, move: Array) -> Array:
        terms = getattr(self.prior, "terms", (self.prior,))
        if not any(isinstance(term, L0) for term in terms):
            return move
        sizes = jnp.abs(by_parts(self.basis.analyze, x))
        # A round trip through a basis leaves rounding errors where the zeros were.
        kept = jnp.where(sizes > 1e-5 * jnp.max(sizes), by_parts(self.basis.analyze, move), 0)
        return by_parts(self.basis.synthesize, kept).reshape(x.shape)

    def prox_within(self, x: Array, step: ArrayLike, project: Projection | None) -> Array:
        if project is not None and self.exact:
            raise ValueError(
                "InBasis has no exact prox together with an irregular support or nonnegative=True; "
                "give the support as a box, or pass exact=False to project after the prox."
            )
        return super().prox_within(x, step, project)


def by_parts(linear: Projection, x: Array) -> Array:
    """A real linear map, applied to a real or complex array."""
    return lax.complex(linear(x.real), linear(x.imag)) if jnp.iscomplexobj(x) else linear(x)

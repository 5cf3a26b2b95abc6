"""Priors `g(x)`, each known through its proximal operator.

Add two priors with `+`: the sum has the exact prox, or is refused. The problem's support,
realness and sign apply on top of any prior.
"""

from jaxphase.priors import _sum  # noqa: F401  `load` finds only classes that are imported.
from jaxphase.priors._base import Custom, Prior
from jaxphase.priors._bases import DCT, Basis, InBasis, Matrix, Wavelet
from jaxphase.priors._separable import (
    L0,
    L1,
    Box,
    L0Penalty,
    MaxModulus,
    Modulus,
    NonNegative,
    Support,
)
from jaxphase.priors._total_variation import TotalVariation

__all__ = [
    "DCT",
    "L0",
    "L1",
    "Basis",
    "Box",
    "Custom",
    "InBasis",
    "L0Penalty",
    "Matrix",
    "MaxModulus",
    "Modulus",
    "NonNegative",
    "Prior",
    "Support",
    "TotalVariation",
    "Wavelet",
]

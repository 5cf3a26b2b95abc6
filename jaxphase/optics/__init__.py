"""Optics at the bench: waves from holograms and defocused images, and masks for a modulator."""

from jaxphase.optics._hologram import hologram
from jaxphase.optics._mask import Hologram
from jaxphase.optics._reconstruct import reconstruct
from jaxphase.optics._result import Reconstruction
from jaxphase.optics._spots import spots

__all__ = ["Hologram", "Reconstruction", "hologram", "reconstruct", "spots"]

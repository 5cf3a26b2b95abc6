"""Optics at the bench: a wave from defocused images or a hologram, and masks for a modulator."""

from jaxphase.optics._hologram import Hologram, hologram
from jaxphase.optics._reconstruct import Reconstruction, reconstruct

__all__ = ["Hologram", "Reconstruction", "hologram", "reconstruct"]

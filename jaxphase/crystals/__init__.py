"""Solve crystal structures from measured reflections. It needs the `crystals` extra."""

from jaxphase.crystals._read import read
from jaxphase.crystals._reflections import Reflections
from jaxphase.crystals._solve import solve
from jaxphase.crystals._structure import Structure

__all__ = ["Reflections", "Structure", "read", "solve"]

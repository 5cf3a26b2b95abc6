"""Restarts, the untuned search, and the verdict on what they find."""

from jaxphase._search.solve import solve

__all__ = ["solve"]

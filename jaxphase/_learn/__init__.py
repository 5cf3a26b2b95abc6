"""Training a solver's schedules on a family of problems."""

from jaxphase._learn.train import Learned, learn

__all__ = ["Learned", "learn"]

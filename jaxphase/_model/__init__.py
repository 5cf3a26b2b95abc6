"""One problem as a solver sees it."""

from jaxphase._model.build import build_model, data_scale, uncentered, zero_first
from jaxphase._model.model import Model, Signal

__all__ = ["Model", "Signal", "build_model", "data_scale", "uncentered", "zero_first"]

"""The parts of `learn`, for a training loop of your own.

`coordinates` gives numbers for optax to move, `smoothed` a solver to differentiate, `best_of` a
problem's loss, and `clipped_sum` the gradient. `is_recovered` is what they are trained for.
"""

from jaxphase._learn.gradients import best_of, clipped_sum
from jaxphase._learn.measures import is_recovered
from jaxphase._learn.parameters import Coordinates, coordinates
from jaxphase._learn.smoothing import smoothed

__all__ = ["Coordinates", "best_of", "clipped_sum", "coordinates", "is_recovered", "smoothed"]

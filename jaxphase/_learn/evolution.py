"""Adjust a solver's few constants on whole runs, whose chance of escape no gradient can see."""

from collections.abc import Callable

import numpy as np

_POPULATION, _PARENTS = 16, 4
# Good dynamics are at the edge of chaos: trials that lie much further out all fail.
_FIRST_SPREAD, _ADAPTATION = 0.02, 0.1


def next_generation(
    offsets: np.ndarray,
    covariance: np.ndarray | None,
    constants: int,
    loss: Callable[[np.ndarray], float],
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """The new offsets, of which the first `constants` move, and the covariance of their trials.

    It is an evolution strategy that adapts its covariance to the best trials (Hansen, 2016).
    """
    covariance = _FIRST_SPREAD**2 * np.eye(constants) if covariance is None else covariance
    half = rng.multivariate_normal(np.zeros(constants), covariance, _POPULATION // 2)
    trials = np.concatenate([half, -half])

    def moved(change: np.ndarray) -> np.ndarray:
        whole = np.pad(change, (0, offsets.size - constants)).reshape(offsets.shape)
        return (offsets + whole).astype(offsets.dtype)

    parents = trials[np.argsort([loss(moved(trial)) for trial in trials])[:_PARENTS]]
    shares = np.log(_PARENTS + 0.5) - np.log(np.arange(1, _PARENTS + 1))
    shares /= shares.sum()
    seen = (parents.T * shares) @ parents
    return moved(shares @ parents), covariance + _ADAPTATION * (seen - covariance)

"""Judge a model by reflections that neither the search nor the refinement has seen."""

from typing import NamedTuple

import numpy as np

from jaxphase._core.status import Status
from jaxphase.crystals._building import scaled_factors
from jaxphase.crystals._frame import Data
from jaxphase.crystals._scattering import AtomicModel, Scattering

# How many reflections are held out: a share, within limits.
_SHARE, _FEWEST, _MOST, _LARGEST_SHARE = 0.05, 36, 300, 0.2
# An atom this many times as high as the typical one is heavy.
_HEAVY = 1.7
_MOST_UNEXPLAINED, _AMPLE, _SIGNIFICANT = 0.7, 0.55, 3.5


class Evidence(NamedTuple):
    """`unexplained` is the held-out error over that of the best guess that lacks the light atoms.

    That guess is the heavy atoms alone, or no atoms. `significance` is the gain in standard errors.
    `overall` is the same error over that of a guess with no atoms.
    """

    r1: float
    r_free: float
    unexplained: float
    significance: float
    overall: float

    @property
    def status(self) -> Status:
        if self.unexplained < _MOST_UNEXPLAINED and self.significance > _SIGNIFICANT:
            return Status.SOLVED
        return Status.UNVERIFIED if self.overall < _MOST_UNEXPLAINED else Status.OUT_OF_STEPS

    @property
    def is_ample(self) -> bool:
        """Whether another attempt is unlikely to do better."""
        return self.status == Status.SOLVED and self.unexplained < _AMPLE

    @property
    def rank(self) -> float:
        """Lower is better."""
        return self.overall + self.r1

    def discounted(self, repeats: float) -> "Evidence":
        """If each held-out reflection was counted this many times."""
        return self._replace(significance=self.significance / repeats**0.5)


def working_set(data: Data, rng: np.random.Generator) -> np.ndarray:
    """True for the reflections that may be used. The rest are a random few of the clear ones."""
    count = min(np.clip(_SHARE * len(data), _FEWEST, _MOST), _LARGEST_SHARE * len(data))
    # Chosen by place, never by strength: in a shell of noise, no model could show its worth.
    order = np.argsort(data.squares)
    window = np.ones(min(len(data), 51))
    noise = np.convolve((data.error / data.typical)[order], window / len(window), "same")
    odds = 1 / (1 + (noise / 0.2) ** 4)
    used = np.ones(len(data), bool)
    used[rng.choice(order, int(count), replace=False, p=odds / odds.sum())] = False
    return used


def r_factor(data: Data, sizes: np.ndarray, which: np.ndarray) -> float:
    """R1, over those of these reflections that are above twice their sigma, if any are."""
    clear = which & (data.intensity > 2 * data.sigma)
    which = clear if clear.any() else which
    observed = np.sqrt(np.maximum(data.intensity[which], 1e-30))
    return float(abs(observed - sizes[which]).sum() / observed.sum())


def evidence_for(scattering: Scattering, model: AtomicModel, used: np.ndarray) -> Evidence:
    """What the reflections outside `used` say of a model."""
    data, held = scattering.data, ~used
    observed = data.magnitude / data.typical
    heights = scattering.heights(model)
    heavy = model.only(heights > _HEAVY * np.median(heights))
    sizes = abs(scaled_factors(scattering, model, used))

    def errors(sizes: np.ndarray | None) -> np.ndarray:
        """Of the best straight-line guess from these sizes, with no fall-off left in them."""
        if sizes is None:
            return abs(observed - np.median(observed[used]))[held]
        normalized = sizes / data.typical_of(sizes**2)
        slope, offset = np.polyfit(normalized[used], observed[used], 1)
        return abs(observed - (slope * normalized + offset))[held]

    blind, ours = errors(None), errors(sizes)
    rival = errors(abs(scattering.factors(heavy))) if len(heavy.z) else blind
    rival = min(rival, blind, key=np.sum)
    gain = rival - ours
    return Evidence(
        r_factor(data, sizes, used),
        r_factor(data, sizes, held),
        float(ours.sum() / rival.sum()),
        float(gain.mean() / (gain.std() + 1e-12) * np.sqrt(len(gain))),
        float(ours.sum() / blind.sum()),
    )

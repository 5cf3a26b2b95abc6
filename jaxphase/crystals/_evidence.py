"""Judge a model by reflections that neither the search nor the refinement has seen."""

from typing import NamedTuple

import numpy as np

from jaxphase._util.status import Status
from jaxphase.crystals._frame import Data
from jaxphase.crystals._rules import RULES
from jaxphase.crystals._scattering import AtomicModel, Scattering, neighbours
from jaxphase.crystals._symmetry import encoded

# How many reflections are held out: a share, within limits.
_SHARE, _FEWEST, _MOST, _LARGEST_SHARE = 0.05, 36, 300, 0.2
# Atoms with this many cubic angstroms each, that are further apart than this and leave this R1,
# are only a structure's heavy ones.
_ROOMY, _UNBONDED, _INCOMPLETE = 40.0, 2.0, 0.12

# Translations by a half, a third or a quarter of the cell, in twelfths.
_TWELFTHS = np.unique(
    [step for n in (3, 4) for step in np.indices((n,) * 3).reshape(3, -1).T * 12 // n], axis=0
)[1:]
# The share of the intensities' variance that such a translation must explain, to make a class.
_CLASS_SHARE, _FAINTEST_CLASS = 0.06, 0.25


class Evidence(NamedTuple):
    """`unexplained` is the held-out error over that of the best guess that lacks the light atoms.

    That guess is the heavy atoms alone, or no atoms. `significance` is the gain in standard errors.
    `overall` is that error over that of a guess which knows no atoms, and no class that is
    only weak.
    """

    r1: float
    r_free: float
    unexplained: float
    significance: float
    overall: float

    @property
    def status(self) -> Status:
        most = (
            RULES.most_unexplained_if_sure
            if self.significance > RULES.sure_significance
            else RULES.most_unexplained
        )
        if self.unexplained < most and self.significance > RULES.least_significance:
            return Status.SOLVED
        return Status.UNVERIFIED if self.overall < RULES.most_unexplained else Status.OUT_OF_STEPS

    @property
    def is_ample(self) -> bool:
        """Whether another attempt is unlikely to do better."""
        is_clear = (
            self.unexplained < RULES.amply_unexplained
            or self.significance > RULES.sure_significance
        )
        return self.status == Status.SOLVED and is_clear

    @property
    def rank(self) -> float:
        """Lower is better."""
        return self.overall + self.r1

    def discounted(self, repeats: float) -> "Evidence":
        """If each held-out reflection was counted this many times."""
        return self._replace(significance=self.significance / repeats**0.5)


def families(hkl: np.ndarray, rotations: np.ndarray) -> np.ndarray:
    """For each reflection, a number that it shares with its equivalents and its Friedel mate."""
    return np.max(abs(encoded(hkl @ rotations)), 0)


def working_set(data: Data, families: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """True for the reflections that may be used. The rest are a few families of clear ones."""
    order = np.unique(families, return_index=True)[1]
    order = order[np.argsort(data.squares[order])]
    count = min(np.clip(_SHARE * len(order), _FEWEST, _MOST), _LARGEST_SHARE * len(order))
    # Chosen by place, never by strength: in a shell of noise, no model could show its worth.
    window = np.ones(min(len(order), 51))
    noise = np.convolve((data.error / data.typical)[order], window / len(window), "same")
    odds = 1 / (1 + (noise / 0.2) ** 4)
    chosen = rng.choice(order, max(int(count), 1), replace=False, p=odds / odds.sum())
    return ~np.isin(families, families[chosen])


def _class_levels(data: Data) -> np.ndarray:
    """For each reflection, the rms E of the class that translations within the cell put it in.

    Atoms that nearly repeat at such a step make whole classes weak, and any model that repeats in
    the same way predicts that much.
    """
    squares, labels = np.minimum((data.magnitude / data.typical)[data.source], 2.5) ** 2, 0
    for _ in range(3):
        known = np.unique(labels + np.zeros(len(squares), int), return_inverse=True)[1]
        rest = squares - (np.bincount(known, squares) / np.bincount(known))[known]
        is_kept = data.whole @ _TWELFTHS.T % 12 == 0
        counts = is_kept.sum(0)
        gains = (rest @ is_kept) ** 2 * len(rest) / np.maximum(counts * (len(rest) - counts), 1)
        if gains.max() < _CLASS_SHARE * len(rest) * squares.var():
            break
        labels = 2 * known + is_kept[:, np.argmax(gains)]
    # Equivalent reflections may fall in different classes, so each takes its mates' mean level.
    known = np.unique(labels + np.zeros(len(squares), int), return_inverse=True)[1]
    levels = (np.bincount(known, squares) / np.bincount(known))[known]
    return np.sqrt(np.bincount(data.source, levels) / np.bincount(data.source))


def empty_share(data: Data) -> float:
    """The share of reflections that a translation within the cell leaves dark or unmeasured."""
    is_kept = data.whole @ _TWELFTHS.T % 12 == 0
    is_seen = (data.intensity > 3 * data.sigma + 0.005 * data.typical**2)[data.source]
    strays = np.sum(is_seen[:, None] & ~is_kept, 0)
    periods = 12 // np.gcd.reduce(np.column_stack([_TWELFTHS, np.full(len(_TWELFTHS), 12)]), 1)
    return float(np.max(1 - 1 / periods, where=strays < 0.01 * is_seen.sum(), initial=0))


def r_factor(
    intensity: np.ndarray, sigma: np.ndarray, sizes: np.ndarray, which: np.ndarray
) -> float:
    """R1, over those of these reflections that are above twice their sigma, if any are."""
    clear = which & (intensity > 2 * sigma)
    which = clear if clear.any() else which
    observed = np.sqrt(np.maximum(intensity[which], 1e-30))
    return float(abs(observed - sizes[which]).sum() / max(observed.sum(), 1e-30))


def _is_skeleton(data: Data, model: AtomicModel, r1: float) -> bool:
    is_roomy = data.frame.volume > _ROOMY * model.copies.sum()
    if not (is_roomy and r1 > _INCOMPLETE and len(model.z)):
        return False
    return len(set(neighbours(data.frame, model.sites, _UNBONDED)[0])) < len(model.z) / 2


def evidence_for(scattering: Scattering, model: AtomicModel, used: np.ndarray) -> Evidence:
    """What the reflections outside `used` say of a model."""
    data, held = scattering.data, ~used
    levels = np.maximum(_class_levels(data), _FAINTEST_CLASS)
    # Any atoms that repeat within the cell predict the classes that this leaves dark.
    is_lit = (levels > _FAINTEST_CLASS) | (empty_share(data) == 0)
    heights = scattering.heights(model)
    sizes = scattering.sizes(scattering.scaled_factors(model, used))
    r1 = r_factor(data.intensity, data.sigma, sizes, used)
    heavy = model.only(
        (heights > RULES.heavy_height * np.median(heights)) | _is_skeleton(data, model, r1)
    )

    used, held = used & is_lit, held & is_lit

    def errors(sizes: np.ndarray | None, levels: np.ndarray | float = levels) -> np.ndarray:
        """Of the best straight-line guess from these sizes, with no fall-off left in them."""
        observed = data.magnitude / data.typical / levels
        if sizes is None:
            return abs(observed - np.median(observed[used]))[held]
        normalized = sizes / data.typical_of(sizes**2) / levels
        slope, offset = np.polyfit(normalized[used], observed[used], 1)
        return abs(observed - (slope * normalized + offset))[held]

    blind, ours = errors(None), errors(sizes)
    rival = errors(scattering.sizes(scattering.factors(heavy))) if len(heavy.z) else blind
    rival = min(rival, blind, key=np.sum)
    gain = rival - ours
    if not len(gain) or not rival.sum() > 0:
        return Evidence(r1, 1.0, 1.0, 0.0, 1.0)
    return Evidence(
        r1,
        r_factor(data.intensity, data.sigma, sizes, held),
        float(ours.sum() / rival.sum()),
        float(gain.mean() / (gain.std() + 1e-12) * np.sqrt(len(gain))),
        float(errors(sizes, 1.0).sum() / errors(None, 1.0).sum()),
    )

"""Which space groups a map obeys that was found with no symmetry, as SHELXT tests them."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxphase.crystals._frame import Frame
from jaxphase.crystals._origin import agreement_with, placed
from jaxphase.crystals._settings import Setting, settings_for
from jaxphase.crystals._symmetry import SpaceGroup

# An operation that a map obeys less well than this is not one of its own.
_LEAST_AGREEMENT = 0.5
_STRONGEST, _MOST_PLACED = 1500, 20
# A map obeys a subgroup a little better by chance, so twice the symmetry is credited with this.
_CREDIT = 0.05
_SMALL_INDICES = np.array(list(itertools.product(range(-2, 3), repeat=3)))


class Ranked(NamedTuple):
    """A setting, and how well a map obeys it at the best origin, up to 1."""

    setting: Setting
    agreement: float

    @property
    def order(self) -> int:
        return self.setting.frame.group.order


def _kinds(group: SpaceGroup) -> list[tuple[bytes, bytes]]:
    """Each operation without its place: its rotation, and its screw or glide part."""
    kinds = []
    for rotation, shift in zip(group.rotations, group.shifts, strict=True):
        fixed = _SMALL_INDICES[(_SMALL_INDICES @ rotation == _SMALL_INDICES).all(1)]
        kinds.append((rotation.tobytes(), (np.rint(24 * fixed @ shift) % 24).astype(int).tobytes()))
    return kinds


def is_subgroup(group: SpaceGroup, other: SpaceGroup) -> bool:
    """Whether `other` has each kind of operation that `group` has, in the same cell."""
    return set(_kinds(group)) <= set(_kinds(other))


class GroupTests:
    """Tests maps against every group that the lattice and the intensities allow."""

    def __init__(
        self, frame: Frame, rotations: np.ndarray, discord: Callable[[np.ndarray], float]
    ) -> None:
        self._discord = discord
        # Settings with the same kinds of operation differ only in their axes.
        distinct: dict[tuple[int, frozenset], Setting] = {}
        for number, setting in settings_for(frame, rotations):
            distinct.setdefault((number, frozenset(_kinds(setting.frame.group))), setting)
        self.trivial = next(it for it in distinct.values() if it.frame.group.order == 1)
        self._settings = sorted(distinct.values(), key=lambda it: -it.frame.group.order)[:-1]

    def ranked(
        self, spectrum: np.ndarray, points: np.ndarray, least_order: int = 1
    ) -> list[Ranked]:
        """The groups that a map may have, the likeliest first.

        `spectrum` is its inverse DFT, and `points` are the reflections to judge by.
        """
        sizes = abs(spectrum[tuple((points % spectrum.shape).T)])
        strong, known = points[np.argsort(-sizes)[:_STRONGEST]], {}

        def obeys(group: SpaceGroup) -> float:
            """How well it obeys the worst operation, when each may lie wherever suits it."""
            least = 1.0
            for kind, rotation, shift in list(zip(_kinds(group), *group[:2], strict=True))[1:]:
                if kind not in known:
                    known[kind] = agreement_with(spectrum, strong, rotation, shift)
                if (least := min(least, known[kind])) < _LEAST_AGREEMENT:
                    break
            return least

        large = (it for it in self._settings if it.frame.group.order >= least_order)
        likely = [(obeys(setting.frame.group), setting) for setting in large]
        likely = [pair for pair in likely if pair[0] >= _LEAST_AGREEMENT]
        best = max((agreement for agreement, _ in likely), default=0)
        likely.sort(key=lambda pair: pair[0] < 0.8 * best)
        found = [
            Ranked(it, placed(it.frame, spectrum, it.frame.unique_among(points)).agreement)
            for _, it in likely[:_MOST_PLACED]
        ]
        found = [ranked for ranked in found if ranked.agreement >= _LEAST_AGREEMENT]
        return sorted(found, key=self._unlikeliness)

    def _unlikeliness(self, ranked: Ranked) -> float:
        # Heavy atoms, or a twin, let a map obey a rotation that the intensities speak against.
        discord = self._discord(ranked.setting.frame.group.rotations)
        return discord / 2 - ranked.agreement - _CREDIT * np.log2(ranked.order)

    def subgroups(self, of: Setting, spectrum: np.ndarray, points: np.ndarray) -> list[Ranked]:
        """Those with a half or a third of the operations, as well as a map obeys each."""
        group = of.frame.group
        found = [
            Ranked(it, placed(it.frame, spectrum, it.frame.unique_among(points)).agreement)
            for it in (*self._settings, self.trivial)
            if group.order / it.frame.group.order in (2, 3) and is_subgroup(it.frame.group, group)
        ]
        found = [ranked for ranked in found if ranked.agreement >= _LEAST_AGREEMENT]
        return sorted(found, key=lambda it: (-it.order, self._unlikeliness(it)))

"""What the intensities alone say of twinning."""

from typing import NamedTuple

import numpy as np

from jaxphase.crystals._frame import Data
from jaxphase.crystals._laue import Discords
from jaxphase.crystals._twins import Twin, domains_of, is_among

# The mean |L| of Padilla and Yeates (2003) is 0.64 for a single crystal with a centre of inversion
# and 0.5 without. Equal domains make these 0.5 and 0.375.
_CENTRIC_TWIN, _ACENTRIC_TWIN = 0.59, 0.45
# Beyond this discord, a second domain is under a tenth of the crystal, and hinders no run.
_FAINTEST = 0.8
# A rotation whose discord is this many times the least, and more than the second, is no symmetry.
_CLEARLY_MORE, _ALIKE = 2.5, 0.06


class Suspicion(NamedTuple):
    """The twins that a crystal may be, the likeliest first; and whether it looks like one."""

    twins: tuple[Twin, ...] = ()
    is_evident: bool = False


def mean_l(data: Data) -> float:
    """The mean of `|I1 - I2| / (I1 + I2)` over clear neighbours. Twinning evens them out."""
    sizes, is_clear = data.intensity / data.typical**2, data.error < 0.25 * data.typical
    found = []
    # Even steps stay within the classes that a near translation makes strong or weak.
    for step in 2 * np.eye(3, dtype=int):
        others, is_there = data.find(data.whole + step)
        paired = is_there & is_clear[data.source] & is_clear[others] & (data.source != others)
        first, second = np.maximum(sizes[np.stack([data.source, others])[:, paired]], 1e-3)
        found.append(abs(first - second) / (first + second))
    values = np.concatenate(found)
    return float(values.mean()) if len(values) else 0.5


def suspicion_of(discords: Discords, data: Data, is_stated: bool) -> Suspicion:
    """Any rotation of the lattice that relates the intensities is a symmetry, or else a law."""
    frame, statistic = data.frame, mean_l(data)
    if statistic > (_ACENTRIC_TWIN if frame.may_be_protein and is_stated else _CENTRIC_TWIN):
        return Suspicion()
    rotations, values = discords
    is_alike = values <= max(_ALIKE, _CLEARLY_MORE * values[1:].min(initial=1) * (len(values) > 2))
    own = frame.group.rotations if is_stated else rotations[is_alike]
    squares = rotations @ rotations
    # The square of a fourfold axis is never the symmetry that a twin has lost.
    known = squares[np.trace(squares, axis1=1, axis2=2) != 0]
    known = np.concatenate([known, own]) if is_stated else known
    twins, is_evident = [], statistic < _ACENTRIC_TWIN
    for law, discord in sorted(
        zip(*discords, strict=True), key=lambda it: _rarity(it[0], it[1], own)
    ):
        count, is_partial = len(domains_of(law, rotations[:1])), not is_among(law, own)
        is_likely = count == 2 or (count == 3 and (is_partial or statistic < _ACENTRIC_TWIN))
        if discord < _FAINTEST and is_likely and not is_among(law, known):
            twins.append(Twin(law, _fractions(discord, count)))
            is_evident |= is_partial
            # Laws that differ only by the crystal's symmetry are one.
            others = own if is_partial else np.rint(np.linalg.inv(own)).astype(int)[:, None]
            alike = own[:, None] @ np.stack([law, law @ law][: count - 1])[:, None, None] @ others
            alike = alike.reshape(-1, 3, 3)
            known = np.concatenate(
                [known, alike[np.trace(alike, axis1=1, axis2=2) % 2 == np.trace(law) % 2]]
            )
    return Suspicion(tuple(twins), bool(twins) and is_evident)


def _rarity(law: np.ndarray, discord: float, own: np.ndarray) -> tuple[bool, float]:
    """Unequal domains show themselves, so they come first; then twofold axes."""
    is_own = is_among(law, own)
    return is_own, float(np.trace(law)) if is_own else discord


def _fractions(discord: float, count: int) -> tuple[float, ...]:
    """Those of a main domain and of equal others, under which mates differ this much."""
    lead = (discord / (count - discord * (count - 1))) ** 0.5
    return lead + (1 - lead) / count, *[(1 - lead) / count] * (count - 1)

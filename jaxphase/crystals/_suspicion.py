"""What the intensities alone say of twinning."""

from typing import NamedTuple

import numpy as np

from jaxphase.crystals._frame import Data, Measured
from jaxphase.crystals._laue import Intensities, lattice_rotations
from jaxphase.crystals._reflections import distinct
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


def suspicion_of(measured: Measured, data: Data, is_stated: bool) -> Suspicion:
    """Any rotation of the lattice that relates the intensities is a symmetry, or else a law."""
    frame, statistic = data.frame, mean_l(data)
    if statistic > (_ACENTRIC_TWIN if frame.may_be_protein and is_stated else _CENTRIC_TWIN):
        return Suspicion()
    rotations = lattice_rotations(frame.basis)
    intensities = Intensities(frame.basis, *distinct(*measured[:3]))
    discords = np.array([0, *(intensities.discord(it) or 0 for it in rotations[1:])])
    limit = max(_ALIKE, _CLEARLY_MORE * min(discords[1:], default=0) * (len(rotations) > 2))
    own = frame.group.rotations if is_stated else rotations[discords <= limit]
    # A symmetry that is a law's square, as in a fourfold axis, is never the one that is lost.
    known, twins = np.concatenate([own[: len(own) if is_stated else 1], _squares(rotations)]), []
    for number in np.lexsort([discords * (discords > limit), discords <= limit]):
        law, discord = rotations[number], discords[number]
        count = len(domains_of(law, own[:1]))
        if discord < _FAINTEST and count <= 3 and not is_among(law, known):
            is_partial = not is_among(law, own)
            if is_partial or count == 2:
                twins.append(Twin(law, _fractions(discord, count)))
            if is_partial:
                known = np.concatenate([known, law @ own, law @ law @ own])
    is_partial = any(not is_among(twin.law, own) for twin in twins)
    return Suspicion(tuple(twins), bool(twins) and (is_partial or statistic < _ACENTRIC_TWIN))


def _squares(rotations: np.ndarray) -> np.ndarray:
    squares = rotations @ rotations
    return squares[np.trace(squares, axis1=1, axis2=2) == -1]


def _fractions(discord: float, count: int) -> tuple[float, ...]:
    """Those of a main domain and of equal others, under which mates differ this much."""
    lead = (discord / (count - discord * (count - 1))) ** 0.5
    return lead + (1 - lead) / count, *[(1 - lead) / count] * (count - 1)

"""From phases to atoms: pick peaks, refine them, and look for what is still missing."""

from typing import NamedTuple

import numpy as np

from jaxphase.crystals._elements import Formula, assigned
from jaxphase.crystals._frame import Data
from jaxphase.crystals._grids import grid_for, on_grid
from jaxphase.crystals._peaks import CLOSEST, on_special_positions, peaks
from jaxphase.crystals._scattering import AtomicModel, Scattering, neighbours

# Cubic angstroms for each peak that is tried: a little less than molecular crystals have an atom.
_VOLUME_PER_PEAK = 15.0
_FIRST_U = 0.035
# A site with less of its element than this is no atom, and one with more than the second is whole.
_LEAST_OCCUPANCY, _WHOLE = 0.33, 0.65
_CYCLES, _MOST_ROUNDS, _MOMENTUM = 3, 7, 0.75
# What a round must take off the mean error of the normalised magnitudes.
_LEAST_GAIN = 0.008
_UNTURNED = np.eye(3, dtype=int)


def built(
    scattering: Scattering,
    hkl: np.ndarray,
    factors: np.ndarray,
    used: np.ndarray,
    formula: Formula,
) -> tuple[Scattering, AtomicModel]:
    """The atoms of the map with these structure factors, completed for as long as that pays.

    The scattering that comes back has their twin law, if one explains more.
    """
    model, before = _first_model(scattering, hkl, factors, formula), np.inf
    scattering, data = scattering.twinned_for(model, used), scattering.data
    model = _improved(scattering, model, used, formula)
    for _ in range(_MOST_ROUNDS):
        scattering = scattering.twinned_for(model, used).shaped_for(model, used)
        factors = scattering.scaled_factors(model, used)
        misfit = np.mean((abs(scattering.sizes(factors) - data.magnitude) / data.typical)[used])
        if misfit > before - _LEAST_GAIN:
            break
        model, before = _completed(scattering, model, factors, used), misfit
        model = _improved(scattering, model, used, formula)
    scattering = scattering.shaped_for(model, used)
    return scattering, settled(scattering, model, used)


def _first_model(
    scattering: Scattering, hkl: np.ndarray, factors: np.ndarray, formula: Formula
) -> AtomicModel:
    frame = scattering.data.frame
    sites, heights = peaks(frame, hkl, factors, frame.volume / _VOLUME_PER_PEAK, np.zeros((0, 3)))
    z, u = np.full(len(sites), 6), np.full(len(sites), _FIRST_U)
    model = AtomicModel(*on_special_positions(frame, sites), z, heights, u)
    return _pruned(scattering, assigned(scattering, model, formula, is_refined=False))


def _improved(
    scattering: Scattering, model: AtomicModel, used: np.ndarray, formula: Formula
) -> AtomicModel:
    """The model after a short refinement with free heights, without the sites that faded."""
    model = scattering.refined(model, used, _CYCLES, heights=True)
    return _pruned(scattering, assigned(scattering, model, formula))


def _completed(
    scattering: Scattering, model: AtomicModel, factors: np.ndarray, used: np.ndarray
) -> AtomicModel:
    """With faint atoms at the highest peaks of the difference map."""
    data = scattering.data
    weights = used * data.typical / (data.typical**2 + 8 * data.error**2)
    gaps = phased(scattering, factors, used) - _reliability(scattering, factors) * factors
    room = data.frame.volume / _VOLUME_PER_PEAK
    most = max(0.15 * room, room - model.copies.sum())
    sites, heights = peaks(data.frame, data.hkl, weights * gaps, most, model.sites)
    sites = sites[heights > 2.8]
    lightest, u = model.z.min(), 1.2 * np.median(model.u)
    constants = (np.full(len(sites), value) for value in (lightest, 0.45, u))
    new = AtomicModel(*on_special_positions(data.frame, sites), *constants)
    return AtomicModel(*map(np.concatenate, zip(model, new, strict=True)))


def settled(scattering: Scattering, model: AtomicModel, used: np.ndarray) -> AtomicModel:
    """With whole atoms wherever their heights allow, and refined so."""
    whole = model._replace(occupancy=np.where(model.occupancy > _WHOLE, 1, model.occupancy))
    return scattering.refined(whole, used, _CYCLES + 1, heights=False)


def loosened(
    scattering: Scattering, model: AtomicModel, used: np.ndarray
) -> tuple[Scattering, AtomicModel]:
    """After a long refinement with momentum, which lets atoms slide off a symmetry they lack."""
    for _ in range(2):
        scattering = scattering.twinned_for(model, used).shaped_for(model, used)
        model = scattering.refined(model, used, 4 * _CYCLES, heights=False, momentum=_MOMENTUM)
    return scattering, scattering.refined(model, used, _CYCLES, heights=False)


def polished(
    scattering: Scattering, model: AtomicModel, formula: Formula
) -> tuple[Scattering, AtomicModel]:
    """Refined against all the data, which also decide the elements and the twin once more."""
    everything = np.ones(len(scattering.data), bool)
    shaped = scattering.twinned_for(model, everything).shaped_for(model, everything)
    model = shaped.refined(model, everything, 2 * _CYCLES, heights=True)
    model = _pruned(scattering, assigned(scattering, model, formula))
    scattering = scattering.twinned_for(model, everything)
    return scattering, settled(scattering, model, everything)


def spectrum_of(
    scattering: Scattering, model: AtomicModel, used: np.ndarray, turn: np.ndarray = _UNTURNED
) -> np.ndarray:
    """The measured E values with the model's phases, on a grid; the model's own where unused.

    Each index `h` gets the value of `h @ turn`.
    """
    factors = scattering.scaled_factors(model, used)
    factors = np.where(used, phased(scattering, factors, used), factors)
    return _on_grid(scattering.data, factors / scattering.data.typical, turn)


def skeleton_of(scattering: Scattering, model: AtomicModel) -> np.ndarray:
    """The same of the model's whole atoms as equal points, so that heavy ones count no more."""
    whole = model.only(model.occupancy >= min(_WHOLE, model.occupancy.max()))
    alike = whole._replace(z=np.full_like(whole.z, 6), u=np.zeros_like(whole.u))
    return _on_grid(scattering.data, scattering.round_factors(alike) / scattering.form(6))


def _on_grid(data: Data, factors: np.ndarray, turn: np.ndarray = _UNTURNED) -> np.ndarray:
    grid = grid_for(data.frame.basis, max(data.resolution, 0.9))
    hkl, factors = data.frame.expanded(data.hkl, factors)
    return on_grid(np.rint(hkl @ np.linalg.inv(turn)).astype(int), factors, grid)


def _reliability(scattering: Scattering, factors: np.ndarray) -> float:
    """The correlation of the model's structure factors with the true ones: Read's sigma A."""
    data = scattering.data
    squares = (
        np.minimum(np.stack([scattering.sizes(factors), data.magnitude]) / data.typical, 3) ** 2
    )
    return float(np.sqrt(np.clip(np.nan_to_num(np.corrcoef(squares)[0, 1]), 0.1, 0.95)))


def _merit(scattering: Scattering, factors: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The expected cosine of each phase's error."""
    data, sure = scattering.data, _reliability(scattering, factors)
    x = sure * abs(factors) * observed / (data.typical**2 * (1 - sure**2) + data.error**2)
    # For acentric reflections this is close to the ratio of Bessel functions, I1(2x) / I0(2x).
    return np.where(data.is_centric, np.tanh(x), x / (0.25 + np.sqrt(0.5625 + x * x)))


def phased(scattering: Scattering, factors: np.ndarray, used: np.ndarray) -> np.ndarray:
    """The measured magnitudes with the model's phases, less as far as those are in doubt."""
    observed = scattering.observed(factors, used)
    return _merit(scattering, factors, observed) * observed * np.exp(1j * np.angle(factors))


class MapColumns(NamedTuple):
    """For each reflection, on the data's scale. The last two are 2mFo - DFc and mFo - DFc."""

    magnitude: np.ndarray
    error: np.ndarray
    calculated: np.ndarray
    merit: np.ndarray
    best: np.ndarray
    difference: np.ndarray


def map_columns(scattering: Scattering, factors: np.ndarray) -> MapColumns:
    """Read's (1986) coefficients, which hold the least of the model's bias."""
    data, everything = scattering.data, np.ones(len(factors), bool)
    sizes, observed = (
        scattering.observed(factors, everything),
        phased(scattering, factors, everything),
    )
    difference = observed - _reliability(scattering, factors) * factors
    best = observed + difference * ~data.is_centric
    return MapColumns(
        sizes, data.error, factors, _merit(scattering, factors, sizes), best, difference
    )


def _pruned(scattering: Scattering, model: AtomicModel) -> AtomicModel:
    """Without faint sites, and those that have run into a higher one."""
    heights = scattering.heights(model)
    least = _LEAST_OCCUPANCY * min(map(scattering.weight, set(model.z.tolist())))
    kept = heights >= min(least, heights.max())
    first, second, _, _ = neighbours(scattering.data.frame, model.sites, 0.85 * CLOSEST)
    kept[first[heights[first] < heights[second]]] = False
    return model.only(np.flatnonzero(kept)[np.argsort(-heights[kept])])

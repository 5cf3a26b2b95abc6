"""Atoms' structure factors, and their refinement by gradient against the magnitudes."""

import copy
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxphase.crystals._frame import Data, Frame
from jaxphase.crystals._gridding import Gridding
from jaxphase.crystals._peaks import close_pairs, on_special_positions
from jaxphase.crystals._rules import RULES
from jaxphase.crystals._symmetry import gemmi
from jaxphase.crystals._twins import Laws, Mixture

# Reflections times atoms in one block of the sums, which then stays in the processor's cache.
_BLOCK = 2**16
# From this many terms of those sums for each cubic resolution of the cell, a grid is quicker.
_GRID_FROM, _SHELLS = 500, 64
_U_RANGE = 0.004, 0.35
# Atoms overlap, which each one's own Newton step ignores; and the most it may move, in angstroms.
_DAMPING, _LONGEST_STEP = 0.75, 0.25
# How far the logarithm of U strays from the typical one, among atoms of one structure.
_U_SPREAD = 0.3
_MOST_SHAPED = 8


class AtomicModel(NamedTuple):
    """The atoms of an asymmetric unit. `copies` counts each in the cell."""

    sites: np.ndarray
    copies: np.ndarray
    z: np.ndarray
    occupancy: np.ndarray
    u: np.ndarray

    def only(self, which: np.ndarray) -> "AtomicModel":
        """Some of the atoms."""
        return AtomicModel(*(column[which] for column in self))


class Slopes(NamedTuple):
    """A model's structure factors and misfit; and how that falls, and bends, for each atom."""

    factors: np.ndarray
    misfit: float
    # In the site, in angstroms; and in the logarithm of the occupancy, and in U.
    by_site: np.ndarray
    by_size: np.ndarray
    # The second derivatives in those last two.
    bends: np.ndarray


@functools.cache
def _coefficients(z: int, radiation: str) -> tuple[np.ndarray, np.ndarray]:
    element = gemmi().Element(min(z, 98))
    if radiation == "neutron":
        return np.array(element.neutron92.get_coefs()[:1]), np.zeros(1)
    if radiation == "electron":
        return np.array(element.c4322.a), np.array(element.c4322.b)
    return np.array([*element.it92.a, element.it92.c]), np.array([*element.it92.b, 0])


def form_factor(z: int, radiation: str, squares: np.ndarray) -> np.ndarray:
    """An atom at rest, at these values of 1 / d^2."""
    heights, widths = _coefficients(int(z), radiation)
    return np.exp(-np.outer(squares / 4, widths)) @ heights


class Scattering:
    """Sums over the atoms for each reflection of some data, which may be those of a twin."""

    def __init__(self, data: Data, radiation: str) -> None:
        self.data, self.radiation, self._laws = data, radiation, Laws(data)
        self.mixture: Mixture | None = None
        # What the unequal motion of heavy atoms adds to the factors of round ones.
        self.shapes = np.zeros(len(data), complex)
        # A protein's lattice is often looser in one direction, which round atoms cannot show.
        overall = data.anisotropy() if data.frame.may_be_protein else 1.0
        self._form = functools.cache(
            lambda z: (overall * form_factor(z, radiation, data.squares)).astype(np.float32)
        )
        self._weight = functools.cache(lambda z: float(np.mean(self._form(z) / self._form(6))))

    def twinned_for(self, model: AtomicModel, used: np.ndarray) -> "Scattering":
        """With the twin law and the fractions that suit a model best, or with none."""
        other = copy.copy(self)
        if self._laws:
            other.mixture = self._laws.fitted(self.scaled_factors(model, used), used)
        return other

    def unshaped(self) -> "Scattering":
        """With round atoms alone."""
        other = copy.copy(self)
        other.shapes = np.zeros(len(self.data), complex)
        return other

    def shaped_for(self, model: AtomicModel, used: np.ndarray) -> "Scattering":
        """With the anisotropy of a model's heavy atoms, whose trace would hide the light ones.

        It is small, so it is fitted to first order, and is no part of the model.
        """
        data, group, heights = self.data, self.data.frame.group, self.heights(model)
        heavy = np.argsort(-heights)[: min(np.sum(heights > RULES.shaped_height), _MOST_SHAPED)]
        other = self.unshaped()
        if not len(heavy) or data.frame.may_be_protein:
            return other
        atoms, factors = model.only(heavy), other.factors(model)
        x, y, z = np.moveaxis(data.frame.vectors(data.hkl @ group.rotations), 2, 0)
        bends = np.stack([x * x - y * y, x * x - z * z, x * y, x * z, y * z], 2).astype(np.float32)
        terms = np.concatenate(
            [
                np.einsum("gna,gnk->nak", real + 1j * imaginary, bends[:, rows], optimize=True)
                for rows, real, imaginary, _ in self._blocks(atoms)
            ]
        ).reshape(len(data), -1)
        sizes, slopes = self.sizes(factors) + 1e-12, (factors.conj()[:, None] * terms).real
        slopes = slopes if self.mixture is None else self.mixture.matrix @ slopes
        scaled = self.sizes(other.scaled_factors(model, used)) + 1e-12
        weights = used / np.hypot(data.typical / 4, data.error)
        design = slopes * (weights * scaled / sizes**2)[:, None]
        shares = np.linalg.lstsq(design, weights * (data.magnitude - scaled), rcond=1e-3)[0]
        other.shapes = terms @ shares
        return other

    def sizes(self, factors: np.ndarray) -> np.ndarray:
        """The magnitudes that would be measured."""
        return abs(factors) if self.mixture is None else self.mixture.sizes(factors)

    def observed(self, factors: np.ndarray, used: np.ndarray) -> np.ndarray:
        """The measured magnitudes; of a twin, the share of the model's own domain."""
        if self.mixture is None:
            return self.data.magnitude
        return self.mixture.shared(factors, self.data.magnitude, used)

    def scaled_factors(self, model: AtomicModel, used: np.ndarray) -> np.ndarray:
        """The model's structure factors, on the scale and with the fall-off of the data."""
        factors = self.factors(model)
        scale, warming = self.scale(factors, used)
        return factors * scale * np.exp(-2 * np.pi**2 * warming * self.data.squares)

    def form(self, z: int) -> np.ndarray:
        """An element's scattering factor at each reflection."""
        return self._form(int(z))

    @functools.cached_property
    def _gridding(self) -> Gridding:
        return Gridding(self.data, _U_RANGE[0])

    def _is_large(self, model: AtomicModel) -> bool:
        frame = self.data.frame
        terms = len(self.data) * len(model.z) * frame.group.order
        return terms > _GRID_FROM * frame.volume / self.data.resolution**3

    def weight(self, z: int) -> float:
        """How high an element's peaks are in these data."""
        return self._weight(int(z))

    def as_carbon(self, z: int) -> tuple[float, float]:
        """The occupancy, and the added U, with which a carbon atom scatters most like this element.

        A refinement that is free in both finds these, so nitrogen counts for 1.3, and not for 7/6.
        """
        ratios = np.log(np.maximum(self._form(int(z)) / self._form(6), 1e-3))
        slope, level = np.polyfit(self.data.squares, ratios, 1)
        return float(np.exp(level)), float(-slope / (2 * np.pi**2))

    def heights(self, model: AtomicModel) -> np.ndarray:
        """Those of a model's atoms, where a whole carbon atom has 1."""
        return model.occupancy * [self.weight(z) for z in model.z]

    def _shares(self, model: AtomicModel) -> np.ndarray:
        return model.occupancy * model.copies / self.data.frame.group.order

    def _blocks(
        self, model: AtomicModel
    ) -> Iterator[tuple[slice, np.ndarray, np.ndarray, np.ndarray]]:
        """Rows; each atom's term for each operation, as real and imaginary parts; its size."""
        data, group = self.data, self.data.frame.group
        images = (2 * np.pi * (group.images(model.sites) % 1)).astype(np.float32).mT
        elements, which = np.unique(model.z, return_inverse=True)
        forms = np.column_stack([self._form(int(z)) for z in elements])
        shares = self._shares(model).astype(np.float32)
        decay = (-2 * np.pi**2 * model.u).astype(np.float32)
        hkl, squares = data.hkl.astype(np.float32), data.squares.astype(np.float32)
        count = max(16, _BLOCK // (len(model.z) * group.order))
        for first in range(0, len(data), count):
            rows = slice(first, first + count)
            sizes = np.exp(squares[rows, None] * decay) * forms[rows][:, which] * shares
            angles = hkl[rows] @ images
            yield rows, np.cos(angles) * sizes, np.sin(angles) * sizes, sizes

    def factors(self, model: AtomicModel) -> np.ndarray:
        """The model's structure factors, in electrons for X-rays."""
        return self.round_factors(model) + self.shapes

    def round_factors(self, model: AtomicModel) -> np.ndarray:
        """The same of round atoms."""
        found = np.zeros(len(self.data), complex)
        if self._is_large(model):
            for z in np.unique(model.z):
                atoms = model.only(model.z == z)
                found += self.form(z) * self._gridding.transform(
                    atoms.sites, atoms.u, self._shares(atoms)
                )
            return found
        for rows, real, imaginary, _ in self._blocks(model) if len(model.z) else ():
            found[rows] = real.sum((0, 2)) + 1j * imaginary.sum((0, 2))
        return found

    def scale(self, factors: np.ndarray, used: np.ndarray) -> tuple[float, float]:
        """The factor, and the change to every U, that bring the model's fall-off to the data's."""
        data, logs = self.data, np.zeros(2)
        terms = np.stack([np.ones(len(data)), -2 * np.pi**2 * data.squares])[:, used]
        weights = 1 / (data.typical**2 + 16 * data.error**2)[used]
        observed, sizes = data.magnitude[used], self.sizes(factors)[used] + 1e-12
        logs[0] = np.log(observed.sum() / sizes.sum())
        for _ in range(4):
            scaled = sizes * np.exp(logs @ terms)
            normal = (terms * weights * (scaled + observed) ** 2 / 4) @ terms.T
            logs += np.linalg.solve(normal, terms @ (weights * (observed**2 - scaled**2) / 2))
        return float(np.exp(logs[0])), float(logs[1])

    def refined(
        self, model: AtomicModel, used: np.ndarray, cycles: int, heights: bool, momentum: float = 0
    ) -> AtomicModel:
        """After some Newton steps for each atom: in its site, its U and perhaps its occupancy."""
        factors = self.factors(model)
        scale, warming = self.scale(factors, used)
        model = model._replace(u=np.clip(model.u + warming, *_U_RANGE))
        before = model.sites
        for _ in range(cycles):
            ahead, before = model.sites + momentum * (model.sites - before), model.sites
            model, factors = self._stepped(model._replace(sites=ahead), used, scale, heights)
            weights = used / (self.data.typical**2 + 16 * self.data.error**2)
            sizes = self.sizes(factors)
            scale = np.sum(weights * sizes * self.data.magnitude) / max(weights @ sizes**2, 1e-30)
        return model

    def _pull(
        self, factors: np.ndarray, used: np.ndarray, scale: float, rows: slice = slice(None)
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """For some reflections, or all of a twin's: their pull, weights and misfit."""
        data, sizes = self.data, self.sizes(factors) + 1e-12
        errors = data.magnitude[rows] / scale - sizes
        variance = ((0.25 * data.typical[rows]) ** 2 + data.error[rows] ** 2) / scale**2
        # A few wild readings, such as those behind the beamstop, must not steer the rest.
        weights = used[rows] / (variance + errors**2 / 9)
        misfit, pull = weights @ errors**2, weights * errors / sizes
        if self.mixture is not None:
            matrix = self.mixture.matrix
            pull, weights = matrix.T @ pull, matrix.power(1.5).T @ weights
        weights = weights * (1 + data.is_centric[rows]) / 2
        return (pull * factors).astype(np.complex64), weights.astype(np.float32), misfit

    def _summed_slopes(self, model: AtomicModel, used: np.ndarray, scale: float) -> Slopes:
        data, frame = self.data, self.data.frame
        hkl, fall = data.hkl.astype(np.float32), -2 * np.pi**2 * data.squares
        powers = np.stack([np.ones(len(data)), fall, fall**2]).astype(np.float32)
        count, misfit, factors = len(model.z), 0.0, np.zeros(len(data), complex)
        moves, slopes = np.zeros((frame.group.order, 3, count)), np.zeros((2, count))
        bends = np.zeros((3, count))
        # A twin's reflections lean on those of other blocks, so they need a pass of their own.
        whole = None if self.mixture is None else self._pull(self.factors(model), used, scale)
        for rows, real, imaginary, sizes in self._blocks(model):
            factors[rows] = real.sum((0, 2)) + 1j * imaginary.sum((0, 2)) + self.shapes[rows]
            if whole is None:
                pull, weights, part = self._pull(factors[rows], used, scale, rows)
                misfit += part
            else:
                pull, weights, misfit = whole[0][rows], whole[1][rows], whole[2]
            along, across = pull.real, pull.imag
            moves += (hkl[rows].T * across) @ real - (hkl[rows].T * along) @ imaginary
            slopes += (powers[:2, rows] * along) @ real.sum(0)
            slopes += (powers[:2, rows] * across) @ imaginary.sum(0)
            bends += (powers[:, rows] * weights) @ sizes**2
        gradient = 2 * np.pi * np.einsum("gij,gin->nj", frame.group.rotations, moves)
        return Slopes(factors, misfit, gradient @ np.linalg.inv(frame.basis), slopes, bends)

    def _gridded_slopes(self, model: AtomicModel, used: np.ndarray, scale: float) -> Slopes:
        factors, shares = self.factors(model), self._shares(model)
        pull, weights, misfit = self._pull(factors, used, scale)
        slopes, bends = np.zeros((5, len(model.z))), np.zeros((3, len(model.z)))
        # The bends depend on a reflection only through its resolution, so shells will do.
        squares = self.data.squares
        shells = np.rint(squares / squares.max() * _SHELLS).astype(int)
        fall = -2 * np.pi**2 * squares.max() * np.arange(_SHELLS + 1) / _SHELLS
        for z in np.unique(model.z):
            atoms = model.z == z
            slopes[:, atoms] = self._gridding.slopes(
                model.sites[atoms], model.u[atoms], pull * self.form(z)
            )
            sums = np.bincount(shells, weights * self.form(z) ** 2) * fall ** np.arange(3)[:, None]
            bends[:, atoms] = sums @ np.exp(2 * np.outer(fall, model.u[atoms]))
        return Slopes(
            factors, misfit, (shares * slopes[2:]).T, shares * slopes[:2], shares**2 * bends
        )

    def _stepped(
        self, model: AtomicModel, used: np.ndarray, scale: float, heights: bool
    ) -> tuple[AtomicModel, np.ndarray]:
        frame = self.data.frame
        derive = self._gridded_slopes if self._is_large(model) else self._summed_slopes
        factors, misfit, gradient, slopes, bends = derive(model, used, scale)
        bends *= frame.group.order**2 / model.copies
        steps = gradient / (-2 / 3 * bends[1, :, None] + 1e-12)
        steps *= _DAMPING / np.maximum(1, np.linalg.norm(steps, axis=1) / _LONGEST_STEP)[:, None]
        sites = model.sites + steps @ np.linalg.inv(frame.basis).T
        # Few reflections cannot tell a weak atom from a restless one, so U leans to the typical.
        typical = np.exp(np.average(np.log(model.u), weights=model.occupancy**2))
        stiffness = misfit / used.sum() / (_U_SPREAD * model.u) ** 2 * (1 if heights else 0.2)
        slopes[1] += stiffness * model.u * np.log(typical / model.u)
        bends[2] += stiffness
        growth = (slopes[0] * bends[2] - slopes[1] * bends[1]) * heights
        growth /= bends[0] * bends[2] - bends[1] ** 2 + 1e-12
        growth = np.clip(growth, -0.6, 0.6)
        warming = (slopes[1] - growth * bends[1]) / (bends[2] + 1e-12)
        u = np.clip(model.u + _DAMPING * warming, model.u / 1.5, model.u * 1.5)
        occupancy = model.occupancy * (1 + _DAMPING * growth)
        moved = on_special_positions(frame, sites)
        return AtomicModel(*moved, model.z, occupancy, np.clip(u, *_U_RANGE)), factors


def neighbours(frame: Frame, sites: np.ndarray, reach: float) -> tuple[np.ndarray, ...]:
    """Pairs within `reach`: the first atom, the second, the fractional way there, its length."""
    pairs = close_pairs(frame, sites, sites, reach)
    first, second, gaps, lengths = (column[pairs[3] > 0.05] for column in pairs)
    # An atom on a special position is its own copy.
    keys = np.column_stack([first, second, np.rint(gaps * 500 + 0.123)])
    once = np.unique(keys, axis=0, return_index=True)[1]
    return first[once], second[once], gaps[once], lengths[once]

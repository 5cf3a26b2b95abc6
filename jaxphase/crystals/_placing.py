"""Where a rigid fragment lies in the cell, from the magnitudes alone.

Its vectors, laid on the Patterson map, give its orientation. The vectors to its symmetry copies
then give its position, by one FFT (Harada, Lifchitz, Berthou and Jolles, 1981). The likelihood of
the magnitudes ranks and refines what those two find (Read, 2001).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.optimize
import scipy.special
from scipy.spatial.transform import Rotation

from jaxphase._backend import parallel
from jaxphase._util.arrays import Shape
from jaxphase.crystals._fragments import Fragment
from jaxphase.crystals._frame import Data
from jaxphase.crystals._grids import quick_size
from jaxphase.crystals._peaks import close_pairs

# In angstroms: the Patterson map's spacing, and the first move of a refinement.
_SPACING, _FIRST_MOVE = 0.2, 0.1
# Positions are sought with data to this spacing; and the solvent spoils those coarser than that.
_FINEST, _COARSEST = 1.2, 4.0
# A fragment's copies may come this close, in angstroms.
_CLOSEST = 2.4
# Cubic angstroms that scatter as much as one carbon atom, in a protein's crystal.
_VOLUME_PER_CARBON = 17.0
# Reflections over this E^2 say most of an orientation.
_STRONG = 1.7
_POSITIONS, _BLOCK = 12, 256

# From the transform of each copy to a score, and its derivative in their conjugates.
_Scoring = Callable[[np.ndarray], tuple[float, np.ndarray]]


class Placement(NamedTuple):
    """A fragment's fractional sites, and the logarithm of the likelihood that they gain."""

    sites: np.ndarray
    z: np.ndarray
    gain: float


class Placer:
    """Places one fragment in one crystal."""

    def __init__(self, data: Data, fragment: Fragment) -> None:
        self._fragment, self._frame = fragment, data.frame
        frame = data.frame
        heights = (fragment.z / 6) ** 1.3
        power = frame.group.order * np.sum(heights**2)
        self._heights = _single(heights / power**0.5)
        # The further a real piece strays from the fragment, the less the fine data say of it.
        trust = np.exp(-4 * np.pi**2 * fragment.deviation**2 * data.squares)
        is_used = np.isfinite(data.normalized) & (data.squares > _COARSEST**-2) & (trust > 0.1)
        self._hkl, self._squares = data.hkl[is_used], data.squares[is_used]
        self._images = self._hkl @ frame.group.rotations
        # Reflections along a symmetry element are stronger, by the operations that fix them.
        self._enhancement = (self._images == self._hkl).all(2).sum(0)
        self._observed = data.normalized[is_used] / self._enhancement**0.5
        self._is_centric = data.is_centric[is_used]
        self._share = min(power * _VOLUME_PER_CARBON / frame.volume, 0.3) * trust[is_used]
        self._excess = (np.minimum(self._observed**2, 10) - 1) * trust[is_used]
        self._excess /= self._enhancement * (1 + self._is_centric)

    def best(self, orientations: int, count: int) -> list[Placement]:
        """The likeliest placements that differ, from so many orientations, the best first."""
        each = parallel.map_on_threads(
            lambda sites, _: self._positions(sites), self._orientations(orientations)
        )
        rough = sorted((found for many in each for found in many), key=lambda it: -it.gain)
        refined = parallel.map_on_threads(
            lambda found, _: self._refined(found.sites, slice(None), self._likelihood),
            self._distinct(rough, 2 * count),
        )
        return self._distinct(sorted(refined, key=lambda it: -it.gain), count)

    def _distinct(self, placements: list[Placement], count: int) -> list[Placement]:
        """Told apart by their magnitudes, which no choice of origin or of copy changes."""
        rows = slice(None, None, 1 + len(self._hkl) // 500)
        kept, seen = list[Placement](), list[np.ndarray]()
        for placement in placements:
            sizes = abs(self._terms(placement.sites, rows).sum((0, 2)))
            if len(kept) < count and all(np.corrcoef(sizes, it)[0, 1] < 0.75 for it in seen):
                kept.append(placement)
                seen.append(sizes)
        return kept

    def _orientations(self, count: int) -> list[np.ndarray]:
        """The fragment's sites in its best orientations that differ from each other."""
        basis, places, stride = self._frame.basis, self._fragment.places, self._fragment.stride
        rotations = self._frame.group.rotations
        symmetry = basis @ (rotations * np.linalg.det(rotations)[:, None, None])
        symmetry = symmetry @ np.linalg.inv(basis)
        tried = _even_rotations(self._fragment, symmetry)
        chosen = np.zeros((0, *places.shape))
        for number in np.argsort(-self._patterson_sums(tried))[: 40 * count]:
            turned = places @ tried[number].T
            gaps = (turned @ symmetry.mT)[:, None] - chosen
            if len(chosen) < count and np.all(np.mean(gaps**2, (2, 3)) * 3 > 1.5 * stride**2):
                chosen = np.concatenate([chosen, turned[None]])
        return list(chosen @ np.linalg.inv(basis).T)

    def _patterson_sums(self, rotations: np.ndarray) -> np.ndarray:
        """For each rotation, the sum of the Patterson map at the fragment's vectors."""
        places, basis = self._fragment.places, self._frame.basis
        first, second = np.triu_indices(len(places), 1)
        vectors = _single(places[first] - places[second])
        weights = self._heights[first] * self._heights[second]
        grid = tuple(quick_size(n / _SPACING) for n in np.linalg.norm(basis, axis=0))
        terms = np.tile(self._excess, len(self._images))
        patterson = _series(self._images.reshape(-1, 3), terms, grid)
        # The part that the vectors reach is cut out, so that no index needs wrapping.
        to_samples = np.array(grid)[:, None] * np.linalg.inv(basis)
        longest = np.linalg.norm(vectors, axis=1).max()
        reach = np.ceil(longest * np.linalg.norm(to_samples, axis=1)).astype(int)
        spans = (np.arange(-n, n + 1) % size for n, size in zip(reach, grid, strict=True))
        near = np.ascontiguousarray(patterson[np.ix_(*spans)])
        strides = np.array(near.strides) // near.itemsize
        matrices, sums = _single(to_samples @ rotations), []
        for start in range(0, len(rotations), _BLOCK):
            samples = np.rint(matrices[start : start + _BLOCK] @ vectors.T)
            offsets = (_single(strides) @ samples).astype(np.intp)
            sums.append(near.ravel()[reach @ strides + offsets] @ weights)
        return np.concatenate(sums)

    def _positions(self, sites: np.ndarray) -> list[Placement]:
        """The likeliest positions of atoms in about this orientation."""
        strong = self._observed**2 > _STRONG
        excess = _single(self._excess[strong])

        def overlap(copies: np.ndarray) -> tuple[float, np.ndarray]:
            return float(np.sum(excess * abs(copies) ** 2)), excess * copies

        sites = self._refined(sites, strong, overlap).sites
        copies, found = self._terms(sites, slice(None)).sum(2), []
        for shift in self._shifts(copies):
            if self._packs(sites + shift):
                angles = _single(self._images @ (2 * np.pi * shift))
                gain = self._likelihood(copies * (np.cos(angles) + 1j * np.sin(angles)))[0]
                found.append(Placement(sites + shift, self._fragment.z, gain))
        return sorted(found, key=lambda it: -it.gain)[:2]

    def _shifts(self, copies: np.ndarray) -> np.ndarray:
        """Those at which the vectors between the copies lie highest on the Patterson map."""
        if len(copies) == 1:
            return np.zeros((1, 3))
        rows = self._squares < max(_FINEST**-2, np.quantile(self._squares, 0.3))
        images, copies = self._images[:, rows], copies[:, rows]
        first, second = np.triu_indices(len(copies), 1)
        indices = (images[first] - images[second]).reshape(-1, 3)
        terms = (self._excess[rows] * copies[first] * copies[second].conj()).ravel()
        # An axis along which all indices are even repeats itself, and a polar one does not vary.
        steps = np.maximum(np.gcd.reduce(indices, 0), 1)
        grid = tuple(quick_size(3.5 * n) if n else 1 for n in abs(indices // steps).max(0))
        values = _series(indices // steps, terms, grid).ravel()
        count = min(20 * _POSITIONS, values.size)
        highest = np.argpartition(-values, count - 1)[:count]
        samples = np.column_stack(np.unravel_index(highest[np.argsort(-values[highest])], grid))
        shifts = samples / grid / steps
        is_near = self._frame.distances(shifts[:, None] - shifts) < 0.5
        return shifts[~np.tril(is_near, -1).any(1)][:_POSITIONS]

    def _packs(self, sites: np.ndarray) -> bool:
        """Whether the fragment keeps clear of its copies."""
        places = sites @ self._frame.basis.T
        inside = np.sum(np.linalg.norm(places[:, None] - places, axis=2) < _CLOSEST)
        return len(close_pairs(self._frame, sites, sites, _CLOSEST)[0]) <= inside + len(sites) // 10

    def _terms(self, sites: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
        """For each operation, reflection and atom, its part of the normalised transform."""
        images = _single(2 * np.pi * (self._frame.group.images(sites) % 1))
        angles = _single(self._hkl[rows]) @ images.mT
        terms = np.empty(angles.shape, np.complex64)
        terms.real, terms.imag = np.cos(angles) * self._heights, np.sin(angles) * self._heights
        return terms

    def _likelihood(self, copies: np.ndarray) -> tuple[float, np.ndarray]:
        """Rice's distribution over Wilson's, when the rest of the cell is random atoms."""
        factors = copies.sum(0) / self._enhancement**0.5
        sizes, share, observed = abs(factors) + 1e-9, self._share, self._observed
        x = share**0.5 * observed * sizes / (1 - share)
        common = -np.log1p(-share) - share * (observed**2 + sizes**2) / (1 - share)
        bessel = scipy.special.i0e(2 * x)
        acentric = common + np.log(bessel) + 2 * x
        centric = common / 2 + np.logaddexp(x, -x) - np.log(2)
        merit = np.where(self._is_centric, np.tanh(x), scipy.special.i1e(2 * x) / bessel)
        slopes = (merit * x / sizes**2 - share / (1 - share)) / (1 + self._is_centric)
        pulls = slopes * factors / self._enhancement**0.5
        return float(np.where(self._is_centric, centric, acentric).sum()), pulls[None]

    def _refined(self, sites: np.ndarray, rows: np.ndarray | slice, scoring: _Scoring) -> Placement:
        """Moved as a whole to the top of a score."""
        basis = self._frame.basis
        middle = sites.mean(0) @ basis.T
        arms = sites @ basis.T - middle
        # With these units, each of the six unknowns moves the atoms alike.
        radii = np.sqrt(np.mean(np.sum(arms**2, 1)[:, None] - arms**2, 0))
        units = _FIRST_MOVE / np.concatenate([np.ones(3), radii])
        vectors = _single(self._frame.vectors(self._images[:, rows]))

        def moved(motion: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            shift, turn = np.split(motion * units, 2)
            turned = Rotation.from_rotvec(turn).apply(arms)
            return (turned + middle + shift) @ np.linalg.inv(basis).T, turned

        def loss(motion: np.ndarray) -> tuple[float, np.ndarray]:
            now, turned = moved(motion)
            terms = self._terms(now, rows)
            score, pulls = scoring(terms.sum(2))
            along = pulls.conj().astype(np.complex64)[..., None] * vectors
            forces = -4 * np.pi * (terms.mT @ along).imag.sum(0)
            return -score, -units * np.concatenate([forces.sum(0), np.cross(turned, forces).sum(0)])

        best = scipy.optimize.minimize(
            loss, np.zeros(6), jac=True, method="L-BFGS-B", options={"maxfun": 6, "ftol": 1e-3}
        )
        return Placement(moved(best.x)[0], self._fragment.z, -float(best.fun))


def _single(values: np.ndarray) -> np.ndarray:
    return values.astype(np.float32)


def _even_rotations(fragment: Fragment, symmetry: np.ndarray) -> np.ndarray:
    """Rotations that are a stride apart, of which the symmetry makes none from another."""
    tilt = fragment.stride / np.linalg.norm(fragment.places, axis=1).max()
    spin = fragment.stride / np.linalg.norm(fragment.places[:, :2], axis=1).max()
    # The fragment's axis points to each place of a Fibonacci spiral.
    numbers = np.arange(int(4 * np.pi / tilt**2))
    angles = np.pi * (3 - 5**0.5) * numbers, np.arccos(1 - (2 * numbers + 1) / len(numbers))
    axes = Rotation.from_euler("ZY", np.column_stack(angles)).as_matrix()
    heights = np.array([0.3, 0.5, 0.8]) @ symmetry @ axes[:, :, 2].T
    axes = axes[np.array([0.3, 0.5, 0.8]) @ axes[:, :, 2].T > heights.max(0) - 1e-9]
    spins = Rotation.from_rotvec(np.outer(np.arange(0, 2 * np.pi, spin), [0, 0, 1]))
    return (axes[:, None] @ spins.as_matrix()).reshape(-1, 3, 3)


def _series(indices: np.ndarray, terms: np.ndarray, grid: Shape) -> np.ndarray:
    """Twice the real part of the Fourier series with these terms, on a grid."""
    indices, terms = np.vstack([indices, -indices]), np.concatenate([terms, terms.conj()])
    half = np.zeros((*grid[:2], grid[2] // 2 + 1), np.complex64)
    is_held = indices[:, 2] >= 0
    np.add.at(half, tuple((indices[is_held] % grid).T), terms[is_held].astype(np.complex64))
    return scipy.fft.irfftn(half, grid, norm="forward")

"""A space group as arrays, in whatever setting it was given."""

import itertools
import re
from collections.abc import Iterable
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from jaxphase._util.messages import require

_HALF, _THIRD = 1 / 2, 1 / 3
_SHIFTS: dict[str, list[tuple[float, float, float]]] = {
    "P": [],
    "I": [(_HALF, _HALF, _HALF)],
    "R": [(2 * _THIRD, _THIRD, _THIRD), (_THIRD, 2 * _THIRD, 2 * _THIRD)],
    "F": [(0, _HALF, _HALF), (_HALF, 0, _HALF), (_HALF, _HALF, 0)],
    "A": [(0, _HALF, _HALF)],
    "B": [(_HALF, 0, _HALF)],
    "C": [(_HALF, _HALF, 0)],
    "reverse R": [(_THIRD, 2 * _THIRD, _THIRD), (2 * _THIRD, _THIRD, 2 * _THIRD)],
}
# The translations of each kind of lattice, in the order of SHELX's LATT numbers.
CENTRINGS = {
    letter: np.array([(0, 0, 0), *shifts], dtype=np.float64) for letter, shifts in _SHIFTS.items()
}


def gemmi() -> ModuleType:
    """The library that knows cells, groups, elements and their files."""
    return require("gemmi", "crystals")


class SpaceGroup(NamedTuple):
    """Operation `i` takes `x` to `rotations[i] @ x + shifts[i]`, plus any of the `centring`.

    The identity is the first of both.
    """

    rotations: np.ndarray
    shifts: np.ndarray
    centring: np.ndarray

    @property
    def order(self) -> int:
        """How many copies of a general position the cell holds."""
        return len(self.rotations) * len(self.centring)

    @property
    def is_centric(self) -> bool:
        """Whether it has a centre of inversion."""
        return bool((np.trace(self.rotations, axis1=1, axis2=2) == -3).any())

    @property
    def triplets(self) -> list[str]:
        """Every operation, as in "-x,y+1/2,-z"."""
        return [
            triplet(rotation, shift + centre)
            for centre in self.centring
            for rotation, shift in zip(self.rotations, self.shifts, strict=True)
        ]

    @property
    def listed(self) -> Any:
        """gemmi's entry for it, or None if the setting is in no table."""
        operations = gemmi().GroupOps([gemmi().Op(text) for text in self.triplets])
        return gemmi().find_spacegroup_by_ops(operations)

    @property
    def name(self) -> str:
        """The Hermann-Mauguin symbol, or else the operations."""
        return "; ".join(self.triplets) if (listed := self.listed) is None else listed.xhm()

    def translations(self) -> "SpaceGroup":
        """The subgroup with no rotations."""
        return SpaceGroup(self.rotations[:1], self.shifts[:1], self.centring)

    def images(self, sites: np.ndarray) -> np.ndarray:
        """All copies of each site, along a new first axis."""
        turned = sites @ self.rotations.mT + self.shifts[:, None]
        return (turned[None] + self.centring[:, None, None]).reshape(self.order, len(sites), 3)

    def is_absent(self, hkl: np.ndarray) -> np.ndarray:
        """Which reflections the symmetry extinguishes."""
        absent = ~self.is_on_lattice(hkl)
        for rotation, shift in zip(self.rotations, self.shifts, strict=True):
            absent |= (hkl @ rotation == hkl).all(1) & _is_fractional(hkl @ shift)
        return absent

    def is_on_lattice(self, hkl: np.ndarray) -> np.ndarray:
        """Which reflections the centring allows."""
        return np.asarray(~_is_fractional(hkl @ self.centring.T).any(1))

    def unique(self, hkl: np.ndarray) -> np.ndarray:
        """For each reflection, the one that stands for all its equivalents and Friedel mates."""
        codes = np.max([abs(encoded(hkl @ rotation)) for rotation in self.rotations], 0)
        return decoded(codes)


_BASE = 2**12


def encoded(hkl: np.ndarray) -> np.ndarray:
    """One integer for each reflection. Its Friedel mate's is the negative."""
    return hkl.astype(np.int64) @ np.array([_BASE**2, _BASE, 1])


def decoded(codes: np.ndarray) -> np.ndarray:
    """The reflections of these integers."""
    codes = codes + encoded(np.full(3, _BASE // 2))
    return np.stack([codes // _BASE**2, codes // _BASE % _BASE, codes % _BASE], -1) - _BASE // 2


def _is_fractional(values: np.ndarray) -> np.ndarray:
    return abs(values - np.rint(values)) > 1e-3


def triplet(rotation: np.ndarray, shift: np.ndarray) -> str:
    """An operation in words."""
    operation = gemmi().Op()
    operation.rot = (np.rint(rotation) * operation.DEN).astype(int).tolist()
    operation.tran = (np.rint(shift * operation.DEN) % operation.DEN).astype(int).tolist()
    return operation.triplet()


def _is_rhombohedral(cell: tuple[float, ...] | None) -> bool:
    return cell is not None and np.ptp(cell[3:]) < 1 and np.ptp(cell[:3]) < 0.02 * cell[0]


def lattice_operations(letter: str, cell: tuple[float, ...] | None = None) -> list[str]:
    """The translations of a lattice with this centring."""
    shifts = CENTRINGS["P" if letter == "R" and _is_rhombohedral(cell) else letter]
    return [triplet(np.eye(3), shift) for shift in shifts]


def _entry(symbol: str, cell: tuple[float, ...] | None) -> Any:
    """gemmi's entry for a symbol as people spell it: P2(1)/n, P2_1/n, P 21/n (No. 14), R3-bar."""
    name = symbol.translate(str.maketrans("₁₂₃₄₅₆\u2212\u2013", "123456--")).strip(" '\"")
    name = re.sub(r"(?i)\(\s*(no\.?|#)\s*\d+\s*\)", "", name)
    name = re.sub(r"(?i)(\d)(?:-?bar|\u0304|\u0305)", r"-\1", name)
    name = re.sub(r"(\d)(?:\((\d)\)|_\{?(\d)\}?|~(\d)~)", r"\1\2\3\4", name).replace("_", " ")
    # The cell tells a rhombohedral group's axes. SHELX needs the origin on a centre of inversion.
    prefer = "2R" if _is_rhombohedral(cell) else "2H"
    for spelling in (name, name.replace(" ", "")):
        if (listed := gemmi().find_spacegroup_by_name(spelling.strip(), prefer=prefer)) is not None:
            return listed
    raise ValueError(f"{symbol!r} is no space group; give one such as 'P 21/c', or 'auto'.")


def closed(generators: list[np.ndarray]) -> np.ndarray:
    """All products of some integer matrices, the identity first. At most 49 are found."""
    found = [np.eye(3, dtype=int)]
    known = {found[0].tobytes()}
    for member in found:
        for generator in generators:
            if (product := member @ generator).tobytes() not in known and len(found) <= 48:
                known.add(product.tobytes())
                found.append(product)
    return np.array(found)


def formula_counts(formula: str, strict: bool = True) -> dict[str, float]:
    """The atoms of a formula such as "C6 H5 Cl". In capitals throughout, FE1 is iron."""
    words = re.split(r"[\s,]+", formula)
    if formula.isupper() and len(words) > 1:
        pairs = (re.fullmatch(r"([A-Z]{2})[\d.]*", word) for word in words)
        names = {pair[1] for pair in pairs if pair and gemmi().Element(pair[1]).atomic_number}
        words = [word.capitalize() if word[:2] in names else word for word in words]
    text, term = " ".join(words), r"([A-Z][a-z]?)(\d*\.?\d+)?"
    if strict and re.sub(rf"{term}|[\s.]", "", text):
        raise ValueError(f"cannot read the formula {formula!r}; write it as 'C6 H5 Cl'.")
    counts: dict[str, float] = {}
    for name, count in re.findall(term, text):
        if strict or gemmi().Element(name).atomic_number:
            counts[name] = counts.get(name, 0) + float(count or 1)
    return counts


def cell_of(basis: np.ndarray) -> tuple[float, ...]:
    """The lengths and angles of the cell with these edges."""
    lengths = np.linalg.norm(basis, axis=0)
    units = basis / lengths
    angles = np.degrees(np.arccos(np.sum(units[:, [1, 0, 0]] * units[:, [2, 2, 1]], 0)))
    return tuple(np.concatenate([lengths, angles]).tolist())


def group_of(symmetry: str | Iterable[str], cell: tuple[float, ...] | None = None) -> SpaceGroup:
    """From a symbol, or from operations that generate the group."""
    library = gemmi()
    if isinstance(symmetry, str) and "," not in symmetry:
        symmetry = [operation.triplet() for operation in _entry(symmetry, cell).operations()]
    given = symmetry.split(";") if isinstance(symmetry, str) else list(symmetry)
    try:
        generators = [library.Op("".join(text.lower().split())) for text in given]
    except (RuntimeError, ValueError) as error:
        raise ValueError(f"cannot read the symmetry operations {given}: {error}.") from error
    found = [library.Op("x,y,z")]
    known, unit = {"x,y,z"}, found[0].DEN
    for operation in found:
        for generator in generators:
            if (name := (product := (operation * generator).wrap()).triplet()) not in known:
                known.add(name)
                found.append(product)
        if len(found) > 192 or abs(operation.det_rot()) != unit**3:
            raise ValueError(f"the symmetry operations {given} form no space group.")
    rotations = np.array([operation.rot for operation in found]) // unit
    shifts = np.array([operation.tran for operation in found]) / unit
    firsts = np.sort(np.unique(rotations, axis=0, return_index=True)[1])
    centring = shifts[(rotations == rotations[0]).all((1, 2))]
    # Of the operations that differ by a centring, the one with the least shift is the usual one.
    options = (shifts[firsts, None] + centring) % 1
    least = options[np.arange(len(firsts)), options.sum(2).argmin(1)]
    return SpaceGroup(rotations[firsts], least, centring)


def basis_of(cell: Iterable[float]) -> np.ndarray:
    """The cell's edges in angstroms, as columns."""
    return np.array(gemmi().UnitCell(*cell).orth.mat.tolist())


def primitive(basis: np.ndarray, centring: np.ndarray) -> np.ndarray:
    """The shortest edges of a primitive cell, as columns of fractional coordinates."""
    steps = np.array(list(itertools.product(range(-3, 4), repeat=3)))
    vectors = (steps[:, None] + centring).reshape(-1, 3)
    vectors = vectors[np.argsort(np.linalg.norm(vectors @ basis.T, axis=1), kind="stable")][1:]
    first = vectors[0]
    second = vectors[np.argmax(abs(np.cross(first, vectors)).max(1) > 1e-6)]
    volumes = vectors @ np.cross(first, second) * len(centring)
    return np.column_stack([first, second, vectors[np.argmax(abs(volumes - 1) < 1e-6)]])

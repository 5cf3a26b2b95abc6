"""Every space group that a lattice can have, each in a conventional cell."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxphase.crystals._frame import Frame
from jaxphase.crystals._laue import rotation_groups
from jaxphase.crystals._symmetry import SpaceGroup, gemmi, group_of

# The second of each pair of groups that differ only in their hand.
_MIRROR_IMAGES = 78, 95, 96, 145, 153, 154, 170, 172, 179, 181, 213
# Monoclinic symbols that only rename another, and those that a reduced cell can avoid.
_RENAMED = "C 1 n 1", "C 1 2/n 1", "I 1 c 1", "I 1 2/c 1", "A 1 a 1", "A 1 2/a 1"
_UNUSUAL = "P 1 a 1", "P 1 2/a 1", "P 1 21/a 1"
_STEPS = np.array([step for step in itertools.product(range(-3, 4), repeat=3) if any(step)])


class Setting(NamedTuple):
    """A group in its conventional cell; and the same in the primitive cell of the search."""

    group: SpaceGroup
    frame: Frame

    @property
    def name(self) -> str:
        return self.group.name


def setting_of(group: SpaceGroup, basis: np.ndarray, axes: np.ndarray) -> Setting:
    """`axes` are the conventional cell's edges, as columns, in the primitive cell `basis`."""
    edges = np.linalg.inv(axes)
    rotations = np.rint(axes @ group.rotations @ edges).astype(int)
    primitive = SpaceGroup(rotations, group.shifts @ axes.T, np.zeros((1, 3)))
    return Setting(group, Frame(basis, primitive, edges))


def _proper_key(rotations: np.ndarray) -> frozenset[bytes]:
    signs = np.rint(np.linalg.det(rotations)).astype(int)[:, None, None]
    return frozenset(rotation.tobytes() for rotation in (rotations * signs).astype(np.int64))


def _centring_key(shifts: Any) -> frozenset[tuple[int, ...]]:
    return frozenset(
        tuple(shift) for shift in (np.rint(np.array(shifts) * 24) % 24).astype(int).tolist()
    )


@functools.cache
def _table() -> dict[Any, list[Any]]:
    """gemmi's settings that have their origin on any centre of inversion, by class and centring."""
    table: dict[Any, list[Any]] = {}
    for entry in gemmi().spacegroup_table_itb():
        operations = entry.operations()
        if entry.ext != "1":
            rotations = np.array([operation.rot for operation in operations.sym_ops]) // 24
            key = _proper_key(rotations), _centring_key(np.array(operations.cen_ops) / 24)
            table.setdefault(key, []).append(entry)
    return table


@functools.cache
def _listed_group(name: str) -> SpaceGroup:
    return group_of(name)


def _cells(basis: np.ndarray, rotations: np.ndarray) -> Iterator[np.ndarray]:
    """Right-handed cells along the axes of these proper rotations, as columns."""
    vectors = _STEPS[np.argsort(np.linalg.norm(_STEPS @ basis.T, axis=1), kind="stable")]
    traces = np.trace(rotations, axis1=1, axis2=2)

    def along(rotation: np.ndarray) -> np.ndarray:
        return vectors[(vectors @ rotation.T == vectors).all(1)][0]

    def across(rotation: np.ndarray, order: int) -> np.ndarray:
        total = sum(np.linalg.matrix_power(rotation, power) for power in range(order))
        return vectors[~(vectors @ np.transpose(total)).any(1)]

    twofolds, threefolds, fourfolds = (rotations[traces == trace] for trace in (-1, 0, 1))
    if len(rotations) == 1:
        triples: Any = [np.eye(3, dtype=int)]
    elif len(rotations) == 2:
        first, *others = across(twofolds[0], 2)
        second = next(other for other in others if np.cross(first, other).any())
        second = second * (-1 if (basis @ first) @ (basis @ second) > 0 else 1)
        triples = [(first, along(twofolds[0]), second), (second, along(twofolds[0]), first)]
    elif len(threefolds) == 2 or len(fourfolds) == 2:
        main, order = (threefolds[0], 3) if len(threefolds) else (fourfolds[0], 4)
        first = across(main, order)[0]
        # Only one of the two senses is the obverse of a rhombohedral lattice.
        triples = [(sign * first, sign * main @ first, along(main)) for sign in (1, -1)]
    else:
        axes = np.unique(
            [along(axis) for axis in (fourfolds if len(fourfolds) else twofolds)], axis=0
        )
        triples = itertools.permutations(sorted(axes, key=lambda v: np.linalg.norm(basis @ v)))
    for triple in triples:
        cell = np.column_stack(list(triple))
        if np.linalg.det(cell) < 0:
            cell[:, 1 if len(rotations) == 2 else 2] *= -1
        yield cell


def _is_conventional(entry: Any, is_given: bool) -> bool:
    if entry.crystal_system_str() == "monoclinic":
        is_usual = entry.centring_type() in "PCI" and entry.hm not in _UNUSUAL
        is_listed = entry.monoclinic_unique_axis() == "b" and entry.hm not in _RENAMED
        return is_listed and (is_usual or (is_given and entry.centring_type() != "F"))
    return entry.is_reference_setting() or (is_given and entry.ext == "R")


def settings_for(frame: Frame, rotations: np.ndarray) -> list[tuple[int, Setting]]:
    """The groups whose Laue class is made of these proper rotations, with their numbers.

    Those in the stated cell come first. Of two mirror images, only one is listed.
    """
    given, found = np.rint(np.linalg.inv(frame.edges)).astype(int), []
    for members in rotation_groups(rotations):
        for number, axes in enumerate([given, *_cells(frame.basis, members)]):
            edges = np.linalg.inv(axes)
            turned = edges @ members @ axes
            if abs(turned - np.rint(turned)).max() > 1e-6:
                continue
            key = _proper_key(np.rint(turned).astype(int)), _centring_key(_STEPS @ edges.T)
            entries = (it for it in _table().get(key, []) if _is_conventional(it, number == 0))
            entries = (it for it in entries if it.number not in _MIRROR_IMAGES)
            found += [
                (it.number, setting_of(_listed_group(it.xhm()), frame.basis, axes))
                for it in entries
            ]
    return found

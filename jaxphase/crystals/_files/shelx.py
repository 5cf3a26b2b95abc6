"""SHELX's instructions: the few cards that describe a measurement, and a structure as .res."""

import re
from collections.abc import Iterator

import numpy as np

from jaxphase.crystals._files.facts import Facts, HklFormat
from jaxphase.crystals._symmetry import gemmi, lattice_operations

LATTICES = dict(enumerate("PIRFABC", 1))
_KEPT_CARDS = "TEMP", "SIZE", "TWIN", "BASF"


def _cards(text: str) -> Iterator[tuple[str, str]]:
    """Each instruction's name and the rest of it, with its continuation lines."""
    lines = iter(text.expandtabs().splitlines())
    for line in lines:
        if line[:3].upper() == "REM" or line[:4].upper() == "TITL":
            continue
        line = line.partition("!")[0]
        while "=" in line:
            line = f"{line.partition('=')[0]} {next(lines, '').partition('!')[0]}"
        if line[:1].strip():
            yield line[:4].upper().strip(), line[4:]


def _plain_numbers(rest: str) -> list[float]:
    try:
        numbers = [float(word) for word in rest.replace(",", " ").split()]
    except ValueError:
        return []
    return numbers if np.isfinite(numbers).all() else []


def _numbers(name: str, rest: str, least: int) -> list[float]:
    if len(numbers := _plain_numbers(rest)) < least:
        raise ValueError(f"its line '{name} {rest.strip()}' should hold {least} or more numbers")
    return numbers


def _as_fraction(decimal: re.Match[str]) -> str:
    parts = float(decimal[0]) * 24
    if abs(parts - round(parts)) > 0.1:
        raise ValueError(f"its SYMM line has the shift {decimal[0]}, which no space group has")
    return f"{round(parts)}/24"


def read_instructions(text: str) -> Facts:
    """The cell, symmetry, contents and layout."""
    cell = wavelength = layout = radiation = errors = units = None
    cards: dict[str, list[float]] = {}
    is_whole = False
    lattice, operations, elements, counts = 1, [], [], []
    for name, rest in _cards(text):
        if name == "CELL":
            wavelength, *cell = _numbers(name, rest, 7)[:7]
        elif name == "LATT":
            lattice = int(_numbers(name, rest, 1)[0])
        elif name == "SYMM":
            operations.append(re.sub(r"\d*\.\d*", _as_fraction, "".join(rest.split())))
        elif name == "SFAC":
            elements += re.findall(r"(?<![\w.])[A-Za-z]{1,2}", rest)
        elif name == "UNIT":
            counts = _numbers(name, rest, 1)
        elif name == "ZERR":
            errors = tuple(numbers[1:7]) if len(numbers := _plain_numbers(rest)) > 6 else None
            units = numbers[0] if numbers and numbers[0] > 0 else None
        elif name in _KEPT_CARDS:
            cards[name] = cards.get(name, []) * (name == "BASF") + _plain_numbers(rest)
        elif name == "NEUT":
            radiation = "neutron"
        elif name == "HKLF":
            layout = _layout(_numbers(name, rest, 1))
        is_whole |= name in ("SFAC", "UNIT", "HKLF", "END")
        if name in ("HKLF", "END"):
            break
    if cell is None:
        return Facts(layout=layout)
    if not is_whole:
        raise ValueError(
            "it ends before SFAC, UNIT, HKLF or END, so some symmetry may be cut off; if it is "
            "whole, add a line END"
        )
    if abs(lattice) not in LATTICES:
        raise ValueError(f"its LATT is {lattice}, and should be from 1 to 7 or their negative")
    operations += lattice_operations(LATTICES[abs(lattice)])
    operations += ["-x,-y,-z" if lattice > 0 else "x,y,z"]
    contents: dict[str, float] = {}
    for word, count in zip(elements, counts + [1.0] * len(elements), strict=False):
        # A name may go on after the symbol, as in "Cval".
        name = word if gemmi().Element(word).atomic_number else word[0]
        if gemmi().Element(name).atomic_number:
            contents[name] = contents.get(name, 0) + count
    stated = tuple(cell), operations, contents or None, radiation, wavelength
    return Facts(None, layout, *stated, cell_errors=errors, cards=cards or None, units=units)


def _layout(numbers: list[float]) -> HklFormat:
    if abs(numbers[0]) not in (3, 4, 5):
        raise ValueError(f"it has HKLF {numbers[0]:g}, and only 3, 4 and 5 can be read")
    if 2 < len(numbers) < 11:
        raise ValueError("its HKLF line has only part of a matrix")
    return HklFormat(int(abs(numbers[0])), tuple(numbers[2:11]) or HklFormat().matrix)

"""Find a measurement's files, and put together what they say."""

import gzip
import re
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path

from jaxphase._core.atomic import PathLike
from jaxphase.crystals._files.ccp4 import read_mtz, read_pdb
from jaxphase.crystals._files.cif import is_cif, is_same_cell, read_cif
from jaxphase.crystals._files.facts import Facts
from jaxphase.crystals._files.hkl import read_rows
from jaxphase.crystals._files.shelx import read_instructions
from jaxphase.crystals._reflections import Reflections
from jaxphase.crystals._symmetry import gemmi

# The files that may lie beside another, in the order in which they are believed.
_DESCRIBING, _MEASURED = (".ins", ".res", ".cif", ".pdb"), (".hkl", ".fcf", ".mtz", ".cif")


def read(
    path: PathLike,
    instructions: PathLike | None = None,
    *,
    cell: Iterable[float] | None = None,
    spacegroup: str | Iterable[str] | None = None,
    contents: Mapping[str, float] | str | None = None,
) -> Reflections:
    """Measured reflections, with their cell, symmetry and contents. No atom is ever read.

    Args:
        path: a SHELX .hkl (HKLF 3, 4 or 5), a CIF with embedded or looped reflections, an .fcf,
            an MTZ or mmCIF structure factors; any of them gzipped.
        instructions: the .ins, .res, CIF or PDB file that describes them. By default it is the
            one of the same name beside them, or else the only one in their folder.
        cell, spacegroup, contents: as for `Reflections`, in place of what the files say.
    """
    return read_with_sources(path, instructions, cell, spacegroup, contents)[0]


def read_with_sources(
    path: PathLike,
    instructions: PathLike | None,
    cell: Iterable[float] | None,
    spacegroup: str | Iterable[str] | None,
    contents: Mapping[str, float] | str | None,
) -> tuple[Reflections, list[Path]]:
    """`read`, and the files that it used."""
    gemmi()
    sources = [Path(path)]
    facts = _facts(sources[0])
    if instructions is not None:
        sources.append(Path(instructions))
        facts = Facts(facts.rows, facts.rows and facts.layout) | _facts(sources[-1]) | facts
    if facts.rows is None:
        for other in _beside(sources[0], _MEASURED, may_differ=facts.cell is not None):
            if (found := _facts(other)).rows is not None and _agree(facts, found):
                facts, sources = Facts(found.rows, found.layout) | facts | found, [*sources, other]
                break
    if facts.rows is None:
        raise ValueError(f"{path} holds no reflections, and no .hkl, .fcf or .mtz lies beside it.")
    is_stated = cell is not None and spacegroup is not None
    for other in _beside(sources[0], _DESCRIBING, may_differ=not (facts.cell or is_stated)):
        is_needed = not (facts.cell and facts.symmetry)
        if other in sources or instructions is not None or (facts.contents and not is_needed):
            continue
        try:
            found = _facts(other)
        except ValueError:
            if is_needed:
                raise
            continue
        if _agree(facts, found):
            # A CIF's own loop says nothing of how another file's rows are laid out.
            facts |= Facts(**vars(found) | {"layout": None}) if found.is_looped else found
            sources.append(other)
    cell, spacegroup = facts.cell if cell is None else cell, spacegroup or facts.symmetry
    if cell is None or spacegroup is None:
        raise ValueError(
            f"{path} comes with no {'cell' if cell is None else 'space group'}: put "
            f"{_stem(sources[0], False)}.ins, .res or .cif beside it, with CELL, LATT and SYMM or "
            "their CIF tags."
        )
    described = cell, spacegroup, contents or facts.contents, facts.probe, facts.wavelength
    try:
        hkl, intensity, sigma = facts.intensities()
        reflections = Reflections(hkl, intensity, sigma, *described)
    except ValueError as error:
        raise ValueError(f"{' with '.join(map(str, sources))}: {error}") from error
    if facts.rows is not None and not facts.is_looped:
        layout = facts.layout or reflections.layout
        reflections.layout = layout._replace(kind=5) if facts.rows.has_overlaps else layout
    return reflections, sources


def _agree(first: Facts, second: Facts) -> bool:
    return first.cell is None or second.cell is None or is_same_cell(first.cell, second.cell)


def _suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _stem(path: Path, lower: bool = True) -> str:
    stem = re.sub(r"(?i)(-sf)?(\.[^.]*)?(\.gz)?$", "", path.name, count=1)
    return stem.lower() if lower else stem


def _beside(path: Path, suffixes: tuple[str, ...], may_differ: bool) -> list[Path]:
    """Files of these kinds with the same name; or else, those of the folder's only crystal."""
    others = [
        sibling
        for sibling in sorted(path.parent.iterdir())
        if sibling != path and sibling.is_file()
    ]
    found = [sibling for suffix in suffixes for sibling in others if _suffix(sibling) == suffix]
    if same := [sibling for sibling in found if _stem(sibling) == _stem(path)]:
        return same
    rivals = [sibling for sibling in others if _suffix(sibling) == _suffix(path)]
    is_alone = len({_stem(sibling) for sibling in found}) == 1 and not rivals
    return found if may_differ and is_alone else []


def _facts(path: Path) -> Facts:
    """By what the file holds, since names mislead: many an .hkl is a CIF."""
    contents = path.read_bytes()
    try:
        contents = gzip.decompress(contents) if contents[:2] == b"\x1f\x8b" else contents
        if contents[:4] == b"MTZ ":
            return read_mtz(contents)
        is_wide = contents[:2] in (b"\xff\xfe", b"\xfe\xff")
        text = contents.decode("utf-16" if is_wide else "utf-8-sig", "replace")
        text = text.replace("\r\n", "\n").replace("\r", "\n")
        if _suffix(path) not in (".ins", ".res") and is_cif(text):
            return read_cif(text)
        if _suffix(path) in (".pdb", ".ent"):
            return read_pdb(text)
        if _suffix(path) in (".ins", ".res"):
            return read_instructions(text)
        return Facts(read_rows(text))
    except (ValueError, EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise ValueError(f"cannot read {path}: {error}.") from error

"""Find a measurement's files, and put together what they say."""

import dataclasses
import gzip
import re
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path

from jaxphase._saving.outputs import PathLike, is_ours
from jaxphase._util.text import encoding_of
from jaxphase.crystals._files.ccp4 import read_mtz, read_pdb
from jaxphase.crystals._files.cif import is_cif, is_same_cell, read_cif
from jaxphase.crystals._files.facts import Experiment, Facts
from jaxphase.crystals._files.hkl import read_rows
from jaxphase.crystals._files.instruments import is_xds, read_p4p, read_xds
from jaxphase.crystals._files.shelx import read_instructions
from jaxphase.crystals._reflections import AUTO, Reflections
from jaxphase.crystals._symmetry import gemmi

# The files that may lie beside another, in the order in which they are believed.
_DESCRIBING = ".ins", ".res", ".cif", ".pdb", ".cif_od", ".p4p"
_MEASURED = ".hkl", ".fcf", ".mtz", ".cif"


def read(
    path: PathLike,
    instructions: PathLike | None = None,
    *,
    cell: Iterable[float] | None = None,
    spacegroup: str | Iterable[str] | None = None,
    contents: Mapping[str, float] | str | None = None,
    radiation: str | None = None,
    wavelength: float | None = None,
    crystal: str | None = None,
) -> Reflections:
    """Measured reflections, with their cell, symmetry and contents. No atom is ever read.

    Args:
        path: a SHELX .hkl (HKLF 3, 4 or 5), XDS_ASCII, a CIF with embedded or looped reflections,
            an .fcf, an MTZ or mmCIF structure factors; any of them gzipped.
        instructions: the .ins, .res, CIF, PDB, .cif_od or .p4p file that describes them. By default
            it is the one of the same name beside them, or else the only one in their folder.
        cell, spacegroup, contents, radiation, wavelength: as for `Reflections`, in place of what
            the files say. With "auto", or if no file states a group, it is determined; a centring
            that the files state is kept.
        crystal: in a file of several, the name of a CIF's block or of an MTZ's crystal.
    """
    gemmi()
    facts, sources = _gathered(
        Path(path), instructions, crystal, cell is not None, spacegroup is not None
    )
    given = {"contents": contents or None, "radiation": radiation, "wavelength": wavelength}
    facts = Facts(cell=None if cell is None else tuple(cell), **given) | facts  # type: ignore[arg-type]
    if facts.cell is None:
        raise ValueError(
            f"{path} comes with no cell: put {_stem(sources[0], False)}.ins, .res, .cif or .p4p "
            "beside it, or give the cell."
        )
    symmetry = spacegroup or facts.symmetry or AUTO
    described = facts.cell, symmetry, facts.contents, facts.probe, facts.wavelength
    try:
        hkl, intensity, sigma = facts.intensities()
        lattice = facts.symmetry or facts.lattice
        reflections = Reflections(hkl, intensity, sigma, *described, lattice=lattice)
    except ValueError as error:
        raise ValueError(f"{' with '.join(map(str, sources))}: {error}") from error
    experiment = Experiment(
        cell_errors=facts.cell_errors, cards=facts.cards, sources=tuple(sources), units=facts.units
    )
    if facts.rows is not None and not facts.is_looped:
        layout = facts.layout or experiment.layout
        layout = layout._replace(kind=5) if facts.rows.has_overlaps else layout
        experiment = experiment._replace(layout=layout, rows=facts.rows)
    reflections.experiment = experiment
    return reflections


def _gathered(
    path: Path, instructions: PathLike | None, crystal: str | None, has_cell: bool, has_group: bool
) -> tuple[Facts, list[Path]]:
    """What the file says, and those beside it; and the files that were used."""
    sources, facts = [path], _facts(path, crystal)
    if instructions is not None:
        sources.append(Path(instructions))
        named = _facts(sources[-1], crystal)
        named = named if facts.rows is None else _without_layout(named)
        facts = Facts(facts.rows, facts.rows and facts.layout) | named | facts
    if facts.rows is None:
        for other in _beside(path, _MEASURED, may_differ=facts.cell is not None):
            if (found := _facts(other, crystal)).rows is not None and _agree(facts, found):
                facts, sources = Facts(found.rows, found.layout) | facts | found, [*sources, other]
                break
    if facts.rows is None:
        raise ValueError(f"{path} holds no reflections, and no .hkl, .fcf or .mtz lies beside it.")
    for other in _beside(
        path, _DESCRIBING, may_differ=not (facts.cell or (has_cell and has_group))
    ):
        is_needed = not (facts.cell and facts.symmetry)
        if other in sources or instructions is not None or (facts.contents and not is_needed):
            continue
        # An earlier answer is no evidence, unless it is all that describes the data.
        if (facts.cell or has_cell) and is_ours(other):
            continue
        try:
            found = _facts(other, crystal)
        except ValueError:
            if is_needed:
                raise
            continue
        if _agree(facts, found):
            facts |= _without_layout(found)
            sources.append(other)
    return facts, sources


def _without_layout(facts: Facts) -> Facts:
    """A CIF's own loop says nothing of how another file's rows are laid out."""
    return dataclasses.replace(facts, layout=None) if facts.is_looped else facts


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
        return sorted(same, key=is_ours)
    if not may_differ:
        return []
    found = [sibling for sibling in found if not is_ours(sibling)]
    rivals = (it for it in others if _suffix(it) == _suffix(path) and not is_ours(it))
    return found if len({_stem(sibling) for sibling in found}) == 1 and not any(rivals) else []


def _facts(path: Path, crystal: str | None) -> Facts:
    """By what the file holds, since names mislead: many an .hkl is a CIF."""
    contents = path.read_bytes()
    try:
        contents = gzip.decompress(contents) if contents[:2] == b"\x1f\x8b" else contents
        if contents[:4] == b"MTZ ":
            return read_mtz(contents, crystal)
        text = contents.decode(encoding_of(contents), "replace").removeprefix("\ufeff")
        text = text.replace("\r\n", "\n").replace("\r", "\n")
        if is_xds(text):
            return read_xds(text)
        if _suffix(path) == ".p4p":
            return read_p4p(text)
        if _suffix(path) not in (".ins", ".res") and is_cif(text):
            return read_cif(text, crystal)
        if _suffix(path) in (".pdb", ".ent"):
            return read_pdb(text)
        if _suffix(path) in (".ins", ".res"):
            return read_instructions(text)
        return Facts(read_rows(text))
    except (ValueError, EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise ValueError(f"cannot read {path}: {error}.") from error

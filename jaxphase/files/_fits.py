"""Images in FITS files. The format is a few header cards and one plain block."""

import math
from collections.abc import Iterator
from typing import IO

import numpy as np

from jaxphase.files._request import Contents, Entry, Request

_BLOCK, _CARD = 2880, 80
_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}


def _header(file: IO[bytes], request: Request) -> dict[str, str]:
    cards: dict[str, str] = {}
    while len(block := file.read(_BLOCK).decode("latin-1")) == _BLOCK:
        for card in (block[at : at + _CARD] for at in range(0, _BLOCK, _CARD)):
            if card[:8].rstrip() == "END":
                return cards
            if card[8] == "=":
                cards.setdefault(card[:8].strip(), card[9:].partition("/")[0].strip(" '"))
    raise request.error("is truncated; copy or export it again.")


def _images(file: IO[bytes], request: Request) -> Iterator[tuple[str, dict[str, str], Entry, int]]:
    """Each image's name, cards, size and place in the file."""
    number = 0
    while file.read(8) in (b"SIMPLE  ", b"XTENSION"):
        file.seek(-8, 1)
        cards, start = _header(file, request), file.tell()
        shape = tuple(int(cards[f"NAXIS{axis}"]) for axis in range(int(cards["NAXIS"]), 0, -1))
        entry = Entry(shape or (0,), np.dtype(_TYPES[int(cards["BITPIX"])]).itemsize)
        size = entry.itemsize * (math.prod(entry.shape) + int(cards.get("PCOUNT", 0)))
        if min(*entry.shape, size) < 0 or start + size > request.path.stat().st_size:
            raise request.error("is truncated; copy or export it again.")
        if cards.get("ZIMAGE") == "T" and request.dataset is None:
            raise request.error("holds a tile-compressed image; unpack it with funpack.")
        if cards.get("XTENSION", "IMAGE") == "IMAGE":
            yield cards.get("EXTNAME", str(number)), cards, entry, start
        file.seek(start + size + -size % _BLOCK)
        number += 1


def read_fits(request: Request) -> Contents:
    with open(request.path, "rb") as file:
        images: dict[str, tuple[dict[str, str], Entry, int]] = {}
        for name, cards, entry, start in _images(file, request):
            images[f"{name}/{len(images)}" if name in images else name] = cards, entry, start
    cards, entry, start = images[request.choose({name: image[1] for name, image in images.items()})]
    dtype = np.dtype(_TYPES[int(cards["BITPIX"])])
    values = np.fromfile(request.path, dtype, math.prod(entry.shape), offset=start)
    values = values.reshape(entry.shape)
    blank = values == int(cards["BLANK"]) if "BLANK" in cards and dtype.kind != "f" else None
    scale, zero = (
        float(cards.get(name, default).replace("D", "E"))
        for name, default in (("BSCALE", "1"), ("BZERO", "0"))
    )
    if dtype.kind == "i" and scale == 1 and zero == 2.0 ** (8 * dtype.itemsize - 1):
        # The format has no unsigned type, and stores one with this offset.
        values = (values ^ np.iinfo(dtype).min).astype(f"u{dtype.itemsize}")
    elif (scale, zero) != (1, 0):
        values = values.astype(float) * scale + zero
    return Contents(values, blank)

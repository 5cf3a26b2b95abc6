"""Images in FITS files, through astropy."""

import warnings
from typing import Any

import numpy as np

from jaxphase._util.messages import require
from jaxphase.files._request import Contents, Entry, Request


def read_fits(request: Request) -> Contents:
    fits = require("astropy.io.fits", "files")
    # Its warnings are of cards that break the standard, and of a cut file, which then fails.
    with (
        warnings.catch_warnings(action="ignore"),
        open(request.path, "rb") as file,
        fits.open(file, memmap=False) as units,
    ):
        images: dict[str, Any] = {}
        for number, unit in enumerate(units):
            name = unit.header.get("EXTNAME", str(number))
            if unit.is_image and unit.shape:
                images[f"{name}/{len(images)}" if name in images else name] = unit
        sizes = {k: Entry(it.shape, abs(it.header["BITPIX"]) // 8) for k, it in images.items()}
        image = images[request.choose(sizes)]
        has_blanks, values = "BLANK" in image.header, np.asarray(image.data)
    # astropy gives NaN for a blank.
    return Contents(values, np.isnan(values) if has_blanks else None)

"""A problem straight from a file, with what the file itself says of its data."""

from pathlib import Path
from typing import Any, Literal

import numpy as np

from jaxphase._problem.problem import Problem, problem
from jaxphase._saving.outputs import PathLike
from jaxphase.files._read import read_contents
from jaxphase.files._request import Contents, Request


def read_problem(
    path: PathLike,
    quantity: Literal["amplitude", "intensity"] | None = None,
    *,
    dataset: str | None = None,
    mask_means: Literal["missing", "valid"] | None = None,
    **known: Any,
) -> Problem:
    """`jaxphase.problem` of a file's data and mask. `known` are its further arguments.

    A CXI file's `data_type` and `is_fft_shifted` give `quantity` and `centered`.
    """
    request = Request(Path(path), dataset, mask_means=mask_means)
    contents = read_contents(request)
    quantity_, centered = stated(request, contents, quantity, known.pop("centered", None))
    values = np.ma.masked_array(
        contents.values, False if contents.missing is None else contents.missing
    )
    known[quantity_] = values
    return problem(centered=centered, **known)


def stated(
    request: Request, contents: Contents, quantity: str | None, centered: bool | None
) -> tuple[str, bool | None]:
    """The quantity and the centring, from the user or the file. They must not disagree."""
    flags = request.flag_prefix is not None
    if contents.quantity not in (None, "amplitude", "intensity"):
        if quantity is None:
            raise request.error(f"its data_type is {contents.quantity!r}, not Fourier magnitudes.")
        request.warn(f"its data_type is {contents.quantity!r}, but it is read as {quantity}.")
    elif quantity is not None and contents.quantity not in (None, quantity):
        raise request.error(f"its data_type is {contents.quantity}; drop {'--' * flags}{quantity}.")
    if (quantity := quantity or contents.quantity) not in ("amplitude", "intensity"):
        choice = "--amplitude --intensity" if flags else "quantity='amplitude' and 'intensity'"
        raise request.error(f"does not say what it holds, so one of {choice} is required.")
    if centered is not None and contents.centered not in (None, centered):
        place = "in the middle" if contents.centered else "first"
        flag = "--centered" if centered else "--no-centered"
        raise request.error(
            f"has its zero frequency {place}; drop {flag if flags else 'centered='}."
        )
    return str(quantity), contents.centered if centered is None else centered

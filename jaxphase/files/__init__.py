"""Read measurements and masks as people save them, and write CXI.

.npy, .npz and text need nothing more; the other formats need the `files` extra. Nothing is ever
unpickled.
"""

from jaxphase.files._cxi import write_cxi
from jaxphase.files._problem import read_problem
from jaxphase.files._read import read, read_mask
from jaxphase.files._repair import from_decibels, from_one_sided, mask_saturated

__all__ = [
    "from_decibels",
    "from_one_sided",
    "mask_saturated",
    "read",
    "read_mask",
    "read_problem",
    "write_cxi",
]

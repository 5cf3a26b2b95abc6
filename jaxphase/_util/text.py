"""From a text file's bytes to its characters."""

import math

import charset_normalizer

# Only titles and units depend on the code page, and the last of these decodes anything.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "utf_16_le", "utf_16_be", "cp1252", "latin_1"]


def encoding_of(contents: bytes) -> str:
    """The likeliest one. A table is untidy as prose, so no degree of that rules one out."""
    found = charset_normalizer.from_bytes(
        contents, threshold=math.inf, cp_isolation=_ENCODINGS, preemptive_behaviour=False
    )
    return found[0].encoding

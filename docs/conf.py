"""Sphinx's settings. `make docs` builds the manual into build/manual."""

import re
from typing import Any

import jaxphase

project = "jaxphase"
release = jaxphase.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = False
myst_enable_extensions = ["deflist"]
myst_heading_anchors = 3
default_role = "code"
autodoc_member_order = "bysource"
autosummary_generate = False
napoleon_use_ivar = True
maximum_signature_line_length = 90
toc_object_entries_show_parents = "hide"

# Classes that only the library builds, whose constructors say nothing to a user.
_RETURNED = {"Learned", "Model", "PRTF", "Problem", "Result", "Spikes", "Status", "Structure"}
_RETURNED |= {"Signal", "Unrolled"}
# Python spells out the members of a union, and the private home of a class.
_SHORTER = {
    r"~?[\w.]*Array \| ~?[\w.]*ndarray \| ~?[\w.]*bool \| ~?[\w.]*number \| bool \| int \| float "
    r"\| complex": "ArrayLike",
    r"ArrayLike \| list\[float\] \| tuple\[float, \.\.\.\]": "Schedule",
    r"~?jaxphase(\.\w+)*\.(?=[A-Z])": "",
}


def _readable(
    app: Any, what: str, name: str, item: Any, options: Any, signature: Any, returned: Any
) -> tuple[Any, Any]:
    if what == "class" and name.rpartition(".")[2] in _RETURNED:
        return "", None
    for pattern, short in _SHORTER.items():
        signature = signature and re.sub(pattern, short, signature)
        returned = returned and re.sub(pattern, short, returned)
    return signature, returned


def setup(app: Any) -> None:
    app.connect("autodoc-process-signature", _readable)

"""What the library says to its user: warnings, progress, and how to install what is lacking."""

import importlib
import os
import sys
import warnings
from types import ModuleType

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
# pip knows these modules by another name.
_DISTRIBUTIONS = {"PIL": "pillow", "rsciio": "rosettasciio"}


def warn(message: str) -> None:
    """Issue a UserWarning at the first frame outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def require(module: str, extra: str) -> ModuleType:
    """The module, or an ImportError with its install command."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        package = _DISTRIBUTIONS.get(package, package)
        raise ImportError(
            f"this needs {package}; run `pip install {package}`, or `pip install '.[{extra}]'` "
            "in a jaxphase checkout."
        ) from error


class Progress:
    """A bar on a terminal or in a notebook. In a log it moves only now and then."""

    def __init__(self, label: str, enabled: bool) -> None:
        self.enabled = enabled
        if enabled:
            from tqdm.auto import tqdm  # It probes for a notebook, which a quiet run can skip.

            seconds = 0.5 if sys.stderr.isatty() or "ipykernel" in sys.modules else 5
            form = "{l_bar}{bar:12}| {elapsed}{postfix}"
            pace = {"mininterval": seconds, "delay": seconds, "miniters": 0}
            self._bar = tqdm(desc=label, total=1, bar_format=form, **pace)

    def update(self, fraction: float, detail: str = "") -> None:
        """Report, unless the last report is too recent."""
        if self.enabled:
            self._bar.set_postfix_str(detail, refresh=False)
            self._bar.update(min(fraction, 1) - self._bar.n)

    def finish(self, detail: str) -> None:
        """Report for the last time."""
        if self.enabled:
            bar = self._bar
            bar.n, bar.delay, bar.bar_format = 1, 0, "{desc}: done{postfix} ({elapsed_s:.0f} s)"
            bar.set_postfix_str(detail, refresh=False)
            bar.close()

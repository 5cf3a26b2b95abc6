"""What the library says to its user: warnings, progress, and how to install what is lacking."""

import importlib
import os
import sys
import time
import warnings
from types import ModuleType

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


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
        raise ImportError(
            f"this needs {package}; run `pip install {package}`, or `pip install '.[{extra}]'` "
            "in a jaxphase checkout."
        ) from error


class Progress:
    """Rewrites one line on a terminal or in a notebook, and prints now and then to a log."""

    def __init__(self, label: str, enabled: bool) -> None:
        self._label, self.enabled = label, enabled
        self._rewrites = enabled and (sys.stderr.isatty() or "ipykernel" in sys.modules)
        self._began = self._shown = time.monotonic()
        self._width = 0

    def update(self, fraction: float, detail: str = "") -> None:
        """Report, unless the last report is too recent."""
        if self.enabled and time.monotonic() - self._shown > (0.5 if self._rewrites else 5):
            self._show(f"{fraction:4.0%} {detail}", "" if self._rewrites else "\n")

    def finish(self, detail: str) -> None:
        """Report for the last time."""
        if self.enabled:
            self._show(f"done, {detail}", "\n")

    def _show(self, text: str, end: str) -> None:
        self._shown = time.monotonic()
        line = f"{self._label}: {text} ({self._shown - self._began:.0f} s)".ljust(self._width)
        self._width = len(line) if self._rewrites else 0
        print("\r" * self._rewrites + line, end=end, file=sys.stderr, flush=True)
